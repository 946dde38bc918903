"""The questions that a diagnosis asks of copies of a released model."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from decimal import ROUND_CEILING, Context
from enum import Enum, auto
from typing import Any, NamedTuple

from pyomo.common.gc_manager import PauseGC

from pyomo_private.checks.reformulations import Reformulations
from pyomo_private.diagnosis.elastic import Elastic
from pyomo_private.diagnosis.limits import Choice, Limit, find_limits, rows_and_variables
from pyomo_private.diagnosis.shares import Shares
from pyomo_private.diagnosis.trial import Solving, Trial
from pyomo_private.errors import PrivacyError
from pyomo_private.modeling.state import peek_state
from pyomo_private.pyomo_api.internals import keeping_stale_flags
from pyomo_private.pyomo_api.walking import is_variable, leaves
from pyomo_private.recourse.variables import family_of
from pyomo_private.solver.classify import first_non_algebraic, reformulate_logic
from pyomo_private.solver.threads import muting_this_thread

_MOST_ROUNDS = 8
_FIRST_SURPLUS = 0.05
_MOST_RECOURSE_TRIALS = 4
_SIX_DIGITS = Context(prec=6, rounding=ROUND_CEILING)


class Cause(Enum):
    MARGINS = auto()
    NOISE_OR_DATA = auto()
    DATA = auto()
    PUBLIC_ROWS = auto()
    EXEMPT_ROWS = auto()
    WORST_CASE = auto()
    UNKNOWN = auto()


class Loosening(NamedTuple):
    name: str
    amount: float
    old: float
    new: float
    when: str = ""
    """The state of a switch that it holds for, in words."""

    @property
    def limit(self) -> str:
        return self.name.removesuffix(self.when)


class Findings(NamedTuple):
    """Of a model that has no plan."""

    cause: Cause
    option: str | None
    """What to add to the transformation's options, if that alone gives a plan."""
    loosenings: list[Loosening]
    exempt: list[str]
    is_nonlinear: bool
    search_was_cut_short: bool = False
    """The search for a recourse response, which might have found one with a plan."""


@contextmanager
def without_side_effects() -> Iterator[None]:
    """Work on copies logs nothing, and keeps the stale flags of the user's Vars."""
    with PauseGC(), muting_this_thread(), keeping_stale_flags():
        yield


