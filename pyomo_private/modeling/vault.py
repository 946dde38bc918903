"""The one door to true values.

Values come in through `seal`, which validates them. They leave as noisy intervals, through
`draw_intervals`, or whole, through `read_for_holder`. `first_outside`, `first_outside_sums`
and `find_copies` answer questions, for messages that are marked as for the holder.
No other module reads a Vault.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from itertools import chain, islice, repeat
from typing import TYPE_CHECKING, Any

import numpy as np
from pyomo.core.base.initializer import ConstantInitializer

from pyomo_private.arrays import Bools, Floats, Ints
from pyomo_private.errors import FOR_THE_HOLDER, PrivacyError
from pyomo_private.mechanisms.grid import Mechanism, Number
from pyomo_private.mechanisms.randomness import RandomBits
from pyomo_private.modeling.public_bounds import PublicBounds
from pyomo_private.modeling.resemblance import Series, matches
from pyomo_private.modeling.sources import Pairs, Source, as_source, why_stray
from pyomo_private.modeling.validation import OUTSIDE_BOUNDS, checked, discreetly, readable, refusal
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.internals import members

if TYPE_CHECKING:
    from pyomo_private.facts.region import Region, Sums

Entries = tuple[Any, Sequence[Any]]
"""A private Param, and some of its indices."""

_MOST_BOUNDS = 1000


class Vault:
    """A Param's true values, and where they come from."""

    __slots__ = ("_default", "_initial", "_values")

    def __init__(self, initial: Any = None, default: Any = None) -> None:
        self._initial = initial
        self._default = default
        self._values: dict[Any, Number] = {}

    def __repr__(self) -> str:
        return "<sealed>"

    def __setstate__(self, state: tuple[None, dict[str, Any]]) -> None:
        for slot, content in state[1].items():  # Older pickles name them without the underscore.
            setattr(self, f"_{slot.lstrip('_')}", content)


def take_over_sources(param: Any) -> None:
    """Take `initialize` and `default` away from Param, which would show and keep them."""
    param._vault = Vault(*internals.take_sources(param))


def erase(param: Any) -> None:
    param._vault = Vault()


def has_data(param: Any) -> bool:
    return bool(param._vault._values)


def is_complete(param: Any) -> bool:
    return len(param._vault._values) == len(members(param))


def seal_initial_data(param: Any, loaded: Any) -> None:
    """Read as Param reads: `initialize` first, then the loaded data, then the default."""
    initial, param._vault._initial = param._vault._initial, None
    given = discreetly(param, "reading its data", lambda: _initial_pairs(param, initial))
    by_index = _by_index(param, given)
    if loaded is not None:
        given = discreetly(param, "reading its data", lambda: list(loaded.items()))
        by_index.update(_by_index(param, given))
    _store(param, by_index)
    fill_from_default(param, list(members(param)))


def seal(param: Any, given: Pairs) -> None:
    """Store true values: all of them, or none."""
    if not param.is_constructed():
        raise PrivacyError(f"Private Param '{param.name}' is not built yet. Use initialize=.")
    _store(param, _by_index(param, given))


def seal_source(param: Any, source: Source) -> None:
    seal(param, discreetly(param, "reading its data", lambda: source.pairs(param)))


def seal_from(param: Any, other: Any) -> None:
    """Give it another private Param's data."""
    if other.is_constructed():
        seal(param, list(other._vault._values.items()))
    else:
        initial = other._vault._initial
        seal(param, discreetly(param, "reading its data", lambda: _initial_pairs(param, initial)))


def seal_plain_values(
    param: Any, indices: list[Any], public_bounds: PublicBounds, make_private: Callable[[], Any]
) -> None:
    """Check a plain Param's values and, only if they pass, make it private and seal them."""
    given = discreetly(param, "reading its data", lambda: internals.peek_values(param, indices))
    accepted = checked(param, public_bounds, given)
    make_private()
    param._vault._values = accepted


def set_default(param: Any, default: Any) -> None:
    param._vault._default = internals.as_initializer(default)


def fill_from_default(param: Any, indices: list[Any]) -> None:
    default, block = param._vault._default, param.parent_block()
    if default is None:
        return
    unset = [index for index in indices if index not in param._vault._values]
    if default.contains_indices():
        missing = set(unset)
        unset = [index for index in default.indices() if index in missing]
    seal(param, discreetly(param, "its default", lambda: [(i, default(block, i)) for i in unset]))


def check_ready_to_draw(param: Any, indices: Sequence[Any], floor: Floats, ceiling: Floats) -> None:
    """Every entry needs a value, within bounds that may have changed since it was given."""
    if not all(map(param._vault._values.__contains__, indices)):
        if param.released is None:
            fix = (
                "Give a value for every index, set default=, or pass release= to use a saved "
                "release."
            )
        else:
            fix = (
                "The last release erased the true values, and to release only the entries that "
                "changed would reveal which ones did. Give new data for every entry of the Param, "
                "and of its group."
            )
        raise refusal(param, _first_missing(param, indices), f"is missing. {fix}")
    check_within_bounds(param, indices, floor, ceiling)


