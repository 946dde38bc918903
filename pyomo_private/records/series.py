"""A release's place in a series, and the checks that keep each person to `per_person` releases.

Suppose that a person counted in k periods, and the table still has those rows. A later period
then finds k earlier ones, and leaves them out. So periods must rise, and come from one table
that only grows. docs/again.md says what cannot be checked.
"""

from __future__ import annotations

import logging
import time
from bisect import bisect_left
from collections.abc import Iterator
from importlib import import_module
from itertools import pairwise
from statistics import median_low
from typing import Any

from pyomo_private.core.safe_ends import SafeEnds
from pyomo_private.errors import FOR_THE_HOLDER, BudgetError, PrivacyError, naming
from pyomo_private.facts.region import Region
from pyomo_private.facts.series import DATES, DAY, NUMBERS, ZONED, Period, Turn, is_same_label
from pyomo_private.modeling.table_reads import TableRead
from pyomo_private.pyomo_api.paths import path_of

logger = logging.getLogger("pyomo.private")

_SHORTEST_DAY, _FIVE_MINUTES = DAY * 23 // 24, DAY // 288
_YEAR, _MOST_YEARS = DAY * 365.25, 10
# A gap is odd if it is this many times the widest before it. Times must also skip most of a year,
# since nights and holidays are sound.
_ODD_FOR_NUMBERS, _ODD_FOR_TIMES, _MOST_OF_A_YEAR = 20, 10, 0.8


def turns_of(params: list[Any], plain: Turn) -> dict[tuple[Any, ...], Turn]:
    """By each Param's path. `plain` has what all the Params of the release share."""
    turns = {}
    for param in params:
        read = param.table_read
        turns[path_of(param)] = plain._replace(
            period=read.period.label if read and read.period else plain.period,
            is_stated=plain.series.per_person is not None and (read is None or read.is_edited),
            drops_people=read is not None and read.period is not None,
        )
    return turns


def check_tables(params: list[Any], drawn: list[Period] | None) -> None:
    """Refuse or warn, for the holder. `drawn` is None if no periods are recorded."""
    names: dict[str, str] = {}  # Params of one table share their doubts.
    for param in params:
        if (read := param.table_read) is not None and read.period is not None:
            if drawn is not None:
                with naming(f"Private Param '{param.name}'"):
                    _check_rows(read, read.period, drawn)
            for doubt in _doubts(read, read.period, drawn):
                names.setdefault(doubt, param.name)
    for doubt, name in names.items():
        logger.warning("Private Param '%s': its table %s %s", name, doubt, FOR_THE_HOLDER)


def check_same_period(safe_ends: SafeEnds, region: Region) -> None:
    """Another period's data would be tested against this release, at no charge."""
    for param, released in zip(safe_ends.inventory.params, region.params):
        period = param.table_read and param.table_read.period
        label = released.turn and released.turn.period
        if period and label and not is_same_label(period.label, label):
            raise PrivacyError(
                f"The release of private Param '{param.name}' is for period {label}, and the Param "
                f"has the data of period {period.label}. Give each period a release and a name of "
                "its own."
            )


def checked_period(params: list[Any], per_person: int, drawn: list[Period]) -> Period | None:
    """The one period of the Params that come from Records, if any does."""
    from_records = [param for param in params if param.table_read is not None]
    periods = []
    for param in from_records:
        with naming(f"Private Param '{param.name}'"):
            period = _capped_period(param.table_read, per_person)
            periods.append(period)
            first = from_records[0]
            if param.table_read.table != first.table_read.table or not _is_same(period, periods[0]):
                raise PrivacyError(
                    f"it and '{first.name}' are not from one period of one Records, so a person's "
                    "periods were not counted over both. Take both from one call of period(). If "
                    "they come from two tables, stack those into one first."
                )
            if drawn:
                _check_follows(period, param.table_read.started_at, drawn)
    return max(periods, key=lambda period: period.read_at, default=None)


