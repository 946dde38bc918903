"""What a release publishes: an interval for each private entry, and what it cost."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pyomo_private.arrays import Floats, Ints
from pyomo_private.errors import FOR_THE_HOLDER, PrivacyError
from pyomo_private.facts.declaration import ParamFacts
from pyomo_private.facts.series import Turn

if TYPE_CHECKING:
    from pyomo_private.mechanisms.pooling import PoolLevel


class SumBound(NamedTuple):
    credit: float
    """The sum of the true values is at least so far below its sum at the safe ends."""
    shift: float
    """How far that bound is from the true sum on average, before the box cuts it."""


@dataclass(frozen=True, eq=False)
class ReleasedSums:
    """The sums that one vector's draw bounded, by their digests. A group's members share it."""

    bounds: dict[str, SumBound]
    pool: tuple[PoolLevel, ...] = ()
    """The bounds that hold for any weights, from the highest level down."""

    def __deepcopy__(self, memo: dict[Any, Any]) -> ReleasedSums:
        return self


@dataclass(frozen=True, eq=False)
class ReleasedParam:
    path: tuple[Any, ...]
    name: str
    indices: list[Any]
    low: Floats
    high: Floats
    declared: ParamFacts
    mechanism: str
    shift: float
    epsilon: Fraction = Fraction(0)
    delta: Fraction = Fraction(0)
    seeded: bool = False
    carried: bool = False
    """Drawn and paid for by an earlier release."""
    sums: ReleasedSums | None = None
    ranks: Ints | None = None
    """With `sums`: each entry's place in the vector that was drawn, which the digests go by."""
    draw: str | None = None
    """A random name, since two draws of a few counts can give the same intervals.

    A group's members share it.
    """
    turn: Turn | None = None
    """Set if it was drawn in a series. Its privacy is then that of the whole series."""

    def __deepcopy__(self, memo: dict[Any, Any]) -> ReleasedParam:
        return self

    @cached_property
    def positions(self) -> dict[Any, int]:
        return {index: position for position, index in enumerate(self.indices)}

    def only_at(self, indices: list[Any]) -> ReleasedParam:
        """Its part for these indices, in their order."""
        order = np.array([self.positions[index] for index in indices], dtype=np.int64)
        facts = self.declared
        return replace(
            self,
            indices=indices,
            low=self.low[order],
            high=self.high[order],
            ranks=None if self.ranks is None else self.ranks[order],
            declared=replace(facts, floor=facts.floor[order], ceiling=facts.ceiling[order]),
        )

    def interval(self, index: Any) -> tuple[float, float]:
        position = self.positions[index]
        low, high = float(self.low[position]), float(self.high[position])
        if self.declared.integer:
            return int(low) if low.is_integer() else low, int(high) if high.is_integer() else high
        return low, high


@dataclass(frozen=True)
class Terms:
    epsilon: Fraction
    delta: Fraction
    calibration: str
    drawn_with: str | None = None
    """The package's version, for a release that recorded it."""
    parts: int = 1
    """How many releases share this epsilon and delta."""
    composes: bool | None = field(default=False, compare=False)
    """For a draw: whether the first of those chose to compose them. None if it is yet to choose."""

    def __deepcopy__(self, memo: dict[Any, Any]) -> Terms:
        return self


class ReleaseContents(NamedTuple):
    """All of a release that is stored."""

    params: tuple[ReleasedParam, ...]
    terms: Terms


def _is_final(params: Sequence[ReleasedParam]) -> bool:
    """Whether they are of a period that can have no other release."""
    return any(r.turn and r.turn.period and r.turn.series.per_person for r in params)


def declared_otherwise(name: str, cause: str, params: Sequence[ReleasedParam]) -> PrivacyError:
    other_fix = (
        ". A period is released only once, so make the change from the next period on."
        if _is_final(params)
        else ", or give it data and make a new release, under a new name if it has one."
    )
    return PrivacyError(
        f"Private Param '{name}' {cause}. Declare it as it was declared for that release{other_fix}"
    )


def made_from_other_data(
    what: str, params: Sequence[ReleasedParam], other_fix: str = ""
) -> PrivacyError:
    fix = (
        ", and a period is released only once. Run again on the rows that the table had then, or "
        "keep the plan that you have. Rows that came later are not covered."
        if _is_final(params)
        else ": make a new release, under a new name if it has one."
    )
    return PrivacyError(
        f"The release does not contain {what}, so its plans could break the true constraints. It "
        f"was made from other data{fix}{other_fix} {FOR_THE_HOLDER}"
    )
