"""Solving a released model, and trusting neither the solver nor changes made since the release."""

from __future__ import annotations

import logging
from itertools import pairwise
from typing import Any

from pyomo.core import Constraint
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import Solution, TerminationCondition

from pyomo_private.errors import PrivacyError
from pyomo_private.pyomo_api import internals
from pyomo_private.solving.breaches import (
    TOLERANCE,
    all_variables,
    plan_breaches,
)
from pyomo_private.solving.runner import INFEASIBLE, Outcome, Runner, infeasible_outcome

logger = logging.getLogger("pyomo.private")

_WHY_INFEASIBLE = (
    "The released model is {}. A release tightens each constraint by up to twice its "
    "shift, so this can happen even if the true model has a plan. It was not drawn again: that "
    "would cost more budget, and keeping only feasible draws is not private. Keep this release, "
    "and add capacity or a penalised slack Var. For the next release, declare tighter bounds= or "
    "raise epsilon or delta, and ask analysis.always_feasible beforehand."
)


def solve_and_check(runner: Runner, model: Any, load_solutions: bool) -> Any:
    variables = all_variables(model)
    before = [variable.value for variable in variables]

    def put_back() -> None:
        for variable, value in zip(variables, before):
            variable.set_value(value, skip_validation=True)

    outcome = solve_released(runner, model)
    if outcome.condition in INFEASIBLE:
        put_back()
        certain = outcome.condition == TerminationCondition.infeasible
        why = _WHY_INFEASIBLE.format("infeasible" if certain else "either unbounded or infeasible")
        if load_solutions:
            raise PrivacyError(f"Model '{model.name}': {why}")
        logger.warning(why)
        outcome.results.solver.message = why
    elif outcome.loaded:
        breach = first_breach(model, variables)
        if breach is not None:
            put_back()
            raise PrivacyError(
                f"Solver '{runner.name}' ended with '{outcome.condition}', and its answer breaks "
                f"the released '{breach.component.name}' by {breach.amount:.3g}, so it was "
                "discarded. Tighten the solver's tolerances, raise its limits or use another. "
                "The model stays released, so solving again is free."
            )
        if not load_solutions:
            _move_point_into(outcome.results, model, variables)
            put_back()
    else:
        put_back()
        logger.warning(
            "Solver '%s' ended with '%s' and no plan. The model stays released, so solving "
            "again is free.",
            runner.name,
            outcome.condition,
        )
    return outcome.results


def solve_released(runner: Runner, model: Any) -> Outcome:
    return infeasible_outcome() if has_crossed_bounds(two_sided(model)) else runner.run(model)


def two_sided(model: Any) -> list[Any]:
    """The rows and Vars whose two bounds a release could cross."""
    rows = model.component_data_objects(Constraint, active=True)
    return [row for row in rows if row.expr.nargs() == 3] + _with_moving_bounds(
        all_variables(model)
    )


def has_crossed_bounds(rows_and_variables: list[Any]) -> bool:
    """To some solvers that is an input error, where we want the answer "infeasible"."""
    for ranged in rows_and_variables:
        # Solvers ignore a fixed Var's bounds, but a private one is part of the promise.
        fixed = ranged.value if ranged.is_variable_type() and ranged.fixed else None
        chain_up = [level for level in (ranged.lb, fixed, ranged.ub) if level is not None]
        if any(lower - upper > TOLERANCE for lower, upper in pairwise(chain_up)):
            return True
    return False


def first_breach(model: Any, variables: list[Any]) -> Any:
    # A Var that the solver never saw keeps its start value, and that is no part of the plan.
    solved = [variable for variable in variables if not variable.stale and not variable.fixed]
    return next(plan_breaches(model, solved), None)


def _with_moving_bounds(variables: list[Any]) -> list[Any]:
    plain = (int, float, type(None))
    return [
        variable
        for variable in variables
        if not isinstance(internals.lower_bound(variable), plain)
        or not isinstance(internals.upper_bound(variable), plain)
    ]


def _move_point_into(results: Any, model: Any, variables: list[Any]) -> None:
    """Leave the checked plan where `model.solutions.load_from(results)` looks for it."""
    symbols, solution = SymbolMap(), Solution()
    duals = model.component("dual")
    for number, variable in enumerate(variables):
        if not variable.stale and not variable.fixed:
            symbols.addSymbol(variable, f"x{number}")
            solution.variable[f"x{number}"] = {"Value": variable.value}
    for number, (row, dual) in enumerate(duals.items() if hasattr(duals, "import_enabled") else ()):
        symbols.addSymbol(row, f"c{number}")
        solution.constraint[f"c{number}"] = {"Dual": dual}
    results.solution.insert(solution)
    internals.attach_symbols(results, symbols)
