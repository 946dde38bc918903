"""One reading of all rows, which tells which Vars can be recourse and which rows tie them."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import compress, pairwise
from typing import Any

import numpy as np

from pyomo_private.arrays import Bools
from pyomo_private.core.exemptions import named_rows
from pyomo_private.core.reading.comparisons import equality_sides
from pyomo_private.core.reading.row_matrices import Row, RowReader, free_in
from pyomo_private.modeling.entries import first_private
from pyomo_private.modeling.inventory import Inventory, is_inert, leaf_held_by, set_aside
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.paths import is_conditional
from pyomo_private.pyomo_api.walking import is_absent, is_number, sides_of
from pyomo_private.recourse.system import difference, has_equal_private_bounds, read_row
from pyomo_private.recourse.variables import recourse_variables


class Survey:
    """It reads no true value. The rows must be as the user wrote them."""

    def __init__(self, inventory: Inventory, exempt: Iterable[Any]) -> None:
        self._reader = RowReader(v for v in inventory.variables if not v.fixed)
        self.variables = self._reader.variables
        self.obstacles: dict[int, tuple[Any, str]] = {}
        """By a Var's id, the component that keeps it in the plan, and what that component does."""
        self.in_disjuncts: list[Any] = []
        self.equalities: list[Row] = []
        self.inequalities: list[Row] = []
        """Each is at most 0. Bounds that are plain numbers are left out."""
        self.has_hopeless_equality = False
        """Whether an equality uses private data in a way that no recourse can follow."""
        rows = list(set_aside(inventory.active_rows, named_rows(inventory.model, exempt)))
        has_disjuncts = any(block.ctype.__name__ == "Disjunct" for block in inventory.blocks)
        for row, relation in zip(rows, internals.expressions_of(rows)):
            if has_disjuncts and is_conditional(row):
                self.in_disjuncts += (free := free_in(relation))
                self._keep_in_plan(free, row, "is in a Disjunct")
                if equality_sides(relation) and first_private([relation]) is not None:
                    self.has_hopeless_equality = True
            else:
                self._add(row, equality_sides(relation), relation.args)
        for variable in inventory.variables:
            lower, _, upper = sides = sides_of(variable)
            if not all(bound is None or is_number(bound) for bound in (lower, upper)):
                self._add(variable, sides[:2] if has_equal_private_bounds(variable) else (), sides)
        for component in inventory.unknown:
            if not is_inert(component, inventory):
                self._keep_in_plan(_held_by(component), component, "is not a linear Constraint")
        own = (v for v in self.variables if v.model() is inventory.model)
        self.is_unhindered = self.mask(v for v in own if id(v) not in self.obstacles)
        self.is_continuous = self.mask(v for v in self.variables if v.is_continuous())
        self.is_ready = self.is_unhindered & self.is_continuous
        """The Vars that `plan=` makes recourse, unless it names them."""

    def mask(self, variables: Iterable[Any]) -> Bools:
        chosen = set(map(id, variables))
        return np.array([id(variable) in chosen for variable in self.variables], dtype=bool)

    def _add(self, owner: Any, equal: Any, ascending: Any) -> None:
        sides = equal or [side for side in ascending if not is_absent(side)]
        for first, second in list(pairwise(sides)) or [(sides[0], 0)]:
            expression = difference(first, second)
            row, obstacles = read_row(self._reader, expression)
            for cause, variable, _ in obstacles:
                hindered = free_in(expression) if variable is None else [variable]
                self._keep_in_plan(hindered, owner, cause)
            if row.entries is None:
                self.has_hopeless_equality |= bool(equal)
            elif len(sides) > 1:
                (self.equalities if equal else self.inequalities).append(row)

    def _keep_in_plan(self, variables: Iterable[Any], owner: Any, cause: str) -> None:
        for variable in variables:
            self.obstacles.setdefault(id(variable), (owner, cause))


def _held_by(component: Any) -> list[Any]:
    held: list[Any] = []

    def note(leaf: Any) -> bool:
        held.append(leaf)
        return False

    leaf_held_by(component, note)
    return held


def recourse_implied_by_plan(
    inventory: Inventory, exempt: Iterable[Any], published: Iterable[Any]
) -> list[Any]:
    """The recourse that `plan=` stands for."""
    named = recourse_variables(inventory.model, published, "plan")
    survey = Survey(inventory, exempt)
    return list(compress(survey.variables, survey.is_ready & ~survey.mask(named)))
