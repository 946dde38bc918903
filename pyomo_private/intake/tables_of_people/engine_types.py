"""Turning each engine's own kinds of column into plain ones, which all group and sort alike."""

from __future__ import annotations

import numbers
from datetime import datetime
from decimal import Decimal
from importlib import import_module
from typing import Any

import narwhals as nw
import numpy as np

from pyomo_private.errors import FOR_THE_HOLDER
from pyomo_private.modeling.sources import UnusableData, in_utc

NOT_NUMBERS = (
    "has a column {!r} that does not hold numbers. If it is text, convert it first, and mind any "
    "decimal comma, thousands separator or currency sign."
)


def with_plain_types(rows: Any, sources: dict[str, str], person: str, value: str) -> Any:
    """Categories and collations have an order of their own, which may depend on all rows.

    `sources` has the user's name for each column.
    """
    engine, schema = rows.implementation, rows.collect_schema()
    if engine.is_pandas():
        return nw.from_native(_plain_pandas(rows.to_native(), sources, person, value)).lazy()
    if engine.is_pyarrow():
        return nw.from_native(_plain_arrow(rows.to_native())).lazy()
    texts = [name for name, kind in schema.items() if kind in (nw.Categorical, nw.Enum, nw.String)]
    rows = rows.with_columns(nw.col(*texts).cast(nw.String)) if texts else rows
    if engine.is_duckdb():  # The names are our own, and not the user's.
        columns = (
            f'"{name}" COLLATE "binary" AS "{name}"' if name in texts else f'"{name}"'
            for name in schema
        )
        return nw.from_native(rows.to_native().project(", ".join(columns)))
    return rows


def _plain_pandas(frame: Any, sources: dict[str, str], person: str, value: str) -> Any:
    frame = frame.reset_index(drop=True)
    for name, source in sources.items():
        if frame[name].dtype == "category":
            frame[name] = np.asarray(frame[name])
        if frame[name].dtype == object:
            kinds = set(map(type, frame[name].dropna()))
            are_numbers = {issubclass(kind, (numbers.Real, Decimal)) for kind in kinds}
            if name == value and False in are_numbers:
                raise UnusableData(
                    f"Records: the table {NOT_NUMBERS.format(source)} {FOR_THE_HOLDER}"
                )
            if any(issubclass(kind, datetime) for kind in kinds):
                frame[name] = frame[name].map(in_utc)
            families = {str if issubclass(kind, str) else kind for kind in kinds}
            if name == person and len(families) > 1 and False in are_numbers:
                raise UnusableData(
                    f"Records: column {source!r} mixes types, so that 7 and '7' would count as "
                    f"two. Convert it to one, as with astype(str). {FOR_THE_HOLDER}"
                )
    return frame


def _plain_arrow(table: Any) -> Any:
    for position, name in enumerate(table.column_names):
        column = table[name]
        if str(column.type).startswith("dictionary"):
            chunks = [
                chunk.dictionary.cast(_plain_type(chunk.dictionary.type)).take(chunk.indices)
                for chunk in column.chunks
            ]
            column = import_module("pyarrow").chunked_array(
                chunks, _plain_type(column.type.value_type)
            )
        table = table.set_column(position, name, column.cast(_plain_type(column.type)))
    return table


def _plain_type(kind: Any) -> Any:
    return "large_string" if str(kind) == "string_view" else kind


def explain_failure(table: Any, error: Exception) -> str | None:
    """The cause of an engine's failure, to follow "the table", if it is known. It has no data."""
    if "consumed" in str(error):
        return "is a stream that can be read only once, and it is used up. Collect it first."
    return None
