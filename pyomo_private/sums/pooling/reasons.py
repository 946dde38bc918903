"""What a form that is pooled in place rests on, and noticing when that no longer holds.

The proof needs each Var to stay within its limit, and a switch to be a whole number. A tighter
bound is harmless.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from itertools import pairwise
from operator import is_
from typing import Any, NamedTuple

import numpy as np
from pyomo.repn import generate_standard_repn

from pyomo_private.arrays import Floats
from pyomo_private.core.reading.expression_ranges import Ranges
from pyomo_private.core.safe_ends import SafeEnds
from pyomo_private.errors import EDIT_THE_ORIGINAL, PrivacyError
from pyomo_private.modeling.added_parts import AddedTerm
from pyomo_private.modeling.entries import first_private
from pyomo_private.modeling.watches import ExpressionWatch
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.paths import disjunct_around, is_attached
from pyomo_private.pyomo_api.walking import is_number, leaves

# A solver reads a multiplier once for each term, so past this many Vars it may not look at them.
_MOST_FOR_A_MULTIPLIER = 2000
# A Var that is fixed at its solution may be this far outside its bounds.
_SOLVER_NOISE = 1e-6


class _Watch:
    """It watches `parts` for a pooled Constraint, its `home`."""

    def __init__(self, home: Any, parts: Sequence[Any]) -> None:
        self._home, self._parts = home, parts

    def holds(self, exactly: bool = False) -> bool:
        """`exactly` counts a tighter bound as a change."""
        return bool(vars(self)) and self._holds(exactly)

    def _holds(self, exactly: bool) -> bool:
        raise NotImplementedError

    @property
    def size(self) -> int:
        return len(self._parts) if vars(self) else 0

    def __getstate__(self) -> dict[str, Any]:
        """Pyomo cannot copy a deleted part, and one in another model would take its data along.

        A copy that lacks them no longer holds.
        """
        if not (vars(self) and is_attached(self._home) and all(map(is_attached, self._parts))):
            return {}
        model, components = self._home.model(), internals.by_component(self._parts)
        return vars(self) if all(c.model() is model for c, _ in components) else {}


class LimitWatch(_Watch):
    def __init__(self, home: Any, variables: Sequence[Any], bounds: Floats) -> None:
        super().__init__(home, variables)
        self._bounds = bounds

    def _holds(self, exactly: bool) -> bool:
        now, (low, high) = Ranges().of_variables(self._parts), self._bounds
        if (is_same := np.array_equal(now, self._bounds)) or exactly:
            return is_same
        noise = _SOLVER_NOISE * np.fmin(high - low, 1)
        return bool(np.all(now[0] >= low - noise) and np.all(now[1] <= high + noise))


class SwitchWatch(_Watch):
    """Its one part is the Var that multiplies the row's limit."""

    def _holds(self, exactly: bool) -> bool:
        """The proof counts on the rest of the row too, so a rebuilt row may not keep it."""
        (switch,) = self._parts
        if switch.fixed and switch.value is not None:
            is_whole = abs(switch.value - max(0, round(switch.value))) <= _SOLVER_NOISE
        else:
            is_whole = switch.is_integer() and Ranges()(switch).low >= 0
        return is_whole and not exactly


class ImplyingWatch(_Watch):
    """The public rows that imply limits, with the bounds of their Vars."""

    def __init__(self, home: Any, rows: list[Any], limits: LimitWatch, named: list[Any]) -> None:
        super().__init__(home, rows)
        self._then, self._limits = internals.expressions_of(rows), limits
        self._samples = [own[0] for _, own in internals.by_component(rows)]
        self._are_local = [row.parent_block() is home.parent_block() for row in self._samples]
        self._named, self._count = ExpressionWatch(named), len(named)

    @property
    def size(self) -> int:
        return self._limits.size if vars(self) else 0

    def lies_on(self, block: Any) -> bool:
        return all(row.parent_block() is block for row in self._samples)

    def _holds(self, exactly: bool) -> bool:
        return self._has_its_rows() and self._limits.holds(exactly)

    def _has_its_rows(self) -> bool:
        return (
            all(map(self._is_in_force, self._samples, self._are_local))
            and internals.are_in_force(self._parts)
            and all(map(is_, internals.expressions_of(list(self._parts)), self._then))
            and self._named.is_unchanged(range(self._count))
        )

    def _is_in_force(self, row: Any, is_local: bool) -> bool:
        if not is_attached(row):
            return False
        block = row.parent_block()
        if is_local:
            return block is self._home.parent_block()
        while block.active and block.parent_block() is not None:
            block = block.parent_block()
        return block.active and block is self._home.model()

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        return state if state and self._has_its_rows() else {}


