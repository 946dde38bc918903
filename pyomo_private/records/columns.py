"""A user's table as clean rows of a person, keys and a whole number of steps.

No text is ever cast to a number, since every engine's error for that quotes the value.
"""

from __future__ import annotations

import numbers
import re
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import narwhals as nw

from pyomo_private.errors import FOR_THE_HOLDER, PrivacyError
from pyomo_private.modeling.column_recipes import adding
from pyomo_private.modeling.sources import UnusableData
from pyomo_private.records.engine_types import NOT_NUMBERS, OLDEST, engine_of, with_plain_types
from pyomo_private.records.person_ids import with_person_ids

PERSON, STEPS, PROBLEM, PERIOD = "person", "steps", "problem", "period"
_VALUE, _RAW_ID = "value", "raw_id"

# Below these, floats hold a value's steps exactly.
_MOST_STEPS, _MOST_FLOAT32_STEPS = 2.0**46, 2.0**20
_OFF_GRID = 1e-6
_SQL = {"duckdb": "duckdb.SQLExpression", "pyspark": "pyspark.sql.functions.expr"}


class Amounts(NamedTuple):
    column: str
    resolution: Fraction


def as_lazy(frame: Any) -> Any:
    try:
        table = nw.from_native(frame)
    except nw.exceptions.DuplicateError:
        raise PrivacyError("Records: two columns of the table have one name. Rename one.") from None
    except TypeError:
        table = None
    if table is None and hasattr(frame, "read_all"):
        raise PrivacyError("Records takes a table, but got a stream. Pass stream.read_all().")
    if not isinstance(table, (nw.DataFrame, nw.LazyFrame)):
        raise PrivacyError(
            f"Records takes a table of pandas, Polars, PyArrow, DuckDB or Spark, but got a "
            f"{type(frame).__name__}. Read a file with one of those first."
        )
    return table.lazy()


def check_columns(table: Any, names: Iterable[str]) -> None:
    present = table.collect_schema().names()
    for name in (name for name in names if name not in present):
        engine = engine_of(table).name
        if engine in _SQL and re.fullmatch(r"\w+\(.*\)", str(name)):
            advice = adding(engine, f"{_SQL[engine]}({name!r})")
            raise PrivacyError(f"Records takes names of columns, and not SQL. {advice}")
        # The others are not listed: without a header row, they are data.
        alike = [
            other for other in present if str(other).strip().casefold() == str(name).casefold()
        ]
        hint = f"Did you mean {alike[0]!r}?" if alike else "Check its header row and its separator."
        raise PrivacyError(f"Records: the table has no column {name!r}. {hint}")


def read_by(by: Any) -> tuple[str, ...]:
    """The names of the key columns."""
    is_list = isinstance(by, Iterable) and not isinstance(by, str) and not _engine_of_column(by)
    keys = () if by is None else tuple(by) if is_list else (by,)
    for key in keys:
        if not isinstance(key, (str, numbers.Integral, tuple)):
            raise PrivacyError(
                f"Records: by= takes names of columns, but got a {type(key).__name__}. "
                f"{_how_to_make(key)}"
            )
    return keys


def _engine_of_column(key: Any) -> str | None:
    library = type(key).__module__.partition(".")[0].lstrip("_")
    is_names = type(key).__name__ == "Index"  # As frame.columns is.
    return library if library in OLDEST and not is_names else None


def _how_to_make(key: Any) -> str:
    """The key itself is never shown, since it may hold data."""
    engine, kind = _engine_of_column(key), type(key).__name__
    if kind == "TimeGrouper":
        times = "frame.index.to_series()" if key.key is None else f"frame[{key.key!r}]"
        try:
            key.freq.nanos  # noqa: B018 (It fails for weeks and months, whose length varies.)
            return adding("pandas", f"{times}.dt.floor({key.freq.freqstr!r})")
        except ValueError:
            unit = re.sub(r"^([MQY])[SE].*", r"\1", key.freq.rule_code)
            return adding("pandas", f"{times}.dt.to_period({unit!r})")
    if kind == "Grouper":
        level = f"frame.index.get_level_values({key.level or 0!r})"
        return adding("pandas", level if key.key is None else f"frame[{key.key!r}]")
    expression = "by"
    if engine is None and callable(key):  # Only pandas groups by a function, of the index.
        expression = "frame.index.map(by)"
    elif (engine, kind) == ("pyarrow", "Expression"):
        expression = "pyarrow.dataset.dataset(frame).to_table(columns={'key': by})['key']"
    return f"Below, `by` stands for what you passed. {adding(engine or 'pandas', expression)}"


def key_names(count: int) -> list[str]:
    """Without keys there is still one, a constant, so that every query has the same form."""
    return [f"key{position}" for position in range(max(count, 1))]