def check_within_bounds(param: Any, indices: Sequence[Any], floor: Floats, ceiling: Floats) -> None:
    position = first_outside(param, indices, floor, ceiling)
    if position is not None:
        raise refusal(param, indices[position], OUTSIDE_BOUNDS)


def first_outside(param: Any, indices: Sequence[Any], low: Floats, high: Floats) -> int | None:
    """Among the entries that have data, the position of one that is not within low and high."""
    if not has_data(param):
        return None
    values = list(map(param._vault._values.get, indices, repeat(math.nan)))
    exactly = object if Fraction in set(map(type, values)) else np.float64
    numbers = np.array(values, dtype=exactly)
    with np.errstate(invalid="ignore"):
        strays = np.flatnonzero((numbers < low.astype(exactly)) | (numbers > high.astype(exactly)))
    return int(strays[0]) if strays.size else None


def first_outside_sums(vector: Sequence[Entries], region: Region, sums: Sums) -> str | None:
    """The name of a Param whose data takes one of these sums past the Region's bound for it."""
    values = chain.from_iterable(
        map(param._vault._values.get, indices, repeat(math.nan)) for param, indices in vector
    )
    outside = region.first_outside(np.fromiter(values, np.float64), sums)
    return None if outside is None else vector[region.params.index(outside)][0].name


def find_copies(
    families: Sequence[Sequence[Any]], series: Sequence[Series]
) -> list[tuple[int, Ints]]:
    """Which series seem to come from the data of a family of Params, and at which positions."""
    tables, bounds = [], []
    for family in families:
        values = (value for param in family for value in param._vault._values.values())
        tables.append(dict(enumerate(values)) if family[1:] else family[0]._vault._values)
        # A declared bound is public, even where the data reaches it.
        bounds += family[0].public_bounds.arrays(list(islice(members(family[0]), _MOST_BOUNDS)))
    public = np.concatenate(bounds)
    with np.errstate(all="ignore"):  # NumPy's warning of an overflow would tell of the data.
        return list(matches(tables, public[np.isfinite(public)], series))


def draw_intervals(
    vector: Sequence[Entries],
    mechanism: Mechanism,
    upward: Bools,
    bits: RandomBits,
    accepts: Callable[[Ints], bool],
) -> tuple[Floats, Floats]:
    """The low and the high ends for all these entries, in order."""
    values = [value for param, indices in vector for value in _values_at(param, indices)]
    return mechanism.intervals(values, upward, bits, accepts)


def read_for_holder(param: Any, indices: Sequence[Any]) -> list[int | float]:
    """NOT PRIVATE. The true values, in types that Pyomo computes with."""
    if not all(map(param._vault._values.__contains__, indices)):
        cause = "was erased by the release" if param.released else "is missing"
        fix = (
            "Pass a model that has all its true values: build it again from the data. To keep "
            "them next time, release a copy with create_using."
            if param.released
            else "Give a value for every index, or set default=."
        )
        raise refusal(param, _first_missing(param, indices), f"{cause}. {fix}")
    return list(map(readable, _values_at(param, indices)))


def _values_at(param: Any, indices: Sequence[Any]) -> Iterator[Number]:
    return map(param._vault._values.__getitem__, indices)


def _first_missing(param: Any, indices: Sequence[Any]) -> Any:
    return next(index for index in indices if index not in param._vault._values)


def _store(param: Any, by_index: dict[Any, Any]) -> None:
    accepted = checked(param, param.public_bounds, by_index)
    param._vault._values.update(accepted)
    param._forget_released_values(accepted.keys())


def _by_index(param: Any, given: Pairs) -> dict[Any, Any]:
    by_index = {_known_index(param, index): value for index, value in given}
    if len(by_index) < len(given):
        raise PrivacyError(
            f"The data of private Param '{param.name}' has a repeated key, and keeping one of "
            f"its values would lose the others. Add up each key's rows first. {FOR_THE_HOLDER}"
        )
    return by_index


def _initial_pairs(param: Any, initial: Any) -> Pairs:
    block = param.parent_block()
    if initial is not None and initial.constant():
        given = as_source(initial(block, None))
        if isinstance(given, Source):
            return given.pairs(param)
        initial = (
            internals.as_initializer(given) if param.is_indexed() else ConstantInitializer(given)
        )
    if initial is None:
        return []
    indices = initial.indices() if initial.contains_indices() else list(members(param))
    return [(index, initial(block, index)) for index in indices]


def _known_index(param: Any, index: Any) -> Any:
    """The index as the Param's index set spells it."""
    if index in members(param):
        return index
    try:
        spelt = internals.own_index(param, index)
    except KeyError:
        pass
    else:
        param._entry_at(spelt)
        return spelt
    # When a table's columns slip, its values end up as indices.
    raise PrivacyError(
        f"The data of private Param '{param.name}' has an index that is not in its index set. "
        f"It is not shown, since it may be data. {why_stray(index, members(param))[1]} "
        f"{FOR_THE_HOLDER}"
    )
