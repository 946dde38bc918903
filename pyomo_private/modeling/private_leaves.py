"""Telling private leaves of an expression from public ones, quickly."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression, SumExpression

from pyomo_private.modeling.entries import EndParam, HoldsPrivateData, SealedEntry
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.param_types import PARAM_TYPES
from pyomo_private.pyomo_api.walking import is_operation, leaves

_PUBLIC_LEAF_TYPES: set[type] = set()
"""Never the PARAM_TYPES, which a set cannot tell from the types of private entries."""
_SUM_TYPES = {LinearExpression, SumExpression}


def is_private_leaf(node: Any) -> bool:
    return isinstance(node, (SealedEntry, HoldsPrivateData))


def owner_of(leaf: Any) -> Any:
    """The PrivateParam behind a private leaf, or None if it was deleted."""
    param = leaf.parent_component()
    return param.param if isinstance(param, EndParam) else param


def is_public_leaf(node: Any) -> bool:
    if type(node) in _PUBLIC_LEAF_TYPES:
        return True
    if is_operation(node) or is_private_leaf(node):
        return False
    if type(node) not in PARAM_TYPES:
        _PUBLIC_LEAF_TYPES.add(type(node))
    return True


def plainly_public(nodes: Sequence[Any]) -> bool:
    """True only if nothing private is below. It looks at types alone, and only at linear sums."""
    if set(map(type, nodes)) <= _SUM_TYPES:
        return _public_terms(lambda: internals.summands_of(nodes))
    return _public_terms(lambda: iter(nodes))


def _public_terms(terms: Callable[[], Iterator[Any]]) -> bool:
    kinds = set(map(type, terms()))
    for kind in kinds - _PUBLIC_LEAF_TYPES - {MonomialTermExpression}:
        if not is_public_leaf(next(term for term in terms() if type(term) is kind)):
            return False
    if kinds & PARAM_TYPES and any(map(SealedEntry.__instancecheck__, terms())):
        return False
    if MonomialTermExpression not in kinds:
        return True
    is_monomial = MonomialTermExpression.__instancecheck__
    return _public_terms(lambda: map(internals.first_arg, filter(is_monomial, terms())))


def first_private(roots: Iterable[Any]) -> Any:
    return next(filter(is_private_leaf, leaves(roots)), None)
