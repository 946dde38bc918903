"""The Block that makes a plan leave room for recourse.

The user's own rows hold at the centre, and price the plan. The recourse Vars plus an `offset`
meet the same equalities, and every inequality with a `margin` to spare.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from pyomo.common.modeling import unique_component_name
from pyomo.core import Constraint, Integers, Param, Reals, Var
from pyomo.core.base.units_container import units
from pyomo.core.expr.numeric_expr import SumExpression
from pyomo.core.expr.relational_expr import EqualityExpression, InequalityExpression

from pyomo_private.arrays import Floats
from pyomo_private.modeling.state import CertificateBlock
from pyomo_private.planning.plan import Plan
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.walking import is_number
from pyomo_private.recourse.preparation import Recourse
from pyomo_private.recourse.system import Side, System

_NAME = "private_rhs_certificate"


def add_certificate(plan: Plan, margins: Floats) -> Any:
    """The rows must already be those that the release writes."""
    recourse: Recourse = plan.recourse
    system, model = recourse.system, plan.model
    block = CertificateBlock(concrete=True)
    model.add_component(unique_component_name(model, _NAME), block)
    free = np.flatnonzero(~recourse.pro_rata.is_determined).tolist()
    domains = {at: Reals if system.variables[at].is_continuous() else Integers for at in free}
    block.offset = Var(free, within=domains or Reals, initialize=0)
    offsets = list(block.offset.values())
    block.margin = Param(
        range(len(margins)), initialize=margins.tolist(), mutable=True, within=Reals
    )
    block.balance = Constraint(range(len(system.equality_rows)))
    for at, terms in enumerate(_terms(system.equalities.recourse[:, free], offsets)):
        if terms:
            block.balance[at] = EqualityExpression((SumExpression(terms), 0))
    has_units = any(v.get_units() is not None for v in system.variables)
    block.room = Constraint(range(len(margins)))
    moves = _terms(system.functions.recourse[:, free], offsets)
    for at, (side, margin) in enumerate(zip(system.sides, block.margin.values())):
        lesser, greater = _lesser_and_greater(side)
        added = [margin, *(side.sign * move for move in moves[side.function])]
        if has_units:
            unit = units.get_units(lesser if side.sign > 0 else greater)
            lesser, greater = (end * unit if is_number(end) else end for end in (lesser, greater))
            added = [SumExpression(added) * unit]
        sides = SumExpression([lesser, *added]), SumExpression([greater])
        block.room[at] = InequalityExpression(sides, False)
    return block


def _terms(matrix: Any, variables: list[Any]) -> list[list[Any]]:
    terms = [
        weight * variables[at] for weight, at in zip(matrix.data.tolist(), matrix.indices.tolist())
    ]
    return [terms[start:end] for start, end in pairwise(matrix.indptr.tolist())]


def _lesser_and_greater(side: Side) -> Sequence[Any]:
    owner, limit = side.owner, side.domain_limit
    if not owner.is_variable_type():
        chain_up = internals.expression_of(owner).args
    elif limit is None:
        chain_up = internals.lower_bound(owner), owner, internals.upper_bound(owner)
    else:
        chain_up = limit, owner, limit
    return chain_up[-2:] if side.sign > 0 else chain_up[:2]


def tightest_range(system: System, margins: Floats) -> tuple[Any, float, float] | None:
    """A Var or a ranged row whose two margins do not fit in it: with their total, and its width."""
    needs = np.zeros((2, system.functions.recourse.shape[0]))
    needs[(system.signs > 0).astype(int), system.function_of] = margins
    totals = needs.sum(axis=0).tolist()
    limits: dict[tuple[int, int], float] = {}
    worst = None
    for side in system.sides:
        bound = _lesser_and_greater(side)[side.sign > 0]
        if is_number(bound):
            limits[side.function, side.sign] = bound
        if (side.function, 1) in limits and (side.function, -1) in limits:
            width = limits[side.function, 1] - limits[side.function, -1]
            if totals[side.function] - width > (1e-6 if worst is None else worst[1] - worst[2]):
                worst = side.owner, totals[side.function], width
    return worst
