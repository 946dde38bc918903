"""Reading tables and arrays of true values as indices and values, on their way into the vault."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from datetime import datetime, timezone
from typing import Any

import numpy as np

from pyomo_private.errors import FOR_THE_HOLDER, PrivacyError
from pyomo_private.modeling.stray_keys import why_stray
from pyomo_private.pyomo_api import internals
from pyomo_private.tables import listing

Pairs = Collection[tuple[Any, Any]]
"""Indices and values. Unlike a dict, it still shows a repeated key."""


class UnusableData(PrivacyError):
    """It quotes nothing of the data, so it may be shown as it is."""


class Source:
    """Data that Pyomo cannot read, or misreads. Pyomo passes this on as one constant."""

    def __init__(self, data: Any) -> None:
        self._data = data

    def __repr__(self) -> str:
        return "<sealed>"

    def pairs(self, param: Any) -> Pairs:
        data, library = self._data, _library(self._data)
        if library == "numpy":
            return _by_position(param, data)
        if library == "xarray" and hasattr(data, "to_series"):
            return list(data.to_series().items()) if data.ndim else [(None, data.item())]
        if library == "pandas":
            return _pandas_pairs(param, data)
        if library == "polars" and hasattr(data, "to_list"):
            return _by_position(param, np.array(data.to_list(), dtype=object))
        if hasattr(data, "to_pydict") or hasattr(data, "iter_rows"):
            return _long_pairs(param, data)
        raise _refusal(
            param,
            f"is a {library} {type(data).__name__}. Pass one table or array that is in memory.",
        )


class KeyedTotals(Source):
    """A table's totals, by the keys that occur in it. Every other entry is 0."""

    def __init__(self, totals: list[tuple[Any, Any]], columns: Sequence[str]) -> None:
        super().__init__(totals)
        self._columns = columns

    def pairs(self, param: Any) -> Pairs:
        indices = {in_utc(index): index for index in internals.members(param)}
        for key in (key for key, _ in self._data if key not in indices):
            position, cause = why_stray(key, indices)
            columns = self._columns if position is None else [self._columns[position]]
            raise UnusableData(
                f"Records: a key in column {listing(map(repr, columns))} is not in the index set "
                f"of '{param.name}'. It is not shown, since it is data. {cause} {FOR_THE_HOLDER}"
            )
        totals = dict(self._data)
        return [(index, totals.get(key, 0)) for key, index in indices.items()]


def in_utc(key: Any) -> Any:
    if type(key) is tuple:
        return tuple(map(in_utc, key))
    return key.astimezone(timezone.utc) if isinstance(key, datetime) and key.tzinfo else key


def as_source(data: Any) -> Any:
    """What Pyomo reads well stays as it is."""
    library = _library(data)
    is_table = library in ("numpy", "pandas") and getattr(data, "ndim", 0) > 1
    return Source(data) if is_table or library in ("polars", "pyarrow", "xarray") else data


def _library(data: Any) -> str:
    libraries = (kind.__module__.partition(".")[0] for kind in type(data).__mro__)
    return next(
        (name for name in libraries if name in ("numpy", "pandas", "polars", "pyarrow", "xarray")),
        "",
    )


def _by_position(param: Any, array: Any) -> Pairs:
    positions = [at if len(at) > 1 else at[0] for at in np.ndindex(array.shape)]
    if not all(map(param.index_set().__contains__, positions)):
        raise _refusal(
            param,
            f"is an array of shape {array.shape}, whose keys are positions from 0, and the index "
            "set has other keys. Label it: use a dict, or pandas.DataFrame(array, index, columns).",
        )
    return list(zip(positions, array.ravel().tolist()))


def _pandas_pairs(param: Any, frame: Any) -> Pairs:
    """As Pyomo reads it: one column by its index, and several by index and column."""
    initializer = internals.as_initializer(frame)
    indices = list(initializer.indices())
    is_numbered = type(frame.index).__name__ == "RangeIndex" and frame.shape[1] > 1
    if is_numbered and not all(map(param.index_set().__contains__, indices)):
        raise _refusal(
            param,
            "is a DataFrame whose index only numbers its rows. If its keys are in columns, pass "
            "frame.set_index([the key columns])[the value column].",
        )
    return [(index, initializer(None, index)) for index in indices]


def _long_pairs(param: Any, table: Any) -> Pairs:
    rows = (
        zip(*(column.to_pylist() for column in table.columns))
        if hasattr(table, "to_pydict")
        else table.iter_rows()
    )
    dimension = param.dim()
    if dimension and table.shape[1] != dimension + 1:
        raise _refusal(
            param,
            f"is a table of {table.shape[1]} column(s). Select {dimension} for the keys, in the "
            "order of the index sets, and then one for the values.",
        )
    return [
        (row[:-1] if len(row) > 2 else row[0] if len(row) > 1 else None, row[-1]) for row in rows
    ]


def _refusal(param: Any, cause: str) -> UnusableData:
    return UnusableData(f"The data of private Param '{param.name}' {cause}")
