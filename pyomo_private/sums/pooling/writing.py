"""Adding pooled forms to a release's edits."""

from __future__ import annotations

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
from pyomo_private.core.safe_ends import SafeEnds
from pyomo_private.facts.coverage import RowPrice
from pyomo_private.facts.region import Region
from pyomo_private.modeling.state import PoolBlock
from pyomo_private.modeling.watches import BoundWatch
from pyomo_private.pyomo_api import internals
from pyomo_private.sums.credits import Credits
from pyomo_private.sums.pooling.forms import Choice, EvenPicks, Group, InPlace
from pyomo_private.sums.pooling.rows import PickingRow

_NAME = "private_rhs_pool"


class PoolWriter:
    def __init__(
        self, safe_ends: SafeEnds, region: Region, credits: Credits, picks: EvenPicks
    ) -> None:
        self._safe_ends, self._region, self._credits, self._picks = (
            safe_ends,
            region,
            credits,
            picks,
        )
        self._blocks: dict[int, PoolBlock] = {}

    def add(self, choice: Choice) -> RowPrice:
        row, groups, form = choice
        return self._add_general(row, groups) if form is None else self._add_in_place(row, form)

    def _loosen(self, row: PickingRow, credit: Any) -> Any:
        return self._credits.add_multiple(row.owner, row.side, credit, row.named, row.entries)

    def _add_in_place(self, row: PickingRow, form: InPlace) -> RowPrice:
        used, bare = form.unit_credits > 0, self._credits.without_units
        pairs = zip(form.unit_credits[used].tolist(), compress(row.factors, used.tolist()))
        reserve = -form.reserve if form.switch is None else -form.reserve * bare(form.switch)
        if set(map(type, row.factors)) == {VarData} and not self._credits.has_units:
            credit = LinearExpression([*map(MonomialTermExpression, pairs), reserve])
        else:
            credit = SumExpression([*(amount * bare(factor) for amount, factor in pairs), reserve])
        multiplier = self._loosen(row, credit)
        implied = list(compress(row.factors, (used & row.is_implied).tolist()))
        for variable, limit in zip(implied, row.limits[used & row.is_implied].tolist()):
            # An object of its own tells our bound from the user's, in a pickle too.
            bound = NumericConstant(limit // 1 if variable.is_integer() else limit)
            self._safe_ends.edits.rewrite(variable, True, bound)
        if implied:  # A release in another model may undo a whole component's bounds.
            samples = [own[0] for _, own in internals.by_component(implied)]
            self._safe_ends.edits.watches.append(BoundWatch(samples))
            multiplier.watches.append((self._safe_ends.edits.watches[-1], range(len(samples))))
        amounts = np.where(used, row.limits, 0)[row.items] * np.abs(row.weights)
        box = form.load * float(amounts @ self._region.shifts[row.entries])
        picked = form.load * np.unique(row.entries[amounts > 0]).size
        return RowPrice(box - form.saving, box, round(picked))

    def _add_general(self, row: PickingRow, groups: list[Group]) -> RowPrice:
        block, terms = self._block_for(row.owner), []
        for group in groups:
            level = self._picks.level(row, group)
            unit_credits, allowance = (
                group.pool.unit_credits(group.positions)[level],
                group.pool.allowances[level],
            )
            sizes = np.abs(row.weights[group.terms])
            weights: list[Any] = [0] * group.positions.size
            for slot, size, item in zip(
                group.slots.tolist(), sizes.tolist(), row.items[group.terms]
            ):
                weights[slot] = weights[slot] + size * self._credits.without_units(
                    row.factors[item]
                )
            limits = np.where(row.is_implied, np.inf, row.limits)[row.items[group.terms]]
            most = np.bincount(group.slots, sizes * limits).max()
            z, shares = _add_shares(block, weights, most, unit_credits, allowance)
            terms += [
                *map(MonomialTermExpression, zip(unit_credits.tolist(), shares)),
                MonomialTermExpression((-float(allowance), z)),
            ]
        self._loosen(row, LinearExpression(terms))
        return self._picks.price(row, groups)

    def _block_for(self, owner: Any) -> Any:
        home = self._safe_ends.inventory.nearest_solved(owner)
        if id(home) not in self._blocks:
            block = self._blocks[id(home)] = PoolBlock(concrete=True)
            block.z, block.q = (Var(AnyIndex, dense=False, within=NonNegativeReals) for _ in "zq")
            block.within_weight, block.within_z = Constraint(AnyIndex), Constraint(AnyIndex)
            self._safe_ends.edits.components.append((home, _NAME, block))
        return self._blocks[id(home)]


def _present_value(weight: Any) -> float:
    try:
        level = float(value(weight, exception=False) or 0)
    except (ArithmeticError, TypeError, ValueError):  # A Var may hold a value outside its bounds.
        return 0.0
    return level if np.isfinite(level) else 0.0


def _add_shares(
    block: Any, weights: list[Any], most: float, unit_credits: Floats, allowance: float
) -> tuple[Any, list[Any]]:
    """z, and for each weight a q that is at most both. They start at their best values."""
    now = np.array(list(map(_present_value, weights))).clip(0)
    order = np.argsort(-now)
    start = float(now[order][np.cumsum(unit_credits[order]) >= allowance].max(initial=0))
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
