"""Reading tables and arrays of true values as indices and values, on their way into the vault.

`why_stray` tells why a key of the data is not in the index set. No answer quotes the key.
"""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from datetime import datetime, timedelta, timezone, tzinfo
from itertools import permutations
from typing import Any
from unicodedata import normalize
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np

from pyomo_private.errors import FOR_THE_HOLDER, PrivacyError
from pyomo_private.modeling.column_recipes import Engine, adding, rounding
from pyomo_private.pyomo_api import internals
from pyomo_private.tables import listing

Pairs = Collection[tuple[Any, Any]]
"""Indices and values. Unlike a dict, it still shows a repeated key."""

_DATE_FORMS = (
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d.%m.%Y",
    "%Y/%m/%d",
    "%d-%m-%Y",
    "%Y-%m-%d",
    "%d %b %Y",
    "%Y%m%d",
)
_MOST_COLUMNS = 5
_UNITS = {unit: dt.timedelta(**{f"{unit}s": 1}) for unit in ("day", "hour", "minute")}
_MIDNIGHT = dt.datetime(1970, 1, 1)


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

    def __init__(
        self, totals: list[tuple[Any, Any]], columns: Sequence[str], engine: Engine | None = None
    ) -> None:
        super().__init__(totals)
        self._columns, self._engine = columns, engine

    def pairs(self, param: Any) -> Pairs:
        indices = {in_utc(index): index for index in internals.members(param)}
        totals = dict(self._data)
        if not totals.keys() <= indices.keys():
            totals = self._typed_as(indices)
        for key in (key for key in totals if key not in indices):
            position, cause = why_stray(key, indices, self._columns, self._engine)
            columns = self._columns if position is None else [self._columns[position]]
            raise UnusableData(
                f"Records: a key in column {listing(map(repr, columns))} is not in the index set "
                f"of '{param.name}'. It is not shown, since it is data. {cause} {FOR_THE_HOLDER}"
            )
        return [(index, totals.get(key, 0)) for key, index in indices.items()]

    def _typed_as(self, indices: Collection[Any]) -> dict[Any, Any]:
        """The totals, with the set's own UUIDs and clock times. No two keys become one."""
        known = [set(column) for column in zip(*map(_parts_of, indices))]
        if len(known) != len(self._columns):
            return dict(self._data)
        uuids = [
            {
                form: one
                for one in column
                if isinstance(one, UUID)
                for form in (str(one), one.bytes)
                if form not in column
            }
            for column in known
        ]
        zone = self._engine and self._engine.zone
        is_naive = [not any(getattr(one, "tzinfo", None) for one in column) for column in known]

        def typed(at: int, part: Any) -> Any:
            if zone and is_naive[at] and isinstance(part, datetime) and part.tzinfo:
                clock = part.astimezone(_zone(zone))
                # An hour that the clocks repeat has no name of its own without a zone.
                return part if clock.fold else clock.replace(tzinfo=None)
            return uuids[at].get(part, plain_key(part))

        totals = {}
        for key, total in self._data:
            parts = tuple(typed(at, part) for at, part in enumerate(_parts_of(key)))
            totals[parts if type(key) is tuple else parts[0]] = total
        return totals


def _zone(name: str) -> tzinfo:
    offset = re.fullmatch(r"(?:UTC|GMT|UT)?([+-])(\d\d?):?(\d\d)?", name)
    if offset is None:
        return timezone.utc if name in ("UTC", "Z") else ZoneInfo(name)
    sign, hours, minutes = offset.groups("0")
    return timezone(timedelta(hours=int(sign + hours), minutes=int(sign + minutes)))


