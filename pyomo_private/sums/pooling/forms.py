"""Which form each picking row gets, and what a plan that fills the row then gives up.

Start at `Chooser`. It reads only released values, and every choice is safe: the choice only decides
how much the row gains. The proof is in docs/mechanisms.md.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pyomo_private.arrays import Bools, Floats, Ints
from pyomo_private.core.reading.expression_ranges import Ranges
from pyomo_private.facts.coverage import RowPrice
from pyomo_private.facts.pools import Pool
from pyomo_private.facts.region import Region
from pyomo_private.facts.runs import RunArrays
from pyomo_private.pyomo_api.walking import is_variable
from pyomo_private.sums.pooling.rows import PickingRow

# A switch that is off holds the other Vars at 0 by their weights, so those must stay positive.
_MOST_CREDIT = 0.9
# Where at most this many items fit, it matters that a plan cannot take a part of one more.
_FEW = 8
# Each step takes about nine tenths off the error in how much fits.
_STEPS_TO_FILL = 4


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


class SumCredits(NamedTuple):
    """What the release knows of the sums in one row."""

    credit: float = 0
    price: RowPrice = RowPrice(0, 0, 0)
    """These two are for the entries that have no factor."""
    rival: float = 0
    """What the sums that have a factor save at its limit, unless the row is pooled."""
    is_rival_bounded: bool = True
    """If not, a factor with no limit counts as 1 there, and can save more than any pooling."""


class Choice(NamedTuple):
    price: RowPrice
    form: InPlace | None = None
    room: Room | None = None
    levels: list[tuple[Group, int]] | None = None
    """For the general form, which has new Vars."""
    could_pool: bool = False
    """Whether it is not pooled, and `pool=` would help."""


class Chooser:
    def __init__(self, rows: list[PickingRow], region: Region, has_made_up_values: bool) -> None:
        self._region, self._has_made_up_values = region, has_made_up_values
        self._uses = np.bincount(np.concatenate([row.entries for row in rows]))

    def choose(self, row: PickingRow, sums: SumCredits, is_asked: bool) -> Choice | None:
        """None if the row has too few entries to gain anything."""
        if not (groups := _groups_of(row, self._region)):
            return None
        rooms: list[Room | None] = []
        if row.variables and not self._has_made_up_values:
            rooms += _rooms_of(row, self._region, sums.credit)
        plan = _Plan(row, self._region, self._uses, sums, has_room=bool(rooms))
        for room in (rooms := rooms or [None]):
            form = _in_place(row, groups, room) if room else self._expected(row, groups, plan)
            if form is not None and sums.is_rival_bounded:
                amounts = plan.filling(room, form.saving)
                if form.saving(amounts) >= plan.rival(amounts):
                    return Choice(plan.price(amounts, form.saving(amounts)), form, room)

        def best_saving(amounts: Floats) -> float:
            return sum(plan.savings(group, amounts).max(initial=0) for group in groups)

        amounts = plan.filling(rooms[0], best_saving)
        if is_asked:
            savings = (plan.savings(group, amounts) for group in groups)
            levels = [int(own.argmax()) if own.max() > 0 else own.size - 1 for own in savings]
            return Choice(plan.price(amounts, best_saving(amounts)), levels=[*zip(groups, levels)])
        could_pool = not sums.rival and best_saving(amounts) > 0
        amounts = plan.filling(rooms[0], plan.rival)
        return Choice(plan.price(amounts, plan.rival(amounts)), could_pool=could_pool)

    def _expected(self, row: PickingRow, groups: list[Group], plan: _Plan) -> InPlace | None:
        """For a preview: the form that the row gets if its data fits often enough in its limit."""
        has_switch = [variable.is_integer() for variable, _ in row.switches or ()] == [True]
        has_limit = has_switch or np.isfinite(row.rest.high)
        if not (self._has_made_up_values and row.is_complete and has_limit):
            return None
        share = plan.even.sum() / (row.limits.sum() or np.inf)
        return next(_candidates(row, groups, row.limits, share), None)


class _Plan:
    """A typical plan for one row, as the *amount* that it gives each factor."""

    def __init__(
        self, row: PickingRow, region: Region, uses: Ints, sums: SumCredits, has_room: bool
    ) -> None:
        self._row, self._sums, self._shifts = row, sums, region.shifts[row.entries]
        limits, ranges = row.limits.copy(), Ranges()
        if row.terms.sums.size < limits.size:  # A mutable Param counts at its present value.
            for at in np.flatnonzero(np.isinf(limits)).tolist():
                limits[at] = ranges(row.factors[at]).high
        self._is_bounded = np.isfinite(limits).all()
        self._limits = np.where(np.isfinite(limits), limits, 1)
        terms = np.bincount(row.terms.sums, minlength=limits.size).clip(1)
        self._units = np.where(row.sources < 0, self._limits / terms, self._limits)
        """What a factor is when it picks its entries."""
        if not has_room and row.bounds[1].max(initial=0) > 1:  # Such a bound may be far too wide.
            self._units = np.minimum(self._units, 1)
        self.even = self._units.copy()
        """The amounts if the rows that could pick an entry share it, and no row takes all."""
        if row.variables:
            self.even[row.items] /= np.maximum(2, uses[row.entries])

    def filling(self, room: Room | None, saving: Callable[[Floats], float]) -> Floats:
        """The same share of each limit, so that the row is just met once it has this saving."""
        if room is None:
            return self.even
        limits = np.where(room.loads > 0, self._limits, 0)
        most = 1 if self._is_bounded else np.inf
        share, total = 0.0, float(room.loads @ limits) or np.inf
        for step in range(_STEPS_TO_FILL):
            gained = room.sign * saving(share * limits) if step else 0
            share = min(most, max(0, room.size + gained) / total)
        return share * limits

    def savings(self, group: Group, amounts: Floats) -> Floats:
        """At each level, with the general form."""
        weight = np.abs(self._row.weights[group.terms]) @ amounts[self._row.items[group.terms]]
        count = self._count(group.terms, amounts)
        unit_credits = group.pool.unit_credits(group.positions).mean(axis=1)
        return weight * (unit_credits - group.pool.allowances / max(count, 1))

    def rival(self, amounts: Floats) -> float:
        return self._sums.rival and self._sums.rival * amounts.sum() / self._limits.sum()

    def price(self, amounts: Floats, saving: float) -> RowPrice:
        row, rest = self._row, self._sums.price
        box = float(np.abs(row.weights) * amounts[row.items] @ self._shifts)
        count = max(round(self._count(slice(None), amounts)), rest.entries)
        return RowPrice(box - float(saving) + rest.shift, box + rest.box, count)

    def _count(self, terms: Ints | slice, amounts: Floats) -> float:
        """How many entries these terms pick."""
        picks = np.divide(amounts, self._units, np.zeros(amounts.size), where=self._units > 0)
        by_entry = np.bincount(self._row.entries[terms], picks[self._row.items[terms]])
        return float(np.minimum(by_entry, 1).sum())


def _groups_of(row: PickingRow, region: Region) -> list[Group]:
    """Those with enough entries to gain anything."""
    keys, groups = 2 * region.vector_numbers[row.entries] + (row.weights > 0), []
    for key in np.flatnonzero(np.bincount(keys[keys >= 0])).tolist():
        pool, terms = region.pool(key // 2, bool(key % 2)), np.flatnonzero(keys == key)
        if pool is not None and np.any(terms.size * pool.levels > pool.allowances):
            positions, slots = np.unique(row.entries[terms], return_inverse=True)
            groups.append(Group(pool, terms, positions, slots))
    return groups


def _rooms_of(row: PickingRow, region: Region, credit: float) -> Iterator[Room]:
    """As a capacity, and as something to cover. `credit` is for the entries that have no factor."""
    ends = np.where(row.weights > 0, region.high[row.entries], region.low[row.entries])
    loads = row.public + np.bincount(row.items, row.weights * ends, row.public.size)
    for sign in (1, -1) if row.is_complete and np.isfinite(loads).all() else ():
        if (picked := sign * loads > 0).any():
            size, switch = _room(row, region, loads, picked, sign)
            if 0 < (size := size + sign * credit) < np.inf:
                yield Room(sign, size, sign * loads, switch)


def _in_place(row: PickingRow, groups: list[Group], room: Room) -> InPlace | None:
    """The form that adds no Var, if one provably admits every plan that the box does."""
    own = [group for group in groups if room.sign * row.weights[group.terms[0]] > 0]
    picked = room.loads > 0
    limits, loads = np.where(picked, row.limits, 0), room.loads[picked]
    with np.errstate(divide="ignore"):
        share = min(1.0, room.size / (loads * limits[picked]).sum())
    guess = _likely_share(loads, limits[picked], room.size, share) if room.sign > 0 else share
    for unit_credits, reserve in _candidates(row, own, limits, guess):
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


def _candidates(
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
