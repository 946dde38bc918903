"""What the errors say when a release leaves no plan. The page of `diagnose` shares the words."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from pyomo.opt import TerminationCondition

from pyomo_private.diagnosis.inquiry import Cause, Findings, Inquiry, without_side_effects
from pyomo_private.diagnosis.trial import Solving
from pyomo_private.errors import called
from pyomo_private.recourse.extension import NoCertificate
from pyomo_private.solver.checking import STAYS_RELEASED
from pyomo_private.tables import listing

_MOST_LIMITS = 3
_ONE_RELEASE = (
    "Do not release again to get a plan: that spends more budget, and keeping only the feasible "
    "releases is not private."
)
LOCAL_SOLVER = (
    "If the constraints are not convex, a local solver can miss a plan: try other start values."
)
_CAUSES = {
    Cause.MARGINS: (
        "The safety margins are the cause: there is a plan for the noisy values with no margin. In "
        "a later release, a larger epsilon or delta makes the margins smaller."
    ),
    Cause.NOISE_OR_DATA: (
        "There is no plan even for the noisy values with no safety margin, but there is one for "
        "some other values within the released intervals. So the cause is the noise or the true "
        "data, and the release cannot tell which."
    ),
    Cause.DATA: (
        "There is no plan even with each private value at the most favourable end of its interval. "
        "So the true model has none either, and no other release would give one."
    ),
    Cause.PUBLIC_ROWS: (
        "There is no plan even without the constraints and bounds that use private data, so the "
        "release is not the cause. Check the public constraints, bounds and fixed Vars."
    ),
    Cause.EXEMPT_ROWS: (
        "Look at the exempt constraints in {exempt}. They must hold exactly for the released "
        "values, which need not balance, fit a capacity or be whole numbers as the true ones do. "
        "Write those constraints as inequalities, or give them recourse. For whole numbers, "
        "declare the private Param within=Integers before the next release."
    ),
    Cause.WORST_CASE: (
        "With delta=0 a release reads no data, and each constraint takes the worst of the declared "
        "bounds. You can assign the data again, and release it with a delta above 0 or tighter "
        "bounds=."
    ),
    Cause.UNKNOWN: "Whether the noise or the data is the cause could not be determined.",
}


def cause_in_words(findings: Findings) -> str:
    cause = _CAUSES[findings.cause].format(exempt=listing(f"'{n}'" for n in findings.exempt))
    return f"{cause} {LOCAL_SOLVER}" if findings.is_nonlinear else cause


def option_in_words(option: str) -> str:
    caveat = " That Var is then not published." if option.startswith("recourse") else ""
    return (
        f"There is a plan with nothing loosened if you add {option} to the options that the model "
        f"was released with, and apply the release again, which spends nothing.{caveat}"
    )


def _advice(findings: Findings) -> str:
    amounts = [f"'{each.limit}' by {each.amount:.6g}{each.when}" for each in findings.loosenings]
    limits = listing(amounts, _MOST_LIMITS)
    sentences = [] if findings.option is None else [option_in_words(findings.option)]
    sentences.append(
        f"There is a plan that meets the true constraints if you loosen {limits}."
        if amounts
        else "No loosening of its limits was found that gives a plan."
    )
    return " ".join([*sentences, cause_in_words(findings)])


def explain_infeasibility(model: Any, condition: Any, solving: Solving) -> str:
    """For the private_rhs solver. `solving` has the solver and the options that it was given."""
    is_certain, advice = condition != TerminationCondition.infeasibleOrUnbounded, _ONE_RELEASE
    # A failed diagnosis must not hide the infeasibility.
    with suppress(Exception), without_side_effects():
        inquiry = Inquiry(model, solving)
        has_plan = False if is_certain else inquiry.has_plan()
        if has_plan:
            return (
                f"The released model{called(model.name)} is unbounded: it has plans, and its "
                "objective improves without limit. Add the missing bound or constraint. "
                f"{STAYS_RELEASED}"
            )
        if is_certain := has_plan is False:
            findings = inquiry.examine(needs_share=False)
            caution = "" if findings.cause is Cause.WORST_CASE else f" {_ONE_RELEASE}"
            advice = _advice(findings) + caution
    verdict = "infeasible" if is_certain else "either unbounded or infeasible"
    return (
        f"The released model{called(model.name)} is {verdict}. {advice} For every "
        "limit and a best-effort plan, print pyomo_private.analysis.diagnose(model). "
        f"{STAYS_RELEASED}"
    )


def name_limits(error: NoCertificate, model: Any, solving: Solving) -> None:
    """Add the limits to loosen to the error. The model must hold the error's release."""
    with suppress(Exception), without_side_effects():  # The error holds a paid release.
        error.advise(_advice(Inquiry(model, solving).examine(needs_share=False)))
