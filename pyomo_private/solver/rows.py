"""Reading any Constraint. A row of a compiled matrix has a body and bounds, but no `expr`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any


def sides_of(row: Any) -> Sequence[Any]:
    """The two expressions that the row compares, or three for a range."""
    expression = getattr(row, "expr", None)
    if expression is None:
        return [side for side in bounded_form(row) if side is not None]
    return expression.args


def bounded_form(row: Any, evaluate_bounds: bool = False) -> tuple[Any, Any, Any]:
    """Lower bound, body and upper bound. An absent bound is None."""
    if getattr(row, "expr", None) is None:
        return row.lower, row.body, row.upper
    return row.to_bounded_expression(evaluate_bounds=evaluate_bounds)
