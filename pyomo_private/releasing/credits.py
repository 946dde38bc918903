"""Loosening the rows and bounds that hold a sum, by what the release knows of that sum."""

from __future__ import annotations

import math
from collections.abc import Iterable
from itertools import compress
from typing import Any

import numpy as np
from pyomo.core.expr.numeric_expr import NPV_SumExpression, SumExpression
from pyomo.core.expr.numvalue import is_potentially_variable

from pyomo_private.facts.region import Region, SumLimits
from pyomo_private.facts.runs import RunArrays
from pyomo_private.modeling.credit_entries import CreditData, CreditParam
from pyomo_private.modeling.watches import ExpressionWatch, RevisionWatch, attach_watches
from pyomo_private.planning.linear_batches import GREATER
from pyomo_private.planning.plan import Plan
from pyomo_private.planning.row_sums import RowSum
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.walking import units_of

_NAME = "private_rhs_credit"


class Credits:
    """Adds a credit for each of these sums to the plan's edits. It is 0 until it is written.

    Each credit is an entry of a Param on its row's own Block, and so goes where the row goes.
    """

    def __init__(self, plan: Plan, sums: list[RowSum]) -> None:
        self._plan = plan
        self._has_units = any(p.param.get_units() is not None for p in plan.params)
        self._param_by_block: dict[int, CreditParam] = {}
        self._placed = [self._loosen(row_sum.owner, row_sum.side == GREATER) for row_sum in sums]
        entries = [entry for _, _, entry in self._placed]
        named = [(e, s.watched.start, s.watched.stop) for e, s in zip(entries, sums) if s.watched]
        attach_watches(ExpressionWatch, plan.row_sums.named, named)
        runs, owners = RunArrays.of([row_sum.runs for row_sum in sums]), plan.table.owners
        spans = np.unique([runs.rows, owners[runs.starts], owners[runs.ends - 1] + 1], axis=1)
        drawn = ((entries[at], start, stop) for at, start, stop in spans.T.tolist())
        plan.edits.watches += attach_watches(RevisionWatch, plan.inventory.params, drawn)

    @classmethod
    def within(cls, plan: Plan, region: Region) -> tuple[Credits, SumLimits]:
        """Written credits for the sums that the Region bounds, and the limits of all the sums."""
        limits = region.limits([row_sum.runs for row_sum in plan.row_sums.sums])
        credits = cls(plan, list(compress(plan.row_sums.sums, limits.is_bounded)))
        credits.write(limits.credits[limits.is_bounded].tolist())
        return credits, limits

    def write(self, credits: Iterable[float]) -> None:
        for (owner, upper, entry), credit in zip(self._placed, credits):
            # GLPK rejects a fraction as the bound of an integer Var.
            is_whole = owner.is_variable_type() and owner.is_integer()
            amount = math.floor(credit) if is_whole else credit
            internals.store([entry], [amount if upper else -amount])

    def _new_entry(self, owner: Any) -> Any:
        block = self._plan.inventory.home_of(owner)
        if id(block) not in self._param_by_block:
            self._param_by_block[id(block)] = CreditParam()
            self._plan.edits.components.append((block, _NAME, self._param_by_block[id(block)]))
        param = self._param_by_block[id(block)]
        return param.add(CreditData, len(param), 0)

    def _loosen(self, owner: Any, upper: bool) -> tuple[Any, bool, Any]:
        """Returns the owner, whether its upper side got the credit, and the credit."""
        edits, entry = self._plan.edits, self._new_entry(owner)
        if owner.is_variable_type():
            bound = edits.planned(owner, upper)
            edits.rewrite(owner, upper, self._plus(bound, entry, bound))
            return owner, upper, entry
        relation = edits.planned(owner)
        args = list(relation.args)
        if len(args) == 2:  # The side that solvers take for the bound.
            upper = is_potentially_variable(args[0]) or not is_potentially_variable(args[1])
        position = -1 if upper else 0
        args[position] = self._plus(args[position], entry, args[1 if len(args) == 3 else position])
        edits.rewrite(owner, None, relation.create_node_with_local_data(tuple(args)))
        return owner, upper, entry

    def _plus(self, side: Any, entry: Any, measured: Any) -> Any:
        unit = units_of(measured) if self._has_units else None
        kind = SumExpression if is_potentially_variable(side) else NPV_SumExpression
        return kind([side, entry if unit is None else entry * unit])
