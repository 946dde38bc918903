"""A series: releases that share one epsilon and delta, each taking an equal part."""

from __future__ import annotations

import numbers
from contextlib import suppress
from datetime import datetime
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple

from pyomo_private.errors import PrivacyError

MOST_RELEASES = 10**9
NUMBERS, DATES, ZONED = "numbers", "dates or times without a zone", "times with a zone"
"""The kinds of period, besides pandas Periods."""
DAY = 86_400 * 10**6
"""In the positions of times."""


class Series(NamedTuple):
    """The terms of a budget with `releases` or `per_person`. At least one of those is set."""

    identity: str
    """A random name, which tells two budgets with the same terms apart."""
    epsilon: Fraction
    delta: Fraction
    releases: int | None
    per_person: int | None

    @property
    def parts(self) -> int:
        """The most releases that one person can be in."""
        return min(limit for limit in (self.releases, self.per_person) if limit is not None)

    @property
    def options(self) -> str:
        limits = {"releases": self.releases, "per_person": self.per_person}
        return ", ".join(f"{name}={limit}" for name, limit in limits.items() if limit is not None)


class Period(NamedTuple):
    """One period of a table, as the user named it. Nothing in it comes from the rows."""

    label: str
    kind: str
    """Only periods of one kind can be compared."""
    position: float
    """A number is itself, a time is its microseconds from 1970, and a pandas Period its ordinal."""
    column: str
    person: str
    read_at: float = 0.0
    """When the read of the table ended, in seconds from 1970."""


class Turn(NamedTuple):
    """Where in a series a Param was drawn."""

    series: Series
    number: int
    period: str | None = None
    is_stated: bool = False
    """Whether `per_person` rests on the user's word, since Records did not make all its data."""
    drops_people: bool = False
    """Whether Records capped each person's periods. It is the same with and without `clip`."""


def read_count(given: Any, what: str) -> int:
    is_whole = isinstance(given, numbers.Integral) and not isinstance(given, bool)
    if not (is_whole and 1 <= given <= MOST_RELEASES):
        raise PrivacyError(f"{what} must be a whole number, from 1 to {MOST_RELEASES:,}.")
    return int(given)


def is_same_label(label: str, other: str) -> bool:
    """A release keeps only a period's label. 1.0 is 1, and a date is its midnight."""
    return _parse_label(label) == _parse_label(other)


def _parse_label(label: str) -> object:
    with suppress(ArithmeticError):
        return Decimal(label)
    with suppress(ValueError):  # A pandas Period of an hour has no seconds, and is not its start.
        return label if label.count(":") == 1 else datetime.fromisoformat(label)
    return label
