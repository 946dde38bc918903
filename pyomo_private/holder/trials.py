"""Scoring tradeoff's trials. One with recourse or pooling gets other rows, and so its own copy."""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from pyomo_private.budget import parts_of
from pyomo_private.copies.scratch import clone_for
from pyomo_private.core.calibration import vectors_of
from pyomo_private.core.drawing import Draw, check_data
from pyomo_private.core.pipeline import read_model
from pyomo_private.core.reading.row_matrices import RowReader, matrix_of
from pyomo_private.core.safe_ends import SafeEnds
from pyomo_private.core.writing import finish_release, write_release
from pyomo_private.errors import PrivacyError
from pyomo_private.extensions import EXTENSIONS
from pyomo_private.facts.released import Terms
from pyomo_private.holder.reveal import true_copy
from pyomo_private.holder.settle import Settler
from pyomo_private.mechanisms.randomness import RandomBits
from pyomo_private.modeling.copying import by_identity
from pyomo_private.modeling.inventory import take_inventory
from pyomo_private.options import Request
from pyomo_private.recourse.extension import NoCertificate, RecourseExtension
from pyomo_private.release import Release
from pyomo_private.solver.classify import objective_of
from pyomo_private.solver.repeated_solves import repeated_solver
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


class TrialCopies(NamedTuple):
    """Makes a new copy of the model for each trial whose rows depend on the draw."""

    model: Any
    request: Request
    solver: Any
    bits: RandomBits

    def read_copy(self) -> SafeEnds:
        copy, own = clone_for(self.model, self.request, to_solve=True)
        return read_model(take_inventory(copy), own, EXTENSIONS)

    def solved(self, terms: Terms) -> Any:
        """A released and solved copy, or None if it has no plan."""
        safe_ends = self.read_copy()
        for param_ends in safe_ends.params:
            check_data(param_ends)
        region = Draw(safe_ends, vectors_of(safe_ends), terms).run(self.bits, seeded=True)
        write_release(safe_ends, release := Release(region.params, terms), region)
        try:
            finish_release(safe_ends, release)
        except NoCertificate:
            return None
        return safe_ends.model if repeated_solver(safe_ends.model, self.solver)() else None


class RecourseTrials:
    """Each trial releases and solves its own copy, and settles the plan on the true data."""

    def __init__(self, copies: TrialCopies) -> None:
        self._copies, safe_ends = copies, copies.read_copy()
        if RecourseExtension.of(safe_ends) is None:
            raise PrivacyError("tradeoff: no Var is left to be recourse. Leave out plan=.")
        self._parts = parts_of(safe_ends.inventory.budget)
        self.checked = len(safe_ends.rows) + len(safe_ends.variables) + len(safe_ends.centred.rows)
        self._truth = true_copy(copies.model, to_solve=True)
        self._objective = objective_of(self._truth)
        self._settler = Settler(self._truth, copies.solver)
        rows = by_identity(take_inventory(self._truth).active_rows, self._truth)
        self._rows = [rows[k] for k in by_identity(safe_ends.exempt, safe_ends.model) if k in rows]

    def true_optimum(self) -> float | None:
        truth = true_copy(self._copies.model, to_solve=True)
        is_solved = repeated_solver(truth, self._copies.solver)()
        return float(objective_of(truth)()) if is_solved else None

    def runner(self, method: str, epsilon: Fraction, delta: Fraction) -> Callable[[], Score | None]:
        terms = Terms(epsilon, delta, method, parts=self._parts)
        return lambda: self._score_of(self._copies.solved(terms))

    def _score_of(self, solved: Any) -> Score | None:
        if solved is None:
            return None
        if not self._settler.settle(solved):
            return Score(math.nan, [math.inf])
        return Score(
            float(self._objective()), [breach.amount for breach in row_breaches(self._rows)]
        )
