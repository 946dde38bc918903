"""A picking row's form in place, from released values. The proof is in docs/mechanisms.md.

Every choice here is safe. The choice only decides how much the row gains.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pyomo_private.arrays import Bools, Floats, Ints
from pyomo_private.core.reading.expression_ranges import Ranges
from pyomo_private.facts.pools import Pool
from pyomo_private.facts.region import Region
from pyomo_private.facts.runs import RunArrays
from pyomo_private.pyomo_api.walking import is_variable
from pyomo_private.sums.pooling.rows import PickingRow

# A switch that is off holds the other Vars at 0 by their weights, so those must stay positive.
_MOST_CREDIT = 0.9
# Where at most this many items fit, it matters that a plan cannot take a part of one more.
_FEW = 8


class Group(NamedTuple):
    """The terms of a row that take one end of one drawn vector."""

    pool: Pool
    terms: Ints
    positions: Ints
    slots: Ints
    """For each term, its entry's place in `positions`."""


class Room(NamedTuple):
    """How far the factors can go, or must, with each entry at its safe end."""

    sign: int
    """1 for a capacity, and -1 for something to cover."""
    size: float
    loads: Floats
    """Each factor's coefficient, times the sign. Those that are positive are picked."""
    switch: Any
    """The Var that multiplies the size, if any."""


class InPlace(NamedTuple):
    """The row is loosened by `sum(unit_credits * factors) - reserve * switch`."""

    unit_credits: Floats
    reserve: float

    def saving(self, amounts: Floats) -> float:
        """For a plan that gives the factors these values."""
        return float(self.unit_credits @ amounts) - self.reserve


