"""Loosening the rows and bounds that hold a sum, by what the release knows of that sum."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import cached_property
from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core.base.param import Param
from pyomo.core.base.set import Any as AnyIndex
from pyomo.core.base.set import Reals
from pyomo.core.base.units_container import units
from pyomo.core.expr.numeric_expr import NPV_SumExpression, SumExpression
from pyomo.core.expr.numvalue import is_potentially_variable

from pyomo_private.modeling.credit_entries import CreditData, CreditParam, Watch
from pyomo_private.modeling.state import PlacedCredit, RewrittenRow, own_state
from pyomo_private.planning.linear_batches import GREATER
from pyomo_private.planning.plan import Plan
from pyomo_private.planning.row_sums import RowSum
from pyomo_private.pyomo_api import internals

_NAME = "private_rhs_credit"


class Credits:
    """Gives each of these sums' rows a credit, which is 0 until it is written."""

    def __init__(self, plan: Plan, sums: list[RowSum]) -> None:
        self._plan = plan
        self._has_units = any(p.param.get_units() is not None for p in plan.params)
        self._placed: list[PlacedCredit] = []
        watch = Watch(plan.row_sums.named) if sums else None
        for row_sum in sums:
            entry = self._new_entry()
            entry.watch, entry.watched = watch if row_sum.watched else None, row_sum.watched
            self._placed.append(self._loosen(row_sum.owner, row_sum.side == GREATER, entry))
        state = own_state(plan.model)
        state.credits = [*state.credits, *self._placed]

    def write(self, credits: Iterable[float]) -> None:
        for (owner, upper, entry, _), credit in zip(self._placed, credits):
            # GLPK rejects a fraction as the bound of an integer Var.
            is_whole = owner.is_variable_type() and owner.is_integer()
            amount = math.floor(credit) if is_whole else credit
            internals.store([entry], [amount if upper else -amount])

    def _new_entry(self) -> Any:
        entry = internals.new_entry(CreditData, self._param, len(self._param))
        entry.watch = None
        internals.store([entry], [0])
        internals.register(entry)
        return entry

    @cached_property
    def _param(self) -> Any:
        model = self._plan.model
        param = next(
            (c for c in model.component_map(Param).values() if isinstance(c, CreditParam)), None
        )
        if param is None:
            param = CreditParam(AnyIndex, mutable=True, within=Reals)
            model.add_component(unique_component_name(model, _NAME), param)
        return param

    def _loosen(self, owner: Any, upper: bool, entry: Any) -> PlacedCredit:
        if owner.is_variable_type():
            bound = (internals.upper_bound if upper else internals.lower_bound)(owner)
            loosened = self._plus(bound, entry, bound)
            internals.set_bound(owner, upper, loosened)
            return PlacedCredit(owner, upper, entry, loosened)
        rows, args = own_state(self._plan.model).rows, list(owner.expr.args)
        if len(args) == 2:  # The side that solvers take for the bound.
            upper = is_potentially_variable(args[0]) or not is_potentially_variable(args[1])
        position = -1 if upper else 0
        args[position] = self._plus(args[position], entry, args[1 if len(args) == 3 else position])
        written = rows[owner].written if owner in rows else owner.expr
        owner.set_value(owner.expr.create_node_with_local_data(tuple(args)))
        rows[owner] = RewrittenRow(written, owner.expr)
        return PlacedCredit(owner, upper, entry, None)

    def _plus(self, side: Any, entry: Any, measured: Any) -> Any:
        unit = units.get_units(measured) if self._has_units else None
        kind = SumExpression if is_potentially_variable(side) else NPV_SumExpression
        return kind([side, entry if unit is None else entry * unit])
