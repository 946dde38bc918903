"""A user's table as clean rows of a person, keys and a whole number of steps.

No text is ever cast to a number, since every engine's error for that quotes the value.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import narwhals as nw

from pyomo_private.errors import FOR_THE_HOLDER, PrivacyError
from pyomo_private.intake.tables_of_people.engine_types import not_numbers, with_plain_types
from pyomo_private.modeling.sources import UnusableData

PERSON, STEPS = "person", "steps"
_VALUE = "value"

# Below these, floats hold a value's steps exactly, and no engine's integer sum can wrap.
_MOST_STEPS, _MOST_IN_ALL, _MOST_FLOAT32_STEPS = 2.0**46, 2.0**61, 2.0**20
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


def is_empty(rows: Any) -> bool:
    return not rows.select(nw.len()).collect().item()


def key_names(count: int) -> list[str]:
    """Without keys there is still one, a constant, so that every query has the same form."""
    return [f"key{position}" for position in range(max(count, 1))]


def clean_rows(table: Any, person: str, by: Sequence[str], amounts: Amounts | None) -> Any:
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
    steps, size = nw.lit(1, nw.Int64), nw.lit(0.0)
    if amounts is not None and not schema[_VALUE].is_numeric() and is_empty(rows):
        amounts = None  # A file without rows is read as text.
    if amounts is not None:
        in_steps = _in_steps(amounts, schema[_VALUE])
        problems |= _problems_with(in_steps, amounts, schema[_VALUE])
        steps, size = (in_steps + 0.5).floor().cast(nw.Int64), in_steps.abs()
    _refuse_problems(rows, problems, size, amounts)
    rows = rows.with_columns(steps.alias(STEPS), *([] if by else [nw.lit(0).alias(keys[0])]))
    return rows.select(PERSON, *keys, STEPS)


def _is_missing(name: str, schema: Any, is_key: bool = False) -> Any:
    column = nw.col(name)
    if schema[name].is_float():
        return ~column.is_finite().fill_null(False)
    if schema[name] == nw.String and not is_key:  # A file's empty cell.
        return (column == "").fill_null(True) | column.is_null()
    return column.is_null()


def _in_steps(amounts: Amounts, kind: Any) -> Any:
    if not (kind.is_numeric() or kind in (nw.Boolean, nw.Object)):
        raise not_numbers(amounts.column)
    return nw.col(_VALUE).cast(nw.Float64) * float(1 / amounts.resolution)


def _problems_with(in_steps: Any, amounts: Amounts, kind: Any) -> dict[str, Any]:
    """In this order, since engines disagree on how NaN compares."""
    column, is_coarse = amounts.column, kind == nw.Float32
    size, most = in_steps.abs(), _MOST_FLOAT32_STEPS if is_coarse else _MOST_STEPS
    # Spark's floor is an integer, and fails on what none can hold.
    usable = nw.when(size < most).then(in_steps).otherwise(0.0)
    error = (usable - (usable + 0.5).floor()).abs()
    slack = _OFF_GRID + size * (2.0**-23 if is_coarse else 2.0**-50)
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


def _refuse_problems(
    rows: Any, problems: dict[str, Any], size: Any, amounts: Amounts | None
) -> None:
    flags = [
        test.fill_null(False).any().alias(f"problem{at}")
        for at, test in enumerate(problems.values())
    ]
    total = [size.sum().alias("size")] if amounts else []
    (found,) = rows.select(*flags, *total).collect().rows()
    for cause, is_present in zip(problems, found):
        if is_present:
            raise refusal_of_table(cause)
    if amounts and (found[-1] or 0) >= _MOST_IN_ALL:
        raise refusal_of_table(
            f"has too many steps in column {amounts.column!r} to add up. Use a coarser resolution=."
        )


def refusal_of_table(cause: str) -> UnusableData:
    return UnusableData(f"Records: the table {cause} {FOR_THE_HOLDER}")
