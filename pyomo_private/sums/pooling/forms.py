"""Choosing a picking row's pooled form, from released values. The proof is in docs/mechanisms.md.

Every choice here is safe. The choice only decides how much the row gains.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Set
from typing import Any, NamedTuple

import numpy as np

from pyomo_private.arrays import Bools, Floats, Ints
from pyomo_private.core.reading.expression_ranges import Ranges
from pyomo_private.facts.coverage import RowPrice
from pyomo_private.facts.pools import Pool
from pyomo_private.facts.region import Region
from pyomo_private.facts.runs import RunArrays
from pyomo_private.pyomo_api.walking import is_variable, leaves
from pyomo_private.sums.pooling.rows import PickingRow

# A switch that is off holds the other Vars at 0 by their weights, so those must stay positive.
_MOST_CREDIT = 0.9


class Group(NamedTuple):
    """The terms of a row that take one end of one drawn vector."""

    pool: Pool
    terms: Ints
    positions: Ints
    slots: Ints
    """For each term, its entry's place in `positions`."""


class InPlace(NamedTuple):
    """The row is loosened by `sum(unit_credits * factors) - reserve * switch`."""

    unit_credits: Floats
    reserve: float
    switch: Any
    load: float
    """About what share of its factors' limits the row has room for."""
    saving: float
    loads: Floats
    """Each factor's coefficient without its credit."""


class Choice(NamedTuple):
    row: PickingRow
    groups: list[Group]
    in_place: InPlace | None
    """None for the general form, which has new Vars."""


def choose_forms(
    rows: list[PickingRow],
    asked: Set[Any],
    rivals: Mapping[tuple[int, int], float],
    region: Region,
    picks: EvenPicks,
) -> tuple[list[Choice], list[Any]]:
    """The rows that are pooled, and the others that `pool=` would help.

    `asked` has the rows in `pool=`. By row and side, `rivals` has what a row saves if it is not
    pooled, and each sum that has a factor takes a credit instead.
    """
    chosen, could_pool = [], []
    for row in rows:
        groups, rival = groups_of(row, region), rivals.get((id(row.owner), row.side), 0)
        form = in_place(row, groups, region) if groups else None
        if form is not None and form.saving >= form.load * rival:
            chosen.append(Choice(row, groups, form))
        elif groups and row.owner in asked:
            chosen.append(Choice(row, groups, None))
        elif not rival and picks.gains(row, groups):
            could_pool.append(row.owner)
    return chosen, could_pool


