"""Making tradeoff's plans, and scoring them on a plain copy of the model that has the true data.

A trial with recourse or pooling has other rows, so it needs its own copy.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Constraint

from pyomo_private.arrays import Floats
from pyomo_private.budget import terms_under
from pyomo_private.copies.scratch import clone_for, scratch_copy
from pyomo_private.core.calibration import Law, vectors_of
from pyomo_private.core.drawing import Draw, check_data
from pyomo_private.core.exemptions import named_rows
from pyomo_private.core.pipeline import read_model
from pyomo_private.core.reading.row_matrices import RowReader, matrix_of
from pyomo_private.core.safe_ends import ParamEnds, SafeEnds
from pyomo_private.core.writing import finish_release, write_release, write_values
from pyomo_private.errors import FOR_THE_HOLDER, PrivacyError
from pyomo_private.extensions import EXTENSIONS
from pyomo_private.facts.region import Region
from pyomo_private.facts.released import Terms
from pyomo_private.holder.reveal import true_copy
from pyomo_private.holder.settle import Settler
from pyomo_private.mechanisms.grid import narrow
from pyomo_private.mechanisms.randomness import RandomBits
from pyomo_private.modeling import vault
from pyomo_private.modeling.copying import by_identity
from pyomo_private.modeling.edits import make
from pyomo_private.modeling.inventory import take_inventory
from pyomo_private.options import Request
from pyomo_private.recourse.extension import NoCertificate, RecourseExtension
from pyomo_private.release import Release
from pyomo_private.solver.checking import repeated_solver
from pyomo_private.solver.classify import active, objective_of
from pyomo_private.solver.residuals import TOLERANCE, bound_breaches, in_force, row_breaches
from pyomo_private.solver.results import dual_suffixes, not_importing
from pyomo_private.sums.conditions import ConditionedLaw
from pyomo_private.sums.credits import Credits
from pyomo_private.sums.extension import SumsExtension

BASELINE = "baseline"
_NO_CREDITS = repeat(0.0)
Intervals = Iterable[tuple[ParamEnds, Floats, Floats]]
Trial = Callable[[], Any]
"""Releases and solves once. It returns the solved model, or None if there is no plan."""


class Trials:
    """Where it can, it keeps one copy and one solver, and changes only the Params' values."""

    def __init__(self, model: Any, request: Request, solver: Any, seed: int | None) -> None:
        self._model, self._request, self._solver = model, request, solver
        self._bits, self._generator = RandomBits(seed), np.random.default_rng(seed)
        self._has_recourse = bool(request.recourse) or request.plan is not None
        self.safe_ends = self._read_copy() if self._has_recourse else self._prepare_one_copy()
        if self._has_recourse and RecourseExtension.of(self.safe_ends) is None:
            raise PrivacyError("tradeoff: no Var is left to be recourse. Leave out plan=.")

    def trial(self, method: str, epsilon: Fraction, delta: Fraction) -> Trial:
        if method == BASELINE and self._has_recourse:
            raise PrivacyError(
                "tradeoff: the paper's baseline cannot be used with recourse. Leave one out."
            )
        if method == BASELINE and delta == 0:
            raise PrivacyError("tradeoff: the baseline's shift needs a positive delta.")
        calibration = "paper" if method == BASELINE else method
        terms = terms_under(self.safe_ends.inventory.budget, epsilon, delta, calibration)
        if self._has_recourse:
            return lambda: self._solved_copy(terms)
        draw = Draw(self.safe_ends, self._vectors, terms)
        if method == BASELINE:
            return lambda: self._solved(self._baseline(draw.laws))
        if self._sums.picking and any(isinstance(law, ConditionedLaw) for law in draw.laws):
            return lambda: self._solved_copy(terms)
        return lambda: self._solved_for(draw.run(self._bits, seeded=True))

    def _read_copy(self) -> SafeEnds:
        copy, own = clone_for(self._model, self._request, to_solve=True)
        return read_model(take_inventory(copy), own, EXTENSIONS)

    def _solved_copy(self, terms: Terms) -> Any:
        """A new copy that is released and solved, or None if it has no plan."""
        safe_ends = self._read_copy()
        for param_ends in safe_ends.params:
            check_data(param_ends)
        region = Draw(safe_ends, vectors_of(safe_ends), terms).run(self._bits, seeded=True)
        write_release(safe_ends, release := Release(region.params, terms), region)
        try:
            finish_release(safe_ends, release)
        except NoCertificate:
            return None
        return safe_ends.model if repeated_solver(safe_ends.model, self._solver)() else None

    def _prepare_one_copy(self) -> SafeEnds:
        named_rows(self._model, self._request.pool or (), "pool")
        safe_ends = scratch_copy(self._model, self._request.exempt or ())
        self._vectors = vectors_of(safe_ends)
        for param_ends in safe_ends.params:
            check_data(param_ends)
        self._sums = sums = SumsExtension.added_to(safe_ends)
        self._credits = Credits(safe_ends, sums.row_sums.sums, sums.row_sums.named)
        make(safe_ends.edits)
        # The solver is chosen by reading the model, whose Params must have values by then.
        self._write((p, exact := _true_values(p), exact) for p in safe_ends.params)
        self._solve = repeated_solver(safe_ends.model, self._solver)
        return safe_ends

    def _write(self, intervals: Intervals, credits: Iterable[float] = _NO_CREDITS) -> None:
        for param_ends, low, high in intervals:
            write_values(param_ends, low, high)
        self._credits.write(credits)

    def _solved(self, intervals: Intervals, credits: Iterable[float] = _NO_CREDITS) -> Any:
        self._write(intervals, credits)
        return self.safe_ends.model if self._solve() else None

    def _solved_for(self, region: Region) -> Any:
        intervals = [(p, r.low, r.high) for p, r in zip(self.safe_ends.params, region.params)]
        return self._solved(intervals, region.limits(self._sums.needed).credits.tolist())

    def _baseline(self, laws: list[Law]) -> Iterator[tuple[ParamEnds, Floats, Floats]]:
        for law in laws:
            for param_ends in law.vector.members:
                influence, shift = param_ends.param.declaration.influence, law.mechanism.shift
                scale = float(influence.total(law.vector.size) / law.epsilon)
                noisy = self._generator.laplace(_true_values(param_ends), scale)
                facts = param_ends.facts
                low, high = (
                    np.clip(noisy + s, facts.floor, facts.ceiling) for s in (-shift, shift)
                )
                yield param_ends, *narrow(low, high, facts.floor, facts.ceiling, facts.integer)


def _true_values(param_ends: ParamEnds) -> Floats:
    return np.array(vault.read_for_holder(param_ends.param, param_ends.indices), dtype=np.float64)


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
