"""The part of Records and of a series in a release."""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import Any

from pyomo_private.budget import account_of
from pyomo_private.core.calibration import Law, PrivateVector
from pyomo_private.core.extension import Extension
from pyomo_private.core.safe_ends import Claim, SafeEnds
from pyomo_private.errors import PrivacyError
from pyomo_private.facts.region import Region
from pyomo_private.facts.released import Terms
from pyomo_private.facts.series import Period, Turn
from pyomo_private.options import Request
from pyomo_private.storage.accounts import Books
from pyomo_private.tables import listing

logger = logging.getLogger("pyomo.private")


class RecordsExtension(Extension):
    """`check_draw`, and then `check_data`, refuse a draw that `per_person` does not cover."""

    def __init__(self, safe_ends: SafeEnds, seeds_a_ledger: bool) -> None:
        super().__init__(safe_ends)
        self._seeds_a_ledger = seeds_a_ledger
        self._params: list[Any] = []
        self._period: Period | None = None
        self._drawn: list[Period] = []
        self._turns: dict[tuple[Any, ...], Turn] = {}

    @classmethod
    def join(
        cls, safe_ends: SafeEnds, request: Request, claim: Claim | None
    ) -> RecordsExtension | None:
        inventory = safe_ends.inventory
        series = [a for a in map(account_of, inventory.budgets) if a.series is not None]
        has_records = any(param.origin or param.table_read for param in inventory.params)
        is_seeded = request.insecure_seed is not None and request.delta != 0
        seeds_a_ledger = is_seeded and any(account.keeps_releases for account in series)
        return cls(safe_ends, seeds_a_ledger) if series or has_records else None

    def calibrated(self, law: Law) -> Law:
        _refuse_repeated_totals(law.vector)
        return law

    def check_draw(self, laws: list[Law], books: Books) -> None:
        from pyomo_private.records.series import checked_period, turns_of

        self._params = [member.param for law in laws for member in law.vector.members]
        self._drawn, series = books.periods, books.series
        if series is None:
            return
        if series.per_person is not None:
            self._period = checked_period(self._params, series.per_person, self._drawn)
        books.next_period = self._period
        plain = Turn(series, books.next_number, self._period and self._period.label)
        self._turns = turns_of(self._params, plain)

    def check_data(self) -> None:
        from pyomo_private.records.series import check_tables

        check_tables(self._params, None if self._period is None else self._drawn)
        if self._seeds_a_ledger:  # Here, since a preview does not come here, and uses up nothing.
            logger.warning(
                "This run has insecure_seed, so it is NOT PRIVATE, and yet it uses up %s in the "
                "ledger for good. For a trial, use a budget without ledger=.",
                f"period {self._period.label}" if self._period else "one release",
            )

    def warn_of_draw(self, laws: list[Law], terms: Terms, books: Books) -> None:
        _warn_of_unchecked_groups([law.vector for law in laws])
        if self._period is not None and not self._drawn:
            _warn_of_dropped_people(self._params)

    def check_reuse(self, region: Region) -> None:
        from pyomo_private.records.series import check_same_period

        check_same_period(self.safe_ends, region)

    def stamped(self, region: Region) -> Region:
        """The region, with the place in the series on each Param that was drawn."""
        turns = self._turns
        params = (replace(r, turn=turns[r.path]) if r.path in turns else r for r in region.params)
        return Region(tuple(params)) if turns else region


def _refuse_repeated_totals(vector: PrivateVector) -> None:
    origins = [p.param.origin for p in vector.members if p.param.origin is not None]
    if len(set(origins)) < len(origins):
        raise PrivacyError(
            f"{vector.label} has the same totals of one table twice, so each person counts twice "
            "in it. Use one Param for both, or leave out group=."
        )


def _warn_of_unchecked_groups(vectors: list[PrivateVector]) -> None:
    for vector in vectors:
        tables = {p.param.origin and p.param.origin[0] for p in vector.members}
        if len(tables) > 1:
            logger.warning(
                "%s has members from several sources, or that were not in use at the same time, so "
                "Records could not check that each person stays within per_person over all of them "
                "together. Ask one Records for all of them again. If they come from several "
                "tables, and one person can be in two, leave out group=.",
                vector.label,
            )


def _warn_of_dropped_people(params: list[Any]) -> None:
    names = [f"'{p.name}'" for p in params if p.table_read and p.table_read.drops_people]
    if names:
        logger.warning(
            "With clip=True, a person who has been in per_person periods is left out of %s from "
            "then on, so later plans can fall short for them. Add a fixed, public amount to the "
            "demand in your constraints, or choose a per_person that few people reach. Each "
            "release's printout repeats this.",
            listing(names),
        )