def groups_of(row: PickingRow, region: Region) -> list[Group]:
    """Those with enough entries to gain anything."""
    keys, groups = 2 * region.vector_numbers[row.entries] + (row.weights > 0), []
    for key in np.flatnonzero(np.bincount(keys[keys >= 0])).tolist():
        pool, terms = region.pool(key // 2, bool(key % 2)), np.flatnonzero(keys == key)
        if pool is not None and np.any(terms.size * pool.levels > pool.allowances):
            positions, slots = np.unique(row.entries[terms], return_inverse=True)
            groups.append(Group(pool, terms, positions, slots))
    return groups


def in_place(row: PickingRow, groups: list[Group], region: Region) -> InPlace | None:
    """The form that adds no Var, if one provably admits every plan that the box does."""
    ends = np.where(row.weights > 0, region.high[row.entries], region.low[row.entries])
    loads = row.public + np.bincount(row.items, row.weights * ends, row.public.size)
    if not (row.is_complete and np.isfinite(loads).all()):
        return None
    for sign in (1, -1):  # A capacity, and then something to cover.
        own = [group for group in groups if sign * row.weights[group.terms[0]] > 0]
        picked = sign * loads > 0
        room, switch = _room(row, region, loads, picked, sign) if own else (0, None)
        if 0 < room < np.inf and picked.any():
            with np.errstate(invalid="ignore"):
                limits = np.where(picked, row.limits, 0)
                load = min(1.0, room / (sign * loads * limits).sum())
            guess = _likely_load(loads[picked], limits[picked], room, load) if sign > 0 else load
            for unit_credits, reserve in _candidates(row, own, limits, guess):
                unit_credits = (
                    np.minimum(unit_credits, _MOST_CREDIT * loads) if sign > 0 else unit_credits
                )
                unit_credits = np.where(picked, unit_credits, 0)
                if (
                    _least_gain(
                        sign * loads[picked], unit_credits[picked], limits[picked], room, sign
                    )
                    >= reserve
                ):
                    saving = (
                        load * float(unit_credits[unit_credits > 0] @ limits[unit_credits > 0])
                        - reserve
                    )
                    if saving > 0:
                        return InPlace(unit_credits, reserve, switch, load, saving, loads)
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


def _likely_load(loads: Floats, limits: Floats, room: float, even: float) -> float:
    """Plans favour light items, and so pick more than an even share, up to all the lightest."""
    if not (even > 0 and limits.any()):
        return even
    order = np.argsort(loads)
    used, picked = (np.append(0, np.cumsum(own[order])) for own in (loads * limits, limits))
    return math.sqrt(even * float(np.interp(room, used, picked)) / limits.sum())


def _candidates(
    row: PickingRow, groups: list[Group], limits: Floats, load: float
) -> Iterator[tuple[Floats, float]]:
    """Each factor's credit and the reserve: at the levels that suit the load, and then lower."""
    best = []
    for pool, terms, positions, slots in groups:
        sizes = np.abs(row.weights[terms])
        most = np.bincount(slots, sizes * limits[row.items[terms]])
        finite, unit_credits = most[np.isfinite(most) & (most > 0)], pool.unit_credits(positions)
        if finite.size:
            zs = np.unique(np.quantile(finite, [0.25, 0.5, 0.75, 1], method="higher"))
            reach = np.minimum(np.where(np.isfinite(most), most, 0), zs[:, None])
            savings = load * reach @ unit_credits.T - np.outer(zs, pool.allowances)
            at, level = np.unravel_index(savings.argmax(), savings.shape)
            shares = np.divide(reach[at], most, out=np.zeros(most.size), where=reach[at] > 0)
            if savings.max() > 0:
                by_term = unit_credits[level:, slots] * (shares[slots] * sizes)
                best.append((row.items[terms], by_term, pool.allowances[level:] * zs[at]))
    for lower in range(min((reserves.size for _, _, reserves in best), default=0)):
        by_factor = [np.bincount(items, own[lower], limits.size) for items, own, _ in best]
        yield np.sum(by_factor, axis=0), float(sum(reserves[lower] for _, _, reserves in best))


def _least_gain(
    loads: Floats, unit_credits: Floats, limits: Floats, room: float, sign: int
) -> float:
    """The least credit of a plan that fills the room, with any capacity that it cannot fill."""
    order = np.argsort(unit_credits / loads)
    full = np.minimum(loads * limits, room)[order]
    taken = np.clip(room - (np.cumsum(full) - full), 0, full)
    return float(taken @ (unit_credits / loads)[order]) + (room - taken.sum() if sign > 0 else 0)


def may_be_in_place(row: PickingRow) -> bool:
    """Whether the row has the shape for it. Its data must then fit often enough in its limit."""
    has_switch = [variable.is_integer() for variable, _ in row.switches or ()] == [True]
    has_limit = has_switch or np.isfinite(row.rest.high)
    return bool(row.is_complete and has_limit and np.isfinite(row.limits).any())


class EvenPicks:
    """Levels and prices for when the rows that could pick an entry share it evenly."""

    def __init__(self, rows: list[PickingRow], region: Region) -> None:
        self._shifts = region.shifts
        self._uses = np.bincount(np.concatenate([row.entries for row in rows] or [np.arange(0)]))

    def level(self, row: PickingRow, group: Group) -> int:
        savings = self._savings(row, group)
        return int(savings.argmax() if savings.max() > 0 else savings.size - 1)

    def gains(self, row: PickingRow, groups: list[Group]) -> bool:
        return any(self._savings(row, group).max() > 0 for group in groups)

    def price(self, row: PickingRow, groups: list[Group]) -> RowPrice:
        box = saving = picked = 0.0
        for group in groups:
            count, size = self._count(row, group), float(np.abs(row.weights[group.terms]).mean())
            box += size * count * float(self._shifts[group.positions[0]])
            saving += size * float(self._savings(row, group).max(initial=0))
            picked += count
        return RowPrice(box - saving, box, round(picked))

    def _savings(self, row: PickingRow, group: Group) -> Floats:
        unit_credits = group.pool.unit_credits(group.positions).mean(axis=1)
        return self._count(row, group) * unit_credits - group.pool.allowances

    def _count(self, row: PickingRow, group: Group) -> float:
        first = row.factors[row.items[group.terms[0]]]
        if not any(map(is_variable, leaves([first]))):
            return group.positions.size
        return float((1 / np.maximum(2, self._uses[group.positions])).sum())
