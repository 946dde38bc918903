"""One form for each ID, Int64 or String, whatever its column's type and engine.

A whole number is itself, and a time is its microseconds. Text loses its padding, and "7.0" is "7".
Numbers of a type that is too wide for Int64 are their digits. Other IDs of a column stay different.
"""

from __future__ import annotations

import datetime as dt
import numbers
import re
from contextlib import suppress
from decimal import Decimal
from fractions import Fraction
from importlib import import_module
from typing import Any
from uuid import UUID

import narwhals as nw
import numpy as np

# Unicode's spaces, the characters of no width, and the byte-order mark.
PADDING = (
    " \t\n\r\v\f\x1c\x1d\x1e\x1f\x85\xa0\u1680\u180e\u2028\u2029\u202f\u205f\u2060\u3000\ufeff"
    + "".join(map(chr, range(0x2000, 0x2010)))
)
# An export that went through floats writes 7 as "7.0" or "7,00". But "7,000" may be seven thousand.
_ZERO_FRACTION = "^(-?[0-9]+)(?:[.]0*|,00?)$"
# Bytes with one of these are no text. They are written in hex, after a mark that is one of these.
_NOT_TEXT, _HEX_MARK = "[\\x00-\\x08\\x0e-\\x1f\ufffd]", "\x01"
# Polars holds a UUID as its 16 bytes. These are where its groups start, and their lengths.
_UUID_GROUPS = (1, 8), (9, 4), (13, 4), (17, 4), (21, 12)
# A decimal's digits are moved by this if it has a fraction, past all whole numbers of its type.
_MOST_DIGITS, _PAST_WHOLE = 18, 2**62
_EPOCH, _MICROSECOND = dt.datetime(1970, 1, 1), dt.timedelta(microseconds=1)


def with_person_ids(rows: Any, raw: str, person: str) -> Any:
    """Adds the column `person`. It has no nulls: a missing ID is 0, or the empty text."""
    kind, engine = rows.collect_schema()[raw], rows.implementation
    if kind == nw.String:
        rows = rows.with_columns(nw.col(raw).alias(person))
    elif kind == nw.Boolean or (
        kind.is_integer() and kind not in (nw.UInt64, nw.Int128, nw.UInt128)
    ):
        filled = nw.col(raw).fill_null(False if kind == nw.Boolean else 0)
        return rows.with_columns(filled.cast(nw.Int64).alias(person))
    elif engine.is_duckdb():
        rows = nw.from_native(rows.to_native().project(f"*, {_in_duckdb(raw, kind)} AS {person}"))
    elif engine.is_spark_like():
        rows = nw.from_native(
            rows.to_native().selectExpr("*", f"{_in_spark(raw, kind)} AS {person}")
        )
    else:
        rows = _in_memory(rows, raw, person, kind)
    if rows.collect_schema()[person] == nw.Int64:
        return rows.with_columns(nw.col(person).fill_null(0))
    rows = rows.with_columns(nw.col(person).fill_null("").str.strip_chars(PADDING))
    if engine.is_pandas() and _is_quickly_seen_to_be_whole(rows.to_native()[person]):
        return rows
    digits = "$1" if engine.is_polars() or engine.is_spark_like() else "\\1"
    return rows.with_columns(nw.col(person).str.replace_all(_ZERO_FRACTION, digits))


def _is_quickly_seen_to_be_whole(ids: Any) -> bool:
    """On Python's own strings, pandas applies a pattern far more slowly than this."""
    is_in_arrow = getattr(ids.dtype, "storage", None) == "pyarrow"
    return not is_in_arrow and not re.search("[.,]", "".join(ids.to_numpy()))


def in_loosest_form(person: str) -> Any:
    """Text IDs that are equal in this form may be one number, such as "007" and "7"."""
    return nw.col(person).str.replace_all("^[+'0]+|[, ]", "")


def _is_narrow_decimal(kind: Any) -> bool:
    return bool(kind == nw.Decimal and kind.precision <= _MOST_DIGITS)


def _in_sql(column: str, kind: Any, bits: str, hexed: str, text: str, is_text: str) -> str:
    if kind.is_float():
        return (
            f"CASE WHEN NOT abs({column}) < {2**53} THEN 0 WHEN {column} = floor({column}) "
            f"THEN CAST({column} AS BIGINT) ELSE CAST({bits} AS BIGINT) END"
        )
    digits = f"CAST({column} AS STRING)"
    if _is_narrow_decimal(kind):
        return (
            f"CASE WHEN {column} = floor({column}) THEN CAST({column} AS BIGINT) ELSE CAST("
            f"CAST({column} AS DECIMAL(19, {kind.scale})) * {10**kind.scale} AS BIGINT) "
            f"+ {_PAST_WHOLE} END"
        )
    if kind == nw.Decimal and kind.scale:
        return f"regexp_replace({digits}, '[.]?0*$', '')"
    if kind == nw.Binary:
        groups = ", ".join(f"substr({hexed}, {at}, {size})" for at, size in _UUID_GROUPS)
        return (
            f"CASE WHEN {is_text} THEN {text} WHEN length({hexed}) = 32 THEN "
            f"lower(concat_ws('-', {groups})) ELSE concat(chr({ord(_HEX_MARK)}), {hexed}) END"
        )
    return digits


