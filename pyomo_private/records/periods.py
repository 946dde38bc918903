"""One period of a table, in which a person counts only if it is among their first few periods.

That depends on the person's own rows up to the period, and on nothing else. A row that arrives
late can only use up one of their periods, so it never lets them into one more release.
"""

from __future__ import annotations

import datetime as dt
import logging
import sys
from collections import Counter
from importlib import import_module
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np

from pyomo_private.errors import FOR_THE_HOLDER, PrivacyError
from pyomo_private.exact import exact
from pyomo_private.facts.series import DATES, DAY, NUMBERS, ZONED, Period
from pyomo_private.records.columns import PERIOD, PERSON, PROBLEM, STEPS, refusal_of_table
from pyomo_private.records.person_ids import id_of_object, in_loosest_form, with_person_ids
from pyomo_private.records.reading import Cap, Reading, Rows, is_local, read_once

logger = logging.getLogger("pyomo.private")
_MISSING, _POSITION, _RANK, _OVER = "no_period", "position", "rank", "is_over_periods"
_LOOSE, _TWIN = "loose_id", "has_twin"
_WITH_EXPONENT = "^[0-9]([.,][0-9]+)?[eE][+][0-9]+$"

_SQL_QUOTES = {"duckdb": '"', "pyspark": "`"}
_REPLACE = {
    "pandas": "frame[{column!r}] = {new}",
    "polars": "frame = frame.with_columns(polars.col({column!r}){new})",
    "pyarrow": "frame = frame.drop_columns({column!r}).append_column({column!r}, {new})",
    "duckdb": "frame = frame.project({new!r})",
    "pyspark": "frame = frame.withColumn({column!r}, pyspark.sql.functions.expr({new!r}))",
}


def read_period(value: Any, column: Any, person: Any, engine: str) -> Period:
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
        recipe = f" {_text_to_numbers(engine, column)}" if isinstance(value, str) else ""
        raise PrivacyError(
            "Records.period: the period must be a number below 2**53, a date, a datetime or a "
            f"pandas Period, since periods need an order. It got a {type(value).__name__}.{recipe}"
        )
    return Period(str(value), kind, position, repr(str(column)), repr(str(person)))


def _kind_of_periods(frequency: str) -> str:
    return f"pandas Periods of frequency {frequency}"


