"""Walking expressions without recursion, and visiting what they share only once.

Pyomo's visitors walk a shared Expression again for each row, which is quadratic on a chain.
A walk starts at the sides of a constraint or the bounds of a Var, which are read in one way.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from itertools import chain, pairwise
from typing import Any, Generic, TypeVar

import numpy as np
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.units_container import UnitsError, units
from pyomo.core.expr.base import ExpressionBase
from pyomo.core.expr.relational_expr import EqualityExpression

from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.paths import lies_in

Result = TypeVar("Result")


def is_operation(node: Any) -> bool:
    """Whether the node has `args`. Named Expressions do."""
    return isinstance(node, ExpressionBase) or (
        hasattr(node, "is_named_expression_type") and node.is_named_expression_type()
    )


def is_variable(node: Any) -> bool:
    return hasattr(node, "is_variable_type") and node.is_variable_type()


def is_unit_type(kind: type) -> bool:
    return kind.__name__ == "_PyomoUnit"


def has_two_sides(relation: Any) -> bool:
    return len(relation.args) == 3 and not any(map(is_absent, relation.args))


def is_absent(bound: Any) -> bool:
    return bound is None or (type(bound) in native_numeric_types and abs(bound) == math.inf)


def units_of(expression: Any) -> Any:
    """None if its units are inconsistent, or it has a node whose units Pyomo cannot tell."""
    try:
        return units.get_units(expression)
    except (TypeError, UnitsError):
        return None


def operands(node: Any) -> Sequence[Any]:
    return node.args if is_operation(node) else ()


class Fold(Generic[Result]):
    """A bottom-up computation whose results are kept from one root to the next."""

    def __init__(self) -> None:
        self.results: dict[int, Result] = {}
        # Children first. It also keeps each node alive, without which its id could be reused.
        self.visited: list[Any] = []

    def children(self, node: Any) -> Sequence[Any]:
        return operands(node)

    def combine(self, node: Any, below: list[Result]) -> Result:
        raise NotImplementedError

    def __call__(self, root: Any) -> Result:
        results = self.results
        stack: list[tuple[Any, Sequence[Any] | None]] = [(root, None)]
        while stack:
            node, children = stack.pop()
            if children is None:
                if id(node) in results:
                    continue
                children = self.children(node)
                if children:
                    stack.append((node, children))
                    stack.extend([(child, None) for child in children])
                    continue
            results[id(node)] = self.combine(node, [results[id(child)] for child in children])
            self.visited.append(node)
        return results[id(root)]


def leaves(roots: Iterable[Any]) -> Iterator[Any]:
    seen: dict[int, Any] = {}
    for root in roots:
        stack = [root]
        while stack:
            node = stack.pop()
            if not is_operation(node):
                yield node
            elif id(node) not in seen:
                seen[id(node)] = node
                stack.extend(reversed(node.args))


def named_below(roots: Iterable[Any]) -> Iterator[Any]:
    """Each named Expression in these expressions, once."""
    seen: dict[int, Any] = {}
    stack = list(roots)
    while stack:
        node = stack.pop()
        if is_operation(node) and id(node) not in seen:
            seen[id(node)] = node
            stack += node.args
            if node.is_named_expression_type():
                yield node


def all_lie_in(expressions: Sequence[Any], model: Any) -> bool:
    """Whether every component that these expressions use is part of the model."""
    parts = chain(leaves(expressions), named_below(expressions))
    return all(lies_in(part, model) for part in parts if isinstance(part, ComponentBase))


def is_number(node: Any) -> bool:
    if type(node) in (int, float):
        return True
    # NumPy registers its time spans as integers.
    return isinstance(node, (numbers.Real, Decimal)) and not isinstance(node, np.timedelta64)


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
