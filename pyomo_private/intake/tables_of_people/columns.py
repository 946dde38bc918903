"""A user's table as clean rows of a person, keys and a whole number of steps.

No text is ever cast to a number, since every engine's error for that quotes the value.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import narwhals as nw

from pyomo_private.errors import FOR_THE_HOLDER, PrivacyError
from pyomo_private.intake.tables_of_people.engine_types import NOT_NUMBERS, with_plain_types
from pyomo_private.modeling.sources import UnusableData

PERSON, STEPS, PROBLEM = "person", "steps", "problem"
_VALUE = "value"

# Below these, floats hold a value's steps exactly.
_MOST_STEPS, _MOST_FLOAT32_STEPS = 2.0**46, 2.0**20
_OFF_GRID = 1e-6
_PADDING = " \t\r\n\xa0"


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
    if not isinstance(table, (nw.DataFrame, nw.LazyFrame)):
        raise PrivacyError(
            f"Records takes a table of pandas, Polars, PyArrow, DuckDB or Spark, but got a "
            f"{type(frame).__name__}. Read a file with one of those first."
        )
    return table.lazy()


def check_columns(table: Any, names: Iterable[str]) -> None:
    present = table.collect_schema().names()
    for name in (name for name in names if name not in present):
        # The others are not listed: without a header row, they are data.
        alike = [
            other for other in present if str(other).strip().casefold() == str(name).casefold()
        ]
        hint = f"Did you mean {alike[0]!r}?" if alike else "Check its header row and its separator."
        raise PrivacyError(f"Records: the table has no column {name!r}. {hint}")


def read_by(by: Any) -> tuple[str, ...]:
    """The names of the key columns."""
    keys = () if by is None else tuple(by) if isinstance(by, (list, tuple)) else (by,)
    if not all(isinstance(key, (str, int)) for key in keys):
        raise PrivacyError("Records: by= takes names of columns. Make the column first.")
    return keys


def key_names(count: int) -> list[str]:
    """Without keys there is still one, a constant, so that every query has the same form."""
    return [f"key{position}" for position in range(max(count, 1))]


def clean_rows(
    table: Any, person: str, by: Sequence[str], amounts: Amounts | None
) -> tuple[Any, list[str]]:
    """Lazy rows of PERSON, the keys, STEPS and PROBLEM, and the causes for `refusal_of_table`.

    PROBLEM is 0 in a sound row. Otherwise it is 1 + the position of the row's first cause, and
    STEPS is 0. Nothing is read from a lazy engine, so the caller can check and add in one read.
    """
    keys = key_names(len(by))
    sources = {PERSON: person, **dict(zip(keys, by))} | (
        {_VALUE: amounts.column} if amounts else {}
    )
    rows = with_plain_types(
        table.select(**{new: nw.col(old) for new, old in sources.items()}), sources, PERSON, _VALUE
    )
    schema = rows.collect_schema()
    if schema[PERSON] == nw.String:  # Padding must not turn one person into two.
        rows = rows.with_columns(nw.col(PERSON).str.strip_chars(_PADDING))
    problems = {
        f"has a missing ID in column {person!r}. Drop or correct those rows.": _is_missing(
            PERSON, schema
        )
    }
    if schema[PERSON].is_float():
        exactly = 2.0**53 if schema[PERSON] == nw.Float64 else 2.0**24
        cause = f"has IDs in column {person!r} that are too large for floats. Read it as text."
        problems[cause] = nw.col(PERSON).abs() >= exactly
    for key, column in zip(keys, by):
        problems[f"has a missing key in column {column!r}. Drop or correct those rows."] = (
            _is_missing(key, schema, is_key=True)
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
    rows = rows.with_columns(
        _first_of(list(problems.values())).alias(PROBLEM),
        *([] if by else [nw.lit(0).alias(keys[0])]),
    )
    steps = steps * (nw.col(PROBLEM) == 0).cast(nw.Int64)
    return rows.select(PERSON, *keys, steps.alias(STEPS), PROBLEM), list(problems)


def _first_of(tests: list[Any]) -> Any:
    first = nw.lit(0, nw.Int16)
    for number, test in reversed(list(enumerate(tests, 1))):
        first = nw.when(test).then(nw.lit(number, nw.Int16)).otherwise(first)
    return first.cast(nw.Int16)


def _is_missing(name: str, schema: Any, is_key: bool = False) -> Any:
    column = nw.col(name)
    if schema[name].is_float():
        return ~column.is_finite().fill_null(False)
    if schema[name] == nw.String and not is_key:  # A file's empty cell.
        return (column == "").fill_null(True) | column.is_null()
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
        f"has a value in column {column!r} of too many steps for its type to hold. Use a "
        "coarser resolution=, or 64-bit numbers.": size >= most,
        f"has a value in column {column!r} that is not a multiple of resolution="
        f"{float(amounts.resolution):g}. Pass a finer one, such as 0.01 for money, or round the "
        "column first.": error > slack,
    }


def refusal_of_table(cause: str) -> UnusableData:
    return UnusableData(f"Records: the table {cause} {FOR_THE_HOLDER}")
