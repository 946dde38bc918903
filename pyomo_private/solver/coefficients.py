"""Coefficients with which a solver may solve another model than the one that it was given."""

from __future__ import annotations

from typing import Any

from pyomo.core import Constraint
from pyomo.repn import generate_standard_repn

from pyomo_private.solver.classify import active, bounded_form
from pyomo_private.solver.residuals import TOLERANCE
from pyomo_private.solver.var_bounds import attainable_bounds

# HiGHS's defaults. Other solvers have such limits too, or lose their accuracy there.
_DROPPED, _REJECTED = 1e-9, 1e15


def first_out_of_range(model: Any) -> str:
    """Sentences that name such a coefficient in a released model, or no text if there is none."""
    for row in active(model, Constraint):
        lower, body, upper = bounded_form(row, evaluate_bounds=True)
        form = generate_standard_repn(body, quadratic=False)
        for weight, variable in zip(form.linear_coefs, form.linear_vars):
            if _DROPPED < abs(weight) < _REJECTED:
                continue
            if abs(weight) >= _REJECTED:
                fix = f"reject one of {_REJECTED:g} or more. Use a smaller big M, or other units."
            elif _can_help(weight, variable, lower, upper):
                fix = (
                    f"take one of {_DROPPED:g} or less for 0. Measure that Var in larger units, or "
                    "drop the term if it is a rounding error."
                )
            else:
                continue
            return (
                f"In '{row.name}', '{variable.name}' has a coefficient of {abs(weight):g}, and a "
                f"solver may {fix}"
            )
    return ""


def _can_help(weight: float, variable: Any, lower: float | None, upper: float | None) -> bool:
    """If the term cannot help to meet the row, a proof that leaves it out still stands."""
    ends = [weight * bound for bound in attainable_bounds(variable)]
    return (lower is not None and max(ends) > TOLERANCE) or (
        upper is not None and min(ends) < -TOLERANCE
    )
