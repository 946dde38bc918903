"""Telling the holder of rows that no release will cover, and of labels that look mistyped.

These read which periods have rows. They change no total, and the cap does not rest on them.
"""

from __future__ import annotations

import time
from bisect import bisect_left
from collections.abc import Iterator
from importlib import import_module
from itertools import pairwise
from statistics import median_low

from pyomo_private.errors import FOR_THE_HOLDER, PrivacyError
from pyomo_private.facts.series import DATES, DAY, NUMBERS, ZONED, Period
from pyomo_private.modeling.table_reads import TableRead

_SHORTEST_DAY, _FIVE_MINUTES = DAY * 23 // 24, DAY // 288
_YEAR, _MOST_YEARS = DAY * 365.25, 10
# A gap is odd if it is this many times the widest before it. Times must also skip most of a year,
# since nights and holidays are sound.
_ODD_FOR_NUMBERS, _ODD_FOR_TIMES, _MOST_OF_A_YEAR = 20, 10, 0.8


def doubts(read: TableRead, period: Period, drawn: list[Period] | None) -> Iterator[str]:
    """What to warn of, each to follow "its table". `drawn` is None if no periods are recorded."""
    held = sorted(read.periods_held)
    released = [earlier.position for earlier in drawn or ()]
    at = bisect_left(held, period.position)
    left_out = (
        f"Only the rows that equal a period count, so plans can fall short. {read.how_to_round}"
    ).strip()
    if drawn is not None and set(held[:at]) - set(released):
        yield (
            f"has rows before period {period.label} that are in no released period of column "
            f"{period.column}, and no later release can cover them. {left_out} If you mean to skip "
            "those rows, leave them out of the table, but keep all rows of the released periods."
        )
    elif period.kind in (DATES, ZONED) and _has_stray_times(held, period, released):
        yield (
            f"has rows less than a day from period {period.label}, and the times in column "
            f"{period.column} do not look rounded to periods. {left_out}"
        )
    leaps = set(_after_leaps(held, period))
    if drawn is not None and period.position in leaps:
        yield (
            f"has a far wider gap before period {period.label} than between its earlier periods. "
            "Is the label right? After this release, the budget takes only labels beyond it."
        )
    if any(position > period.position for position in leaps):
        yield (
            f"has rows far beyond its other periods in column {period.column}. If their label is "
            "mistyped, they are missing from their own period: correct it."
        )


def refuse_a_wrong_label(read: TableRead, period: Period) -> None:
    """Once it was recorded, it would bar the sound labels of a year or more."""
    before = [position for position in read.periods_held if position < period.position]
    if not before:
        return
    last, this_year = max(before), 1970 + time.time() * 10**6 / _YEAR
    if period.kind == NUMBERS:
        year, week = divmod(period.position, 100)
        is_weekly = last - 1 in before and last // 100 == year - 1 and 1900 < year < 2200
        if not (is_weekly and week in (52, 53) and last % 100 in (51, 52, 53)):
            return
        cause = (
            "skips a year of weeks. A calendar year with an ISO week does that to the first days "
            "of January: take the year from isocalendar() too, and correct those rows"
        )
    elif _year(period.position, period) > max(this_year, _year(last, period)) + _MOST_YEARS:
        cause = (
            f"is more than {_MOST_YEARS} years after today, and after the period before it. If it "
            "is mistyped, correct those rows"
        )
    else:
        return
    raise PrivacyError(
        f"period {period.label} of column {period.column} {cause}. If the label is right, add a "
        f"row of a made-up person in the middle of the year before it. {FOR_THE_HOLDER}"
    )


def _has_stray_times(held: list[float], period: Period, released: list[float]) -> bool:
    """Whether rows lie near the period, although the periods are not hours, shifts or the like."""
    if not any(0 < abs(other - period.position) < _SHORTEST_DAY for other in held):
        return False
    if any(gap < _SHORTEST_DAY for gap in _gaps([*released, period.position])):
        return False
    gaps = _gaps(held)
    # Shifts may differ in length. A period at midnight is more likely meant as a whole day.
    is_midnight = period.label[11:19] in ("", "00:00:00")
    are_shifts = not is_midnight or DAY % min(gaps, default=1) == 0
    is_rounded = are_shifts and not any(gap % _FIVE_MINUTES for gap in gaps)
    return bool(released) or not is_rounded or median_low(gaps) >= _SHORTEST_DAY


def _gaps(positions: list[float]) -> list[float]:
    return [later - earlier for earlier, later in pairwise(positions)]


def _after_leaps(held: list[float], period: Period) -> Iterator[float]:
    """The positions that follow an odd gap."""
    widest = 0.0
    for earlier, later in pairwise(held):
        if period.kind == NUMBERS:
            gap = later - earlier
            is_odd = 0 < widest * _ODD_FOR_NUMBERS < gap and not _starts_anew(earlier, later)
        else:
            gap = _year(later, period) - _year(earlier, period)
            is_odd = gap > (
                max(widest * _ODD_FOR_TIMES, _MOST_OF_A_YEAR) if widest else _MOST_YEARS
            )
        if is_odd:
            yield later
        widest = max(widest, gap)


def _starts_anew(earlier: float, later: float) -> bool:
    """As 202701 does after 202652, and 20270101 after 20261201."""
    is_within_a_year = earlier > 1000 and later - earlier < max(100, earlier / 2000)
    return is_within_a_year and any(later % unit < earlier % unit for unit in (100, 10_000))


def _year(position: float, period: Period) -> float:
    if period.kind in (DATES, ZONED):
        return 1970 + position / _YEAR
    one = import_module("pandas").Period(ordinal=int(position), freq=period.kind.split()[-1])
    return float(one.year + one.day_of_year / 366 + one.hour / 24 / 366)
