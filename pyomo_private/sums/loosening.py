"""Sharing out what a Region knows between credits for sums and pooled forms, and pricing it."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Set
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np
from pyomo.core import Constraint

from pyomo_private.core.safe_ends import SafeEnds
from pyomo_private.facts.coverage import Prices, RowPrice
from pyomo_private.facts.region import Region
from pyomo_private.facts.runs import entry_count, scaled
from pyomo_private.modeling.footprints import raise_price
from pyomo_private.modeling.state import own_state
from pyomo_private.pyomo_api import internals
from pyomo_private.sums.credits import Credits
from pyomo_private.sums.row_sums import RowSums
from pyomo_private.tables import listing

if TYPE_CHECKING:
    from pyomo_private.sums.pooling.forms import Choice
    from pyomo_private.sums.pooling.rows import PickingRow

logger = logging.getLogger("pyomo.private")


class Loosening:
    """Making one adds its credits and pooled forms to the release's edits."""

    def __init__(
        self,
        safe_ends: SafeEnds,
        row_sums: RowSums,
        picking: list[PickingRow],
        asked: Set[Any],
        region: Region,
    ) -> None:
        self._safe_ends, self._row_sums = safe_ends, row_sums
        self._limits = region.limits([row_sum.runs for row_sum in row_sums.sums])
        self._choices: list[tuple[PickingRow, Choice]] = []
        self.in_place: list[Any] = []
        sizes = (entry_count(row_sum.runs) for row_sum in row_sums.sums)
        shifts, box_shifts = self._limits.shifts.tolist(), self._limits.box_shifts.tolist()
        self._sum_prices = list(map(RowPrice, shifts, box_shifts, sizes))
        if picking:
            self._pool(picking, asked, region)
        else:
            self._give_credits(pooled=set())
        if asked:
            busy = {row.owner for row, _ in self._choices}
            busy |= {s.owner for s in self._credited if s.owner.ctype is Constraint}
            _warn_of_idle({row for row in safe_ends.rows if row in asked} - busy)

    def _pool(self, picking: list[PickingRow], asked: Set[Any], region: Region) -> None:
        from pyomo_private.sums.pooling.forms import Chooser, SumCredits
        from pyomo_private.sums.pooling.writing import PoolWriter

        known: dict[tuple[int, int], SumCredits] = defaultdict(SumCredits)
        ranges, credits = self._safe_ends.uses.tracer.ranges, self._limits.credits.tolist()
        for own, credit, price in zip(self._row_sums.sums, credits, self._sum_prices):
            so_far = known[key := (id(own.owner), own.side)]
            if own.factor is None:
                known[key] = so_far._replace(credit=credit, price=price)
            elif credit:
                if (most := ranges(own.factor).high) == np.inf:
                    most, so_far = 1, so_far._replace(is_rival_bounded=False)
                known[key] = so_far._replace(rival=so_far.rival + credit * most)
        chooser = Chooser(picking, region, self._safe_ends.has_made_up_values)
        for row in picking:
            if choice := chooser.choose(row, known[id(row.owner), row.side], row.owner in asked):
                self._choices.append((row, choice))
        self._give_credits({(id(r.owner), r.side) for r, c in self._choices if c.form or c.levels})
        writer = PoolWriter(self._safe_ends, self.credits)
        for row, choice in self._choices:
            writer.add(row, choice)
        self.in_place = writer.in_place

    def _give_credits(self, pooled: Set[tuple[int, int]]) -> None:
        """A term takes its factor's credit or is pooled, and never both."""
        sums = self._row_sums.sums
        is_free = [s.factor is None or (id(s.owner), s.side) not in pooled for s in sums]
        chosen = self._limits.is_bounded & np.array(is_free, bool)
        self._credited = list(compress(sums, chosen))
        self.credits = Credits(self._safe_ends, self._credited, self._row_sums.named)
        self.credits.write(self._limits.credits[chosen].tolist())

    def record_prices(self) -> None:
        """For the printout: what each Constraint pays, and remarks on the model as a whole."""
        row_sums, limits = self._row_sums, self._limits
        # The price of a sum that is not whole depends on the solution.
        prices = [(s.owner, own) for s, own in zip(row_sums.sums, self._sum_prices) if s.is_whole]
        for owner, price in prices + [(row.owner, own.price) for row, own in self._choices]:
            raise_price(owner.parent_component(), price)
        unpooled = list(
            internals.by_component([row.owner for row, own in self._choices if own.could_pool])
        )
        own_state(self._safe_ends.model).prices = Prices(
            {},
            _only_totals(self._safe_ends, row_sums) if row_sums.sums else (),
            row_sums.is_complete and limits.are_complete,
            tuple(component.name for component, _ in unpooled),
            tuple(
                part.name
                for whole, own in unpooled
                for part in ([whole] if len(own) == len(whole) else own)
            ),
        )


def _only_totals(safe_ends: SafeEnds, row_sums: RowSums) -> tuple[str, ...]:
    """Params that rows use only in sums that share no entry, which could be declared instead."""
    edges, alone = np.zeros(len(safe_ends.table.entries) + 1), row_sums.used_alone.copy()
    sums = (scaled(s.runs, 1 / s.runs[0][2]) for s in row_sums.sums)
    for runs in set(map(tuple, sums)):
        alone[runs[0][0]] |= entry_count(runs) == 1
        for start, end, _ in runs:
            edges[start] += 1
            edges[end] -= 1
    uses = np.cumsum(edges)
    return tuple(
        param_ends.param.name
        for param_ends, place in zip(safe_ends.params, safe_ends.table.places)
        if len(param_ends.entries) > len(row_sums.sums)
        and uses[place].max() == 1
        and not (alone[place].any() or safe_ends.exempt)
    )


def _warn_of_idle(rows: set[Any]) -> None:
    if rows:
        logger.warning(
            "pool= gains nothing for %s, so each entry there still needs its whole shift. If a "
            "constraint has two sides, write it as two constraints. Otherwise it has too few "
            "entries, or this release was not made for pooling. A release is made for pooling "
            "if its model has a constraint that can be pooled, with calibration='tight' and "
            "version 0.3 or later.",
            listing(sorted({f"'{row.parent_component().name}'" for row in rows})),
        )