def _capped_period(read: TableRead, per_person: int) -> Period:
    if read.period is None:
        raise PrivacyError(
            f"it comes from Records with no period, so nothing keeps a person to the budget's "
            f"per_person={per_person} releases. Take it from "
            f"records.period(column, value, per_person={per_person})."
        )
    if read.per_person > per_person:
        raise PrivacyError(
            f"its period allows a person {read.per_person} periods, and the budget has "
            f"per_person={per_person}. Pass per_person={per_person} to period()."
        )
    return read.period


def _is_same(period: Period, other: Period) -> bool:
    return _source(period) == _source(other) and period.position == other.position


def _source(period: Period) -> str:
    return f"people from column {period.person}, and {period.kind} from column {period.column}"


def _check_follows(period: Period, started_at: float, drawn: list[Period]) -> None:
    last = drawn[-1]
    if _source(period) != _source(last):
        raise PrivacyError(
            f"it takes {_source(period)}. The budget's earlier releases took {_source(last)}. A "
            "person's periods cannot be counted across the two, so keep to the earlier ones."
        )
    if period.position <= last.position:
        raise BudgetError(
            f"it is for period {period.label}, and the budget has already released period "
            f"{last.label}. Each period is released once, in rising order, with all its Params in "
            f"one model. {_way_on(period, drawn)}"
        )
    # A time in the future is another machine's wrong clock, which no new read could pass.
    if started_at < last.read_at <= time.time():
        raise PrivacyError(
            f"its totals were read before those of period {last.label}, so they may miss rows "
            "that were counted then. Compute them again, from the table as it is now."
        )


def _way_on(period: Period, drawn: list[Period]) -> str:
    """Rows that no release has counted may get any later label: the released ones still count."""
    if any(earlier.position == period.position for earlier in drawn):
        return (
            f"The release of period {period.label} is final. To use it again, with the same "
            "Params, pass it as release=, or give its name=. Make any change from the next period."
        )
    behind = drawn[-1].position - period.position
    if period.kind in (DATES, ZONED):
        amount = f"{int((behind + DAY) // (7 * DAY)) + 1} weeks"  # The clocks may change between.
    else:
        amount = str(10 ** len(str(int(behind))) if period.kind == NUMBERS else int(behind) + 1)
    return (
        f"If {drawn[-1].label} was a wrong label, you can go on with this budget. Keep all rows of "
        "the released periods under the labels that they were released with, even a wrong one. "
        f"Add {amount} to the label of {period.label} and of every period to come, in column "
        f"{period.column} and in period(). A new budget would let each person into more releases."
    )


def _check_rows(read: TableRead, period: Period, drawn: list[Period]) -> None:
    """An empty period is never drawn, so a drawn one that has no rows must have lost them."""
    for earlier in (earlier for earlier in drawn if earlier.position not in read.periods_held):
        raise PrivacyError(
            f"its table has no row of period {earlier.label}, which the budget has released, so a "
            "person's earlier periods cannot be counted. If you changed that label, even to "
            "correct it, put it back on the same rows: only periods still to come may get new "
            f"labels. Otherwise, give Records all rows from period {drawn[0].label} on. "
            f"{FOR_THE_HOLDER}"
        )
    if period.position not in read.periods_held:
        raise PrivacyError(
            f"its table has no row of period {period.label} in column {period.column}. Check the "
            "value, and that the rows have arrived. Skip a period only if it is publicly known "
            "to be empty, since a skipped one shows that nobody came. Where periods can be empty, "
            f"give every period a row of its own made-up person, from the start. "
            + f"{read.how_to_round} {FOR_THE_HOLDER}".strip()
        )
    _refuse_a_wrong_label(read, period)


# The rest tells the holder of rows that no release will cover, and of labels that look mistyped.
# It reads which periods have rows. It changes no total, and the cap does not rest on it.


def _doubts(read: TableRead, period: Period, drawn: list[Period] | None) -> Iterator[str]:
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
            f"{period.column}. No later release can cover them, yet they use up their people's "
            "periods. If they need no plan, as with history from before the first release, leave "
            f"them out of the table, but keep all rows of the released periods. {left_out}"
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


def _refuse_a_wrong_label(read: TableRead, period: Period) -> None:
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
