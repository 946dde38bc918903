"""Walking expressions without recursion, and visiting what they share only once."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Generic, TypeVar

from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.expr.base import ExpressionBase
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression, SumExpression

from pyomo_private.modeling import internals
from pyomo_private.modeling.entries import EndParam, HoldsPrivateData, SealedEntry

Result = TypeVar("Result")

_PUBLIC_LEAF_TYPES: set[type] = set()
_SUM_TYPES = {LinearExpression, SumExpression}


def is_operation(node: Any) -> bool:
    """Whether the node has `args`. Named Expressions do."""
    return isinstance(node, ExpressionBase) or (
        hasattr(node, "is_named_expression_type") and node.is_named_expression_type()
    )


def is_private_leaf(node: Any) -> bool:
    return isinstance(node, (SealedEntry, HoldsPrivateData))


def owner_of(leaf: Any) -> Any:
    """The PrivateParam behind a private leaf, or None if it was deleted."""
    param = leaf.parent_component()
    return param.param if isinstance(param, EndParam) else param


def is_variable(node: Any) -> bool:
    return hasattr(node, "is_variable_type") and node.is_variable_type()


def is_absent(bound: Any) -> bool:
    return bound is None or (type(bound) in native_numeric_types and abs(bound) == math.inf)


def is_public_leaf(node: Any) -> bool:
    if type(node) in _PUBLIC_LEAF_TYPES:
        return True
    if is_operation(node) or is_private_leaf(node):
        return False
    _PUBLIC_LEAF_TYPES.add(type(node))
    return True


def plainly_public(nodes: Sequence[Any]) -> bool:
    """True only if nothing private is below. It looks at types alone, and only at linear sums."""
    if set(map(type, nodes)) <= _SUM_TYPES:
        return _public_terms(lambda: internals.terms_of(nodes))
    return _public_terms(lambda: iter(nodes))


def _public_terms(terms: Callable[[], Iterator[Any]]) -> bool:
    kinds = set(map(type, terms()))
    for kind in kinds - _PUBLIC_LEAF_TYPES - {MonomialTermExpression}:
        if not is_public_leaf(next(term for term in terms() if type(term) is kind)):
            return False
    if MonomialTermExpression not in kinds:
        return True
    is_monomial = MonomialTermExpression.__instancecheck__
    return _public_terms(lambda: map(internals.first_arg, filter(is_monomial, terms())))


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


def first_private(roots: Iterable[Any]) -> Any:
    return next(filter(is_private_leaf, leaves(roots)), None)
