"""A release as a JSON document, version 3. The format is in docs/formats.md."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from pyomo_private.arrays import Floats, Ints
from pyomo_private.errors import PrivacyError
from pyomo_private.exact import TOO_MANY_DIGITS, bounded_sum, read_amount
from pyomo_private.facts.declaration import Declaration, ParamFacts
from pyomo_private.facts.released import (
    ReleaseContents,
    ReleasedParam,
    ReleasedSums,
    SumBound,
    Terms,
)
from pyomo_private.facts.series import MOST_RELEASES, Series, Turn
from pyomo_private.mechanisms.choice import read_calibration
from pyomo_private.mechanisms.pooling import MOST_LEVELS, PoolLevel
from pyomo_private.mechanisms.sensitivity import Influence
from pyomo_private.storage.checksum import PREFIX, checksum_of
from pyomo_private.storage.contradictions import contradictions
from pyomo_private.storage.index_keys import (
    are_distinct,
    check_storable,
    colliding_groups,
    decode_keys,
)

FORMAT = "pyomo-private release"
VERSION = 3
MOST_COLLIDING_PATHS = 256
MOST_COLLIDING_SLOW_PATHS = 16
_NONE = type(None)
_DIGEST = re.compile("[0-9a-f]{32}")


def to_document(release: ReleaseContents) -> dict[str, Any]:
    terms = release.terms
    drawn = dict.fromkeys(released.sums for released in release.params if released.sums)
    numbers = {sums: number for number, sums in enumerate(drawn)}
    document = {
        "format": FORMAT,
        "version": VERSION,
        "epsilon": str(terms.epsilon),
        "delta": str(terms.delta),
        "calibration": terms.calibration,
        "drawn_with": terms.drawn_with,
        "sums": list(map(_write_sums, drawn)),
        "params": [
            _write_param(released) | _write_link(released, numbers) for released in release.params
        ],
    }
    return document | {"checksum": checksum_of(document)}


def check_limits(release: ReleaseContents) -> None:
    """Refuse what `from_document` would, with a cause that reads on from "cannot be saved"."""
    _check_path_collisions(release.params)
    if None in _costs(release.params):
        raise PrivacyError(TOO_MANY_DIGITS)


def _write_param(released: ReleasedParam) -> dict[str, Any]:
    facts, declaration = released.declared, released.declared.declaration
    return {
        "name": released.name,
        "path": check_storable(released.name, list(released.path)),
        "private": not released.seeded,
        "mechanism": released.mechanism,
        "epsilon": str(released.epsilon),
        "delta": str(released.delta),
        "carried": released.carried,
        "draw": released.draw,
        "turn": released.turn and _write_turn(released.turn),
        "shift": released.shift if math.isfinite(released.shift) else None,
        "sensitivity": str(declaration.influence.change),
        "sensitivity_entries": declaration.influence.entries,
        "direction": declaration.direction,
        "group": declaration.group,
        "share": str(declaration.share),
        "clipped": declaration.clipped,
        "integer": facts.integer,
        "units": facts.units,
        "lower_bound": _write_bound(facts.floor),
        "upper_bound": _write_bound(facts.ceiling),
        "indices": check_storable(released.name, released.indices),
        "low": _write_numbers(released.low),
        "high": _write_numbers(released.high),
    }


def _write_turn(turn: Turn) -> dict[str, Any]:
    series = turn.series
    return {
        "budget": series.identity,
        "epsilon": str(series.epsilon),
        "delta": str(series.delta),
        "releases": series.releases,
        "per_person": series.per_person,
        "number": turn.number,
        "period": turn.period,
        "stated": turn.is_stated,
        "drops_people": turn.drops_people,
    }


def _write_sums(sums: ReleasedSums) -> dict[str, Any]:
    return {
        "digests": list(sums.bounds),
        "credits": [bound.credit for bound in sums.bounds.values()],
        "shifts": [bound.shift for bound in sums.bounds.values()],
        **{
            f"pool_{field}": _write_numbers(np.array([level[at] for level in sums.pool]))
            for at, field in enumerate(PoolLevel._fields)
        },
    }


def _write_link(released: ReleasedParam, numbers: dict[ReleasedSums, int]) -> dict[str, Any]:
    if released.sums is None or released.ranks is None:
        return {"sums": None, "ranks": None}
    in_order = released.ranks.size and (np.diff(released.ranks) == 1).all()
    ranks = int(released.ranks[0]) if in_order else released.ranks.tolist()
    return {"sums": numbers[released.sums], "ranks": ranks}


def _write_numbers(values: Floats) -> list[Any]:
    if np.isfinite(values).all():
        return values.tolist()
    return [value if math.isfinite(value) else None for value in values.tolist()]


def _write_bound(values: Floats) -> Any:
    uniform = values.size and (values == values[0]).all()
    return _write_numbers(values[:1])[0] if uniform else _write_numbers(values)


def from_document(document: Any) -> ReleaseContents:
    """Raises PrivacyError with a cause that reads on from the file's name."""
    if type(document) is not dict or document.get("format") != FORMAT:
        raise PrivacyError("it is not a pyomo-private release. Pass a file from Release.save.")
    version = _field(document, "version", int)
    if version > VERSION:
        raise PrivacyError(
            f"it has format version {version}, which is newer than the version {VERSION} that "
            "this pyomo-private reads. Upgrade pyomo-private."
        )
    _require(version >= 1, "version")
    calibration = _field(document, "calibration", str, _read_calibration)
    drawn_with = _shown_text(document, "drawn_with", _NONE) if "drawn_with" in document else None
    terms = Terms(_amount(document, "epsilon"), _amount(document, "delta"), calibration, drawn_with)
    released_params = _field(document, "params", list, _read_params)
    if version >= 2:
        sums = _field(
            document, "sums", list, lambda given: [_read_sums(g, version > 2) for g in given]
        )
        pairs = zip(released_params, document["params"])
        released_params = tuple(_read_link(released, given, sums) for released, given in pairs)
        _require(set(sums) <= {released.sums for released in released_params}, "sums")
    epsilon, delta = _costs(released_params)
    _require(epsilon == terms.epsilon, "epsilon")
    _require(delta == terms.delta < 1, "delta")
    terms = replace(terms, parts=_parts(released_params, terms))
    _verify_checksum(document, version)
    release = ReleaseContents(released_params, terms)
    for contradiction in contradictions(release):
        raise PrivacyError(f"it contradicts itself: {contradiction}. Get a new copy of it.")
    return release


