"""Running any of Pyomo's solver interfaces in one way."""

from __future__ import annotations

import copy
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.common.errors import InfeasibleConstraintException, PyomoException
from pyomo.common.log import LoggingIntercept
from pyomo.common.modeling import unique_component_name
from pyomo.contrib.appsi.base import LegacySolverInterface
from pyomo.contrib.solver.common.base import LegacySolverWrapper
from pyomo.opt import OptSolver, SolverResults, SolverStatus, TerminationCondition
from pyomo.opt.base.solvers import UnknownSolver
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from pyomo_private.errors import PrivacyError
from pyomo_private.pyomo_api.internals import keeping_stale_flags, solver_log
from pyomo_private.solving.classify import NONLINEAR, ProblemClass, classify, objective_of
from pyomo_private.solving.logic import describe, refuse_unseen

_OPTIMAL = (
    TerminationCondition.optimal,
    TerminationCondition.locallyOptimal,
    TerminationCondition.globallyOptimal,
)
INFEASIBLE = (TerminationCondition.infeasible, TerminationCondition.infeasibleOrUnbounded)
_FAILED = (
    TerminationCondition.error,
    TerminationCondition.solverFailure,
    TerminationCondition.internalSolverError,
    TerminationCondition.licensingProblems,
)


class Outcome(NamedTuple):
    results: Any
    loaded: bool
    """Whether the model's Vars now hold a point from this solve."""

    @property
    def condition(self) -> Any:
        return self.results.solver.termination_condition

    @property
    def optimal(self) -> bool:
        return self.loaded and self.condition in _OPTIMAL


class Runner:
    def __init__(
        self, model: Any, solver: Any = None, options: dict[str, Any] | None = None
    ) -> None:
        refuse_unseen(model, solver)
        self.problem = classify(model)
        if solver is None:
            solver = _default_solver(model, self.problem)
        self.owns_solver = named = isinstance(solver, str)
        self.name = solver if named else getattr(solver, "name", None) or type(solver).__name__
        with LoggingIntercept(module="pyomo.opt"):  # An unknown name logs a traceback.
            self.solver = pyo.SolverFactory(solver) if named else solver
        if isinstance(self.solver, UnknownSolver) or not hasattr(self.solver, "solve"):
            raise self._cannot_run("it is not installed, or is not a solver")
        self._options = dict(options or {})
        inner = {
            **(self._options.pop("solver_options", None) or {}),
            **self._options.pop("options", {}),
        }
        if "ipopt" in describe(solver):
            # No rehearsal can find this out: given an integer Var, PyNumero exits the process.
            if self.problem.integer or self.problem.has_sos:
                raise self._cannot_run("it does not handle integer Vars or SOS constraints")
            # By default Ipopt widens every bound a little, and the plan would use that room.
            inner["bound_relax_factor"] = 0.0
        if inner:
            self._options["options"] = inner

    def rehearse(self) -> None:
        """Solve a tiny public problem of the same class. `available()` proves too little."""
        probe = _probe(self.problem)
        try:
            with LoggingIntercept(module="pyomo"), keeping_stale_flags():
                outcome = self.run(probe, tee=False)
        except Exception as error:
            raise self._cannot_run(f"{type(error).__name__}: {error}") from error
        if outcome.condition in _FAILED + INFEASIBLE:
            raise self._cannot_run(f"it ended with '{outcome.condition}'")
        if (
            outcome.optimal
            and self.problem.integer
            and abs(probe.y.value - round(probe.y.value)) > 1e-4
        ):
            raise self._cannot_run("it ignores that Vars are integer")

    def run(self, model: Any, **overrides: Any) -> Outcome:
        """Solve, and load the point if there is one. No plan is an outcome, and not an error."""
        options = self._options | {k: v for k, v in overrides.items() if k in self._options}
        if "options" in options:
            options["options"] = dict(options["options"])
        if isinstance(self.solver, PersistentSolver):
            self.solver.set_instance(model)
        # These raise or warn when told to load a solution that does not exist.
        defers = isinstance(self.solver, (OptSolver, LegacySolverWrapper, LegacySolverInterface))
        with _some_objective(model):
            try:
                if defers:
                    results = self.solver.solve(model, load_solutions=False, **options)
                elif "gdp" in describe(self.solver):  # GDPopt keeps its incumbent between solves.
                    results = copy.deepcopy(self.solver).solve(model, **options)
                else:
                    results = self.solver.solve(model, **options)
            except InfeasibleConstraintException:
                return infeasible_outcome()
            if results.solver.termination_condition == TerminationCondition.other:
                _read_presolve_verdict(results, solver_log(self.solver))
            condition = results.solver.termination_condition
            has_point = condition not in (*INFEASIBLE, *_FAILED, TerminationCondition.unbounded)
            if defers:
                has_point &= len(results.solution) > 0
                if has_point:
                    model.solutions.load_from(results)
                    results.solution.clear()
        return Outcome(results, has_point)

    def run_expecting_a_plan(self, model: Any) -> Outcome:
        """As `run`, but where it can it skips the slow results object between solver and Vars."""
        if isinstance(self.solver, (LegacySolverWrapper, LegacySolverInterface)):
            with suppress(RuntimeError, PyomoException):  # How each says that it has no plan.
                return Outcome(self.solver.solve(model, **self._options), loaded=True)
        return self.run(model)

    def _cannot_run(self, cause: str) -> PrivacyError:
        fix = "Check its options, install it, or pass another as solver= (a name, or an object "
        fix += "from pyomo.environ.SolverFactory)."
        if self.name == "cyipopt":
            fix += " On Debian or Ubuntu, scripts/install-ipopt.sh sets up cyipopt."
        return PrivacyError(
            f"Solver '{self.name}' does not run on this kind of problem ({cause.strip()}). "
            f"Nothing was spent. {fix}"
        )


