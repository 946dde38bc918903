"""Solving a released model: once, with checks of the answer, or again as its Params change."""

from __future__ import annotations

import logging
from collections.abc import Callable
from itertools import pairwise
from typing import Any

from pyomo.core import Block, Constraint
from pyomo.opt import TerminationCondition

from pyomo_private.errors import PrivacyError, called
from pyomo_private.modeling.copying import clone
from pyomo_private.pyomo_api.solver_internals import was_assigned
from pyomo_private.solver.classify import first_non_algebraic, reformulate_logic
from pyomo_private.solver.residuals import TOLERANCE, all_variables, solved
from pyomo_private.solver.results import SavedPoint, copy_point_into
from pyomo_private.solver.runner import INFEASIBLE, Outcome, Runner, infeasible_outcome
from pyomo_private.solver.var_bounds import (
    attainable_bounds,
    move_into_bounds,
    with_moving_bounds,
    with_private_bounds,
)
from pyomo_private.solver.verdicts import verdict_on

logger = logging.getLogger("pyomo.private")

STAYS_RELEASED = "The model stays released, so solving again spends nothing."
_NO_OPTIMUM = (*INFEASIBLE, TerminationCondition.unbounded)


def solve_and_check(
    runner: Runner,
    model: Any,
    load_solutions: bool,
    explain_infeasibility: Callable[[Any, Any], str],
) -> Any:
    variables = all_variables(model)
    before = SavedPoint(model, variables)
    try:
        outcome = _solve_or_say_why(runner, model, load_solutions)
        if outcome.loaded:
            unseen = [v for v in with_private_bounds(variables) if not (v.fixed or was_assigned(v))]
            move_into_bounds(unseen)
        verdict = verdict_on(runner, model, outcome)
        if outcome.loaded and not verdict.has_plan:
            raise PrivacyError(f"{verdict.doubt} {STAYS_RELEASED}")
    except BaseException:
        before.put_back()
        raise
    if outcome.loaded:
        if not load_solutions:
            if not runner.can_defer_loading:
                copy_point_into(outcome.results, model, solved(variables), outcome.optimal)
            before.put_back()
            move_into_bounds(unseen)  # The results do not hold them, so no later load would.
        return outcome.results
    before.put_back()
    if outcome.condition in INFEASIBLE:
        if verdict.has_plan is None:
            why = (
                f"It is unknown whether the released model{called(model.name)} has a plan. "
                f"{verdict.doubt} {STAYS_RELEASED}"
            )
        elif isinstance(model, Block):
            why = explain_infeasibility(model, outcome.condition)
        else:  # The search needs copies, and a member's clone belongs to no component.
            why = (
                f"Solver '{runner.name}' ended with '{outcome.condition}'. To learn the cause, add "
                f"'{model.parent_component().name}' to a ConcreteModel and solve that. "
                f"{STAYS_RELEASED}"
            )
        if load_solutions:
            raise PrivacyError(why)
        logger.warning(why)
        outcome.results.solver.message = why
    else:
        message = outcome.results.solver.message
        message = message.decode(errors="replace") if isinstance(message, bytes) else message
        logger.warning(
            "Solver '%s' ended with '%s' and no plan%s. %s",
            runner.name,
            outcome.condition,
            f" ({message})" if isinstance(message, str) and message else "",
            f"{runner.out_of_range} {STAYS_RELEASED}".lstrip(),
        )
    return outcome.results


def _solve_or_say_why(runner: Runner, model: Any, load_solutions: bool) -> Outcome:
    try:
        return solve_released(runner, model, keep_in_results=not load_solutions)
    except PrivacyError as error:
        error.args = (f"{error} {STAYS_RELEASED}",)
        raise
    except Exception as error:
        raise PrivacyError(
            f"Solver '{runner.name}' failed on the model{called(model.name)} "
            f"({type(error).__name__}: {str(error).strip()}). Correct that, or pass another as "
            f"solver=. {STAYS_RELEASED}"
        ) from error


def solve_released(runner: Runner, model: Any, keep_in_results: bool = False) -> Outcome:
    if has_crossed_bounds(two_sided(model)):
        return infeasible_outcome()._replace(is_our_proof=True)
    return runner.run(model, keep_in_results)


def two_sided(model: Any) -> list[Any]:
    """The rows and Vars whose two bounds a release could cross."""
    rows = model.component_data_objects(Constraint, active=True)
    ranges = [row for row in rows if hasattr(row, "expr") and row.expr.nargs() == 3]
    return ranges + with_moving_bounds(all_variables(model))


def has_crossed_bounds(rows_and_variables: list[Any]) -> bool:
    """To some solvers that is an input error, where we want the answer "infeasible"."""
    for ranged in rows_and_variables:
        if not ranged.is_variable_type():
            levels = (ranged.lb, None, ranged.ub)
        elif ranged.fixed:
            # Solvers ignore a fixed Var's bounds, but a private one is part of the promise.
            levels = (ranged.lb, ranged.value, ranged.ub)
        else:
            lower, upper = attainable_bounds(ranged)
            levels = (lower, None, upper)
        chain_up = [level for level in levels if level is not None]
        if any(lower - upper > TOLERANCE for lower, upper in pairwise(chain_up)):
            return True
    return False


def repeated_solver(model: Any, solver: Any) -> Callable[[], bool]:
    """A function that says whether there is an optimum now, and if so puts it in the Vars."""
    if first_non_algebraic(model, solver) is not None:
        return lambda: _solve_reformulated(model, solver)
    runner, ranged = Runner(model, solver), two_sided(model)
    runner.rehearse()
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