def _parts(released_params: Sequence[ReleasedParam], terms: Terms) -> int:
    """The Params that a release paid for have one place in one series, or none."""
    places = [r.turn for r in released_params if r.delta and not r.carried]
    _require(len({place and (place.series, place.number) for place in places}) <= 1, "turn")
    if not places or places[0] is None:
        return 1
    series = places[0].series
    _require((series.epsilon, series.delta) == (terms.epsilon, terms.delta), "turn")
    return series.parts


def _verify_checksum(document: dict[str, Any], version: int) -> None:
    if version < 3:
        # A file with a later version's fields has a damaged version, which would skip their checks.
        has_checksum = "checksum" in document or any(
            type(value) is str and value.startswith(PREFIX) for value in document.values()
        )
        _require(not has_checksum and (version == 2 or "sums" not in document), "version")
    elif _field(document, "checksum", str) != checksum_of(document):
        raise PrivacyError(
            "it is damaged, or was edited: its content does not match its checksum. "
            "Get a new copy of it."
        )


def _read_calibration(text: str) -> str:
    try:
        return read_calibration(text)
    except PrivacyError:  # Its advice is for someone who passes an option.
        raise ValueError(text) from None


def _read_params(given: list[Any]) -> tuple[ReleasedParam, ...]:
    released_params = tuple(map(_read_param, given))
    _check_path_collisions(released_params)
    _require(0 < len({released.path for released in released_params}) == len(given), "params")
    return released_params


def _check_path_collisions(released_params: Sequence[ReleasedParam]) -> None:
    """A release keeps its Params in a dict by path, which colliding hashes make quadratic."""
    for group in colliding_groups([released.path for released in released_params]):
        is_slow = any(map(_is_slow_to_compare, group))
        limit = MOST_COLLIDING_SLOW_PATHS if is_slow else MOST_COLLIDING_PATHS
        if len(group) > limit:
            raise PrivacyError(
                f"more than {limit} of its Params have paths with the same hash. "
                "Index their Blocks by strings, and release again."
            )