class Selection(NamedTuple):
    column: str
    period: Period
    per_person: int
    clip: bool
    engine: str

    @property
    def how_to_round(self) -> str:
        if self.period.kind not in (DATES, ZONED):
            return ""
        first = dt.date.fromisoformat(self.period.label[:10])
        return _times_to_periods(self.engine, self.column, self.period.kind == ZONED, first)

    @property
    def position(self) -> float:
        return self.period.position

    def with_positions(self, rows: Any) -> tuple[Any, Any]:
        """The rows with each PERIOD as its position, and a test for one that was missing."""
        rows, kind = _plain_periods(rows, self.period.kind)
        if kind != self.period.kind:
            is_text = rows.collect_schema()[PERIOD] == nw.String
            fix = _text_to_numbers(self.engine, self.column) if is_text else "Convert one of them."
            raise refusal_of_table(
                f"has {kind} in column {self.column!r}, and the period {self.period.label} is one "
                f"of {self.period.kind}. {fix}"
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
        reading, is_over, has_twins = read(members, cap, clip)
        if reading.problem is not None:
            return reading
        is_a_day = self.period.kind == DATES and ":" not in self.period.label
        if is_a_day and any(held % DAY for held in reading.periods if held < self.position + DAY):
            raise refusal_of_table(
                f"has times of day in column {self.column!r}, and only those at midnight would "
                f"equal a date. {self.how_to_round}"
            )
        if is_over and not self.clip:
            raise refusal_of_table(
                f"has a person with rows in more than per_person={self.per_person} periods of "
                f"column {self.column!r}, up to {self.period.label}. Pass clip=True to period(). "
                "Such people are then left out of their later periods, so the plan can fall short "
                "for them."
            )
        if has_twins:
            logger.warning(
                "Records: column %s has IDs that may be one number in two spellings, as 007 and 7 "
                "are, or 1e+05 and 100000. Each spelling counts as a person, so someone could pass "
                "per_person. If they are one person, spell the ID alike in all periods. %s",
                self.period.person,
                FOR_THE_HOLDER,
            )
        return reading

    def _in_memory(self, members: list[Rows], cap: Cap, clip: bool) -> tuple[Reading, bool, bool]:
        counted, is_over = [], False
        for member in members:
            table = member.frame.collect()
            visits = table.filter(nw.col(PERIOD) <= self.position).select(PERSON, PERIOD).unique()
            people = visits.group_by(PERSON).agg(nw.len().alias(_RANK))
            over = people.filter(nw.col(_RANK) > self.per_person).select(PERSON)
            now = table.filter(nw.col(PERIOD) == self.position).join(over, on=PERSON, how="anti")
            faulty = table.filter(nw.col(PROBLEM) > 0)
            rows = faulty if len(faulty) else now
            counted.append(member._replace(frame=rows.drop(PERIOD).lazy()))
            is_over |= bool(len(over))
            if len(counted) == 1:
                held, has_twins = frozenset(table[PERIOD].unique().to_list()), _has_twins(people)
        reading = read_once(counted, cap, clip)
        return reading._replace(periods=held, has_rows=bool(held)), is_over, has_twins

    def _in_one_statement(
        self, members: list[Rows], cap: Cap, clip: bool
    ) -> tuple[Reading, bool, bool]:
        """No row is filtered out. Those that do not count add 0, under keys of their own."""
        is_due = nw.col(PERIOD) <= self.position
        is_over = is_due & (nw.col(_RANK) > self.per_person)
        counts = (nw.col(PERIOD) == self.position) & ~is_over
        marked = []
        for member in members:
            rank = nw.col(PERIOD).rank("dense").over(PERSON)
            rows = _with_twins(member.frame.with_columns(rank.alias(_RANK)), is_due).select(
                PERSON,
                PROBLEM,
                *(nw.when(counts).then(nw.col(key)).alias(key) for key in member.keys),
                nw.when(counts).then(nw.col(STEPS)).otherwise(0).alias(STEPS),
                PERIOD,
                is_over.cast(nw.Int32).alias(_OVER),
                _TWIN,
            )
            marked.append(Rows(rows, [*member.keys, PERIOD, _OVER, _TWIN], member.is_distinct))
        reading = read_once(marked, cap, clip)
        totals: list[Counter[Any]] = [Counter() for _ in reading.totals]
        held, is_anyone_over, has_twins = set(), False, False
        for at, own in enumerate(reading.totals):
            for (*key, position, over, twin), total in own.items():
                if position == self.position and not over:
                    totals[at][tuple(key)] += total
                if at == 0:
                    held.add(position)
                is_anyone_over, has_twins = is_anyone_over or over, has_twins or twin
        reading = reading._replace(totals=list(map(dict, totals)), periods=frozenset(held))
        return reading, bool(is_anyone_over), bool(has_twins)


def _has_twins(people: Any) -> bool:
    """Whether two of these IDs, in memory, may be one number."""
    if people.schema[PERSON] != nw.String or not len(people):
        return False
    loose = people.select(in_loosest_form(PERSON))[PERSON]
    return bool(loose.n_unique() < len(loose) or people[PERSON].str.contains(_WITH_EXPONENT).any())


def _with_twins(rows: Any, is_due: Any) -> Any:
    """As `_has_twins`, in a column. All rows of one person in one period get the same mark."""
    if rows.collect_schema()[PERSON] != nw.String:
        return rows.with_columns(nw.lit(0).alias(_TWIN))
    rows = rows.with_columns(in_loosest_form(PERSON).alias(_LOOSE), is_due.alias(_TWIN))
    ids = nw.col(PERSON)
    differ = ids.min().over(_LOOSE, _TWIN) != ids.max().over(_LOOSE, _TWIN)
    is_twin = is_due & (differ | ids.str.contains(_WITH_EXPONENT))
    return rows.with_columns(is_twin.cast(nw.Int32).alias(_TWIN))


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


# The line of code that turns a column into periods, in each engine's own words. The column keeps
# its name and any zone, since a budget's periods must all be of one source.


def _text_to_numbers(engine: str, column: Any) -> str:
    digits = f"pyarrow.compute.replace_substring_regex(frame[{column!r}], '[^0-9]', '')"
    everywhere = ", 'g'" if engine == "duckdb" else ""
    sql = f"CAST(regexp_replace({_quoted(engine, column)}, '[^0-9]', ''{everywhere}) AS BIGINT)"
    new = {
        "pandas": f"frame[{column!r}].str.replace('[^0-9]', '', regex=True).astype('int64')",
        "polars": ".cast(str).str.replace_all('[^0-9]', '').cast(int)",
        "pyarrow": f"{digits}.cast('int64')",
    }.get(engine, sql)
    return (
        "Text has no order as periods. If the labels are like 2027-W01, with the year first and "
        f"all of one length, make them numbers like 202701:{_line(engine, column, new)}Give "
        "period() such a number too."
    )


def _times_to_periods(engine: str, column: Any, has_zone: bool, first: dt.date) -> str:
    """`first` is the day on which a period starts."""
    from_sunday = first.isoweekday() == 7
    day, week, month = (
        _line(engine, column, _start_of(unit, engine, column, has_zone, from_sunday))
        for unit in ("day", "week", "month")
    )
    months = f"For months:{month}" if first.day == 1 else ""
    clocks = (
        "If you computed the column by subtracting days, a change of the clocks may have shifted "
        "it. Then put each row's own time in it first. "
    )
    return (
        f"{clocks if has_zone else ''}To plan by day, round the column:{day}For weeks that start "
        f"on {'Sunday' if from_sunday else 'Monday'}:{week}{months}"
        "Give period() the period's start."
    )


def _start_of(unit: str, engine: str, column: Any, has_zone: bool, from_sunday: bool) -> str:
    """By the clock on the wall, on which a day is not always 24 hours."""
    times, from_sunday = f"frame[{column!r}]", from_sunday and unit == "week"
    if engine == "polars":
        start = f".dt.truncate('1{'mo' if unit == 'month' else unit[0]}')"
        return f".dt.offset_by('1d'){start}.dt.offset_by('-1d')" if from_sunday else start
    if engine == "pyarrow":
        option = ", week_starts_monday=False" if from_sunday else ""
        local = f"pyarrow.compute.local_timestamp({times})" if has_zone else times
        start = f"pyarrow.compute.floor_temporal({local}, unit={unit!r}{option})"
        return f"pyarrow.compute.assume_timezone({start}, {times}.type.tz)" if has_zone else start
    if engine in _SQL_QUOTES:
        later, earlier = (f" {sign} INTERVAL 1 DAY" if from_sunday else "" for sign in "+-")
        return f"date_trunc('{unit}', {_quoted(engine, column)}{later}){earlier}"
    frequency = "W-SAT" if from_sunday else unit[0].upper()
    start = f".astype('datetime64[us]').dt.to_period({frequency!r}).dt.start_time"
    if has_zone:
        return f"{times}.dt.tz_localize(None){start}.dt.tz_localize({times}.dt.tz)"
    return times + start


def _quoted(engine: str, column: Any) -> str:
    quote = _SQL_QUOTES.get(engine, "")
    return quote + str(column).replace(quote, quote * 2) + quote


def _line(engine: str, column: Any, new: str) -> str:
    """Fenced, since Pyomo's log would otherwise break the line in the middle of a word."""
    if engine == "duckdb":
        new = f"* REPLACE ({new} AS {_quoted(engine, column)})"
    line = _REPLACE.get(engine, _REPLACE["pandas"]).format(column=column, new=new)
    return f"\n```\n{line}\n```\n"
