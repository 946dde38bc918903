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
        self._prices: list[tuple[Any, RowPrice]] = []
        self._could_pool: list[Any] = []
        self.in_place: list[Any] = []
        if picking:
            self._pool(picking, asked, region)
        else:
            self._give_credits(pooled=set())
        if asked:
            busy = {owner for owner, _ in self._prices}
            busy |= {s.owner for s in self._credited if s.owner.ctype is Constraint}
            _warn_of_idle({row for row in safe_ends.rows if row in asked} - busy)

    def _pool(self, picking: list[PickingRow], asked: Set[Any], region: Region) -> None:
        from pyomo_private.sums.pooling.forms import EvenPicks, choose_forms
        from pyomo_private.sums.pooling.writing import PoolWriter

        picks, rivals = EvenPicks(picking, region), self._factor_savings()
        chosen, self._could_pool = choose_forms(picking, asked, rivals, region, picks)
        self._give_credits({(id(choice.row.owner), choice.row.side) for choice in chosen})
        writer = PoolWriter(self._safe_ends, region, self.credits, picks)
        self._prices = [(choice.row.owner, writer.add(choice)) for choice in chosen]
        self.in_place = writer.in_place

    def _give_credits(self, pooled: Set[tuple[int, int]]) -> None:
        """A term takes its factor's credit or is pooled, and never both."""
        sums = self._row_sums.sums
        is_free = [s.factor is None or (id(s.owner), s.side) not in pooled for s in sums]
        chosen = self._limits.is_bounded & np.array(is_free, bool)
        self._credited = list(compress(sums, chosen))
        self.credits = Credits(self._safe_ends, self._credited, self._row_sums.named)
        self.credits.write(self._limits.credits[chosen].tolist())

    def _factor_savings(self) -> dict[tuple[int, int], float]:
        """By row and side, what the credits of sums with a factor save at the factors' limits."""
        savings: dict[tuple[int, int], float] = defaultdict(float)
        for row_sum, credit in zip(self._row_sums.sums, self._limits.credits.tolist()):
            if row_sum.factor is not None and credit:
                most = self._safe_ends.uses.tracer.ranges(row_sum.factor).high
                savings[id(row_sum.owner), row_sum.side] += credit * most
        return savings

    def record_prices(self) -> None:
        """For the printout: what each Constraint pays, and remarks on the model as a whole."""
        row_sums, limits = self._row_sums, self._limits
        sizes = (entry_count(row_sum.runs) for row_sum in row_sums.sums)
        prices = map(RowPrice, limits.shifts.tolist(), limits.box_shifts.tolist(), sizes)
        # The price of a sum that is not whole depends on the solution.
        of_sums = [(s.owner, price) for s, price in zip(row_sums.sums, prices) if s.is_whole]
        for owner, price in (*self._prices, *of_sums):
            raise_price(owner.parent_component(), price)
        own_state(self._safe_ends.model).prices = Prices(
            {},
            _only_totals(self._safe_ends, row_sums) if row_sums.sums else (),
            row_sums.is_complete and limits.are_complete,
            tuple(component.name for component, _ in internals.by_component(self._could_pool)),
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
