"""One period of a table, in which a person counts only if it is among their first few periods.

That depends on the person's own rows up to the period, and on nothing else. A row that arrives
late can only use up one of their periods, so it never lets them into one more release.
"""

from __future__ import annotations

import datetime as dt
import sys
from importlib import import_module
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np

from pyomo_private.errors import PrivacyError
from pyomo_private.exact import exact
from pyomo_private.facts.series import Period
from pyomo_private.records.caps import Cap
from pyomo_private.records.columns import PERIOD, PERSON, PROBLEM, STEPS, refusal_of_table
from pyomo_private.records.person_ids import id_of_object, with_person_ids
from pyomo_private.records.reading import Reading, Rows, is_local, read_once

NUMBERS, DATES, ZONED = "numbers", "dates or times without a zone", "times with a zone"
_MISSING, _POSITION, _RANK, _OVER = "no_period", "position", "rank", "is_over_periods"
_MICROSECONDS_A_DAY = 86_400 * 10**6


def read_period(value: Any, column: Any, person: Any) -> Period:
    if not isinstance(column, (str, int, tuple)):
        raise PrivacyError(
            f"Records.period takes the name of a column, but got a {type(column).__name__}. Add "
            "the periods to the table as a column first."
        )
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    pandas = sys.modules.get("pandas")
    number = None if isinstance(value, bool) else exact(value)
    position: float
    if pandas is not None and isinstance(value, pandas.Period):
        kind, position = _kind_of_periods(value.freqstr), int(value.ordinal)
    elif isinstance(value, dt.date) and value == value:  # NaT differs from itself.
        kind = ZONED if getattr(value, "tzinfo", None) else DATES
        position = int(id_of_object(value))
    elif number is not None and abs(number) < 2**53:
        kind, position = NUMBERS, float(number)
    else:
        raise PrivacyError(
            "Records.period: the period must be a number below 2**53, a date, a datetime or a "
            f"pandas Period, since periods need an order. It got a {type(value).__name__}. If the "
            "column is text, convert it too."
        )
    return Period(str(value), kind, position, repr(str(column)), repr(str(person)))


def _kind_of_periods(frequency: str) -> str:
    return f"pandas Periods of frequency {frequency}"


