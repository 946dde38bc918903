"""Why a key of the data is not in the index set. No answer quotes the key."""

from __future__ import annotations

import datetime as dt
from collections.abc import Collection, Sequence
from contextlib import suppress
from itertools import permutations
from typing import Any
from unicodedata import normalize

from pyomo_private.modeling.column_recipes import Engine, adding, rounding
from pyomo_private.tables import listing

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


def why_stray(
    key: Any, indices: Collection[Any], names: Sequence[str] = (), engine: Engine | None = None
) -> tuple[int | None, str]:
    """The position of the part that is at fault, if one is, and the cause with its fix."""
    parts, known = parts_of(key), list(map(parts_of, indices))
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


def parts_of(key: Any) -> tuple[Any, ...]:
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
