"""Why a released model has no plan. It solves looser copies, which hold released values only."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from pyomo.core import Constraint
from pyomo.opt import TerminationCondition

from pyomo_private.modeling.applied import get_release
from pyomo_private.modeling.footprints import Role, exempt_in, members_with
from pyomo_private.modeling.inventory import take_inventory
from pyomo_private.modeling.private_leaves import first_private
from pyomo_private.planning.plan import Plan
from pyomo_private.pyomo_api import internals
from pyomo_private.release import released_params_of
from pyomo_private.releasing.scratch_copies import drop_objectives, give_credits, planned_copy
from pyomo_private.releasing.writing import write_values
from pyomo_private.solving.checking import STAYS_RELEASED, solve_released
from pyomo_private.solving.classify import active
from pyomo_private.solving.residuals import all_variables
from pyomo_private.solving.rows import sides_of
from pyomo_private.solving.runner import INFEASIBLE, Runner
from pyomo_private.solving.var_bounds import bounds_as_written


def explain_infeasibility(runner: Runner, model: Any, condition: Any) -> str:
    """The cause and its fix. Only a cause that more budget can cure gets that advice."""
    if runner.cutoff is not None:
        return (
            f"The released model is infeasible, or has no plan as good as option '{runner.cutoff}' "
            f"demands. Loosen or drop that option. {STAYS_RELEASED}"
        )

    if members_with(Role.RECOURSE, take_inventory(model).owners):
        return (
            "The released model is infeasible or unbounded. Its plan must leave the recourse room "
            "for all data that the release allows. Widen the recourse Vars' bounds, add capacity, "
            f"or add a penalised slack Var to the recourse. {STAYS_RELEASED}"
        )

    def has_plan(loosen: Callable[[Plan], None]) -> bool | None:
        return _has_plan(runner, model, loosen)

    verdict = "infeasible"
    if condition == TerminationCondition.infeasibleOrUnbounded:
        feasible = has_plan(_as_released)
        if feasible:
            return (
                "The released model is unbounded: it has plans, and its objective improves without "
                f"limit. Add the missing bound or row. {STAYS_RELEASED}"
            )
        if feasible is None:
            verdict = "either unbounded or infeasible"
    why = f"The released model is {verdict}. {_cause(model, has_plan)}"
    if runner.problem.row_degree > 1:
        why += (
            " If the rows are not convex, a local solver can miss a plan: try other start values."
        )
    return why


def _cause(model: Any, has_plan: Callable[[Callable[[Plan], None]], bool | None]) -> str:
    at_better_ends = has_plan(_take_better_ends)
    if not at_better_ends and has_plan(_drop_private_uses) is False:
        return (
            "It has no plan even without its private rows and bounds, so the release is not the "
            f"cause. Correct the public rows, bounds or fixed Vars. {STAYS_RELEASED}"
        )
    if at_better_ends is False:
        return (
            "It has no plan even with each private value at the better end of its interval, so "
            "the true model has none either, and no other release would. Add capacity or a "
            f"penalised slack Var. {STAYS_RELEASED}"
        )
    exempt = [row for row in exempt_in(take_inventory(model).components) if row.active]
    if exempt and has_plan(_without_exempt) is not False:
        names = ", ".join(dict.fromkeys(f"'{row.parent_component().name}'" for row in exempt))
        return (
            f"Look at the exempt rows of {names}. They must hold exactly at the released values, "
            "which need not balance, fit a capacity or be whole numbers as the true ones do. "
            "Give them a penalised slack Var, or write them as inequalities. For whole numbers, "
            f"declare the private Param within=Integers before the next release. {STAYS_RELEASED}"
        )
    if not any(released.delta for released in released_params_of(get_release(model))):
        return (
            "With delta=0 a release reads no data, and each constraint takes the worst of the "
            "declared bounds. Keep this release, and add capacity or a penalised slack Var. Or "
            "assign the data again, and release it with a delta above 0 or tighter bounds=."
        )
    cause = (
        "A release tightens each constraint by up to twice its shift, so this can happen even if "
        "the true model has a plan. It was not drawn again: that would cost more budget, and "
        "keeping only feasible draws is not private. Keep this release, and add capacity or a "
        "penalised slack Var."
    )
    if at_better_ends and not exempt:
        cause += (
            " If the true model has room to spare, tighter bounds= or a larger epsilon or delta "
            "helps the next release. Ask analysis.always_feasible beforehand."
        )
    return cause


def _has_plan(runner: Runner, model: Any, loosen: Callable[[Plan], None]) -> bool | None:
    """None if that cannot be settled."""
    try:
        with runner.on_scratch_models() as scratch_runner:
            plan = planned_copy(model, exempt_in(take_inventory(model).components))
            drop_objectives(plan.model)
            loosen(plan)
            outcome = solve_released(scratch_runner, plan.model)
    except Exception:  # A failed diagnosis must not hide the infeasibility.
        return None
    return True if outcome.loaded else False if outcome.condition in INFEASIBLE else None


def _as_released(plan: Plan) -> None:
    give_credits(plan)


def _without_exempt(plan: Plan) -> None:
    _as_released(plan)
    _drop_exempt(plan)


def _drop_exempt(plan: Plan) -> None:
    for row in plan.exempt:
        row.deactivate()


def _take_better_ends(plan: Plan) -> None:
    _require_no_copied_values(plan)
    _drop_exempt(plan)
    for param_plan in plan.params:
        released = param_plan.param.released
        assert released is not None
        write_values(param_plan, released.high, released.low)


def _drop_private_uses(plan: Plan) -> None:
    _require_no_copied_values(plan)
    for row in active(plan.model, Constraint):
        if first_private(sides_of(row)) is not None:
            row.deactivate()
    for variable in all_variables(plan.model):
        for upper, bound in zip((False, True), bounds_as_written(variable)):
            if first_private([bound]) is not None:
                internals.set_bound(variable, upper, None)


def _require_no_copied_values(plan: Plan) -> None:
    """Raises if a reformulation made numbers of released values: those would not loosen."""
    plan.reformulations.refuse_new_intervals()