def _in_duckdb(column: str, kind: Any) -> str:
    if kind == nw.UInt64:
        return f"CAST({column}::HUGEINT - ({column} >> 63)::HUGEINT * {2**64} AS BIGINT)"
    if kind == nw.Datetime and kind.time_unit == "ns":
        rest = f"(epoch_ns({column}) % 1000 + 1500) % 1000 - 500"
        return f"(epoch_ns({column}) - ({rest})) // 1000 + ({rest}) * {2**54}"
    if kind in (nw.Date, nw.Datetime, nw.Duration, nw.Time):
        return f"epoch_us({column})"
    text = f"TRY(decode({column}))"
    is_text = f"NOT regexp_matches({text}, '{_NOT_TEXT}')"
    return _in_sql(column, kind, f"{column}::DOUBLE::BIT", f"hex({column})", text, is_text)


def _in_spark(column: str, kind: Any) -> str:
    if kind == nw.Datetime and kind.time_zone:
        return f"unix_micros({column})"
    if kind in (nw.Date, nw.Datetime):
        start = "TIMESTAMP_NTZ '1970-01-01 00:00:00'"
        return f"timestampdiff(MICROSECOND, {start}, CAST({column} AS TIMESTAMP_NTZ))"
    bits = f"reflect('java.lang.Double', 'doubleToLongBits', CAST({column} AS DOUBLE))"
    text = f"CAST({column} AS STRING)"
    return _in_sql(column, kind, bits, f"hex({column})", text, f"NOT {text} RLIKE r'{_NOT_TEXT}'")


def _in_memory(rows: Any, raw: str, person: str, kind: Any) -> Any:
    if not rows.implementation.is_polars():
        table = rows.collect()
        return table.with_columns(_ids(table[raw], kind).alias(person)).lazy()
    pl = import_module("polars")
    ids = pl.col(raw).map_batches(
        lambda part: _ids(nw.from_native(part, series_only=True), kind).to_native(),
        pl.Int64 if _is_numbered(kind) else pl.String,
        is_elementwise=True,
    )
    return nw.from_native(rows.to_native().with_columns(ids.alias(person)))


def _is_numbered(kind: Any) -> bool:
    is_whole = kind == nw.UInt64 or _is_narrow_decimal(kind)
    return bool(is_whole or kind.is_float() or kind.is_temporal())


def _ids(column: Any, kind: Any) -> Any:
    ids: Any
    result: Any = nw.Int64
    if kind.is_float():
        ids = _of_floats(column.cast(nw.Float64).fill_null(0.0).to_numpy())
    elif kind == nw.UInt64:
        ids = column.fill_null(0).to_numpy().astype(np.uint64).view(np.int64)
    elif kind == nw.Datetime and kind.time_unit == "ns":
        ids = _of_nanoseconds(column.dt.timestamp("ns").fill_null(0).cast(nw.Int64).to_numpy())
    else:
        found = [
            None if is_null else one
            for one, is_null in zip(column.to_list(), column.is_null().to_list())
        ]
        if _is_narrow_decimal(kind):
            ids = [_of_decimal(Fraction(one or 0), kind.scale) for one in found]
        else:
            ids = [None if one is None else id_of_object(one) for one in found]
            fit = (one is None or (type(one) is int and abs(one) < 2**63) for one in ids)
            if _is_numbered(kind) or (kind == nw.Object and all(fit)):
                ids = [one or 0 for one in ids]
            else:
                ids, result = ["" if one is None else str(one) for one in ids], nw.String
    return nw.new_series(column.name, ids, result, backend=column.implementation)


def _of_floats(floats: Any) -> Any:
    """A float with a fraction is its bits, which lie past the whole numbers that floats hold."""
    floats = np.where(np.abs(floats) < 2.0**53, floats, 0.0).astype(np.float64)
    whole = floats.astype(np.int64)
    return np.where(whole == floats, whole, floats.view(np.int64))


def _of_nanoseconds(count: Any) -> Any:
    """Microseconds, with what is left over in the high bits, which these times never reach."""
    rest = (count % 1000 + 500) % 1000 - 500
    return (count - rest) // 1000 + rest * 2**54


def _of_decimal(number: Fraction, scale: int) -> int:
    return int(number) if number.denominator == 1 else int(number * 10**scale) + _PAST_WHOLE


def id_of_object(one: Any) -> int | str:
    if isinstance(one, str):
        return str.__str__(one)
    if isinstance(one, (bytes, bytearray)):
        text = one.decode(errors="replace")
        if not re.search(_NOT_TEXT, text):
            return text
        return str(UUID(bytes=bytes(one))) if len(one) == 16 else _HEX_MARK + one.hex().upper()
    if isinstance(one, (dt.date, dt.time, dt.timedelta)):
        span = _since_epoch(one)
        rest = getattr(span, "nanoseconds", 0)
        whole = span // _MICROSECOND
        return _of_nanoseconds(whole * 1000 + rest) if rest else whole
    if isinstance(one, (numbers.Real, Decimal)):
        with suppress(OverflowError, ValueError):
            if one == int(one):  # type: ignore[arg-type]
                return int(one)  # type: ignore[arg-type]
        exact = one if isinstance(one, Decimal) else Decimal(float(one))
        return format(exact, "f").rstrip("0") if exact.is_finite() else ""
    return str(one)


def _since_epoch(time: Any) -> Any:
    if isinstance(time, dt.timedelta):
        return time
    if isinstance(time, dt.time):
        time = dt.datetime.combine(_EPOCH, time)
    elif not isinstance(time, dt.datetime):
        time = dt.datetime.combine(time, dt.time())
    return time - _EPOCH.replace(tzinfo=time.tzinfo and dt.timezone.utc)
