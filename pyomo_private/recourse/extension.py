"""The part of recourse in a release. What needs SciPy loads only for a model that has recourse."""

from __future__ import annotations

import logging
from dataclasses import dataclass, field
from typing import Any

from pyomo_private.core.exemptions import named_rows
from pyomo_private.core.extension import Extension
from pyomo_private.core.reading.comparisons import WITHOUT_THE_PROMISE
from pyomo_private.core.safe_ends import Centred, Claim, SafeEnds
from pyomo_private.errors import EqualityError, PrivacyError
from pyomo_private.facts.region import Region
from pyomo_private.modeling.footprints import Role, give_role, members_with
from pyomo_private.modeling.inventory import Inventory
from pyomo_private.options import Request
from pyomo_private.recourse.variables import (
    RecourseFallsShort,
    can_move,
    recourse_variables,
    rows_with,
)
from pyomo_private.release import Release

logger = logging.getLogger("pyomo.private")


class NoCertificate(PrivacyError):
    def __init__(self, advice: str, release: Release) -> None:
        super().__init__()
        self.advice, self.release = "", release
        self.advise(advice)

    def advise(self, more: str) -> None:
        self.advice = f"{self.advice} {more.removesuffix('.')}.".lstrip()
        self.args = (
            f"No plan was found that leaves room for recourse under this release. {self.advice} "
            "The release is kept as error.release, and what it spent stays spent. After apply_to, "
            "the model has the release too. After a change, apply release=error.release with your "
            "plan= or recourse=, which spends nothing. For every limit and a best-effort plan, "
            "pass a model that has the release to pyomo_private.analysis.diagnose.",
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return NoCertificate, (self.advice, self.release)


@dataclass(frozen=True)
class _RecourseClaim(Claim):
    declared: list[Any] = field(default_factory=list)
    """The recourse Vars, with those that cannot move."""


class RecourseExtension(Extension):
    def __init__(
        self, safe_ends: SafeEnds, declared: list[Any], search_seconds: float | None
    ) -> None:
        from pyomo_private.recourse.margins import Margins

        super().__init__(safe_ends)
        self.declared, self._search_seconds = declared, search_seconds
        self.margins = Margins(safe_ends)

    @classmethod
    def claim(cls, inventory: Inventory, request: Request) -> Claim | None:
        """The rows with a recourse Var see the centre, and the certificate keeps them safe."""
        if members_with(Role.RECOURSE, inventory.owners):
            from pyomo_private.recourse.lost_data import refuse_lost_data

            refuse_lost_data(inventory)
        named, exempt = list(request.recourse or ()), request.exempt or ()
        if request.plan is not None:
            from pyomo_private.recourse.survey import recourse_implied_by_plan

            named = recourse_implied_by_plan(inventory, exempt, request.plan)
        if not named:
            return None
        chosen = set(map(id, recourse_variables(inventory.model, named)))
        declared = [variable for variable in inventory.variables if id(variable) in chosen]
        variables = list(filter(can_move, declared))
        rows = rows_with(inventory, variables, named_rows(inventory.model, exempt))
        return _RecourseClaim(Centred(rows, variables), declared=declared)

    @classmethod
    def join(
        cls, safe_ends: SafeEnds, request: Request, claim: Claim | None
    ) -> RecourseExtension | None:
        if not isinstance(claim, _RecourseClaim):
            return None
        return cls(safe_ends, claim.declared, request.search_seconds)

    @classmethod
    def advise(cls, refusal: PrivacyError, inventory: Inventory, request: Request) -> None:
        if isinstance(refusal, (EqualityError, RecourseFallsShort)):
            from pyomo_private.recourse.advice import advice_on_recourse

            cause, *last_resort = str(refusal).partition(WITHOUT_THE_PROMISE)
            advice = advice_on_recourse(inventory, request)
            refusal.args = (f"{cause} {advice}{''.join(last_resort)}",)

    def warn_of_new_intervals(self) -> None:
        recourse = set(map(id, self.safe_ends.centred.variables))
        variables = self.safe_ends.inventory.variables
        if recourse and not any(id(v) not in recourse and can_move(v) for v in variables):
            logger.warning(
                "The plan is empty: every Var is recourse or fixed, so solving gives no decision "
                "to publish, only a forecast. Name the Vars that you mean to publish in plan=, or "
                "leave them out of recourse=."
            )

    def add_edits(self, region: Region) -> None:
        self.margins.add_certificate(region, self._search_seconds)
        self.safe_ends.centre = self.margins.centre

    def record(self, has_new_intervals: bool) -> None:
        from pyomo_private.solver.var_bounds import with_private_bounds

        give_role(Role.RECOURSE, self.declared)
        give_role(Role.CENTRED_BOUNDS, with_private_bounds(self.safe_ends.centred.variables))

    def finish(self, release: Release) -> None:
        advice = self.margins.improve()
        if advice is not None:
            raise NoCertificate(advice, release)