def groups_of(row: PickingRow, region: Region) -> list[Group]:
    """Those with enough entries to gain anything."""
    keys, groups = 2 * region.vector_numbers[row.entries] + (row.weights > 0), []
    for key in np.flatnonzero(np.bincount(keys[keys >= 0])).tolist():
        pool, terms = region.pool(key // 2, bool(key % 2)), np.flatnonzero(keys == key)
        if pool is not None and np.any(terms.size * pool.levels > pool.allowances):
            positions, slots = np.unique(row.entries[terms], return_inverse=True)
            groups.append(Group(pool, terms, positions, slots))
    return groups


def rooms_of(row: PickingRow, region: Region, credit: float) -> Iterator[Room]:
    """As a capacity, and as something to cover. `credit` is for the entries that have no factor."""
    ends = np.where(row.weights > 0, region.high[row.entries], region.low[row.entries])
    loads = row.public + np.bincount(row.items, row.weights * ends, row.public.size)
    for sign in (1, -1) if row.is_complete and np.isfinite(loads).all() else ():
        if (picked := sign * loads > 0).any():
            size, switch = _room(row, region, loads, picked, sign)
            if 0 < (size := size + sign * credit) < np.inf:
                yield Room(sign, size, sign * loads, switch)


def in_place(row: PickingRow, groups: list[Group], room: Room) -> InPlace | None:
    """The form that adds no Var, if one provably admits every plan that the box does."""
    own = [group for group in groups if room.sign * row.weights[group.terms[0]] > 0]
    picked = room.loads > 0
    limits, loads = np.where(picked, row.limits, 0), room.loads[picked]
    with np.errstate(divide="ignore"):
        share = min(1.0, room.size / (loads * limits[picked]).sum())
    guess = _likely_share(loads, limits[picked], room.size, share) if room.sign > 0 else share
    for unit_credits, reserve in candidates(row, own, limits, guess):
        if room.sign > 0:
            unit_credits = np.minimum(unit_credits, _MOST_CREDIT * room.loads)
        form = InPlace(np.where(picked, unit_credits, 0), reserve)
        gains = form.saving(share * np.where(form.unit_credits > 0, limits, 0)) > 0
        if gains and _least_gain(row, room, form.unit_credits) >= reserve:
            return form
    return None


def _room(
    row: PickingRow, region: Region, loads: Floats, picked: Bools, sign: int
) -> tuple[float, Any]:
    """The least that the picked loads may reach, or must. With a switch, that is once it is on."""
    others = np.flatnonzero(~picked & (loads != 0))
    if row.switches is not None and len(row.switches) + others.size == 1:
        ((switch, weight),) = row.switches or [(row.factors[others[0]], loads[others[0]])]
        if is_variable(switch) and switch.is_integer() and Ranges()(switch).low >= 0:
            return -sign * weight, switch
    # The other factors can only make room, so they count as 0.
    runs = RunArrays.of([row.runs])
    ends = np.where(
        runs.each(runs.weights) > 0, *(e[runs.positions] for e in (region.high, region.low))
    )
    constant = float(runs.each(runs.weights) @ ends)
    return (-row.rest.high - constant if sign > 0 else row.rest.low + constant), None


def _likely_share(loads: Floats, limits: Floats, room: float, even: float) -> float:
    """Plans favour light items, and so pick more than an even share, up to all the lightest."""
    if not (even > 0 and limits.any()):
        return even
    order = np.argsort(loads)
    used, picked = (np.append(0, np.cumsum(own[order])) for own in (loads * limits, limits))
    return math.sqrt(even * float(np.interp(room, used, picked)) / limits.sum())


def candidates(
    row: PickingRow, groups: list[Group], limits: Floats, share: float
) -> Iterator[InPlace]:
    """At the levels that suit a plan with this share of the limits, and then at lower ones."""
    best = []
    for pool, terms, positions, slots in groups:
        sizes = np.abs(row.weights[terms])
        most = np.bincount(slots, sizes * limits[row.items[terms]])
        finite, unit_credits = most[np.isfinite(most) & (most > 0)], pool.unit_credits(positions)
        if finite.size:
            zs = np.unique(np.quantile(finite, [0.25, 0.5, 0.75, 1], method="higher"))
            reach = np.minimum(np.where(np.isfinite(most), most, 0), zs[:, None])
            savings = share * reach @ unit_credits.T - np.outer(zs, pool.allowances)
            at, level = np.unravel_index(savings.argmax(), savings.shape)
            shares = np.divide(reach[at], most, out=np.zeros(most.size), where=reach[at] > 0)
            if savings.max() > 0:
                by_term = unit_credits[level:, slots] * (shares[slots] * sizes)
                best.append((row.items[terms], by_term, pool.allowances[level:] * zs[at]))
    for lower in range(min((reserves.size for _, _, reserves in best), default=0)):
        by_factor = [np.bincount(items, own[lower], limits.size) for items, own, _ in best]
        reserve = sum(reserves[lower] for _, _, reserves in best)
        yield InPlace(np.sum(by_factor, axis=0), float(reserve))


def _least_gain(row: PickingRow, room: Room, unit_credits: Floats) -> float:
    """At most the credit of any plan that fills the room, with the capacity that it leaves."""
    picked = np.flatnonzero(room.loads > 0)
    order = picked[np.argsort(unit_credits[picked] / room.loads[picked])]
    loads = room.loads[order]
    taken = np.minimum(loads * row.limits[order], room.size)
    if (
        room.sign > 0
        and _cannot_grow(row, room)
        and (are_large := loads * (_FEW + 1) > room.size).any()
    ):
        are_large[are_large] = _are_whole(row, order[are_large])
        for count in range(_FEW + 1):  # At most this many of those that are too large for one more.
            own = are_large & (loads * (count + 1) > room.size)
            taken[own] = _up_to(taken[own], count * loads[own].max(initial=0))
    taken = _up_to(taken, room.size)
    left = room.size - taken.sum() if room.sign > 0 else 0
    return float(taken @ (unit_credits[order] / loads) + left)


def _cannot_grow(row: PickingRow, room: Room) -> bool:
    """In a room that a plan can enlarge, more of the large items fit than its size says."""
    if room.switch is not None:
        return Ranges()(room.switch).high <= 1
    return row.rest.low == row.rest.high and room.loads.min() >= 0


def _up_to(amounts: Floats, total: float) -> Floats:
    """The first ones, until they reach the total."""
    return np.clip(total - (np.cumsum(amounts) - amounts), 0, amounts)


def _are_whole(row: PickingRow, places: Ints) -> Bools:
    """Whether each of these factors can only be a whole number."""
    terms = row.terms.where(np.isin(row.terms.sums, places))
    integers = [id(variable) for variable in row.variables if variable.is_integer()]
    is_whole = np.isin(terms.variables, integers) & (terms.weights % 1 == 0)
    return np.isin(places, terms.sums) & ~np.isin(places, terms.sums[~is_whole])
