"""One reading of all rows, which tells which Vars can be recourse and which rows tie them."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from pyomo_private.arrays import Bools, Floats
from pyomo_private.core.exemptions import named_rows
from pyomo_private.core.reading.comparisons import equality_sides
from pyomo_private.core.reading.row_matrices import RowReader, Weights, free_in, matrix_of
from pyomo_private.modeling.entries import SealedError, first_private
from pyomo_private.modeling.inventory import Inventory, is_inert, leaf_held_by, set_aside
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.paths import is_conditional
from pyomo_private.pyomo_api.sides import sides_of
from pyomo_private.pyomo_api.walking import is_absent, is_number
from pyomo_private.recourse.system import difference, read_weights


class Survey:
    """It reads no true value. The rows must be as the user wrote them."""

    def __init__(self, inventory: Inventory, exempt: Iterable[Any]) -> None:
        self.inventory = inventory
        self.variables = [variable for variable in inventory.variables if not variable.fixed]
        self.obstacles: dict[int, tuple[Any, str]] = {}
        """By column, the component that keeps a Var in the plan, and what that component does."""
        self.equality_rows: list[Any] = []
        self.has_hopeless_equality = False
        """Whether an equality uses private data in a way that no recourse can follow."""
        self._columns = {id(variable): at for at, variable in enumerate(self.variables)}
        self._reader = RowReader(self.variables)
        self._entries: dict[int, int] = {}
        self._equalities: list[Weights] = []
        self._inequalities: list[Weights] = []
        self._data: list[Weights] = []
        rows = list(set_aside(inventory.active_rows, named_rows(inventory.model, exempt)))
        has_disjuncts = any(block.ctype.__name__ == "Disjunct" for block in inventory.blocks)
        for row, relation in zip(rows, internals.expressions_of(rows)):
            self._add_row(row, relation, has_disjuncts and is_conditional(row))
        for variable in self.variables:
            for bound in sides_of(variable)[::2]:
                if not (bound is None or is_number(bound)):
                    self._read(variable, difference(variable, bound))
        for component in inventory.unknown:
            if not is_inert(component, inventory):
                self._keep_in_plan(_held_by(component), component, "is not a linear Constraint")

    def mask(self, variables: Iterable[Any]) -> Bools:
        mask = np.zeros(len(self.variables), dtype=bool)
        mask[[self._columns[key] for key in map(id, variables) if key in self._columns]] = True
        return mask

    @cached_property
    def is_continuous(self) -> Bools:
        return self.mask(variable for variable in self.variables if variable.is_continuous())

    @cached_property
    def is_unhindered(self) -> Bools:
        return ~self.mask(self.variables[column] for column in self.obstacles)

    @cached_property
    def equalities(self) -> Any:
        return self._matrix(self._equalities)

    @cached_property
    def inequalities(self) -> Any:
        return self._matrix(self._inequalities)

    @cached_property
    def data(self) -> Any:
        """The weights of the private entries in the equalities."""
        return matrix_of(self._data, len(self._entries))

    @cached_property
    def has_whole_data(self) -> bool:
        real = (param for param in self.inventory.params if not param.public_bounds.integer)
        entries = (entry for param in real for entry in internals.members(param).values())
        return self._entries.keys().isdisjoint(map(id, entries))

    def weights_in(self, expression: Any) -> Floats:
        """The public linear weight of each Var."""
        try:
            row = self._reader.read(expression)
        except SealedError:
            return np.zeros(len(self.variables))
        return np.nan_to_num(self._matrix([row.variables]).toarray()[0])

    def _matrix(self, rows: list[Weights]) -> Any:
        matrix = matrix_of(rows, len(self._reader.variables))[:, : len(self.variables)].tocsc()
        matrix.data = np.nan_to_num(matrix.data, nan=1)
        return matrix

    def _add_row(self, row: Any, relation: Any, is_in_disjunct: bool) -> None:
        if is_in_disjunct:
            self._keep_in_plan(free_in(relation), row, "is in a Disjunct")
        equal = equality_sides(relation)
        sides = equal or [side for side in relation.args if not is_absent(side)]
        pairs = list(pairwise(sides)) or [(sides[0], 0)]
        for first, second in pairs:
            weights, entries = self._read(row, difference(first, second))
            if not equal:
                self._inequalities.append(weights)
            elif entries is None or is_in_disjunct:
                self.has_hopeless_equality |= first_private([relation]) is not None
            else:
                known = self._entries
                self.equality_rows.append(row)
                self._equalities.append(weights)
                self._data.append({known.setdefault(k, len(known)): w for k, w in entries.items()})

    def _read(self, owner: Any, expression: Any) -> tuple[Weights, Weights | None]:
        """The weights of the Vars, and those of the entries if they are all constant."""
        weights, entries, obstacles = read_weights(self._reader, expression)
        for cause, variable, _ in obstacles:
            self._keep_in_plan(
                free_in(expression) if variable is None else [variable], owner, cause
            )
        return weights, entries

    def _keep_in_plan(self, variables: Iterable[Any], owner: Any, cause: str) -> None:
        for key in map(id, variables):
            if key in self._columns:
                self.obstacles.setdefault(self._columns[key], (owner, cause))


def _held_by(component: Any) -> list[Any]:
    held: list[Any] = []

    def note(leaf: Any) -> bool:
        held.append(leaf)
        return False

    leaf_held_by(component, note)
    return held
