"""The sides of a constraint, and the bounds of a Var, read in one way."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

from pyomo.core.expr.relational_expr import EqualityExpression

from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.walking import is_absent


def sides_of(owner: Any) -> Sequence[Any]:
    """From the least up: a row's two or three sides, or a Var between its bounds as written."""
    if owner.is_variable_type():
        return internals.lower_bound(owner), owner, internals.upper_bound(owner)
    return internals.expression_of(owner).args


def comparisons_of(owner: Any) -> Iterator[tuple[Any, Any]]:
    """Each `lesser <= greater` that the row or the Var's bounds state. An equality states two."""
    sides = sides_of(owner)
    yield from (pair for pair in pairwise(sides) if not any(map(is_absent, pair)))
    if not owner.is_variable_type() and type(internals.expression_of(owner)) is EqualityExpression:
        yield sides[1], sides[0]
