"""How much one person can change the data."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from fractions import Fraction

from pyomo_private.errors import PrivacyError
from pyomo_private.exact import exact, positive


@dataclass(frozen=True)
class Sensitivity:
    """A sensitivity for data in which one person changes many entries, each by a little.

    A household, for example, is in every hour's load. With a `Sensitivity`, the released intervals
    widen with the square root of `entries`. With a plain total, they widen in proportion to it.

    Args:
        per_entry: The most that one person can change any one entry.
        entries: The most entries that one person can change.

    Examples:
        >>> load = PrivateParam(range(24), sensitivity=Sensitivity(per_entry=5, entries=24))
    """

    per_entry: float
    entries: int

    def __post_init__(self) -> None:
        read_change(self.per_entry, "Sensitivity: per_entry")
        whole = isinstance(self.entries, numbers.Integral) and not isinstance(self.entries, bool)
        if not whole or self.entries < 1:
            raise PrivacyError("Sensitivity: entries must be a whole number, at least 1.")


@dataclass(frozen=True)
class Influence:
    """Either kind of sensitivity, in exact numbers. With no `entries`, `change` is an l1 norm."""

    change: Fraction
    entries: int | None = None

    @classmethod
    def of(cls, sensitivity: object) -> Influence:
        if isinstance(sensitivity, Sensitivity):
            return cls(read_change(sensitivity.per_entry, "per_entry"), int(sensitivity.entries))
        return cls(read_change(sensitivity, "sensitivity"))

    def entries_among(self, size: int) -> int:
        return size if self.entries is None else min(self.entries, size)

    def total(self, size: int) -> Fraction:
        """The l1 sensitivity of a vector of this size."""
        return self.change if self.entries is None else self.change * self.entries_among(size)

    def __str__(self) -> str:
        change = f"{float(self.change):.12g}"
        return change if self.entries is None else f"{change} in each of {self.entries}"


def read_change(number: object, what: str) -> Fraction:
    """The float 0.3 is just below three tenths. Protect whichever reading is the larger."""
    return max(positive(number, what), exact(number) or Fraction(0))
