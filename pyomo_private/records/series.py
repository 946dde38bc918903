"""A release's place in a series, and the checks that keep each person to `per_person` releases.

Suppose that a person counted in k periods, and the table still has those rows. A later period
then finds k earlier ones, and leaves them out. So periods must rise, and come from one table
that only grows. docs/again.md says what cannot be checked.
"""

from __future__ import annotations

import logging
import time
from dataclasses import replace
from typing import Any

from pyomo_private.core.calibration import PrivateVector
from pyomo_private.core.safe_ends import SafeEnds
from pyomo_private.errors import FOR_THE_HOLDER, BudgetError, PrivacyError, naming
from pyomo_private.facts.region import Region
from pyomo_private.facts.released import ReleasedParam
from pyomo_private.facts.series import DATES, DAY, NUMBERS, ZONED, Period, Turn, is_same_label
from pyomo_private.modeling.table_reads import TableRead
from pyomo_private.pyomo_api.paths import path_of
from pyomo_private.records.odd_periods import doubts, refuse_a_wrong_label
from pyomo_private.storage.accounts import Books

logger = logging.getLogger("pyomo.private")


class NextInSeries:
    """Making it, and then `check_data`, refuse a draw that `per_person` does not cover."""

    def __init__(self, books: Books, vectors: list[PrivateVector]) -> None:
        self.period: Period | None = None
        self._places: dict[tuple[Any, ...], Turn] = {}
        self._drawn, series = books.periods, books.series
        self._params = params = [member.param for vector in vectors for member in vector.members]
        if series is None:
            return
        if series.per_person is not None:
            self.period = _checked_period(params, series.per_person, books.periods)
        plain = Turn(series, books.next_number, self.period and self.period.label)
        for param in params:
            read = param.table_read
            self._places[path_of(param)] = plain._replace(
                period=read.period.label if read and read.period else plain.period,
                is_stated=series.per_person is not None and (read is None or read.is_edited),
                drops_people=read is not None and read.period is not None,
            )

    def check_data(self) -> None:
        drawn = None if self.period is None else self._drawn
        names: dict[str, str] = {}  # Params of one table share their doubts.
        for param in self._params:
            if (read := param.table_read) is not None and read.period is not None:
                if drawn is not None:
                    with naming(f"Private Param '{param.name}'"):
                        _check_rows(read, read.period, drawn)
                for doubt in doubts(read, read.period, drawn):
                    names.setdefault(doubt, param.name)
        for doubt, name in names.items():
            logger.warning("Private Param '%s': its table %s %s", name, doubt, FOR_THE_HOLDER)

    def stamped(self, region: Region) -> Region:
        """The region, with the place in the series on each Param that was drawn."""
        return Region(tuple(map(self._stamped, region.params))) if self._places else region

    def _stamped(self, released: ReleasedParam) -> ReleasedParam:
        place = self._places.get(released.path)
        return released if place is None else replace(released, turn=place)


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


def _checked_period(params: list[Any], per_person: int, drawn: list[Period]) -> Period | None:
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
            f"give every period a row of its own made-up person, from the start. {FOR_THE_HOLDER}"
        )
    refuse_a_wrong_label(read, period)
