"""Scoring many plans against one true model. A matrix does the linear parts."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from pyomo.repn import generate_standard_repn
from scipy import sparse

from pyomo_private.solving.residuals import TOLERANCE, bound_breaches, in_force, row_breaches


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
        bodies = [objective.expr, *(row.body for row in rows)]
        forms = [generate_standard_repn(body, quadratic=False) for body in bodies]
        self._columns = list({id(v): v for form in forms for v in form.linear_vars}.values())
        places = {id(variable): place for place, variable in enumerate(self._columns)}
        self._matrix = sparse.csr_matrix(
            (
                [float(weight) for form in forms for weight in form.linear_coefs],
                [places[id(variable)] for form in forms for variable in form.linear_vars],
                np.cumsum([0, *(len(form.linear_vars) for form in forms)]),
            ),
            shape=(len(forms), len(places)),
        )
        # NaN, here or for a Var without a value, sends a row to Pyomo's own evaluation.
        self._constants = np.array([f.constant if f.is_linear() else np.nan for f in forms], float)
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
