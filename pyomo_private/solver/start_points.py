"""Start points for Ipopt, which needs every function and derivative to be defined there."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import Any

from pyomo.core import Constraint, Objective
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException, reverse_ad
from pyomo.core.expr.visitor import identify_variables

from pyomo_private.solver.classify import active, bounded_form
from pyomo_private.solver.threads import muting_this_thread
from pyomo_private.solver.var_bounds import attainable_bounds

_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2
_NUDGE = 0.01


def start_at_equal_bounds(variables: list[Any]) -> None:
    """Ipopt crashes if bounds pin every Var at an undefined point. PyNumero checks the start."""
    for variable in variables:
        lower, upper = variable.bounds
        if lower is not None and lower == upper and not variable.fixed:
            variable.set_value(lower, skip_validation=True)
            variable.stale = True


def move_start(model: Any) -> None:
    """Off zero, off the bounds and off each other, where roots, norms and logs are undefined.

    A Var without a value, which Ipopt starts at 0, moves by up to 1. The others barely move.
    """
    used = {id(v): v for _, body in _functions(model) for v in identify_variables(body, False)}
    for number, variable in enumerate(used.values(), start=1):
        lower, upper = attainable_bounds(variable)
        step = (1 + number * _GOLDEN_RATIO % 1) / 2 * min(1, (upper - lower) / 2)
        step *= 1 if variable.value is None else _NUDGE
        start = min(max(variable.value or 0, lower), upper)
        start += step if start + step < upper else -step
        variable.set_value(start, skip_validation=True)
        variable.stale = True


def first_undefined(model: Any) -> Any:
    """A row or objective with no value or no slope at the Vars' values, or None."""
    for owner, body in _functions(model):
        try:
            with muting_this_thread(), suppress(DifferentiationException):
                if any(isinstance(slope, complex) for slope in reverse_ad(body).values()):
                    return owner
        except (ArithmeticError, ValueError, TypeError):
            return owner
    return None


def _functions(model: Any) -> list[tuple[Any, Any]]:
    rows = [(row, bounded_form(row)[1]) for row in active(model, Constraint)]
    return rows + [(objective, objective.expr) for objective in active(model, Objective)]