def plain_key(key: Any) -> Any:
    """An SQL interval as a timedelta. A month has 30 days, as when DuckDB compares them."""
    if type(key).__name__ != "MonthDayNano":
        return key
    return timedelta(days=30 * key.months + key.days, microseconds=key.nanoseconds // 1000)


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


def why_stray(
    key: Any, indices: Collection[Any], names: Sequence[str] = (), engine: Engine | None = None
) -> tuple[int | None, str]:
    """The position of the part that is at fault, if one is, and the cause with its fix."""
    parts, known = _parts_of(key), list(map(_parts_of, indices))
    if known and all(len(index) != len(parts) for index in known):
        return None, f"It has {len(parts)} part(s), and the set's indices have {len(known[0])}."
    known = [index for index in known if len(index) == len(parts)]
    if len(parts) <= _MOST_COLUMNS and not set(known).isdisjoint(permutations(parts)):
        return None, "Its parts are in another order than the index sets. Swap them."
    for position, part in enumerate(parts):
        column = {index[position] for index in known}
        if part not in column:
            rounded = _unrounded(part, column, names[position], engine) if names else None
            return position, rounded or _difference(part, column)
    return None, "Each part is known, but the set lacks that combination. Add it, or drop its rows."


def _parts_of(key: Any) -> tuple[Any, ...]:
    return key if type(key) is tuple else (key,)


def _unrounded(part: Any, column: set[Any], name: str, engine: Engine | None) -> str | None:
    """The advice for a time that falls within one of the set's minutes, hours or days."""
    if not isinstance(part, dt.datetime) or not all(isinstance(key, dt.date) for key in column):
        return None
    as_date = not any(isinstance(key, dt.datetime) for key in column)
    clock = part.replace(tzinfo=None) if as_date else part
    times = {dt.datetime.combine(key, dt.time()) for key in column} if as_date else column
    if any((time.tzinfo is None) != (clock.tzinfo is None) for time in times):
        return None
    first = min(times, default=clock)
    steps = [time - first for time in times]
    for unit, length in _UNITS.items():
        # Times with a zone are here in UTC, where a day need not start at midnight.
        is_whole = all(not step % length for step in steps) and all(
            time.tzinfo or not (time - _MIDNIGHT) % length for time in times
        )
        if is_whole and any(dt.timedelta(0) < clock - time < length for time in times):
            line = adding(engine.name, rounding(engine.name, name, unit, as_date)) if engine else ""
            return f"It is a time that is not rounded to the set's {unit}s. {line}".strip()
    return None


def _difference(part: Any, column: set[Any]) -> str:
    in_set = listing(sorted(type(key).__name__ for key in column))
    kinds = f"the data has {type(part).__name__}, and the set {in_set}"
    tests = (
        ("spaces. Strip them", _without_spaces),
        ("letter case. Spell them alike", lambda key: _without_spaces(key).casefold()),
        ("how an accent is encoded. Normalise them to NFC", lambda key: normalize("NFKC", key)),
    )
    for difference, plain in tests if isinstance(part, str) else ():
        if plain(part) in {plain(key) for key in column if isinstance(key, str)}:
            return f"It differs from one of the set's only in {difference}."
    if any(not _as_numbers(part).isdisjoint(_as_numbers(key)) for key in column):
        return f"It differs from one of the set's only in type or spelling: {kinds}. Convert one."
    dates = _as_dates(part)
    if dates and any(not dates.isdisjoint(_as_dates(key)) for key in column):
        return (
            f"It differs from one of the set's only in how a date is spelt or typed: {kinds}. "
            "Convert one, and mind any time zone."
        )
    if isinstance(part, dt.date) and all(isinstance(key, int) for key in column):
        return (
            "It is a time, and the set has whole numbers. Add a column with the part of the time "
            "that they stand for, such as its hour, and use that."
        )
    return "Add it to the set if the set is public without the data, or else drop its rows."


def _without_spaces(text: str) -> str:
    return "".join(text.split())


def _as_numbers(key: Any) -> set[float]:
    try:
        return {float(key)}
    except (OverflowError, TypeError, ValueError):
        return set()


def _as_dates(key: Any) -> set[dt.datetime]:
    """Every moment that it could mean, by the clock."""
    moments, text = set(), str(key).strip()
    with suppress(ValueError):
        moments.add(dt.datetime.fromisoformat(text[:26].removesuffix("Z")).replace(tzinfo=None))
    for form in _DATE_FORMS if not moments else ():
        with suppress(ValueError):
            moments.add(dt.datetime.strptime(text, form))
    return moments
