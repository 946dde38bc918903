"""An expression as a weighted sum of atoms, in a form that can be compared between builds.

An atom is a Var, a mutable Param, a named Expression, or an operation that is not linear. The
args of such an operation are forms again, so the numbers inside it are found too.
"""

from __future__ import annotations

from itertools import repeat
from typing import Any

from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.base import ExpressionBase
from pyomo.core.expr.numvalue import NumericValue

from pyomo_private.errors import PrivacyError
from pyomo_private.pyomo_api.internals import first_arg, second_arg
from pyomo_private.pyomo_api.walking import is_number

CONSTANT = 0
"""The token of the atom 1."""

_PLAIN = {int, float}


class Tokens(dict[Any, int]):
    """A number for each name, which is the same in every build. It holds no part of a model."""

    def __missing__(self, name: Any) -> int:
        self[name] = token = len(self) + 1
        return token


class Form:
    __slots__ = ("operations", "repeats", "weights")

    def __init__(self) -> None:
        self.weights: dict[int, float] = {CONSTANT: 0}
        self.operations: dict[int, tuple[Any, list[Form]]] = {}
        self.repeats: dict[int, int] = {}


class FormReader:
    def __init__(self, tokens: Tokens, token_of: dict[int, int]) -> None:
        self._tokens = tokens
        self._token_of = token_of
        self.other_leaves: dict[int, Any] = {}
        """Units, and the like."""

    def read(self, root: Any) -> Form:
        form, token_of = Form(), self._token_of
        weights = form.weights
        stack: list[tuple[Any, float]] = [(root, 1)]
        while stack:
            node, weight = stack.pop()
            kind = type(node)
            if kind is nodes.MonomialTermExpression and type(factor := first_arg(node)) in _PLAIN:
                node, weight = second_arg(node), weight * factor
            if kind in _PLAIN:
                weights[CONSTANT] += weight * node
            elif (token := token_of.get(id(node))) is not None:
                weights[token] = weights.get(token, 0) + weight
            elif isinstance(node, nodes.SumExpression):
                stack += zip(reversed(node.args), repeat(weight))
            elif (scaled := _as_scaled(node)) is not None:
                stack.append((scaled[0], weight * scaled[1]))
            else:
                weights[self._other_atom(node, form)] = weight
        return form

    def _other_atom(self, node: Any, form: Form) -> int:
        if isinstance(node, ExpressionBase):
            args = [self.read(arg) for arg in node.args]
            name: Any = node.getname(), *(frozenset(arg.weights) for arg in args)
        elif hasattr(node, "parent_component"):
            raise PrivacyError(
                f"the model uses '{node.name}', which is not part of it, so builds cannot be "
                "compared. Have the builder add it to the model that it returns."
            )
        else:
            name = str(node)
        first = self._tokens[name]
        count = form.repeats[first] = form.repeats.get(first, -1) + 1
        token = self._tokens[first, "again", count] if count else first
        if isinstance(node, ExpressionBase):
            form.operations[token] = node, args
        else:
            self.other_leaves[token] = node
        return token


def _as_scaled(node: Any) -> tuple[Any, float] | None:
    """Another node and a plain factor, if the node is their product."""
    if (number := _plain(node)) is not None:
        return 1, number
    if isinstance(node, nodes.NegationExpression):
        return node.args[0], -1
    if isinstance(node, (nodes.ProductExpression, nodes.DivisionExpression)):
        first, second = node.args
        if number := _plain(second):
            return first, number if isinstance(node, nodes.ProductExpression) else 1 / number
        if isinstance(node, nodes.ProductExpression) and (number := _plain(first)) is not None:
            return second, number
    return None


def _plain(node: Any) -> float | None:
    if isinstance(node, NumericValue):
        return float(node()) if node.is_constant() else None
    return float(node) if is_number(node) else None
