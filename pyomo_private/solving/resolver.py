"""Solving one model many times, when only its mutable Params change."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from pyomo.contrib.appsi.base import LegacySolverInterface
from pyomo.contrib.solver.common.base import LegacySolverWrapper

from pyomo_private.solving.breaches import all_variables
from pyomo_private.solving.checking import has_crossed_bounds, ranged_parts, solve_released
from pyomo_private.solving.logic import first_non_algebraic, reformulate_logic
from pyomo_private.solving.runner import Runner

_STRUCTURE_CHECKS = (
    "check_for_new_or_removed_constraints",
    "check_for_new_or_removed_vars",
    "check_for_new_or_removed_params",
    "check_for_new_objective",
    "update_constraints",
    "update_vars",
    "update_named_expressions",
    "update_objective",
)


def resolver(model: Any, solver: Any) -> Callable[[], bool]:
    """A function that says whether there is an optimum now, and if so puts it in the Vars."""
    if first_non_algebraic(model, solver) is not None:
        return lambda: _solve_reformulated(model, solver)
    runner, ranged = Runner(model, solver), ranged_parts(model)
    runner.rehearse()
    # A solver object belongs to the caller, who expects it to go on noticing changes.
    if runner.owns_solver:
        _skip_structure_checks(runner.solver)
    return lambda: not has_crossed_bounds(ranged) and runner.run_expecting_a_plan(model).optimal


def _solve_reformulated(model: Any, solver: Any) -> bool:
    """Big-M values depend on the release, so each needs a copy of its own."""
    copies: dict[Any, Any] = {}
    copy = model.clone(copies)
    reformulate_logic(copy, solver)
    if not solve_released(Runner(copy, solver), copy).optimal:
        return False
    for variable in all_variables(model):
        variable.set_value(copies[id(variable)].value, skip_validation=True)
    return True


def _skip_structure_checks(solver: Any) -> None:
    """Looking for new rows and Vars takes a persistent solver longer than the solve does."""
    checks = None
    if isinstance(solver, LegacySolverInterface):
        checks = getattr(solver, "update_config", None)
    elif isinstance(solver, LegacySolverWrapper):
        checks = getattr(solver.config, "auto_updates", None)
    for check in _STRUCTURE_CHECKS:
        if checks is not None and check in checks:
            checks[check] = False