class Selection(NamedTuple):
    column: str
    period: Period
    per_person: int
    clip: bool

    @property
    def position(self) -> float:
        return self.period.position

    def with_positions(self, rows: Any) -> tuple[Any, Any]:
        """The rows with each PERIOD as its position, and a test for one that was missing."""
        rows, kind = _plain_periods(rows, self.period.kind)
        if kind != self.period.kind:
            raise refusal_of_table(
                f"has {kind} in column {self.column!r}, and the period {self.period.label} is one "
                f"of {self.period.kind}. Convert one of them."
            )
        column, held = nw.col(PERIOD), rows.collect_schema()[PERIOD]
        if kind == NUMBERS:
            rows = rows.with_columns(column.cast(nw.Float64))
            rows = rows.with_columns((~column.is_finite().fill_null(False)).alias(_MISSING))
            position = nw.when(nw.col(_MISSING)).then(0.0).otherwise(column + 0.0)
        else:
            rows = rows.with_columns(column.is_null().alias(_MISSING))
            if not is_local(rows):
                rows, position = with_person_ids(rows, PERIOD, _POSITION), nw.col(_POSITION)
            else:
                position = column.dt.timestamp("us") if held.is_temporal() else column
                position = position.fill_null(0).cast(nw.Int64)
        return rows.with_columns(position.alias(PERIOD)), nw.col(_MISSING)

    def read(self, members: list[Rows], cap: Cap, clip: bool) -> Reading:
        """As `read_once`, for the rows that count. The cap on periods comes from the same read."""
        read = self._in_memory if is_local(members[0].frame) else self._in_one_statement
        reading, is_over = read(members, cap, clip)
        if reading.problem is not None:
            return reading
        is_a_day = self.period.kind == DATES and ":" not in self.period.label
        if is_a_day and any(held % _MICROSECONDS_A_DAY for held in reading.periods):
            raise refusal_of_table(
                f"has times of day in column {self.column!r}, and only those at midnight would "
                "equal a date. Make a column with the first day of each row's period."
            )
        if is_over and not self.clip:
            raise refusal_of_table(
                f"has a person with rows in more than per_person={self.per_person} periods of "
                f"column {self.column!r}, up to {self.period.label}. Pass clip=True to period(). "
                "Such people are then left out of their later periods, so the plan can fall short "
                "for them."
            )
        return reading

    def _in_memory(self, members: list[Rows], cap: Cap, clip: bool) -> tuple[Reading, bool]:
        counted, held, is_over = [], [], False
        for member in members:
            table = member.frame.collect()
            visits = table.filter(nw.col(PERIOD) <= self.position).select(PERSON, PERIOD).unique()
            people = visits.group_by(PERSON).agg(nw.len().alias(_RANK))
            over = people.filter(nw.col(_RANK) > self.per_person).select(PERSON)
            now = table.filter(nw.col(PERIOD) == self.position).join(over, on=PERSON, how="anti")
            faulty = table.filter(nw.col(PROBLEM) > 0)
            rows = faulty if len(faulty) else now
            counted.append(member._replace(frame=rows.drop(PERIOD).lazy()))
            held.append(frozenset(visits[PERIOD].unique().to_list()))
            is_over |= bool(len(over))
        reading = read_once(counted, cap, clip)
        return reading._replace(periods=held[0], has_rows=bool(held[0])), is_over

    def _in_one_statement(self, members: list[Rows], cap: Cap, clip: bool) -> tuple[Reading, bool]:
        """No row is filtered out. Those that do not count add 0, under keys of their own."""
        is_due = nw.col(PERIOD) <= self.position
        is_over = is_due & (nw.col(_RANK) > self.per_person)
        counts = (nw.col(PERIOD) == self.position) & ~is_over
        marked = []
        for member in members:
            rank = nw.col(PERIOD).rank("dense").over(PERSON)
            rows = member.frame.with_columns(rank.alias(_RANK)).select(
                PERSON,
                PROBLEM,
                *(nw.when(counts).then(nw.col(key)).alias(key) for key in member.keys),
                nw.when(counts).then(nw.col(STEPS)).otherwise(0).alias(STEPS),
                nw.when(is_due).then(nw.col(PERIOD)).alias(PERIOD),
                is_over.cast(nw.Int32).alias(_OVER),
            )
            marked.append(Rows(rows, [*member.keys, PERIOD, _OVER], member.is_distinct))
        reading = read_once(marked, cap, clip)
        marks = {key[-2:] for own in reading.totals[:1] for key in own}
        totals = [
            {key[:-2]: total for key, total in own.items() if key[-2:] == (self.position, 0)}
            for own in reading.totals
        ]
        held = frozenset(position for position, _ in marks if position is not None)
        is_anyone_over = any(key[-1] for own in reading.totals for key in own)
        return reading._replace(totals=totals, periods=held), is_anyone_over


def _plain_periods(rows: Any, wanted: str) -> tuple[Any, str]:
    """The rows with a PERIOD of numbers or times, and the kind of period that it holds."""
    if rows.implementation.is_pandas():
        pandas, frame = import_module("pandas"), rows.to_native()
        column = frame[PERIOD].infer_objects()
        if isinstance(column.dtype, pandas.PeriodDtype):
            ordinals = pandas.arrays.IntegerArray(column.array.asi8, column.isna().to_numpy())
            kind = _kind_of_periods(column.array.freqstr)
            return nw.from_native(frame.assign(**{PERIOD: ordinals})).lazy(), kind
        if column.dtype == object:
            plain = {"date": "datetime64[us]", "decimal": float, "mixed-integer-float": float}
            column = column.astype(plain.get(pandas.api.types.infer_dtype(column), object))
        rows = nw.from_native(frame.assign(**{PERIOD: column})).lazy()
    held = rows.collect_schema()[PERIOD]
    if held.is_numeric():
        return rows, NUMBERS
    if held not in (nw.Date, nw.Datetime):
        return rows, "neither numbers nor dates"
    if not getattr(held, "time_zone", None):
        return rows, DATES
    if rows.implementation.is_spark_like() and wanted == DATES:  # In the session's zone.
        native = rows.to_native()
        return nw.from_native(
            native.withColumn(PERIOD, native[PERIOD].cast("timestamp_ntz"))
        ), DATES
    return rows, ZONED