def _is_slow_to_compare(key: Any) -> bool:
    if type(key) is tuple:
        return any(map(_is_slow_to_compare, key))
    return type(key) in (Decimal, Fraction)


def _costs(released_params: Sequence[ReleasedParam]) -> tuple[Fraction | None, Fraction | None]:
    # The members of a group each state the group's cost.
    paid = {
        released.declared.declaration.group or released.path: released
        for released in released_params
        if released.indices and not released.carried
    }.values()
    return (
        bounded_sum(released.epsilon for released in paid),
        bounded_sum(released.delta for released in paid),
    )


def _read_param(given: dict[str, Any]) -> ReleasedParam:
    # Keys are the slowest to read, so they wait until the lengths are known to agree.
    size = _field(given, "indices", list, len)
    low, high = _numbers(given, "low", size, -math.inf), _numbers(given, "high", size, math.inf)
    floor = _numbers(given, "lower_bound", size, -math.inf, may_be_shared=True)
    ceiling = _numbers(given, "upper_bound", size, math.inf, may_be_shared=True)
    entries = _field(given, "sensitivity_entries", (int, _NONE))
    _require(entries is None or entries >= 1, "sensitivity_entries")
    direction = _field(given, "direction", (str, _NONE))
    _require(direction in (None, "up", "down"), "direction")
    declaration = Declaration(
        Influence(_amount(given, "sensitivity"), entries),
        direction,
        _field(given, "group", (str, _NONE)),
        _amount(given, "share"),
        "clipped" in given and _field(given, "clipped", bool),
    )
    _require(declaration.influence.change, "sensitivity")
    _require(declaration.share, "share")
    _require(declaration.group != "", "group")
    delta = _amount(given, "delta")
    _require(delta < 1, "delta")
    integer = _field(given, "integer", bool)
    _require(((floor <= low) & (low <= high) & (high <= ceiling)).all(), "low' or 'high")
    _require(not integer or np.all((low == np.floor(low)) & (high == np.floor(high))), "integer")
    shift = _field(
        given, "shift", (float, int, _NONE), lambda x: math.inf if x is None else float(x)
    )
    _require(shift >= 0, "shift")
    return ReleasedParam(
        path=_field(given, "path", list, _read_path),
        name=_shown_text(given, "name"),
        indices=_field(given, "indices", list, _read_indices),
        low=low,
        high=high,
        declared=ParamFacts(
            declaration, floor, ceiling, integer, _shown_text(given, "units", _NONE)
        ),
        mechanism=_shown_text(given, "mechanism"),
        shift=shift,
        epsilon=_amount(given, "epsilon"),
        delta=delta,
        seeded=not _field(given, "private", bool),
        carried=_field(given, "carried", bool),
        draw=_field(given, "draw", (str, _NONE)) if "draw" in given else None,
        turn=_field(given, "turn", (dict, _NONE), _read_turn) if "turn" in given else None,
    )


def _read_turn(given: dict[str, Any] | None) -> Turn | None:
    if given is None:
        return None
    limits = [_field(given, field, (int, _NONE)) for field in ("releases", "per_person")]
    _require(any(limits) and all(n is None or 1 <= n <= MOST_RELEASES for n in limits), "turn")
    cost = _amount(given, "epsilon"), _amount(given, "delta")
    series = Series(_field(given, "budget", str), *cost, *limits)
    number = _field(given, "number", int)
    _require(1 <= number <= (series.releases or number) and all(cost) and cost[1] < 1, "turn")
    flags = (_field(given, field, bool) for field in ("stated", "drops_people"))
    return Turn(series, number, _shown_text(given, "period", _NONE), *flags)


def _read_sums(given: dict[str, Any], has_pool: bool) -> ReleasedSums:
    digests = _field(given, "digests", list)
    _require(all(type(text) is str and _DIGEST.fullmatch(text) for text in digests), "digests")
    _require(len(set(digests)) == len(digests), "digests")
    credits, shifts = (_numbers(given, field, len(digests), -1) for field in ("credits", "shifts"))
    _require((credits >= 0).all() and (shifts >= 0).all(), "credits' or 'shifts")
    bounds = dict(zip(digests, map(SumBound, credits.tolist(), shifts.tolist())))
    return ReleasedSums(bounds, _read_pool(given) if has_pool else ())


