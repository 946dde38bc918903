"""What to do when a release leaves no plan: the page of `diagnose`, and the errors' advice."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from pyomo.opt import TerminationCondition

from pyomo_private.copies.reports import for_reports
from pyomo_private.copies.scratch import drop_objectives
from pyomo_private.diagnosis.inquiry import (
    Cause,
    Findings,
    Inquiry,
    rounded_up,
    without_side_effects,
)
from pyomo_private.diagnosis.limits import named_limits
from pyomo_private.diagnosis.trial import Solving
from pyomo_private.errors import PrivacyError, called, naming
from pyomo_private.modeling.inventory import Inventory, take_inventory
from pyomo_private.options import read_components
from pyomo_private.records.clipping import clipping_remark
from pyomo_private.recourse.extension import NoCertificate
from pyomo_private.solver.checking import STAYS_RELEASED
from pyomo_private.solver.verdicts import verdict_on
from pyomo_private.tables import Report, Table, as_html, as_text, first_rows, listing

_NOT_PROMISED = "NOT PROMISED"
_MOST_LIMITS = 3
_ONE_RELEASE = (
    "Do not release again to get a plan: that spends more budget, and keeping only the feasible "
    "releases is not private."
)
_LOCAL_SOLVER = (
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


@dataclass(repr=False, eq=False)
class Diagnosis:
    """It comes from released values only, so it may be published."""

    _name: str
    _findings: Findings | None
    margin_kept: float | None
    """The largest share of every safety margin that leaves a plan. None if the centre has none."""
    best_effort: Any = None
    """A solved plain copy at that share. Below a share of 1 it may break true constraints."""
    _shortfalls: dict[str, float] = field(default_factory=dict)
    _remarks: list[str] = field(default_factory=list)

    @property
    def feasible(self) -> bool:
        return self._findings is None

    @property
    def loosen(self) -> dict[str, float]:
        """From the name of each limit to the amount. It is empty if no loosening was found."""
        loosenings = [] if self._findings is None else self._findings.loosenings
        return {loosening.name: loosening.amount for loosening in loosenings}

    def __repr__(self) -> str:
        return as_text(self._report(most_rows=10))

    def _repr_html_(self) -> str:
        return as_html(self._report(most_rows=200))

    def _report(self, most_rows: int) -> Report:
        findings = self._findings
        if findings is None:
            return [
                f"The model{called(self._name)} has a plan that meets the true constraints.",
                *self._remarks,
            ]
        is_proved = not (findings.is_nonlinear or findings.search_was_cut_short)
        verdict = "has no plan" if is_proved else "has no plan that could be found"
        page: list[str | Table] = [f"The model{called(self._name)} {verdict} under its release."]
        if findings.search_was_cut_short:
            page.append("  The search for a recourse response stopped early, so there may be one.")
        if findings.option is not None:
            page.append(f"  {_option_in_words(findings.option)}")
        page.append(f"  {_cause_in_words(findings)}")
        if findings.loosenings:
            page += [
                "To meet the true constraints, loosen all of these, and apply the release again:",
                first_rows(("limit", "by", "from", "to"), findings.loosenings, _cells, most_rows),
            ]
        else:
            page.append("No loosening of the limits was found that gives a plan.")
        return [*page, *self._best_effort_lines(most_rows), *self._remarks]

    def _best_effort_lines(self, most_rows: int) -> Report:
        if self.margin_kept is None:
            return ["No best-effort plan was found, even with no margin."]
        worst_first = sorted(self._shortfalls.items(), key=lambda pair: -pair[1])
        return [
            f"Best effort, {_NOT_PROMISED}:",
            f"  With nothing loosened, {int(self.margin_kept * 1000) / 10:g}% of every safety "
            "margin can be kept. The plan in .best_effort does so. It is private, but may break "
            "these true constraints:",
            first_rows(("constraint or bound", "by at most"), worst_first, tuple, most_rows),
        ]


def _cells(loosening: Any) -> tuple[Any, ...]:
    """A limit's own level may need more digits than a table gives a number."""
    name = loosening.limit + loosening.when
    return name, loosening.amount, f"{loosening.old:.12g}", f"{loosening.new:.12g}"


