"""Rows that a plan meets only because an integer Var is slightly off a whole number."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import Any

from pyomo.repn import generate_standard_repn

from pyomo_private.solver.residuals import Breach, row_excess, rows_in_force, solved
from pyomo_private.solver.results import SavedPoint
from pyomo_private.solver.rows import bounded_form

# An ordinary big M leaks less than these shares of the plan's and the row's largest amounts.
_SHARE_OF_PLAN = 1e-3
_SHARE_OF_ROW = 1e-4


def rounding_breaches(model: Any, variables: list[Any]) -> list[Breach]:
    """For a plan that has passed the ordinary check."""
    plan = [variable for variable in solved(variables) if variable.value is not None]
    inexact = [v for v in plan if v.is_integer() and v.value != round(v.value)]
    if not inexact:
        return []
    # Never more than one unit, or a Var that holds the total cost would hide every leak.
    leak = min(1, _SHARE_OF_PLAN * max(1, *(abs(variable.value) for variable in plan)))
    reported, broken = SavedPoint(model, inexact), []
    try:
        for variable in inexact:
            variable.set_value(round(variable.value), skip_validation=True)
        for row in rows_in_force(model):
            with suppress(ArithmeticError, ValueError):
                if 0 < (amount := row_excess(row)) < math.inf:
                    broken.append(Breach(row, amount))
    finally:
        reported.put_back()
    return [b for b in broken if b.amount - row_excess(b.component) > _allowed(b.component, leak)]


def _allowed(row: Any, leak: float) -> float:
    """`leak` is in the units of the Vars that a big M switches, however the row is scaled."""
    form = generate_standard_repn(bounded_form(row)[1], quadratic=False)
    terms = [(abs(weight), v) for weight, v in zip(form.linear_coefs, form.linear_vars)]
    continuous = [weight for weight, variable in terms if not variable.is_integer()]
    unit = max(continuous, default=min((weight for weight, _ in terms), default=1))
    sizes = [weight * abs(v.value) for weight, v in terms if weight <= unit]
    if form.nonlinear_expr is not None:
        sizes.append(abs(form.nonlinear_expr()))
    return max(leak * unit, _SHARE_OF_ROW * max(sizes, default=0))
