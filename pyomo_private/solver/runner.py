"""Running any of Pyomo's solver interfaces in one way."""

from __future__ import annotations

import copy
import logging
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.common.errors import InfeasibleConstraintException, PyomoException
from pyomo.common.modeling import unique_component_name
from pyomo.contrib.appsi.base import LegacySolverInterface
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError
from pyomo.opt import OptSolver, SolverResults, SolverStatus, TerminationCondition
from pyomo.opt.base.solvers import UnknownSolver
from pyomo.opt.solver import SystemCallSolver
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from pyomo_private.errors import PrivacyError, called
from pyomo_private.pyomo_api import solver_internals
from pyomo_private.pyomo_api.internals import keeping_stale_flags, solver_log
from pyomo_private.pyomo_api.solver_internals import LegacySolverWrapper
from pyomo_private.solver.classify import (
    NONLINEAR,
    ProblemClass,
    classify,
    describe,
    objective_of,
    refuse_unseen,
)
from pyomo_private.solver.coefficients import first_out_of_range
from pyomo_private.solver.residuals import all_variables, plan_breaches, solved
from pyomo_private.solver.results import (
    SavedPoint,
    copy_point_into,
    copy_values_from,
    dual_suffixes,
    imported_suffixes,
    not_importing,
    without_placeholders,
)
from pyomo_private.solver.threads import IN_PROCESS_SOLVE, muting_this_thread, own_highs_threads
from pyomo_private.solver.var_bounds import (
    first_undefined,
    keeping_bounds,
    move_start,
    round_integer_bounds,
    start_at_equal_bounds,
    with_private_bounds,
)

logger = logging.getLogger("pyomo.private")

