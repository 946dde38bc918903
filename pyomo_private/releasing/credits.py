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

from pyomo_private.modeling.credit_entries import CreditData, CreditParam, Spares, Watch
from pyomo_private.modeling.state import PlacedCredit, RewrittenRow, own_state
from pyomo_private.planning.linear_batches import GREATER, LESSER
from pyomo_private.planning.plan import Plan
from pyomo_private.planning.row_sums import RowSum
from pyomo_private.pyomo_api import internals

_NAME = "private_rhs_credit"


class Credits:
    """Gives each of these sums' rows a credit, which is 0 until it is written."""

    def __init__(self, plan: Plan, sums: list[RowSum], spares: Spares) -> None:
        self._plan, self._sums = plan, sums
        self._signs: list[int] = []
        self._entries: list[Any] = []
        self._has_units = any(p.param.get_units() is not None for p in plan.params)
        watch = Watch(plan.row_sums.named) if sums else None
        for owner, side, _, watched in sums:
            entry = spares.get((id(owner), side == GREATER))
            entry = self._new_entry() if entry is None else entry
            entry.watch, entry.watched = watch if watched else None, watched
            self._entries.append(entry)
            loosened = self._loosen(owner, side, entry)
            self._signs.append(1 if loosened == GREATER else -1)
        state = own_state(plan.model)
        placed = (
            PlacedCredit(s.owner, s.side == GREATER, entry) for s, entry in zip(sums, self._entries)
        )
        state.credits = [*state.credits, *placed]

    def write(self, credits: Iterable[float]) -> None:
        """GLPK rejects a fraction as the bound of an integer Var."""
        whole = (s.owner.is_variable_type() and s.owner.is_integer() for s in self._sums)
        amounts = (math.floor(c) if is_whole else c for c, is_whole in zip(credits, whole))
        internals.store(self._entries, (sign * a for sign, a in zip(self._signs, amounts)))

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

    def _loosen(self, owner: Any, side: int, entry: Any) -> int:
        if owner.is_variable_type():
            bound = (internals.upper_bound if side == GREATER else internals.lower_bound)(owner)
            internals.set_bound(owner, side == GREATER, self._plus(bound, entry, bound))
            return side
        rows, args = own_state(self._plan.model).rows, list(owner.expr.args)
        if (
            len(args) == 2
            and is_potentially_variable(args[1])
            and not is_potentially_variable(args[0])
        ):
            side = LESSER  # The side that solvers take for the bound.
        position = 0 if side == LESSER else -1
        args[position] = self._plus(
            args[position], entry, args[1] if len(args) == 3 else args[position]
        )
        written = rows[owner].written if owner in rows else owner.expr
        owner.set_value(owner.expr.create_node_with_local_data(tuple(args)))
        rows[owner] = RewrittenRow(written, owner.expr)
        return side

    def _plus(self, side: Any, entry: Any, measured: Any) -> Any:
        unit = units.get_units(measured) if self._has_units else None
        kind = SumExpression if is_potentially_variable(side) else NPV_SumExpression
        return kind([side, entry if unit is None else entry * unit])
