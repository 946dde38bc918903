"""What a solve has shown: a plan that passed our check, a proof that there is none, or neither."""

from __future__ import annotations

from typing import Any, NamedTuple

from pyomo.opt import TerminationCondition

from pyomo_private.solver.logic import describe
from pyomo_private.solver.residuals import TOLERANCE, all_variables, plan_breaches, solved
from pyomo_private.solver.runner import INFEASIBLE, Outcome, Runner
from pyomo_private.solver.shift_check import ShiftBreach, rounding_breaches, shift_breaches

_BIG_M = (
    "The constraint holds only while an integer Var is slightly off a whole number, which a large "
    "coefficient magnifies. Use a smaller big M, near the largest amount that the constraint must "
    "allow. A tighter integer tolerance in the solver may also be enough."
)


class Verdict(NamedTuple):
    has_plan: bool | None
    doubt: str = ""
    """If `has_plan` is None: sentences that say why, and what to do."""


def verdict_on(runner: Runner, model: Any, outcome: Outcome, checks_shifts: bool = True) -> Verdict:
    """'Unbounded' counts as no plan, so a caller whose objective may be unbounded looks first."""
    ended = f"Solver '{runner.name}' ended with '{outcome.condition}'"
    if outcome.loaded:
        fault = _first_fault(runner, model, checks_shifts)
        return Verdict(True) if fault is None else Verdict(None, f"{ended}, and {fault}")
    if outcome.is_our_proof:
        return Verdict(False)
    if runner.out_of_range:
        return Verdict(None, f"{ended}, which proves nothing here. {runner.out_of_range}")
    if outcome.condition not in (*INFEASIBLE, TerminationCondition.unbounded):
        limits = f" ({', '.join(runner.limits)})" if runner.limits else ""
        return Verdict(None, f"{ended}. Raise its limits{limits}, or pass another as solver=.")
    if runner.cutoff is not None:
        return Verdict(
            None,
            f"{ended}, so the model is infeasible, or has no plan as good as option "
            f"'{runner.cutoff}' demands. Loosen or drop that option.",
        )
    return Verdict(False)


def _first_fault(runner: Runner, model: Any, checks_shifts: bool) -> str | None:
    variables = all_variables(model)
    breach: Any
    if breach := next(plan_breaches(model, solved(variables)), None):
        advice = "Tighten the solver's tolerances, or use another."
    elif checks_shifts and (breach := next(shift_breaches(model, variables), None)):
        advice = (
            f"The shift there is only {breach.shift:.3g}, so the true constraint may be broken "
            f"too. {_cause_of(breach, runner)}"
        )
    elif runner.problem.integer and (breaches := rounding_breaches(model, variables)):
        breach, advice = breaches[0], _BIG_M
    else:
        return None
    return (
        f"its answer breaks the released '{breach.component.name}' by {breach.amount:.3g}, so it "
        f"was discarded. {runner.out_of_range or advice}"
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
