"""From a table and a request to totals, with none of the engine's own errors let through."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple, TypeVar

from pyomo_private.errors import PrivacyError
from pyomo_private.mechanisms.grid import Number
from pyomo_private.records.columns import (
    Amounts,
    check_columns,
    clean_rows,
    key_names,
    refusal_of_table,
)
from pyomo_private.records.engine_types import engine_of, explain_failure
from pyomo_private.records.groups import IF_IT_REPLACES
from pyomo_private.records.periods import Selection
from pyomo_private.records.reading import Cap, Rows, Totals, read_once

Result = TypeVar("Result")
Answer = tuple[Totals, frozenset[float]]
"""The totals and, for a period, the positions of the periods that have rows."""


class Query(NamedTuple):
    by: tuple[str, ...]
    amounts: Amounts | None
    is_distinct: bool
    """Whether a person counts once at a key, however many rows they have there."""

    @property
    def step(self) -> Fraction:
        return self.amounts.resolution if self.amounts else Fraction(1)

    def entries(self, totals: Totals) -> list[tuple[Any, Number]]:
        """The totals by the Param's indices, and in the column's units."""
        step = int(self.step) if self.step.denominator == 1 else self.step
        return [
            (key if len(self.by) > 1 else key[0] if self.by else None, total * step)
            for key, total in totals.items()
        ]


class Reader:
    """Answers the queries on one table."""

    def __init__(self, table: Any, person: str, period: Selection | None = None) -> None:
        quietly(lambda: check_columns(table, [person]), table)
        self._table, self._person, self._period = table, person, period
        self.engine = quietly(lambda: engine_of(table), table)
        self._had_rows = False

    def of_period(self, period: Selection) -> Reader:
        quietly(lambda: check_columns(self._table, [period.column]), self._table)
        return Reader(self._table, self._person, period)

    def totals(self, query: Query, cap: Cap, clip: bool, others: dict[Query, Totals]) -> Answer:
        """`others` are the earlier members of its group, with the totals that they were given."""
        return quietly(lambda: self._totals(query, cap, clip, others), self._table)

    def _totals(self, query: Query, cap: Cap, clip: bool, others: dict[Query, Totals]) -> Answer:
        check_columns(self._table, [*query.by, *(query.amounts[:1] if query.amounts else ())])
        members, causes = [], []
        for member in (query, *others):
            rows, own_causes = clean_rows(
                self._table, self._person, member.by, member.amounts, self._period
            )
            members.append(Rows(rows, key_names(len(member.by)), member.is_distinct))
            causes.append(own_causes)
        reading = (read_once if self._period is None else self._period.read)(members, cap, clip)
        if self._had_rows and not reading.has_rows:
            raise refusal_of_table(
                "had rows for an earlier query, and now has none. If it is a stream that can be "
                "read only once, store it in a table first. If it was emptied, make a new Records."
            )
        self._had_rows = reading.has_rows
        if reading.problem is not None:
            position, problem = reading.problem
            raise refusal_of_table(causes[position][problem - 1])
        if reading.has_too_many_steps:
            summed = f" in column {query.amounts.column!r}" if query.amounts else ""
            raise refusal_of_table(
                f"has too many steps{summed} to add up. Use a coarser resolution=."
            )
        if list(reading.totals[1:]) != list(others.values()):
            raise refusal_of_table(
                "has changed since an earlier member of the group was read, so their shared cap "
                "cannot be checked. Store it in a table that stays the same, and ask a new "
                "Records for all the members."
            )
        if reading.is_over_cap and not clip:
            advice = (
                " to all members of the group together. Raise it for each member, or leave out "
                f"group=. {IF_IT_REPLACES}"
                if others
                else ". Raise it to what the rules allow, and not to what the data shows, or pass "
                "clip=True."
            )
            raise refusal_of_table(
                f"has a person in column {self._person!r} who adds more than per_person{advice}"
            )
        return reading.totals[0], reading.periods


def quietly(action: Callable[[], Result], table: Any = None) -> Result:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return action()
    except PrivacyError:
        raise
    except Exception as error:
        kind = type(error).__name__
        cause = explain_failure(table, error)
    cause = cause or (
        f"could not be read: its engine failed with {kind}. The details are left out here, since "
        "they may quote the data. Check that each of the columns can be read, and holds one type."
    )
    if table is not None and table.implementation.is_spark_like():
        cause += " Spark itself may have written the cell to standard error and to its logs."
    raise refusal_of_table(cause)