_NEW_INTERFACES = (LegacySolverWrapper, LegacySolverInterface)
# These raise or warn when told to load a solution that does not exist, so we do the loading.
_LOADED_BY_US = (OptSolver, *_NEW_INTERFACES)
_CUTOFF = re.compile(r"cutoff|objective_bound|obj[lu]l", re.IGNORECASE)
_LIMIT = re.compile(r"lim|max|^sec", re.IGNORECASE)
_IPOPT_INVALID_NUMBER = -13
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
    is_our_proof: bool = False
    """Whether we saw that there is no plan, and asked no solver."""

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
        if model.component("solutions") is not None:
            raise PrivacyError(
                f"Block '{model.name}' has a component called 'solutions', a name that Pyomo's "
                "solvers need for themselves. Rename it."
            )
        self._model = model
        self.problem = classify(model)
        if solver is None:
            solver = _default_solver(model, self.problem)
        named = isinstance(solver, str)
        self.name = solver if named else getattr(solver, "name", None) or type(solver).__name__
        with muting_this_thread():  # An unknown name logs a traceback.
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
        self._suffix_names = list(imported_suffixes(model))
        self._is_cyipopt = "pyomocyipopt" in describe(self.solver)
        self.can_defer_loading = self._is_cyipopt or isinstance(self.solver, _LOADED_BY_US)

    @property
    def cutoff(self) -> str | None:
        """An option with which the solver calls a model infeasible if its optimum is too poor."""
        return next(filter(_CUTOFF.search, self._option_names()), None)

    @property
    def limits(self) -> list[str]:
        """The options that may have stopped a solve early."""
        return list(filter(_LIMIT.search, self._option_names()))

    def _option_names(self) -> list[str]:
        given = [*self._options.get("options", ()), *(getattr(self.solver, "options", None) or ())]
        given += re.findall(r"(\w+)\s*=", self._options.get("options_string", ""))
        return list(dict.fromkeys(map(str, [*given, *self._options])))

    @cached_property
    def out_of_range(self) -> str:
        """The model must be released."""
        return first_out_of_range(self._model)

    @contextmanager
    def leaving_no_trace(self) -> Iterator[None]:
        """For solves of scratch models, which log nothing and leave no stale Vars behind."""
        try:
            with muting_this_thread(), keeping_stale_flags():
                yield
        finally:
            # Or the user's next `solve()` would report on our model as if it were theirs.
            if isinstance(self.solver, PersistentSolver):
                solver_internals.forget_instance(self.solver)

    def rehearse(self) -> None:
        """Solve a tiny public problem of the same class. `available()` proves too little."""
        self._solve_probe(pyo.ConcreteModel())
        if isinstance(self._model, pyo.ConcreteModel):
            return
        # Some solvers take only a model, and some take a Block but no member of an indexed one.
        is_member = not isinstance(self._model, pyo.Block)
        block = pyo.Block([0], concrete=True) if is_member else pyo.Block(concrete=True)
        try:
            self._solve_probe(block[0] if is_member else block)
        except PrivacyError as error:
            raise PrivacyError(
                f"Solver '{self.name}' does not take Block '{self._model.name}' on its own. "
                f"Nothing was spent. Add '{self._model.parent_component().name}' to a "
                "ConcreteModel and solve that, or pass another as solver=."
            ) from error

    def _solve_probe(self, probe: Any) -> None:
        _fill_probe(probe, self.problem)
        for name in self._suffix_names:
            # A solver rejects a Suffix that it does not know.
            if not hasattr(probe, name):
                probe.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
        try:
            with self.leaving_no_trace():
                outcome = self.run(probe, tee=False)
        except Exception as error:
            raise self._cannot_run(f"{type(error).__name__}: {error}") from error
        # A cutoff is meant for the user's objective, and may well exclude the probe's optimum.
        if outcome.condition in _FAILED + (() if self.cutoff else INFEASIBLE):
            raise self._cannot_run(f"it ended with '{outcome.condition}'")
        if (
            outcome.optimal
            and self.problem.integer
            and abs(probe.y.value - round(probe.y.value)) > 1e-4
        ):
            raise self._cannot_run("it ignores that Vars are integer")

    def run(self, model: Any, keep_in_results: bool = False, **overrides: Any) -> Outcome:
        """Solve, and load the point if there is one. No plan is an outcome, and not an error.

        With `keep_in_results`, a solver that can defer loading returns its results untouched.
        """
        options = self._options | {k: v for k, v in overrides.items() if k in self._options}
        if "options" in options:
            options["options"] = dict(options["options"])
        deferred = isinstance(self.solver, _LOADED_BY_US) or (keep_in_results and self._is_cyipopt)
        if deferred:
            options["load_solutions"] = False
        solver_internals.ensure_solutions(model)
        for variable in all_variables(model):
            variable.stale = True  # So that `was_assigned` tells which ones the solver saw.
        with _some_objective(model):
            try:
                with self._safeguards(model):
                    results = self._solve(model, options)
            except InfeasibleConstraintException:
                return infeasible_outcome()
            except SystemExit as stop:
                raise PrivacyError(
                    f"Solver '{self.name}' tried to exit Python ({stop}). Pass another as solver=."
                ) from stop
            if results.solver.termination_condition == TerminationCondition.other:
                _read_presolve_status(results, solver_log(self.solver))
            condition = results.solver.termination_condition
            # Some interfaces call it an error when a MIP stops at a limit, incumbent or not.
            failures = () if deferred and self.problem.integer else _FAILED
            if condition in (*INFEASIBLE, *failures, TerminationCondition.unbounded):
                return Outcome(results, loaded=False)
            if condition not in _OPTIMAL and not self._stopped_at_a_plan(results, model, deferred):
                results.solution.clear()
            elif not deferred:
                return Outcome(results, loaded=True)
            has_point = len(results.solution) > 0
            if has_point and keep_in_results:
                copy_values_from(results, model)
            elif has_point:
                solver_internals.load_solution(self.solver, results, model)
        return Outcome(results, has_point)

    def _stopped_at_a_plan(self, results: Any, model: Any, deferred: bool) -> bool:
        """No status tells an incumbent from a relaxation, a last iterate or an empty Solution."""
        variables, report = all_variables(model), results.solver
        before = SavedPoint(model, variables)
        if deferred and len(results.solution) > 0:
            copy_values_from(results, model)
        elif report.termination_condition not in _FAILED:
            for variable, level in solver_internals.withheld_point(self.solver):
                variable.set_value(level, skip_validation=True)
        point = solved(variables)
        if not point or any(plan_breaches(model, point)):
            before.put_back()
            return False
        if deferred and len(results.solution) == 0:
            copy_point_into(results, model, point, optimal=False)
        if report.termination_condition in _FAILED:
            report.termination_condition = TerminationCondition.feasible
        if deferred and report.status in (SolverStatus.error, SolverStatus.unknown):
            report.status = SolverStatus.aborted  # Pyomo loads no results with those two.
        return True

    def run_expecting_a_plan(self, model: Any) -> Outcome:
        """As `run`, but where it can it skips the slow results object between solver and Vars."""
        if isinstance(self.solver, _NEW_INTERFACES):
            solver_internals.ensure_solutions(model)
            solver_internals.quieten_updates(self.solver)
            # These two errors are how each says that it has no plan.
            with IN_PROCESS_SOLVE, own_highs_threads(), suppress(RuntimeError, PyomoException):
                return Outcome(self.solver.solve(model, **self._options), loaded=True)
        return self.run(model)

    @contextmanager
    def _safeguards(self, model: Any) -> Iterator[None]:
        with ExitStack() as stack:
            if not isinstance(self.solver, SystemCallSolver):
                stack.enter_context(IN_PROCESS_SOLVE)
                stack.enter_context(own_highs_threads())
            if not isinstance(self.solver, _LOADED_BY_US):  # It is cyipopt, or may call it.
                stack.enter_context(solver_internals.raising_on_undefined_derivatives())
            # The new interfaces watch the Params in a bound, and would miss a change in a number.
            if not isinstance(self.solver, _NEW_INTERFACES):
                variables = all_variables(model)
                # The MPEC solvers reformulate the model for good, and bounds are part of that.
                is_mpec = "mpec" in describe(self.solver)
                kept = with_private_bounds(variables) if is_mpec else variables
                stack.enter_context(keeping_bounds(kept))
                round_integer_bounds(kept)
            yield

    def _solve(self, model: Any, options: dict[str, Any]) -> Any:
        if isinstance(self.solver, _NEW_INTERFACES):
            settings, names = solver_internals.update_switches(self.solver)
            if not all(settings[name] for name in names):  # It could miss a new release.
                self.solver.set_instance(model)
            solver_internals.quieten_updates(self.solver)
            with without_placeholders(model):
                return self._solve_with_duals_if_any(model, options)
        if self._is_cyipopt:
            return self._solve_from_a_defined_start(model, options)
        if isinstance(self.solver, PersistentSolver):
            self.solver.set_instance(model)
        elif "gdp" in describe(self.solver):  # GDPopt keeps its incumbent between solves.
            return copy.deepcopy(self.solver).solve(model, **options)
        return self.solver.solve(model, **options)

    def _solve_with_duals_if_any(self, model: Any, options: dict[str, Any]) -> Any:
        """Asked for duals that do not exist, these interfaces raise and lose the plan."""
        suffixes = dual_suffixes(model)
        if not (suffixes and self.problem.integer):
            try:
                return self.solver.solve(model, **options)
            except (RuntimeError, PyomoException) as error:
                if not (suffixes and re.search("duals|reduced costs", str(error))):
                    raise
        with not_importing(suffixes):
            results = self.solver.solve(model, **options)
        logger.warning(
            "Solver '%s' has no duals for this model, as with any that has integer Vars, so "
            "Suffix '%s' gets no values.",
            self.name,
            suffixes[0].name,
        )
        return results

    def _solve_from_a_defined_start(self, model: Any, options: dict[str, Any]) -> Any:
        variables = all_variables(model)
        start_at_equal_bounds(variables)
        start = SavedPoint(model, variables)
        with suppress(PyNumeroEvaluationError):
            results = self.solver.solve(model, **options)
            if results.solver.return_code != _IPOPT_INVALID_NUMBER:
                return results
        start.put_back()
        move_start(model)
        try:
            return self.solver.solve(model, **options)
        except PyNumeroEvaluationError as error:
            undefined = first_undefined(model)
            subject = (
                "a constraint or the objective" if undefined is None else f"'{undefined.name}'"
            )
            start.put_back()
            raise PrivacyError(
                f"Solver '{self.name}' cannot evaluate {subject}, or its derivatives, at the start "
                "point or near it. A Var without a value starts at 0. Give the Vars start values "
                "and bounds within which every root, logarithm and quotient is defined."
            ) from error

    def _cannot_run(self, cause: str) -> PrivacyError:
        fix = "Check its options, install it, or pass another as solver= (a name, or an object "
        fix += "from pyomo.environ.SolverFactory)."
        if self.name == "highs" and not solver_internals.HAS_HIGHS:
            fix = "This version of Pyomo calls it 'appsi_highs'. Pass that, or leave solver= out."
        if self.name == "cyipopt":
            fix += " On Debian or Ubuntu, scripts/install-ipopt.sh sets up cyipopt."
        return PrivacyError(
            f"Solver '{self.name}' does not run on this kind of problem ({cause.strip()}). "
            f"Nothing was spent. {fix}"
        )


def _read_presolve_status(results: Any, log: str) -> None:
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
    if problem.suits_highs and solver_internals.HAS_HIGHS:
        return "highs"
    if problem.suits_highs and problem.objective_degree <= 1:
        return "appsi_highs"
    if problem.integer or problem.has_sos:
        raise PrivacyError(
            f"The model{called(model.name)} has SOS constraints, or is both nonlinear and integer. "
            "HiGHS cannot solve that, and Ipopt would ignore part of it. Pass one that can, as "
            "solver=."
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


def _fill_probe(m: Any, problem: ProblemClass) -> None:
    domain = pyo.Integers if problem.integer else pyo.Reals
    m.x = pyo.Var(bounds=(0, 4), initialize=1)
    m.y = pyo.Var(bounds=(0, 4), initialize=1, within=domain)
    m.half = pyo.Constraint(expr=2 * m.y >= 1)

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
