"""Which form each picking row gets, and what a plan that fills the row then gives up."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_private.arrays import Floats, Ints
from pyomo_private.core.reading.expression_ranges import Ranges
from pyomo_private.facts.coverage import RowPrice
from pyomo_private.facts.region import Region
from pyomo_private.sums.pooling.forms import (
    Group,
    InPlace,
    Room,
    candidates,
    groups_of,
    in_place,
    rooms_of,
)
from pyomo_private.sums.pooling.rows import PickingRow

# Each step takes about nine tenths off the error in how much fits.
_STEPS_TO_FILL = 4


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
        if not (groups := groups_of(row, self._region)):
            return None
        rooms: list[Room | None] = []
        if row.variables and not self._has_made_up_values:
            rooms += rooms_of(row, self._region, sums.credit)
        plan = _Plan(row, self._region, self._uses, sums, has_room=bool(rooms))
        for room in (rooms := rooms or [None]):
            form = in_place(row, groups, room) if room else self._expected(row, groups, plan)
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
        return next(candidates(row, groups, row.limits, share), None)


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
