"""Scoring many plans against one true model. A matrix does the linear parts."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pyomo_private.core.reading.row_matrices import RowReader, matrix_of
from pyomo_private.solver.residuals import TOLERANCE, bound_breaches, in_force, row_breaches


class Score(NamedTuple):
    objective: float
    breaches: list[float]


class Scorer:
    def __init__(
        self, objective: Any, rows: list[Any], variables: list[Any], write_truth: Callable[[], None]
    ) -> None:
        self._objective = objective
        self._rows = rows
        self._bounded = variables
        self._write_truth = write_truth
        self.checked = len(rows) + len(variables)
        write_truth()
        reader = RowReader(held_values=True)
        read = [reader.read(body) for body in (objective.expr, *(row.body for row in rows))]
        self._columns = reader.variables
        self._matrix = matrix_of([row.variables for row in read], len(self._columns))
        # NaN, here or for a Var without a value, sends a row to Pyomo's own evaluation.
        self._constants = np.array(
            [r.constant if r.nonlinear is None else np.nan for r in read], float
        )
        self._lower = np.array([-np.inf if row.lb is None else row.lb for row in rows], float)
        self._upper = np.array([np.inf if row.ub is None else row.ub for row in rows], float)

    def score(self) -> Score:
        """For the plan that is in the Vars now."""
        self._write_truth()
        point = np.array([variable.value for variable in self._columns], dtype=float)
        levels = self._matrix @ point + self._constants
        excess = np.maximum(self._lower - levels[1:], levels[1:] - self._upper)
        suspects = (self._rows[at] for at in np.flatnonzero(~(excess <= TOLERANCE)))
        breaches = [*row_breaches(filter(in_force, suspects)), *bound_breaches(self._bounded)]
        objective = self._objective() if np.isnan(levels[0]) else levels[0]
        return Score(float(objective), [breach.amount for breach in breaches])
