"""The bounds and start values that a solver is shown, and what it may leave behind in the Vars.

Ipopt needs a start at which every function and derivative is defined.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from pyomo.core import Constraint, Objective
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException, reverse_ad
from pyomo.core.expr.visitor import identify_variables

from pyomo_private.modeling.entries import first_private
from pyomo_private.pyomo_api import internals
from pyomo_private.solver.classify import active, bounded_form
from pyomo_private.solver.threads import muting_this_thread

# A bound of 0.3 / 0.1 stands for 3.
_ROUNDING = 1e-7
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2
_NUDGE = 0.01


def bounds_as_written(variable: Any) -> tuple[Any, Any]:
    return internals.lower_bound(variable), internals.upper_bound(variable)


def with_moving_bounds(variables: Iterable[Any]) -> list[Any]:
    plain = (int, float, type(None))
    return [
        variable
        for variable in variables
        if not isinstance(internals.lower_bound(variable), plain)
        or not isinstance(internals.upper_bound(variable), plain)
    ]


def with_private_bounds(variables: Iterable[Any]) -> list[Any]:
    moving = with_moving_bounds(variables)
    return [v for v in moving if first_private(bounds_as_written(v)) is not None]


def attainable_bounds(variable: Any) -> tuple[float, float]:
    """An integer Var's are rounded inwards. An absent bound is infinite."""
    lower, upper = variable.bounds
    whole = variable.is_integer()
    return (
        -math.inf if lower is None else math.ceil(lower - _ROUNDING) if whole else lower,
        math.inf if upper is None else math.floor(upper + _ROUNDING) if whole else upper,
    )


def round_integer_bounds(variables: Iterable[Any]) -> None:
    """GLPK rejects an integer Var with a fractional bound, which most released bounds are."""
    for variable in variables:
        if variable.is_integer() and not variable.fixed:
            lower, upper = attainable_bounds(variable)
            for is_upper, exact, rounded in zip((False, True), variable.bounds, (lower, upper)):
                if exact not in (None, rounded) and lower <= upper:
                    internals.set_bound(variable, is_upper, rounded)


@contextmanager
def keeping_bounds(variables: list[Any]) -> Iterator[None]:
    """A solver that tightens bounds writes numbers, which the next release could not update."""
    before = list(map(bounds_as_written, variables))
    try:
        yield
    finally:
        for variable, (lower, upper) in zip(variables, before):
            internals.set_bound(variable, False, lower)
            internals.set_bound(variable, True, upper)


def move_into_bounds(variables: Iterable[Any]) -> None:
    """For Vars that no solver saw. Any value within their bounds serves, and they stay stale."""
    for variable in variables:
        lower, upper = attainable_bounds(variable)
        if variable.value is not None and not lower <= variable.value <= upper:
            _start_at(variable, min(max(variable.value, lower), upper))


def _start_at(variable: Any, level: float) -> None:
    variable.set_value(level, skip_validation=True)
    variable.stale = True


def start_at_equal_bounds(variables: list[Any]) -> None:
    """Ipopt crashes if bounds pin every Var at an undefined point. PyNumero checks the start."""
    for variable in variables:
        lower, upper = variable.bounds
        if lower is not None and lower == upper and not variable.fixed:
            _start_at(variable, lower)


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
        _start_at(variable, start + step if start + step < upper else start - step)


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
