"""Every number of one build, and its structure, under keys that are the same in every build.

A `Form` is an expression as a weighted sum of atoms, which can be compared between builds. An atom
is a Var, a mutable Param, a named Expression, or an operation that is not linear. The args of such
an operation are forms again, so the numbers inside it are found too.
"""

from __future__ import annotations

import io
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import repeat
from typing import Any

from pyomo.core import base as core
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.base import ExpressionBase
from pyomo.core.expr.numvalue import NumericValue

from pyomo_private.errors import PrivacyError
from pyomo_private.modeling.inventory import take_inventory
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.internals import first_arg, second_arg
from pyomo_private.pyomo_api.walking import is_absent, is_number

VALUE = 3
"""The side of a fixed Var or a Param that is its value. Sides 0 to 2 are args or bounds."""

_SIDES, ATOM_BITS = 4, 32
ATOM_MASK = (1 << ATOM_BITS) - 1
_MOST_DEFAULTS = 10_000
_PLAIN_KEYS = {int, str, float, bool, type(None)}

CONSTANT = 0
"""The token of the atom 1."""

_PLAIN = {int, float}


def side_of(token: int, position: int) -> int:
    return token * _SIDES + position


def owner_and_position(side: Any) -> tuple[Any, Any]:
    return divmod(side, _SIDES)


def is_value(key: Any) -> Any:
    """For one key, or for an array of them."""
    return (key >> ATOM_BITS) % _SIDES == VALUE