def _read_pool(given: dict[str, Any]) -> tuple[PoolLevel, ...]:
    size = _field(given, "pool_level", list, len)
    _require(size <= MOST_LEVELS, "pool_level")
    levels = _numbers(given, "pool_level", size, -1)
    _require((levels > 0).all() and (np.diff(levels) < 0).all(), "pool_level")
    allowances = [_numbers(given, f"pool_{end}", size, math.inf) for end in ("below", "above")]
    _require((np.array(allowances) >= 0).all(), "pool_below' or 'pool_above")
    return tuple(map(PoolLevel, levels.tolist(), *(column.tolist() for column in allowances)))


def _read_link(
    released: ReleasedParam, given: dict[str, Any], sums: list[ReleasedSums]
) -> ReleasedParam:
    number, size = _field(given, "sums", (int, _NONE)), len(released.indices)
    if number is None:
        _field(given, "ranks", _NONE)
        return released
    _require(0 <= number < len(sums), "sums")

    def read(ranks: Any) -> Ints:
        listed = ranks if type(ranks) is list else [ranks]
        _require(all(_is_whole(rank) and 0 <= rank < 2**40 for rank in listed), "ranks")
        array = (
            np.array(ranks, dtype=np.int64) if ranks is listed else np.arange(ranks, ranks + size)
        )
        _require(array.size == np.unique(array).size == size, "ranks")
        return array

    return replace(released, sums=sums[number], ranks=_field(given, "ranks", (int, list), read))


def _read_path(encoded: list[Any]) -> tuple[Any, ...]:
    path = tuple(decode_keys(encoded))
    # A leading name also salts the path's hash, so a file cannot choose its place in a dict.
    _require(len(path) % 2 and all(isinstance(name, str) for name in path[::2]), "path")
    hash(path)  # Some keys decode, and then raise here.
    return path


def _read_indices(encoded: list[Any]) -> list[Any]:
    indices = decode_keys(encoded)
    _require(are_distinct(indices), "indices")
    return indices


def _require(holds: Any, field: str) -> None:
    if not holds:
        raise PrivacyError(
            f"it is damaged: its '{field}' is missing or not valid. Get a new copy of it."
        )


def _field(
    given: dict[str, Any],
    field: str,
    kinds: type | tuple[type, ...],
    read: Callable[[Any], Any] = lambda value: value,
) -> Any:
    allowed = kinds if isinstance(kinds, tuple) else (kinds,)
    _require(type(given) is dict and field in given, field)
    value = given[field]
    if int in allowed and _is_whole(value):
        value = int(value)
    _require(type(value) in allowed, field)
    try:
        return read(value)
    except (PrivacyError, MemoryError):
        raise
    except Exception:  # NumPy, pandas and zoneinfo raise nearly every type on a damaged key.
        pass
    return _require(False, field)


def _is_whole(value: Any) -> bool:
    """Some JSON tools write 1 as 1.0."""
    return type(value) is int or (type(value) is float and value.is_integer())


def _shown_text(given: dict[str, Any], field: str, *other_kinds: type) -> Any:
    """JSON can spell a lone surrogate, which neither a terminal nor pandas can encode."""
    return _field(given, field, (str, *other_kinds), lambda text: text and text.encode().decode())


def _amount(given: dict[str, Any], field: str) -> Fraction:
    return _field(given, field, str, read_amount)


def _numbers(
    given: dict[str, Any], field: str, size: int, absent: float, may_be_shared: bool = False
) -> Floats:
    def read(value: Any) -> Floats:
        numbers = value if type(value) is list else [value]
        kinds = set(map(type, numbers))
        _require(
            kinds <= {float, int, _NONE} and (numbers is not value or len(value) == size), field
        )
        array = np.array(numbers, dtype=np.float64)  # None becomes NaN
        _require(not np.isinf(array).any(), field)
        if _NONE in kinds:
            array[np.isnan(array)] = absent
        array.flags.writeable = False
        return array if array.size == size else np.broadcast_to(array, size)

    return _field(given, field, (list, float, int, _NONE) if may_be_shared else list, read)
