"""Loosening a plan's rows by all that a Region knows: credits for sums, and pooled forms."""

from __future__ import annotations

import logging
from collections import defaultdict
from itertools import compress
from typing import Any

import numpy as np
from pyomo.core import Any as AnyIndex
from pyomo.core import Constraint, NonNegativeReals, Var, value
from pyomo.core.base.var import VarData
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression, SumExpression
from pyomo.core.expr.numvalue import NumericConstant
from pyomo.core.expr.relational_expr import InequalityExpression

from pyomo_private.arrays import Floats
from pyomo_private.facts.coverage import RowPrice
from pyomo_private.facts.region import Region
from pyomo_private.modeling.state import PoolBlock
from pyomo_private.modeling.watches import BoundWatch
from pyomo_private.planning.picking_rows import PickingRow
from pyomo_private.planning.plan import Plan
from pyomo_private.pyomo_api import internals
from pyomo_private.releasing.credits import Credits
from pyomo_private.releasing.pooled_forms import EvenPicks, Group, InPlace, groups_of, in_place
from pyomo_private.tables import listing

logger = logging.getLogger("pyomo.private")
_NAME = "private_rhs_pool"


class Relief:
    """Making one adds its credits and pooled forms to the plan's edits."""

    def __init__(self, plan: Plan, region: Region) -> None:
        self._plan, self._region = plan, region
        self._blocks: dict[int, PoolBlock] = {}
        self.limits = region.limits([row_sum.runs for row_sum in plan.row_sums.sums])
        self.prices: list[tuple[Any, RowPrice]] = []
        """Of the picking rows."""
        self.could_pool: list[Any] = []
        """The rows that `pool=` would help."""
        self._picks = EvenPicks(plan.picking, region)
        rivals, asked = self._factor_savings(), set(plan.pooled)
        forms: list[tuple[PickingRow, list[Group], InPlace | None]] = []
        for row in plan.picking:
            groups, rival = groups_of(row, region), rivals.get((id(row.owner), row.side), 0)
            form = in_place(row, groups, region) if groups else None
            if form is not None and form.saving >= form.load * rival:
                forms.append((row, groups, form))
            elif groups and row.owner in asked:
                forms.append((row, groups, None))
            elif not rival and self._picks.gains(row, groups):
                self.could_pool.append(row.owner)
        sums = plan.row_sums.sums
        pooled = {(id(row.owner), row.side) for row, _, _ in forms}
        # A term takes its factor's credit or its pooled relief, and never both.
        chosen = self.limits.is_bounded & np.array(
            [s.factor is None or (id(s.owner), s.side) not in pooled for s in sums],
            bool,
        )
        self.credits = Credits(plan, list(compress(sums, chosen)))
        self.credits.write(self.limits.credits[chosen].tolist())
        for row, groups, form in forms:
            self._add_general(row, groups) if form is None else self._add_in_place(row, form)
        busy = {row.owner for row, _, _ in forms} | {
            s.owner for s in compress(sums, chosen) if s.owner.ctype is Constraint
        }
        self._warn_of_idle(asked.intersection(plan.rows) - busy if asked else asked)

    def _factor_savings(self) -> dict[tuple[int, int], float]:
        """By row and side, what the credits of sums with a factor save at the factors' limits."""
        savings: dict[tuple[int, int], float] = defaultdict(float)
        for row_sum, credit in zip(self._plan.row_sums.sums, self.limits.credits.tolist()):
            if row_sum.factor is not None and credit:
                most = self._plan.uses.tracer.ranges(row_sum.factor).high
                savings[id(row_sum.owner), row_sum.side] += credit * most
        return savings

    def _add_in_place(self, row: PickingRow, form: InPlace) -> None:
        used, bare = form.reliefs > 0, self.credits.without_units
        pairs = zip(form.reliefs[used].tolist(), compress(row.factors, used.tolist()))
        reserve = -form.reserve if form.switch is None else -form.reserve * bare(form.switch)
        if set(map(type, row.factors)) == {VarData} and not self.credits.has_units:
            relief = LinearExpression([*map(MonomialTermExpression, pairs), reserve])
        else:
            relief = SumExpression([*(amount * bare(factor) for amount, factor in pairs), reserve])
        gate = self.credits.add_relief(row, relief)
        implied = list(compress(row.factors, (used & row.is_implied).tolist()))
        for variable, limit in zip(implied, row.limits[used & row.is_implied].tolist()):
            # An object of its own tells our bound from the user's, in a pickle too.
            bound = NumericConstant(limit // 1 if variable.is_integer() else limit)
            self._plan.edits.rewrite(variable, True, bound)
        if implied:  # A release in another model may undo a whole component's bounds.
            samples = [own[0] for _, own in internals.by_component(implied)]
            self._plan.edits.watches.append(BoundWatch(samples))
            gate.watches.append((self._plan.edits.watches[-1], range(len(samples))))
        amounts = np.where(used, row.limits, 0)[row.items] * np.abs(row.weights)
        box = form.load * float(amounts @ self._region.shifts[row.entries])
        picked = form.load * np.unique(row.entries[amounts > 0]).size
        self.prices.append((row.owner, RowPrice(box - form.saving, box, round(picked))))

    def _add_general(self, row: PickingRow, groups: list[Group]) -> None:
        block, terms = self._block_for(row.owner), []
        for group in groups:
            level = self._picks.level(row, group)
            reliefs, allowance = (
                group.pool.reliefs(group.positions)[level],
                group.pool.allowances[level],
            )
            sizes = np.abs(row.weights[group.terms])
            weights: list[Any] = [0] * group.positions.size
            for slot, size, item in zip(
                group.slots.tolist(), sizes.tolist(), row.items[group.terms]
            ):
                weights[slot] = weights[slot] + size * self.credits.without_units(row.factors[item])
            limits = np.where(row.is_implied, np.inf, row.limits)[row.items[group.terms]]
            most = np.bincount(group.slots, sizes * limits).max()
            z, shares = _add_shares(block, weights, most, reliefs, allowance)
            terms += [
                *map(MonomialTermExpression, zip(reliefs.tolist(), shares)),
                MonomialTermExpression((-float(allowance), z)),
            ]
        self.credits.add_relief(row, LinearExpression(terms))
        self.prices.append((row.owner, self._picks.price(row, groups)))

    def _block_for(self, owner: Any) -> Any:
        home = self._plan.inventory.nearest_solved(owner)
        if id(home) not in self._blocks:
            block = self._blocks[id(home)] = PoolBlock(concrete=True)
            block.z, block.q = (Var(AnyIndex, dense=False, within=NonNegativeReals) for _ in "zq")
            block.within_weight, block.within_z = Constraint(AnyIndex), Constraint(AnyIndex)
            self._plan.edits.components.append((home, _NAME, block))
        return self._blocks[id(home)]

    def _warn_of_idle(self, rows: set[Any]) -> None:
        if rows:
            logger.warning(
                "pool= gains nothing for %s, so each entry there still needs its whole shift. If a "
                "constraint has two sides, write it as two constraints. Otherwise it has too few "
                "entries, or this release was not made for pooling. A release is made for pooling "
                "if its model has a constraint that can be pooled, with calibration='tight' and "
                "version 0.3 or later.",
                listing(sorted({f"'{row.parent_component().name}'" for row in rows})),
            )


def _present_value(weight: Any) -> float:
    try:
        level = float(value(weight, exception=False) or 0)
    except (ArithmeticError, TypeError, ValueError):  # A Var may hold a value outside its bounds.
        return 0.0
    return level if np.isfinite(level) else 0.0


def _add_shares(
    block: Any, weights: list[Any], most: float, reliefs: Floats, allowance: float
) -> tuple[Any, list[Any]]:
    """z, and for each weight a q that is at most both. They start at their best values."""
    now = np.array(list(map(_present_value, weights))).clip(0)
    order = np.argsort(-now)
    start = float(now[order][np.cumsum(reliefs[order]) >= allowance].max(initial=0))
    z, shares = block.z[len(block.z)], []
    for weight, level in zip(weights, np.minimum(now, start).tolist()):
        index = len(block.q)
        shares.append(block.q[index])
        shares[-1].set_value(level, skip_validation=True)
        block.within_weight[index] = InequalityExpression((shares[-1], weight), False)
        block.within_z[index] = InequalityExpression((shares[-1], z), False)
    z.set_value(start, skip_validation=True)
    for variable in (z, *shares) if most < np.inf else ():
        variable.setub(most)  # A big M needs bounds.
    return z, shares
