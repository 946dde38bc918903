"""What the errors say when a release leaves no plan. The page of `diagnose` shares the words."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from pyomo.opt import TerminationCondition

from pyomo_private.releasing.no_plan.inquiry import Cause, Findings, Inquiry, unnoticed
from pyomo_private.releasing.no_plan.trial import Solving
from pyomo_private.releasing.writing import NoCertificate
from pyomo_private.solving.checking import STAYS_RELEASED
from pyomo_private.solving.runner import Runner
from pyomo_private.tables import listing

_MOST_LIMITS = 3
NOT_DRAWN_AGAIN = (
    "It was not drawn again: that would cost more budget, and keeping only feasible draws is not "
    "private."
)
LOCAL_SOLVER = "If the rows are not convex, a local solver can miss a plan: try other start values."
_CAUSES = {
    Cause.MARGINS: (
        "The safety margins are the cause: there is a plan at the centre of the release. In a "
        "later release, a larger epsilon or delta makes them smaller."
    ),
    Cause.NOISE_OR_DATA: (
        "It has no plan even at the centre of the release, but has one for some data that the "
        "release allows. So the cause is the noise or the true data, and the release cannot tell "
        "which."
    ),
    Cause.DATA: (
        "It has no plan even with each private value at the better end of its interval, so the "
        "true model has none either, and no other release would."
    ),
    Cause.PUBLIC_ROWS: (
        "It has no plan even without its private rows and bounds, so the release is not the "
        "cause. Check the public rows, bounds and fixed Vars."
    ),
    Cause.EXEMPT_ROWS: (
        "Look at the exempt rows of {exempt}. They must hold exactly at the released values, which "
        "need not balance, fit a capacity or be whole numbers as the true ones do. Write them as "
        "inequalities, or give them recourse. For whole numbers, declare the private Param "
        "within=Integers before the next release."
    ),
    Cause.WORST_CASE: (
        "With delta=0 a release reads no data, and each constraint takes the worst of the declared "
        "bounds. You can assign the data again, and release it with a delta above 0 or tighter "
        "bounds=."
    ),
    Cause.UNKNOWN: "Whether the noise or the data is the cause could not be settled.",
}


def cause_in_words(findings: Findings) -> str:
    cause = _CAUSES[findings.cause].format(exempt=listing(f"'{n}'" for n in findings.exempt))
    return f"{cause} {LOCAL_SOLVER}" if findings.is_nonlinear else cause


def option_in_words(option: str) -> str:
    caveat = " That Var is then not published." if option.startswith("recourse") else ""
    return (
        f"There is a plan with nothing loosened if you add {option} to the options that the model "
        f"was released with, and apply the release again, which is free.{caveat}"
    )


def _advice(findings: Findings) -> str:
    amounts = {loosening.name: loosening.amount for loosening in findings.loosenings}
    limits = listing(
        (f"'{name}' by {amount:.6g}" for name, amount in amounts.items()), _MOST_LIMITS
    )
    sentences = [] if findings.option is None else [option_in_words(findings.option)]
    sentences.append(
        f"There is a plan that meets the true constraints if you loosen {limits}."
        if amounts
        else "No loosening of its limits was found that gives a plan."
    )
    return " ".join([*sentences, cause_in_words(findings)])


def explain_infeasibility(runner: Runner, model: Any, condition: Any, solving: Solving) -> str:
    """For the private_rhs solver. `solving` has the solver and the options that it was given."""
    if runner.cutoff is not None:
        return (
            f"The released model is infeasible, or has no plan as good as option '{runner.cutoff}' "
            f"demands. Loosen or drop that option. {STAYS_RELEASED}"
        )
    is_certain, advice = condition != TerminationCondition.infeasibleOrUnbounded, ""
    with suppress(Exception), unnoticed():  # A failed diagnosis must not hide the infeasibility.
        inquiry = Inquiry(model, solving)
        has_plan = False if is_certain else inquiry.has_plan()
        if has_plan:
            return (
                "The released model is unbounded: it has plans, and its objective improves without "
                f"limit. Add the missing bound or row. {STAYS_RELEASED}"
            )
        if is_certain := has_plan is False:
            advice = f"{_advice(inquiry.examine(needs_share=False))} "
    verdict = "infeasible" if is_certain else "either unbounded or infeasible"
    return (
        f"The released model is {verdict}. {advice}{NOT_DRAWN_AGAIN} For every limit and a "
        f"best-effort plan, print pyomo_private.analysis.diagnose(model). {STAYS_RELEASED}"
    )


def name_limits(error: NoCertificate, model: Any, solving: Solving) -> None:
    """Add the limits to loosen to the error. The model must hold the error's release."""
    with suppress(Exception), unnoticed():  # The error holds a release that is paid for.
        error.advise(_advice(Inquiry(model, solving).examine(needs_share=False)))
