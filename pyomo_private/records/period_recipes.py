"""The line of code that turns a column into periods, in each engine's own words.

The column keeps its name and any zone, since a budget's periods must all be of one source.
"""

from __future__ import annotations

import datetime as dt
from typing import Any

_SQL_QUOTES = {"duckdb": '"', "pyspark": "`"}
_REPLACE = {
    "pandas": "frame[{column!r}] = {new}",
    "polars": "frame = frame.with_columns(polars.col({column!r}){new})",
    "pyarrow": "frame = frame.drop_columns({column!r}).append_column({column!r}, {new})",
    "duckdb": "frame = frame.project({new!r})",
    "pyspark": "frame = frame.withColumn({column!r}, pyspark.sql.functions.expr({new!r}))",
}


def text_to_numbers(engine: str, column: Any) -> str:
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


def times_to_periods(engine: str, column: Any, has_zone: bool, first: dt.date) -> str:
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