def _read_presolve_verdict(results: Any, log: str) -> None:
    """When GLPK's presolver settles a problem, only its log says how."""
    if re.search(r"HAS NO (PRIMAL |INTEGER )?FEASIBLE SOLUTION", log):
        results.solver.termination_condition = TerminationCondition.infeasible
    elif re.search(r"HAS (NO DUAL FEASIBLE|UNBOUNDED( PRIMAL)?) SOLUTION", log):
        results.solver.termination_condition = TerminationCondition.unbounded


def infeasible_outcome() -> Outcome:
    results = SolverResults()
    results.solver.status = SolverStatus.warning
    results.solver.termination_condition = TerminationCondition.infeasible
    return Outcome(results, loaded=False)


def _default_solver(model: Any, problem: ProblemClass) -> str:
    if problem.suits_highs:
        return "highs"
    if problem.integer or problem.has_sos:
        raise PrivacyError(
            f"Model '{model.name}' has SOS constraints, or is both nonlinear and integer. HiGHS "
            "cannot solve that, and Ipopt would ignore part of it. Pass one that can, as solver=."
        )
    return "cyipopt"


@contextmanager
def _some_objective(model: Any) -> Iterator[None]:
    """Several interfaces fail, or return no point, on a model without an objective or a Var."""
    if objective_of(model) is not None:
        yield
        return
    name = unique_component_name(model, "any_plan")
    filler = pyo.Block(concrete=True)
    filler.x = pyo.Var(bounds=(0, 1))
    filler.goal = pyo.Objective(expr=filler.x)
    model.add_component(name, filler)
    try:
        yield
    finally:
        model.del_component(name)


def _probe(problem: ProblemClass) -> Any:
    m = pyo.ConcreteModel()
    domain = pyo.Integers if problem.integer else pyo.Reals
    m.x = pyo.Var(bounds=(0, 4), initialize=1)
    m.y = pyo.Var(bounds=(0.5, 4), initialize=1, within=domain)

    def of_degree(degree: int) -> Any:
        return pyo.exp(m.x) if degree == NONLINEAR else m.x**2 if degree == 2 else m.x

    m.cost = pyo.Objective(expr=of_degree(problem.objective_degree) + m.y)
    if problem.objective_degree == 2 and not problem.convex_objective:
        m.cost.expr = m.y - m.x**2
    m.row = pyo.Constraint(expr=of_degree(problem.row_degree) + m.y <= 9)
    if problem.has_sos:
        m.z = pyo.Var([1, 2], bounds=(0, 1))
        m.link = pyo.Constraint(expr=m.z[1] + m.z[2] <= m.y)
        m.one = pyo.SOSConstraint(var=m.z, sos=1)
    return m