class Snapshot:
    """A number's key is its side, which is an expression of some member, and the atom it weighs."""

    def __init__(self, model: Any, tokens: Tokens) -> None:
        self.inventory = take_inventory(model)
        self.numbers: dict[int, float] = {}
        self.structure: dict[int, Any] = {}
        self.members: dict[int, Any] = {}
        self.constants: dict[int, tuple[Any, Any]] = {}
        """The component and the index of each value of an immutable Param."""
        self.token_of: dict[int, int] = {id(model): tokens["the model"]}
        self.opaque: list[int] = []
        """Components that are compared as text, and in which no number may move."""
        self.outer_side: dict[int, int] = {}
        self.reader = FormReader(tokens, self.token_of)
        self._tokens = tokens
        self._unknown = set(map(id, self.inventory.unknown))
        self._spellings: dict[int, Any] = {}
        self._domains: dict[int, Any] = {}
        components = [c for c in self.inventory.components if not c.is_reference()]
        named = [(component, self._name_members(component)) for component in components]
        for component, members in named:
            self._record(component, members)

    def inner_side(self, side: int, operation: int, position: int) -> int:
        return side_of(self._tokens[side, operation, position], 0)

    def top_side(self, side: int) -> int:
        while side in self.outer_side:
            side = self.outer_side[side]
        return side

    def describe(self, key: int) -> str:
        token, position = owner_and_position(self.top_side(key >> ATOM_BITS))
        if token in self.constants:
            return f"the value of Param '{self.constants[token][0].name}'"
        member = self.members[token]
        if member.ctype is core.Var:
            part = {0: "lower bound", 1: "upper bound", VALUE: "fixed value"}[position]
            return f"the {part} of Var '{member.name}'"
        return f"{'the value of' if position == VALUE else 'a number in'} {self.label(token)}"

    def label(self, token: int) -> str:
        return f"{self.members[token].ctype.__name__} '{self.members[token].name}'"

    def _name_members(self, component: Any) -> list[tuple[int, Any]]:
        tokens = self._tokens
        home = tokens[self.token_of.get(id(component.parent_block())), component.local_name]
        kinds = (core.Block, core.Constraint, core.Expression, core.Objective, core.Param, core.Var)
        if not isinstance(component, (*kinds, core.BooleanVar)):
            self.members[home] = component
            return [(home, component)]
        members = []
        for index, member in _members_of(component):
            token = tokens[home, index if type(index) in _PLAIN_KEYS else self._spelt(index)]
            members.append((token, member))
            if isinstance(component, core.Param) and not component.mutable:
                self.constants[token] = component, index
            else:
                self.members[token], self.token_of[id(member)] = member, token
        return members

    def _spelt(self, index: Any) -> Any:
        """Frameworks index by objects that each build makes anew, so their text is the key."""
        if type(index) is tuple:
            return tuple([key if type(key) in _PLAIN_KEYS else self._spelt(key) for key in index])
        if id(index) not in self._spellings:
            text = str(index)
            # The object is kept, or its id could be used again.
            self._spellings[id(index)] = index, len(self._spellings) if " at 0x" in text else text
        return self._spellings[id(index)][1]

    def _record(self, component: Any, members: list[tuple[int, Any]]) -> None:
        structure = self.structure
        if isinstance(component, core.Var):
            self._record_variables(members)
        elif isinstance(component, core.Param):
            for token, member in members:
                self._record_value(token, internals.value_in(member))
        elif isinstance(component, core.Constraint):
            for token, row in members:
                relation = internals.expression_of(row)
                absent = self._record_sides(token, getattr(relation, "args", ()))
                structure[token] = row.active, type(relation), absent
        elif isinstance(component, (core.Expression, core.Objective)):
            for token, member in members:
                self._record_sides(token, [member.expr])
                structure[token] = getattr(member, "sense", None), getattr(member, "active", None)
        elif isinstance(component, core.BooleanVar):
            structure.update((token, v.value if v.fixed else None) for token, v in members)
            self.opaque += (token for token, _ in members)
        elif isinstance(component, core.Suffix) and component.local_name == "BigM":
            ((token, _),) = members
            structure[token] = [
                (getattr(row, "name", None), str(m)) for row, m in component.items()
            ]
        elif isinstance(component, core.Block):
            structure.update((token, block.active) for token, block in members)
        if component.ctype.__name__ == "Disjunction" or id(component) in self._unknown:
            for token, member in members:
                member.pprint(ostream=(text := io.StringIO()))
                structure[token] = text.getvalue()
                self.opaque.append(token)

    def _record_variables(self, variables: list[tuple[int, Any]]) -> None:
        for token, variable in variables:
            domain = variable.domain
            if id(domain) not in self._domains:
                self._domains[id(domain)] = domain.get_interval(), domain.isfinite() and str(domain)
            bounds = internals.lower_bound(variable), internals.upper_bound(variable)
            absent = self._record_sides(token, bounds)
            self.structure[token] = self._domains[id(domain)], variable.fixed, absent
            if variable.fixed:
                self._record_value(token, variable.value)

    def _record_value(self, token: int, value: Any) -> None:
        if isinstance(value, NumericValue):
            value = value(exception=False)
        if is_number(value):
            self.numbers[side_of(token, VALUE) << ATOM_BITS] = value

    def _record_sides(self, token: int, sides: Sequence[Any]) -> int:
        """Returns a bit for each side that is absent."""
        absent = 0
        for position, side in enumerate(sides):
            if is_absent(side):
                absent |= 1 << position
            elif type(side) is float or type(side) is int:
                self.numbers[side_of(token, position) << ATOM_BITS] = side
            else:
                self._record_form(side_of(token, position), self.reader.read(side))
        return absent

    def _record_form(self, side: int, form: Form) -> None:
        keys = map((side << ATOM_BITS).__or__, form.weights)
        self.numbers.update(zip(keys, form.weights.values()))
        for operation, (_, args) in form.operations.items():
            for position, arg in enumerate(args):
                inner = self.inner_side(side, operation, position)
                self.outer_side[inner] = side
                self._record_form(inner, arg)


def _members_of(component: Any) -> Iterable[tuple[Any, Any]]:
    """With the entries at a Param's default, which may be the data too."""
    table = internals.members(component)
    if type(table) is not dict:
        return component.items()
    default = (
        internals.as_initializer(component.default()) if component.ctype is core.Param else None
    )
    index_set = component.index_set()
    if default is None and component.ctype is core.Param and not component.is_indexed():
        return [(None, component)] if component.mutable else table.items()
    if default is None or not index_set.isfinite():
        return table.items()
    if default.constant() and len(index_set) > _MOST_DEFAULTS:
        return table.items()
    members = dict(table)
    for index in index_set:
        with suppress(LookupError, ValueError):  # The default need not cover every index.
            members[index] = component[index]
    return members.items()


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