def diagnose(model: Any, solver: Any = None, loosen: Any = None) -> Diagnosis:
    """Find out whether a released model has a plan, and if not, which limits to loosen.

    It reads released values only, so it spends nothing and its result may be published.

    Args:
        model: A released model. It is not changed.
        solver: A name, or an object from `SolverFactory`. By default it is chosen as the
            `private_rhs` solver chooses.
        loosen: The inequalities and Vars whose limits may be loosened, or their names. The default
            is every [limit](no-plan.md#loosen-the-limits-and-keep-the-promise).

    Returns:
        A result that prints as [a page of advice](no-plan.md). Its `feasible` says whether there is
        a plan. Its `loosen` is a dict from the name of each limit to the amount to loosen it by.
        Its `margin_kept` is the largest share of every safety margin that leaves a plan, or None if
        no share does. Its `best_effort` is a plain copy that is solved at that share. Below a share
        of 1, that copy may break the true constraints.

    Examples:
        With the model in `help(pyomo_private)`:

        >>> m.supply = pyo.Constraint(expr=m.doses <= 300)
        >>> release = private_rhs.apply_to(m, epsilon=1, delta=1e-6)
        >>> diagnosis = analysis.diagnose(m)
        >>> diagnosis.feasible, list(diagnosis.loosen)
        (False, ['supply'])
    """
    with naming("diagnose"), without_side_effects():
        inventory = take_inventory(model)
        _check_released(inventory)
        chosen = None if loosen is None else named_limits(inventory, read_components(loosen))
        solving = Solving(solver)
        inquiry = Inquiry(model, solving, chosen)
        has_plan = inquiry.has_plan()
        if has_plan is None:
            raise PrivacyError(
                f"it is unknown whether the model{called(model.name)} has a plan. {solving.doubt}"
            )
        findings = None if has_plan else inquiry.examine(needs_share=True)
        diagnosis = Diagnosis(model.name, findings, 1.0 if has_plan else inquiry.share)
        if diagnosis.margin_kept is not None:
            _add_best_effort(diagnosis, inquiry, diagnosis.margin_kept)
        if solving.was_cut_short and not has_plan:
            diagnosis._remarks.append(
                "A solve stopped early or failed the check, so you may be able to loosen less, or "
                "keep more of the margins. To solve for longer, pass a solver object as solver=."
            )
        if remark := clipping_remark(inventory.params):
            diagnosis._remarks.append(remark)
        if any(released.seeded for released in inquiry.trial.region.params):
            diagnosis._remarks.append("NOT PRIVATE: the release was made with insecure_seed.")
        return diagnosis


def _check_released(inventory: Inventory) -> None:
    if not inventory.params:
        raise PrivacyError(
            f"the model{called(inventory.model.name)} has no private Param. Pass the released "
            "model itself."
        )
    for param in inventory.params:
        if param._awaits_release():
            raise PrivacyError(
                f"private Param '{param.name}' is not released, or has new data or new entries, "
                "and a diagnosis reads released values only. Apply core.private_rhs first, or pass "
                "the copy that create_using returned. Before a release, use analysis.preview."
            )


def _add_best_effort(diagnosis: Diagnosis, inquiry: Inquiry, share: float) -> None:
    trial, shares = inquiry.trial, inquiry.shares
    inquiry.elastic.set_goal(None)
    shares.keep(share)
    for objective in trial.objectives:
        objective.activate()
    if diagnosis.feasible and trial.margins is not None:
        trial.margins.improve()
        shares.adopt_margins()
    outcome = trial.solve()
    is_plan = outcome.loaded and verdict_on(trial.runner, trial.model, outcome, False).has_plan
    if not (is_plan and outcome.optimal):
        diagnosis._remarks.append(
            f"With the objective, the solver ended with '{outcome.condition}' and no checked "
            "optimum, so .best_effort need not be the cheapest plan."
        )
    if not is_plan:
        drop_objectives(trial.model)
        if not (shares.recall_plan(share) or shares.has_plan_at(share)):
            raise PrivacyError(
                f"solver '{trial.runner.name}' lost a plan that it had found. Try another."
            )
    diagnosis._shortfalls = {name: rounded_up(most) for name, most in shares.shortfalls().items()}
    shares.keep(share)
    inquiry.elastic.restore()
    if not diagnosis.feasible:
        trial.model.name = f"{diagnosis._name} (best effort, {_NOT_PROMISED})"
    try:
        diagnosis.best_effort = for_reports(trial.model)
    except PrivacyError as error:  # The rest of the diagnosis still stands.
        diagnosis._remarks.append(f".best_effort is None, since no plain copy was made by {error}")


def _cause_in_words(findings: Findings) -> str:
    cause = _CAUSES[findings.cause].format(exempt=listing(f"'{n}'" for n in findings.exempt))
    return f"{cause} {_LOCAL_SOLVER}" if findings.is_nonlinear else cause


def _option_in_words(option: str) -> str:
    caveat = " That Var is then not published." if option.startswith("recourse") else ""
    return (
        f"There is a plan with nothing loosened if you add {option} to the options that the model "
        f"was released with, and apply the release again, which spends nothing.{caveat}"
    )


def _advice(findings: Findings) -> str:
    amounts = [f"'{each.limit}' by {each.amount:.6g}{each.when}" for each in findings.loosenings]
    limits = listing(amounts, _MOST_LIMITS)
    sentences = [] if findings.option is None else [_option_in_words(findings.option)]
    sentences.append(
        f"There is a plan that meets the true constraints if you loosen {limits}."
        if amounts
        else "No loosening of its limits was found that gives a plan."
    )
    return " ".join([*sentences, _cause_in_words(findings)])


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