class Inquiry:
    def __init__(self, model: Any, solving: Solving, chosen: list[Choice] | None = None) -> None:
        self._model, self._solving = model, solving
        self.trial = trial = Trial(model, solving)
        self._has_logic = first_non_algebraic(trial.model, solving.solver) is not None
        reformulate_logic(trial.model, solving.solver)
        self._is_linear = trial.runner.problem.row_degree <= 1
        _ = trial.runner.out_of_range  # Before the Vars' bounds become rows.
        self._limits = find_limits(trial.safe_ends, chosen, trial.runner.problem.suits_highs)
        self._owners = rows_and_variables(trial.safe_ends.inventory)
        self.elastic = Elastic(trial, self._limits)
        self.shares = Shares(self.elastic)
        self._search_was_cut_short = False
        self.share: float | None = None
        """What `examine` found: the largest share of the margins that leaves a plan."""

    def has_plan(self) -> bool | None:
        if self.trial.margins is None:
            return self.shares.has_plan_at(1)
        trial = Trial(self._model, self._solving)
        has_plan = trial.has_plan()
        self._search_was_cut_short = trial.margins is not None and trial.margins.was_cut_short
        return has_plan

    def examine(self, needs_share: bool) -> Findings:
        """Without `needs_share` it only tries the centre, which is quicker."""
        amounts = self.elastic.least_loosening()
        self.shares.adopt_margins()
        verified = self._verified(amounts)
        sides = {(limit.position, limit.upper) for limit in verified}
        loosenings = [
            Loosening(
                self._name(limit, needs_side=(limit.position, not limit.upper) in sides),
                amount,
                limit.level,
                limit.level + limit.step * amount,
                limit.when(self._owners),
            )
            for limit, amount in verified.items()
        ]
        loosenings.sort(key=lambda loosening: -loosening.amount / (abs(loosening.old) or 1))
        if needs_share:
            self.share = self.shares.largest()
        else:
            self.share = 0.0 if self.shares.has_plan_at(0) else None
        is_open = self.share is None and self._solving.doubt
        cause = Cause.UNKNOWN if is_open else self._cause()
        exempt = [row.parent_component().name for row in self.trial.safe_ends.exempt]
        doubts = not self._is_linear, self._search_was_cut_short
        return Findings(cause, self._option(), loosenings, exempt, *doubts)

    def _name(self, limit: Limit, needs_side: bool) -> str:
        side = " (upper)" if limit.upper else " (lower)"
        when = "" if limit.is_main else limit.when(self._owners)
        return self._owners[limit.position].name + (side if needs_side else "") + when

    def _verified(self, found: dict[Limit, float] | None) -> dict[Limit, float]:
        """Pooled forms, responses and big Ms depend on the limits, so a trial checks the amounts.

        Where they fall short, it adds what the loosened model still lacks.
        """
        depends_on_limits = self.trial.sums.picking or self.trial.recourse
        needs_trial = depends_on_limits or self._has_logic or not self._is_linear
        needs_trial = needs_trial or any(limit.state for limit in self._limits)
        amounts: dict[Limit, float] = {}
        surplus = 0.0
        for attempt in range(_MOST_ROUNDS):
            if found is None or not (found or amounts):
                break
            # After the first two rounds, a growing surplus ends a slow approach.
            surplus = max(surplus, 0 if attempt < 2 and found else 1e-5 * 5**attempt)
            totals = {at: amounts.get(at, 0) + found.get(at, 0) for at in amounts | found}
            amounts = {
                at: min(rounded_up(total * (1 + surplus)), at.most) for at, total in totals.items()
            }
            has_plan = not needs_trial or Trial(self._model, self._solving, amounts).has_plan()
            if has_plan:
                return amounts
            if has_plan is None:  # So tight a fit would be too hard for the user's solver, too.
                found, surplus = {}, max(_FIRST_SURPLUS, 2 * surplus)
                continue
            rest = {at._replace(most=at.most - amounts.get(at, 0)): at for at in self._limits}
            trial = Trial(self._model, self._solving, amounts)
            reformulate_logic(trial.model, self._solving.solver)
            more = Elastic(trial, list(rest)).least_loosening()
            found = None if more is None else {rest[at]: amount for at, amount in more.items()}
        return {}

    def _cause(self) -> Cause:
        shares, safe_ends = self.shares, self.trial.safe_ends
        exempt = [row for row, origin, _ in shares.rows if shares.is_exempt(origin)]
        self.elastic.set_goal(None)
        shares.keep(1)
        if exempt and self.elastic.has_plan_without(exempt):
            return Cause.EXEMPT_ROWS
        reads_data = any(released.delta for released in self.trial.region.params)
        if self.share is not None:
            return Cause.MARGINS if reads_data else Cause.WORST_CASE
        reformulations = Reformulations.of(safe_ends)
        if reformulations and reformulations.has_copied_values:  # Those look like public data.
            return Cause.UNKNOWN
        if self._has_logic:  # The same goes for the big Ms that were computed here.
            return Cause.UNKNOWN
        if self.elastic.has_plan_without(row for row, _, _ in shares.rows) is False:
            return Cause.PUBLIC_ROWS
        has_both_ends = all(map(math.isfinite, self.trial.region.high - self.trial.region.low))
        has_plan = shares.has_plan_for_the_best_data() if has_both_ends else None
        if has_plan is False:
            return Cause.DATA
        if not reads_data:
            return Cause.WORST_CASE
        return Cause.NOISE_OR_DATA if has_plan else Cause.UNKNOWN

    def _option(self) -> str | None:
        pool = list(peek_state(self.trial.model).prices.could_pool)
        if pool and Trial(self._model, self._solving, pool=pool).has_plan():
            return f"pool={pool}"
        for name in self._possible_recourse()[:_MOST_RECOURSE_TRIALS]:
            with suppress(PrivacyError):  # That Var cannot be recourse.
                if Trial(self._model, self._solving, recourse=[name]).has_plan():
                    return f"recourse={[name]}"
        return None

    def _possible_recourse(self) -> list[str]:
        """The plan's continuous Vars in rows with recourse, if another would be left to publish."""
        safe_ends = self.trial.safe_ends
        if self.trial.recourse is None:
            return []
        recourse = set(map(id, self.trial.recourse.declared))
        published = {
            id(v): v for v in safe_ends.inventory.variables if not (v.fixed or id(v) in recourse)
        }
        near = filter(is_variable, leaves(row.expr for row in safe_ends.centred.rows))
        families = (family_of(v) for v in near if id(v) in published and v.is_continuous())
        has_others = len(set(map(family_of, published.values()))) > 1
        return list(dict.fromkeys(families)) if has_others else []


def rounded_up(amount: float) -> float:
    """To six digits. A solver's 94.0000000001 stands for 94."""
    return float(_SIX_DIGITS.create_decimal(amount - min(1e-8, 1e-9 * amount)))
