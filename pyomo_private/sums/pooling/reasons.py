"""What a form that is pooled in place rests on, and noticing when that no longer holds.

The proof needs each Var to stay within its limit, and a switch to be a whole number. A tighter
bound is harmless.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from operator import is_
from typing import Any

import numpy as np

from pyomo_private.arrays import Floats
from pyomo_private.core.reading.expression_ranges import Ranges
from pyomo_private.core.safe_ends import SafeEnds
from pyomo_private.errors import EDIT_THE_ORIGINAL, PrivacyError
from pyomo_private.modeling.added_parts import AddedTerm
from pyomo_private.modeling.entries import first_private
from pyomo_private.modeling.footprints import footprints_in
from pyomo_private.modeling.watches import ExpressionWatch
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.paths import disjunct_around, is_attached
from pyomo_private.pyomo_api.walking import leaves

_PLAIN = {type(None), int, float}
# A solver reads a multiplier once for each term, so past this many Vars it may not look at them.
_MOST_FOR_A_MULTIPLIER = 2000


def bounds_of(variables: Sequence[Any]) -> Floats:
    """The least and the most that each Var can be now, by its bounds, domain and fixed value."""
    domains = list(internals.domains_of(variables))
    limits = {key: d.bounds() for key, d in dict(zip(map(id, domains), domains)).items()}
    by_domain = limits.values() if len(limits) == 1 else map(limits.get, map(id, domains))
    bounds = np.empty((2, len(variables)))
    bounds[:] = np.array(list(by_domain), dtype=float).reshape(-1, 2).T
    is_unusual = np.frombuffer(bytearray(internals.are_fixed(variables)), dtype=bool)
    for end, bound, tighter in (
        (0, internals.lower_bound, np.fmax),
        (1, internals.upper_bound, np.fmin),
    ):
        own = list(map(bound, variables))
        if not (kinds := set(map(type, own))) <= _PLAIN:
            is_unusual |= [type(number) not in _PLAIN for number in own]
            own = [number if type(number) in _PLAIN else None for number in own]
        if kinds != {type(None)}:
            bounds[end] = tighter(bounds[end], np.array(own, dtype=float))
        bounds[end] = tighter(bounds[end], np.inf if end else -np.inf)
    ranges = Ranges()
    for at in np.flatnonzero(is_unusual).tolist():
        bounds[:, at] = ranges(variables[at])
    return bounds


class _Watch:
    """It holds nothing once a part has been deleted, which Pyomo could not copy."""

    size = 0
    """How many Vars it looks at."""

    def holds(self, exactly: bool = False) -> bool:
        """`exactly` counts a tighter bound as a change."""
        return bool(vars(self)) and self._holds(exactly)

    def _holds(self, exactly: bool) -> bool:
        raise NotImplementedError

    def _can_be_copied(self) -> bool:
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) if vars(self) and self._can_be_copied() else {}


class LimitWatch(_Watch):
    def __init__(self, variables: Sequence[Any], bounds: Floats) -> None:
        self._variables, self._bounds, self.size = variables, bounds, len(variables)

    def _holds(self, exactly: bool) -> bool:
        now, then = bounds_of(self._variables), self._bounds
        if exactly:
            return np.array_equal(now, then)
        return bool(np.all(now[0] >= then[0]) and np.all(now[1] <= then[1]))

    def _can_be_copied(self) -> bool:
        return all(map(is_attached, self._variables))


class SwitchWatch(_Watch):
    """An integer Var that multiplies the row's limit."""

    def __init__(self, switch: Any) -> None:
        self._switch = switch

    def _holds(self, exactly: bool) -> bool:
        """It counts on the rest of its row too, so no rebuilt row may keep it."""
        switch = self._switch
        is_whole = switch.is_integer() and not (switch.fixed and (switch.value or 0) % 1)
        return not exactly and is_whole and Ranges()(switch).low >= 0

    def _can_be_copied(self) -> bool:
        return is_attached(self._switch)


