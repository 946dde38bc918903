"""Index keys as JSON, with their types. The format is in docs/formats.md."""

from __future__ import annotations

import datetime as dt
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache
from importlib import import_module
from itertools import chain
from typing import Any
from uuid import UUID

import numpy as np

from pyomo_private.errors import PrivacyError
from pyomo_private.exact import TOO_MANY_DIGITS, read_fraction

DEEPEST_KEY = 8
_PLAIN = {str, int, bool, type(None)}
# Many JSON tools, and the checksum, read every number as a float. Larger keys are saved as text.
_EXACT_AS_FLOAT = 2**53
_NUMPY_KINDS = "biufUMm"
# Before these, a zone's offset can have seconds, which pandas writes and does not read.
_ORDINARY_YEARS = range(1973, 9999)
# NumPy and pandas accept far more than we write: a time unit of 0 that crashes the process, a
# zone that names any file, and free text that is slow to parse.
_DTYPE = re.compile(r"bool|str|(u?int|float)\d+|(datetime|timedelta)64(\[([1-9]\d*)?[A-Za-z]+\])?")
_ZONE = re.compile(r"[\w+-]{1,64}(/[\w+-]{1,64}){0,4}", re.ASCII)
_MOMENT = re.compile(r"-?\d{1,12}-\d\d-\d\d(T[\d:.+-]{8,40})?", re.ASCII)
_FREQUENCY = re.compile(r"([1-9]\d{0,18})?[A-Za-z]{1,4}(-[A-Z]{3})?", re.ASCII)
_FEW = 16


class UnsupportedKey(TypeError):
    pass


def encode_keys(keys: list[Any]) -> list[Any]:
    parts, kinds = keys, set(map(type, keys))
    if kinds == {tuple}:
        parts = list(chain.from_iterable(keys))
        kinds = set(map(type, parts))
    if kinds <= _PLAIN:
        whole = parts if kinds == {int} else [part for part in parts if type(part) is int]
        if max(map(abs, whole), default=0) < _EXACT_AS_FLOAT:
            return keys
    # A product of sets repeats the same few objects, and dates are slow to format.
    memo: dict[int, Any] = {}
    return [_encode(key, memo, 1) for key in keys]


def decode_keys(encoded: list[Any]) -> list[Any]:
    if set(map(type, encoded)) <= _PLAIN:
        return encoded
    memo: dict[Any, Any] = {}
    return [_decode(key, memo) for key in encoded]


def check_storable(name: str, keys: list[Any]) -> list[Any]:
    try:
        return encode_keys(keys)
    except UnsupportedKey as error:
        raise PrivacyError(
            f"Private Param '{name}' cannot be saved: it has an index {error}. Index it by "
            "strings, numbers, dates, times or tuples of them."
        ) from None
    except ValueError:
        raise PrivacyError(f"Private Param '{name}' cannot be saved: {TOO_MANY_DIGITS}") from None


def _encode(key: Any, memo: dict[int, Any], depth: int) -> Any:
    kind = type(key)
    if abs(key) < _EXACT_AS_FLOAT if kind in (int, float) else kind in _PLAIN:
        return key
    if kind is tuple:
        if depth >= DEEPEST_KEY:
            raise UnsupportedKey(f"nested more than {DEEPEST_KEY} deep")
        return [_encode(part, memo, depth + 1) for part in key]
    if id(key) not in memo:
        memo[id(key)] = dict([_readable(key)])
    return memo[id(key)]


def _readable(key: Any) -> tuple[str, str]:
    """As `_tagged`, but it refuses a time that could not be read back."""
    tag, text = _tagged(key)
    if isinstance(key, dt.datetime) and key.year not in _ORDINARY_YEARS:
        try:
            _READERS[tag](text)
        except (OverflowError, ValueError):
            raise UnsupportedKey("that is too far in the past or future to read back") from None
    return tag, text


