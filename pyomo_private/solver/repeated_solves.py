"""Solving one model many times, when only its mutable Params change."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from pyomo.opt import TerminationCondition

from pyomo_private.errors import PrivacyError
from pyomo_private.modeling.copying import clone
from pyomo_private.pyomo_api.solver_internals import update_switches
from pyomo_private.solver.checking import has_crossed_bounds, solve_released, two_sided
from pyomo_private.solver.logic import first_non_algebraic, reformulate_logic
from pyomo_private.solver.residuals import all_variables
from pyomo_private.solver.runner import INFEASIBLE, Outcome, Runner

_NO_OPTIMUM = (*INFEASIBLE, TerminationCondition.unbounded)


def repeated_solver(model: Any, solver: Any) -> Callable[[], bool]:
    """A function that says whether there is an optimum now, and if so puts it in the Vars."""
    if first_non_algebraic(model, solver) is not None:
        return lambda: _solve_reformulated(model, solver)
    runner, ranged = Runner(model, solver), two_sided(model)
    runner.rehearse()
    # A solver object belongs to the caller, who expects it to go on noticing changes.
    if runner.owns_solver:
        _skip_structure_checks(runner.solver)
    return lambda: not has_crossed_bounds(ranged) and _solve_again(runner, model)


def _solve_again(runner: Runner, model: Any) -> bool:
    outcome = runner.run_expecting_a_plan(model)
    if not outcome.optimal and outcome.condition not in _NO_OPTIMUM:
        # After a large change, HiGHS's warm start can end just outside its tolerances.
        if hasattr(runner.solver, "set_instance"):
            runner.solver.set_instance(model)
        outcome = runner.run(model)
    return _has_optimum(runner, outcome)


def _has_optimum(runner: Runner, outcome: Outcome) -> bool:
    if outcome.optimal or outcome.condition in _NO_OPTIMUM:
        return outcome.optimal
    raise PrivacyError(
        f"Solver '{runner.name}' ended with '{outcome.condition}', which is neither an optimum nor "
        "a proof that there is none. Raise its limits, or pass another as solver=."
    )


def _solve_reformulated(model: Any, solver: Any) -> bool:
    """Big-M values depend on the release, so each needs a copy of its own."""
    copies: dict[Any, Any] = {}
    copy = clone(model, copies)
    reformulate_logic(copy, solver)
    runner = Runner(copy, solver)
    if not _has_optimum(runner, solve_released(runner, copy)):
        return False
    for variable in all_variables(model):
        variable.set_value(copies[id(variable)].value, skip_validation=True)
    return True


def _skip_structure_checks(solver: Any) -> None:
    """Looking for new rows and Vars takes a persistent solver longer than the solve does."""
    settings, names = update_switches(solver)
    for name in set(names) - {"update_params", "update_parameters"}:
        settings[name] = False
