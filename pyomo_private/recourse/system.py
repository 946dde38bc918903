"""The rows that hold recourse Vars, as matrices: `B y + D d`, beside whatever the plan adds."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.expr.numeric_expr import SumExpression
from pyomo.core.expr.relational_expr import InequalityExpression

from pyomo_private.core.reading.comparisons import equality_sides, same
from pyomo_private.core.reading.entry_table import EntryTable
from pyomo_private.core.reading.row_matrices import Row, RowReader, Weights, free_in, matrix_of
from pyomo_private.core.uses import subject_of
from pyomo_private.errors import PrivacyError
from pyomo_private.modeling.entries import SealedError, first_private
from pyomo_private.pyomo_api.walking import is_absent, is_number, sides_of

_NONLINEAR = "is not linear in it"
_PRIVATE_COEFFICIENT = "multiplies it by a private value"
_NOT_CONSTANT = "has a private term whose weight is not constant"
_NO_VALUE = "gives it a coefficient that has no value"

_REFUSALS = {
    _NONLINEAR: (
        "is not linear in recourse Var '{variable.name}'. Write it with linear constraints, or put "
        "that Var in the plan: name it in plan=, or leave it out of recourse=."
    ),
    _PRIVATE_COEFFICIENT: (
        "has private '{private.name}' times recourse Var '{variable.name}', and a recourse Var "
        "cannot have a private coefficient. Use a public coefficient, or put that Var in the plan: "
        "name it in plan=, or leave it out of recourse=."
    ),
    _NOT_CONSTANT: (
        "has a recourse Var, so private '{private.name}' may have only a constant weight in it. In "
        "an inequality, put a new Var of the plan in that term's place, and bound it by the term "
        "in a constraint of its own. In an equality, declare the term's value as the private "
        "Param."
    ),
    _NO_VALUE: "has a coefficient without a value on a recourse Var. Give it one first.",
}


class Obstacle(NamedTuple):
    """What an expression does that keeps a Var from being recourse."""

    cause: str
    variable: Any
    """None if it applies to every Var of the row."""
    terms: Sequence[Any] = ()
    """Those that hold the private value, if one is the cause."""


def read_row(reader: RowReader, expression: Any) -> tuple[Row, list[Obstacle]]:
    """The row has `entries` only if every private entry's weight is constant."""
    try:
        row = reader.read(expression)
    except SealedError:
        return Row({}, 0, None, {}, None), [Obstacle(_NOT_CONSTANT, None, [expression])]
    known, has_weights, obstacles = reader.variables, row.entries is not None, []
    if row.products or row.nonlinear is not None:
        obstacles += [Obstacle(_NONLINEAR, variable) for variable in free_in(row.nonlinear)]
        for column, factor in row.products.items():
            obstacles.append(Obstacle(_PRIVATE_COEFFICIENT, known[column], [factor]))
        if (leaf := first_private([*row.products.values(), row.nonlinear])) is not None:
            row = row._replace(entries=None)
            obstacles.append(Obstacle(_NOT_CONSTANT, None, [leaf]))
    if not has_weights:
        obstacles.append(Obstacle(_NOT_CONSTANT, None, [row.constant]))
    if math.isnan(sum(row.variables.values())):
        unset = (column for column, weight in row.variables.items() if math.isnan(weight))
        obstacles += [Obstacle(_NO_VALUE, known[column]) for column in unset]
    return row, obstacles


class Side(NamedTuple):
    """One inequality: `sign * function` must not be too large."""

    owner: Any
    function: int
    sign: int
    domain_limit: float | None = None
    """For a Var's side that comes from its domain, and not from its bounds."""


class Matrices(NamedTuple):
    recourse: Any
    data: Any


