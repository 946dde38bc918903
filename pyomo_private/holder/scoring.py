"""Scoring tradeoff's plans on a plain copy of the model that has the true data."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Constraint

from pyomo_private.core.reading.row_matrices import RowReader, matrix_of
from pyomo_private.core.safe_ends import SafeEnds
from pyomo_private.errors import FOR_THE_HOLDER, PrivacyError
from pyomo_private.holder.reveal import true_copy
from pyomo_private.holder.settle import Settler
from pyomo_private.modeling.copying import by_identity
from pyomo_private.modeling.inventory import take_inventory
from pyomo_private.recourse.extension import RecourseExtension
from pyomo_private.solver.checking import repeated_solver
from pyomo_private.solver.classify import active, objective_of
from pyomo_private.solver.residuals import TOLERANCE, bound_breaches, in_force, row_breaches
from pyomo_private.solver.results import dual_suffixes, not_importing


class Score(NamedTuple):
    objective: float
    violated: float
    max_violation: float


class Scorer:
    """For the plans of the model that `safe_ends` was read from. `truth` may stand in for it."""

    def __init__(self, model: Any, truth: Any, safe_ends: SafeEnds, solver: Any) -> None:
        self._truth = copy = true_copy(model if truth is None else truth, to_solve=True)
        self._variables, rows = _free_variables(copy), _rows(copy)
        members = self._variables | rows
        guarded = [
            *safe_ends.rows,
            *safe_ends.exempt,
            *safe_ends.centred.rows,
            *safe_ends.variables,
        ]
        private = by_identity(guarded, safe_ends.model)
        self._private = {id(member) for key, member in members.items() if key in private}
        if truth is not None:
            _check_match(true_copy(model, to_solve=True), copy)
        # Another model may differ in its public numbers too.
        checked = [m for m in members.values() if truth is not None or id(m) in self._private]
        self._rows = [member for member in checked if member.ctype is Constraint]
        self._bounded = [member for member in checked if member.ctype is not Constraint]
        self._objective = objective_of(copy)
        self._read_rows()
        with not_importing(dual_suffixes(copy)):
            if not repeated_solver(copy, solver)():
                raise PrivacyError(
                    f"tradeoff: {'the model' if truth is None else 'truth='} has no optimum on its "
                    "true data, so there is nothing to compare with. Solve it alone to see why, "
                    f"with reveal if it is private. {FOR_THE_HOLDER}"
                )
        self.optimum = float(self._objective())
        self._settler = Settler(copy, solver) if RecourseExtension.of(safe_ends) else None
        self._solved: Any = None
        self._plan: list[Any] = []

    def _read_rows(self) -> None:
        reader, rows = RowReader(held_values=True), self._rows
        read = [reader.read(body) for body in (self._objective.expr, *(row.body for row in rows))]
        self._columns = reader.variables
        self._matrix = matrix_of([row.variables for row in read], len(self._columns))
        # NaN, here or for a Var without a value, sends a row to Pyomo's own evaluation.
        self._constants = np.array(
            [r.constant if r.nonlinear is None else np.nan for r in read], float
        )
        self._lower = np.array([-np.inf if row.lb is None else row.lb for row in rows], float)
        self._upper = np.array([np.inf if row.ub is None else row.ub for row in rows], float)

    def score(self, solved: Any) -> Score:
        if self._settler is None:
            self._load(solved)
        elif not self._settler.settle(solved):
            return Score(math.nan, 1.0, math.inf)
        point = np.array([variable.value for variable in self._columns], dtype=float)
        levels = self._matrix @ point + self._constants
        excess = np.maximum(self._lower - levels[1:], levels[1:] - self._upper)
        suspects = (self._rows[at] for at in np.flatnonzero(~(excess <= TOLERANCE)))
        breaches = [*row_breaches(filter(in_force, suspects)), *bound_breaches(self._bounded)]
        counted = len(self._private) + sum(id(b.component) not in self._private for b in breaches)
        return Score(
            float(self._objective() if np.isnan(levels[0]) else levels[0]),
            len(breaches) / max(1, counted),
            float(max((breach.amount for breach in breaches), default=0)),
        )

    def _load(self, solved: Any) -> None:
        if solved is not self._solved:
            plan = by_identity(take_inventory(solved).variables, solved)
            self._solved, self._plan = solved, [plan[key] for key in self._variables]
        for variable, planned in zip(self._variables.values(), self._plan):
            variable.set_value(planned.value, skip_validation=True)


def _free_variables(model: Any) -> dict[Any, Any]:
    """A fixed Var is data, and keeps the value that the true model gives it."""
    return by_identity((v for v in take_inventory(model).variables if not v.fixed), model)


def _rows(model: Any) -> dict[Any, Any]:
    return by_identity(active(model, Constraint), model)


def _check_match(model: Any, truth: Any) -> None:
    fix = "Build both with the same code and index sets, so that only their numbers differ."
    for kind, find in (("unfixed Var", _free_variables), ("active constraint", _rows)):
        ours, theirs = find(model), find(truth)
        for key, member in (ours | theirs).items():
            if key not in ours or key not in theirs:
                has, lacks = ("the model", "truth=") if key in ours else ("truth=", "the model")
                raise PrivacyError(
                    f"tradeoff: {has} has the {kind} '{member.name}', and {lacks} does not. {fix}"
                )
    objective = objective_of(truth)
    if objective is None or objective.sense != objective_of(model).sense:
        raise PrivacyError(f"tradeoff: truth= needs an objective with the model's sense. {fix}")
