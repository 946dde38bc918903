"""Solving a released model, with checks of the solver's answer and of edits since the release."""

from __future__ import annotations

import logging
from collections.abc import Callable
from itertools import pairwise
from typing import Any

from pyomo.core import Block, Constraint

from pyomo_private.errors import PrivacyError, called
from pyomo_private.pyomo_api.solver_internals import was_assigned
from pyomo_private.solver.logic import describe
from pyomo_private.solver.residuals import TOLERANCE, all_variables, plan_breaches, solved
from pyomo_private.solver.results import SavedPoint, copy_point_into
from pyomo_private.solver.runner import INFEASIBLE, Outcome, Runner, infeasible_outcome
from pyomo_private.solver.shift_check import ShiftBreach, rounding_breaches, shift_breaches
from pyomo_private.solver.var_bounds import (
    attainable_bounds,
    move_into_bounds,
    with_moving_bounds,
    with_private_bounds,
)

logger = logging.getLogger("pyomo.private")

STAYS_RELEASED = "The model stays released, so solving again spends nothing."
_BIG_M = (
    "The constraint holds only while an integer Var is slightly off a whole number, which a large "
    "coefficient magnifies. Use a smaller big M, near the largest amount that the constraint must "
    "allow. A tighter integer tolerance in the solver may also be enough."
)


def solve_and_check(
    runner: Runner,
    model: Any,
    load_solutions: bool,
    explain_infeasibility: Callable[[Runner, Any, Any], str],
) -> Any:
    variables = all_variables(model)
    before = SavedPoint(model, variables)
    try:
        outcome = _solve_or_say_why(runner, model, load_solutions)
        if outcome.loaded:
            unseen = [v for v in with_private_bounds(variables) if not (v.fixed or was_assigned(v))]
            move_into_bounds(unseen)
            _refuse_breaches(runner, outcome, model, variables)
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
        if isinstance(model, Block):
            why = explain_infeasibility(runner, model, outcome.condition)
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
            STAYS_RELEASED,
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


def _refuse_breaches(runner: Runner, outcome: Outcome, model: Any, variables: list[Any]) -> None:
    breach: Any
    if breach := first_breach(model, variables):
        advice = "Tighten the solver's tolerances, or use another."
    elif breach := next(shift_breaches(model, variables), None):
        advice = (
            f"The shift there is only {breach.shift:.3g}, so the true constraint may be broken "
            f"too. {_cause_of(breach, runner)}"
        )
    elif breach := next(iter(rounding_breaches(model, variables)), None):
        advice = _BIG_M
    else:
        return
    raise PrivacyError(
        f"Solver '{runner.name}' ended with '{outcome.condition}', and its answer breaks the "
        f"released '{breach.component.name}' by {breach.amount:.3g}, so it was discarded. "
        f"{advice} {STAYS_RELEASED}"
    )


def _cause_of(breach: ShiftBreach, runner: Runner) -> str:
    if breach.only_when_rounded:
        return _BIG_M
    if "cbc" in describe(runner.solver) and breach.amount > TOLERANCE:
        return (
            f"CBC reports only 8 digits, too few for numbers near {breach.size:.0e}. "
            "Pass solver='highs', which reports them all."
        )
    if breach.amount <= TOLERANCE:
        return (
            "The solver's absolute tolerance is too coarse for numbers this small. Multiply the "
            "constraint by a large constant and measure its Vars in smaller units."
        )
    return (
        "The solver's tolerance, or the digits that it reports, are too coarse for numbers near "
        f"{breach.size:.0e}. Use a smaller big M if the constraint has one, tighten the "
        "tolerances, or use another solver."
    )


def solve_released(runner: Runner, model: Any, keep_in_results: bool = False) -> Outcome:
    if has_crossed_bounds(two_sided(model)):
        return infeasible_outcome()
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


def first_breach(model: Any, variables: list[Any]) -> Any:
    """In the answer that `solve_released` left in the Vars."""
    return next(plan_breaches(model, solved(variables)), None)
