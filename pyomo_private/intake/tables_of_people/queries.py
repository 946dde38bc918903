"""From a table and a request to totals, with none of the engine's own errors let through."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple, TypeVar

import narwhals as nw

from pyomo_private.errors import PrivacyError
from pyomo_private.intake.tables_of_people.caps import (
    Cap,
    anyone_over_cap,
    cells_of,
    cells_over_cap,
    losses_by_key,
    people_over_cap,
    totals_by_key,
)
from pyomo_private.intake.tables_of_people.columns import (
    PERSON,
    STEPS,
    Amounts,
    check_columns,
    clean_rows,
    key_names,
    refusal_of_table,
)
from pyomo_private.mechanisms.grid import Number

Result = TypeVar("Result")


class Query(NamedTuple):
    by: tuple[str, ...]
    amounts: Amounts | None
    is_distinct: bool
    """Whether a person counts once at a key, however many rows they have there."""

    @property
    def step(self) -> Fraction:
        return self.amounts.resolution if self.amounts else Fraction(1)


def totals_of(
    table: Any, person: str, query: Query, cap: Cap, clip: bool, others: Sequence[Query]
) -> list[tuple[Any, Number]]:
    """`others` are the earlier members of its group, with which it shares the cap."""
    check_columns(table, [*query.by, *(query.amounts[:1] if query.amounts else ())])
    keys = key_names(len(query.by))

    def compute() -> dict[tuple[Any, ...], int]:
        rows = _rows(table, person, query)
        over = cells_over_cap(rows, keys, cap)
        if not clip and anyone_over_cap(over):
            raise refusal_of_table(
                f"has a person in column {person!r} who adds more than per_person. Raise it to "
                "what the rules allow, and not to what the data shows, or pass clip=True."
            )
        if others:
            _check_together(table, person, [*others, query], cap)
        losses = losses_by_key(over, keys, cap) if clip else {}
        return {key: total - losses.get(key, 0) for key, total in totals_by_key(rows, keys).items()}

    whole_step = int(query.step) if query.step.denominator == 1 else query.step
    return [(_index(key, query), total * whole_step) for key, total in quietly(compute).items()]


def _index(key: tuple[Any, ...], query: Query) -> Any:
    return key if len(query.by) > 1 else key[0] if query.by else None


def _rows(table: Any, person: str, query: Query) -> Any:
    rows = clean_rows(table, person, query.by, query.amounts)
    return rows.unique() if query.is_distinct else rows


def _check_together(table: Any, person: str, queries: list[Query], cap: Cap) -> None:
    cells = [
        cells_of(_rows(table, person, q), key_names(len(q.by))).select(PERSON, STEPS)
        for q in queries
    ]
    if anyone_over_cap(people_over_cap(nw.concat(cells), cap)):
        raise refusal_of_table(
            f"has a person in column {person!r} who adds more than per_person to all members of "
            "the group together. Raise it for each member, or leave out group=."
        )


def quietly(action: Callable[[], Result]) -> Result:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return action()
    except PrivacyError:
        raise
    except Exception as error:
        kind = type(error).__name__
    raise refusal_of_table(
        f"could not be read: its engine failed with {kind}. The details are withheld, since they "
        "may quote the data. Check that each of the columns can be read, and holds one type."
    )