class ImplyingWatch(_Watch):
    """The public rows that imply limits, and the bounds of their Vars. `home` needs the limits."""

    def __init__(self, home: Any, rows: list[Any], limits: LimitWatch, named: list[Any]) -> None:
        self._home, self._rows, self._then = home, rows, internals.expressions_of(rows)
        self._samples = [own[0] for _, own in internals.by_component(rows)]
        self._are_local = [row.parent_block() is home.parent_block() for row in self._samples]
        self._limits, self.size = limits, limits.size
        self._named, self._count = ExpressionWatch(named), len(named)

    def _holds(self, exactly: bool) -> bool:
        return (
            all(map(self._is_in_force, self._samples, self._are_local))
            and internals.are_in_force(self._rows)
            and all(map(is_, internals.expressions_of(self._rows), self._then))
            and self._named.is_unchanged(range(self._count))
            and self._limits.holds(exactly)
        )

    def _is_in_force(self, row: Any, is_local: bool) -> bool:
        if not is_attached(row):
            return False
        if is_local:
            return row.parent_block() is self._home.parent_block()
        block = row.parent_block()
        while block.active and block.parent_block() is not None:
            block = block.parent_block()
        return block.active and block is self._home.model()

    def _can_be_copied(self) -> bool:
        """A row of another model would take that model's data along."""
        return (
            all(map(is_attached, self._rows))
            and all(row.model() is self._home.model() for row in self._samples)
            and all(map(is_, internals.expressions_of(self._rows), self._then))
        )


class RebuiltRowWatch(_Watch):
    """For the multiplier of a pooled form. A reformulation may put that form's amount in its place.

    The multiplier must then do the watching. If the row was rebuilt, its Vars may have been scaled.
    """

    def __init__(self, row: Any, watches: list[Any]) -> None:
        self._row, self._watches, self._then = row, watches, None

    def begin(self) -> None:
        self._then = self._row.expr

    def is_unchanged(self, places: range) -> bool:
        return self.holds()

    def _holds(self, exactly: bool) -> bool:
        is_ours = self._row.expr is self._then
        if is_ours and self._row.active:
            return True
        is_small = sum(watch.size for watch in self._watches) <= _MOST_FOR_A_MULTIPLIER
        return is_small and all(watch.holds(exactly=not is_ours) for watch in self._watches)

    def _can_be_copied(self) -> bool:
        return is_attached(self._row)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        return state and (state if self._row.expr is self._then else state | {"_then": None})


def forms_that_stay(safe_ends: SafeEnds) -> Iterator[tuple[Any, list[Any]]]:
    """Pooled rows that cannot be pooled anew. Refuse one whose numbers have lost their reasons."""
    edits, frozen = safe_ends.edits, set(safe_ends.edits.frozen)

    def terms_in(rows: list[Any]) -> set[int]:
        found = leaves(map(edits.as_released, rows))
        return {id(leaf) for leaf in found if isinstance(leaf, AddedTerm)}

    for footprint in footprints_in(safe_ends.inventory.owners):
        for row, watches in (pair for pair in footprint.pooled if is_attached(pair[0])):
            is_numbers = first_private([row.body]) is None
            if not (is_numbers or row in frozen):
                continue
            needed = [w for w in watches if not (isinstance(w, LimitWatch) and _is_in_a_hull(row))]
            is_stale = (row.active or row in frozen) and not all(w.holds() for w in needed)
            if is_stale and (is_numbers or terms_in([row]).isdisjoint(terms_in(edits.skipped))):
                raise PrivacyError(
                    f"Constraint '{row.name}' was pooled, and now has numbers in place of its "
                    "private values. A bound, a domain or a constraint that pooling relied on has "
                    f"changed too, so those numbers may not be safe. {EDIT_THE_ORIGINAL} If you "
                    "replaced the constraint yourself, delete it and add it anew."
                )
            yield row, watches


def _is_in_a_hull(row: Any) -> bool:
    """gdp.hull turns the row into numbers, but on copies of its Vars that keep their old bounds."""
    return hasattr(getattr(disjunct_around(row), "transformation_block", None), "disaggregatedVars")
