"""Var bounds around a solve: what a solver is shown, and what it may leave behind."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from pyomo_private.modeling.entries import first_private
from pyomo_private.pyomo_api import internals

# A bound of 0.3 / 0.1 stands for 3.
_ROUNDING = 1e-7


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
            nearest = min(max(variable.value, lower), upper)
            variable.set_value(nearest, skip_validation=True)
            variable.stale = True