def clean_rows(
    table: Any, person: str, by: Sequence[str], amounts: Amounts | None, period: Any = None
) -> tuple[Any, list[str]]:
    """Lazy rows of PERSON, the keys, STEPS and PROBLEM, and the causes for `refusal_of_table`.

    PROBLEM is 0 in a sound row. Otherwise it is 1 + the position of the row's first cause, and
    STEPS is 0. Nothing is read from a lazy engine, so the caller can check and add in one read.

    With `period`, a `periods.Selection`, the rows also have the position of their PERIOD. Of an
    earlier period's row only the ID is checked, and of a later one's nothing.
    """
    keys = key_names(len(by))
    sources = {_RAW_ID: person, **dict(zip(keys, by))} | (
        {_VALUE: amounts.column} if amounts else {}
    )
    sources |= {PERIOD: period.column} if period else {}
    rows = with_person_ids(with_plain_types(table, sources, _RAW_ID, _VALUE), _RAW_ID, PERSON)
    schema = rows.collect_schema()
    no_id = _is_missing(_RAW_ID, schema)
    if schema[PERSON] != nw.Int64:  # A file's empty cell.
        no_id = no_id | (nw.col(PERSON) == "")
    problems = {f"has a missing ID in column {person!r}. Drop or correct those rows.": no_id}
    if schema[_RAW_ID].is_float():
        exactly = 2.0**53 if schema[_RAW_ID] == nw.Float64 else 2.0**24
        cause = f"has IDs in column {person!r} that are too large for floats. Read it as text."
        problems[cause] = nw.col(_RAW_ID).abs() >= exactly
    about_ids = set(problems)
    floats = [key for key in keys[: len(by)] if schema[key].is_float()]
    if floats:  # PyArrow tells -0.0 from 0.0.
        rows = rows.with_columns(nw.col(*floats) + 0.0)
    for key, column in zip(keys, by):
        problems[f"has a missing key in column {column!r}. Drop or correct those rows."] = (
            _is_missing(key, schema)
        )
    steps = nw.lit(1, nw.Int64)
    if amounts is not None and _holds_numbers(schema[_VALUE]):
        rows = rows.with_columns(nw.col(_VALUE).cast(nw.Float64) * float(1 / amounts.resolution))
        most = _MOST_FLOAT32_STEPS if schema[_VALUE] == nw.Float32 else _MOST_STEPS
        # No engine can cast NaN or a huge number to an integer.
        usable = nw.when(nw.col(_VALUE).abs() < most).then(nw.col(_VALUE)).otherwise(0.0)
        rows = rows.with_columns((usable + 0.5).floor().alias(STEPS))
        problems |= _problems_with(amounts, most)
        steps = nw.col(STEPS).cast(nw.Int64)
    elif amounts is not None:  # Only a row is at fault: a file without rows is read as text.
        every_row = nw.col(PERSON).is_null() | ~nw.col(PERSON).is_null()
        problems[NOT_NUMBERS.format(amounts.column)] = every_row
    if period:
        rows, no_period = period.with_positions(rows)
        is_due, is_now = nw.col(PERIOD) <= period.position, nw.col(PERIOD) == period.position
        problems = {
            f"has a missing period in column {period.column!r}. Correct those rows.": no_period
        } | {c: test & (is_due if c in about_ids else is_now) for c, test in problems.items()}
    rows = rows.with_columns(
        _first_of(list(problems.values())).alias(PROBLEM),
        *([] if by else [nw.lit(0).alias(keys[0])]),
    )
    steps = steps * (nw.col(PROBLEM) == 0).cast(nw.Int64)
    kept = PERSON, *keys, steps.alias(STEPS), PROBLEM, *([PERIOD] if period else [])
    return rows.select(*kept), list(problems)


def _first_of(tests: list[Any]) -> Any:
    first = nw.lit(0, nw.Int16)
    for number, test in reversed(list(enumerate(tests, 1))):
        first = nw.when(test).then(nw.lit(number, nw.Int16)).otherwise(first)
    return first.cast(nw.Int16)


def _is_missing(name: str, schema: Any) -> Any:
    column = nw.col(name)
    if schema[name].is_float():
        return ~column.is_finite().fill_null(False)
    return column.is_null()


def _holds_numbers(kind: Any) -> bool:
    return bool(kind.is_numeric() or kind in (nw.Boolean, nw.Object))


def _problems_with(amounts: Amounts, most: float) -> dict[str, Any]:
    """In this order, since engines disagree on how NaN compares."""
    column, in_steps = amounts.column, nw.col(_VALUE)
    size, error = in_steps.abs(), (in_steps - nw.col(STEPS)).abs()
    slack = _OFF_GRID + size * (2.0**-23 if most == _MOST_FLOAT32_STEPS else 2.0**-50)
    return {
        f"has a missing or infinite value in column {column!r}. Drop or fill those rows.": (
            ~in_steps.is_finite().fill_null(False)
        ),
        f"has a value in column {column!r} that is too many steps of resolution= for the column's "
        "type. Use a coarser resolution=, or 64-bit numbers.": size >= most,
        f"has a value in column {column!r} that is not a multiple of resolution="
        f"{float(amounts.resolution):g}. Pass a finer one, such as 0.01 for money, or round the "
        "column first.": error > slack,
    }


def refusal_of_table(cause: str) -> UnusableData:
    return UnusableData(f"Records: the table {cause} {FOR_THE_HOLDER}")