class RebuiltRowWatch(_Watch):
    """For the multiplier of a pooled form. A reformulation may put that form's amount in its place.

    The multiplier must then do the watching. If the row was rebuilt, its Vars may have been scaled.
    """

    def __init__(self, row: Any, watches: list[Any]) -> None:
        super().__init__(row.parent_component(), [row])
        self._watches, self._then = watches, None

    def begin(self) -> None:
        self._then = self._parts[0].expr

    def is_unchanged(self, places: range) -> bool:
        return self.holds()

    def _holds(self, exactly: bool) -> bool:
        (row,) = self._parts
        is_ours = row.expr is self._then
        if is_ours and row.active:
            return True
        is_small = sum(watch.size for watch in self._watches) <= _MOST_FOR_A_MULTIPLIER
        return is_small and all(watch.holds(exactly=not is_ours) for watch in self._watches)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        return state and (state if self._parts[0].expr is self._then else state | {"_then": None})


class PooledRow(NamedTuple):
    """What a footprint keeps of a row that is pooled in place."""

    row: Any
    watches: list[Any]
    pooled: Floats
    box: Floats
    """The sizes of its coefficients, with their credits and without."""


def forms_that_stay(safe_ends: SafeEnds, earlier: list[PooledRow]) -> Iterator[PooledRow]:
    """Those that may have been turned into numbers. Refuse any that was, if its reasons ended."""
    inventory = safe_ends.inventory
    in_any_row = cache(lambda: set().union(*map(_marks, map(_plain_sizes, inventory.active_rows))))
    for form in earlier:
        row, released = form.row, safe_ends.edits.as_released(form.row)
        if row.active and any(isinstance(leaf, AddedTerm) for leaf in leaves([released])):
            continue
        is_private = first_private([row.body]) is not None
        is_numbers = (row.active and not is_private and _has_noisy_numbers(form)) or (
            not in_any_row().isdisjoint(_marks(form.pooled.tolist()))
        )
        if is_numbers and (inventory.is_scaled or not all(w.holds() for w in _needed(form))):
            raise PrivacyError(
                f"Constraint '{row.name}' was pooled, and then turned into numbers. Those may not "
                "be safe, since the model was scaled, or a bound, a domain or a constraint that "
                f"pooling relied on has changed. {EDIT_THE_ORIGINAL} If you replaced the "
                "constraint yourself, delete it and write it anew, with none of its old numbers."
            )
        if is_numbers or not (row.active and is_private):
            yield form


def _needed(form: PooledRow) -> list[Any]:
    """gdp.hull writes its numbers on copies of the Vars, which keep the old bounds."""
    block = getattr(disjunct_around(form.row), "transformation_block", None)
    is_hull = hasattr(block, "disaggregatedVars")
    return [watch for watch in form.watches if not (is_hull and isinstance(watch, LimitWatch))]


def _has_noisy_numbers(form: PooledRow) -> bool:
    """A credit has all the digits of a float. So short numbers are the user's own."""
    others = set(_rounded(_plain_sizes(form.row))) - set(_rounded(form.box.tolist()))
    return any(map(_is_long, others))


def _is_long(number: str) -> bool:
    return float(f"{float(number):.6g}") != float(number)


def _plain_sizes(row: Any) -> list[float]:
    form = generate_standard_repn(row.body, compute_values=False)
    return [abs(c) for c in form.linear_coefs if is_number(c)]


def _marks(sizes: list[float]) -> set[str]:
    """The ratios of neighbours stay the same in other units."""
    ratios = _rounded(a / b for a, b in pairwise(sizes) if b)
    return {*_rounded(sizes), *filter(_is_long, ratios)}


def _rounded(numbers: Iterable[float]) -> Iterator[str]:
    return (f"{number:.10g}" for number in numbers)