class System:
    def __init__(self, table: EntryTable, rows: dict[Any, Any], variables: list[Any]) -> None:
        """`rows` has each row's expression as the user wrote it."""
        self.variables, self.entries = variables, table.entries
        self.equality_rows: list[Any] = []
        """The Constraints, and then the Vars whose bounds are equal."""
        self.sides: list[Side] = []
        self._positions = {id(entry): position for position, entry in enumerate(table.entries)}
        self._reader = RowReader(variables)
        self._equalities: list[tuple[Weights, Weights]] = []
        self._functions: list[tuple[Weights, Weights]] = []
        for row, relation in rows.items():
            self._add_row(row, relation)
        for column, variable in enumerate(variables):
            self._add_bounds(column, variable)
        self.equalities, self.functions = map(self._matrices, (self._equalities, self._functions))
        self.function_of = np.array([side.function for side in self.sides], dtype=np.int64)
        self.signs = np.array([side.sign for side in self.sides], dtype=np.float64)
        self.uses_entry = np.zeros(len(self.entries), dtype=bool)
        self.uses_entry[self.equalities.data.indices] = True
        self.uses_entry[self.functions.data.indices] = True

    def _add_row(self, row: Any, relation: Any) -> None:
        if sides := equality_sides(relation):
            self.equality_rows.append(row)
            self._equalities.append(self._read(row, difference(*sides)))
        elif isinstance(relation, InequalityExpression):
            self.sides.append(Side(row, self._new(self._read(row, difference(*relation.args))), 1))
        else:
            lower, body, upper = relation.args
            self._add_range(row, self._read(row, body), [(-1, lower, None), (1, upper, None)])

    def _add_bounds(self, column: int, variable: Any) -> None:
        lower, _, upper = sides_of(variable)
        if has_equal_private_bounds(variable):
            self.equality_rows.append(variable)
            self._equalities.append(self._read(variable, difference(variable, lower)))
        bounds = []
        for sign, bound, limit in zip((-1, 1), (lower, upper), variable.domain.bounds()):
            bounds.append((sign, bound, None))
            if limit is not None and not (is_number(bound) and sign * bound <= sign * limit):
                bounds.append((sign, limit, limit))
        self._add_range(variable, ({column: 1.0}, {}), bounds)

    def _add_range(
        self, owner: Any, body: tuple[Weights, Weights], bounds: list[tuple[int, Any, Any]]
    ) -> None:
        shared = None
        for sign, bound, domain_limit in bounds:
            if is_absent(bound):
                continue
            recourse, data = ({}, {}) if is_number(bound) else self._read(owner, bound)
            if recourse or data:
                function = self._new((_less(body[0], recourse), _less(body[1], data)))
            else:
                function = shared = self._new(body) if shared is None else shared
            self.sides.append(Side(owner, function, sign, domain_limit))

    def _new(self, function: tuple[Weights, Weights]) -> int:
        self._functions.append(function)
        return len(self._functions) - 1

    def _read(self, owner: Any, expression: Any) -> tuple[Weights, Weights]:
        row, obstacles = read_row(self._reader, expression)
        count = len(self.variables)
        for cause, variable, terms in obstacles:
            if variable is None or self._reader.column(variable) < count:
                reason = _REFUSALS[cause].format(variable=variable, private=first_private(terms))
                raise PrivacyError(f"{subject_of(owner)} {reason}")
        assert row.entries is not None
        recourse = {column: weight for column, weight in row.variables.items() if column < count}
        return recourse, {self._positions[key]: weight for key, weight in row.entries.items()}

    def _matrices(self, rows: list[tuple[Weights, Weights]]) -> Matrices:
        widths = len(self.variables), len(self.entries)
        return Matrices(
            *(matrix_of([row[at] for row in rows], width) for at, width in enumerate(widths))
        )


def has_equal_private_bounds(variable: Any) -> bool:
    lower, _, upper = sides_of(variable)
    if lower is None or is_number(lower):
        return False
    return same(lower, upper) and first_private([lower]) is not None


def difference(first: Any, second: Any) -> Any:
    return SumExpression([first, -second])


def _less(first: Weights, second: Weights) -> Weights:
    return {key: first.get(key, 0.0) - second.get(key, 0.0) for key in first | second}