def _tagged(key: Any) -> tuple[str, str]:
    kind, pandas = type(key), sys.modules.get("pandas")
    if key != key:
        raise UnsupportedKey("that is NaN")
    if isinstance(key, np.generic) and key.dtype.kind in _NUMPY_KINDS:
        raw = key.astype(np.int64) if key.dtype.kind in "Mm" else key
        dtype = "str" if key.dtype.kind == "U" else key.dtype.name
        return "numpy", f"{dtype} {raw!s}"
    if pandas is not None and kind is pandas.Timestamp:
        return "pandas.Timestamp", f"{key.unit} {_moment(key)}"
    if pandas is not None and kind is pandas.Timedelta:
        return "pandas.Timedelta", f"{key.unit} {key.asm8.astype(np.int64)}"
    if pandas is not None and kind is pandas.Period:
        return "pandas.Period", f"{key.freqstr} {key.ordinal}"
    if pandas is not None and kind is pandas.Interval:
        ends = (end.item() if isinstance(end, np.generic) else end for end in (key.left, key.right))
        return "pandas.Interval", "|".join((key.closed, *map(":".join, map(_readable, ends))))
    if kind is dt.datetime:
        return "datetime", _moment(key)
    if kind in (dt.date, dt.time):
        return kind.__name__, key.isoformat()
    if kind is dt.timedelta:
        return "timedelta", str(key // dt.timedelta(microseconds=1))
    if kind in (Decimal, Fraction, float, int, UUID):
        return kind.__name__, str(key)
    raise UnsupportedKey(f"of type {kind.__name__}")


def _moment(moment: Any) -> str:
    """ISO 8601, and the time zone's name if it has one."""
    zone = getattr(moment.tzinfo, "key", None) or getattr(moment.tzinfo, "zone", None)
    if zone and not _is_known_zone(zone):
        raise UnsupportedKey("in a time zone that is not in the IANA database")
    return moment.isoformat() + (f" {zone}" if zone else "")


@lru_cache(maxsize=1024)
def _is_known_zone(name: str) -> bool:
    try:
        _read_zone(name)
    except (LookupError, OSError, ValueError):
        return False
    return True


def _decode(encoded: Any, memo: dict[Any, Any]) -> Any:
    if type(encoded) is list:
        return tuple([part if type(part) in _PLAIN else _decode(part, memo) for part in encoded])
    if type(encoded) is not dict:
        return encoded
    (item,) = encoded.items()
    if item not in memo:
        tag, text = item
        if type(text) is not str:
            raise TypeError(tag)
        key = memo[item] = _READERS[tag](text)
        if key != key:
            raise ValueError("NaN is no key")
    return memo[item]


def _pandas() -> Any:
    try:
        return import_module("pandas")
    except ImportError:
        raise PrivacyError("it is indexed by pandas objects. Install pandas to read it.") from None


def _matching(pattern: re.Pattern[str], text: str) -> str:
    if pattern.fullmatch(text) is None:
        raise ValueError("the key is not in the form that is saved")
    return text


def _read_zone(name: str) -> Any:
    return import_module("zoneinfo").ZoneInfo(_matching(_ZONE, name))


def _read_numpy(text: str) -> Any:
    name, _, raw = text.partition(" ")
    dtype = np.dtype(_matching(_DTYPE, name))
    if dtype.kind in "Mm":
        return np.int64(raw).astype(dtype)
    return np.bool_({"True": True, "False": False}[raw]) if dtype.kind == "b" else dtype.type(raw)


def _read_timestamp(text: str) -> Any:
    unit, moment, *zone = text.split(" ")
    stamp = _pandas().Timestamp(_matching(_MOMENT, moment)).as_unit(unit)
    return stamp.tz_convert(_matching(_ZONE, " ".join(zone))) if zone else stamp


def _read_datetime(text: str) -> dt.datetime:
    moment, *zone = text.split(" ")
    read = dt.datetime.fromisoformat(moment)
    return read.astimezone(_read_zone(*zone)) if zone else read


def _read_timedelta(text: str) -> Any:
    unit, count = text.split(" ")
    return _pandas().Timedelta(_read_numpy(f"timedelta64[{unit}] {count}"))


def _read_period(text: str) -> Any:
    frequency, ordinal = text.split(" ")
    return _pandas().Period(ordinal=int(ordinal), freq=_matching(_FREQUENCY, frequency))


def _read_interval(text: str) -> Any:
    closed, left, right = text.split("|")
    ends = (end.partition(":") for end in (left, right))
    return _pandas().Interval(*(_READERS[tag](end) for tag, _, end in ends), closed=closed)


_READERS: dict[str, Callable[[str], Any]] = {
    "numpy": _read_numpy,
    "pandas.Timestamp": _read_timestamp,
    "pandas.Timedelta": _read_timedelta,
    "pandas.Period": _read_period,
    "pandas.Interval": _read_interval,
    "UUID": UUID,
    "datetime": _read_datetime,
    "date": dt.date.fromisoformat,
    "time": dt.time.fromisoformat,
    "timedelta": lambda text: dt.timedelta(microseconds=int(text)),
    "Decimal": Decimal,
    "Fraction": read_fraction,
    "float": float,
    "int": int,
}


def are_distinct(keys: Sequence[Any]) -> bool:
    if len(keys) <= _FEW:
        return len(set(keys)) == len(keys)
    # The hash of a text is salted, so a file cannot make those collide.
    return all(
        len(set(group if len(group) <= _FEW else map(repr, group))) == len(group)
        for group in colliding_groups(keys)
    )


def colliding_groups(keys: Sequence[Any]) -> Iterator[list[Any]]:
    """Each group of two or more keys that have the same hash."""
    hashes = np.fromiter(map(hash, keys), dtype=np.int64, count=len(keys))
    ascending = np.sort(hashes)
    repeats = ascending[1:] == ascending[:-1]
    if repeats.any():
        order = np.argsort(hashes)
        runs = np.flatnonzero(np.diff(repeats, prepend=False, append=False)).reshape(-1, 2)
        for first, last in runs:
            yield [keys[position] for position in order[first : last + 1].tolist()]
