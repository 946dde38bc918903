"""From true values to intervals, with no leak through floating point.

A value b enters only as the integer n = floor(b / step). Both ends are exact functions of
n - drop, rounded outwards, so they tell nothing that this one noisy integer does not.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from fractions import Fraction

import numpy as np

from pyomo_private.arrays import Bools, Floats, Ints
from pyomo_private.exact import LARGEST, float_above, float_below
from pyomo_private.mechanisms.randomness import RandomBits
from pyomo_private.mechanisms.tails import Tail

Number = int | float | Fraction
"""A true value. Whatever a float cannot hold exactly is a Fraction."""

_BATCH = 1 << 16  # Keeps the samplers' temporary arrays in the processor's cache.


class Mechanism(ABC):
    """A law for placing an interval of `width` grid steps, each 2**exponent, around a value."""

    exponent: int

    @property
    @abstractmethod
    def name(self) -> str: ...

    @property
    @abstractmethod
    def width(self) -> int:
        """Below 2**53, so that any part of it is an exact float."""

    @abstractmethod
    def drops(self, bits: RandomBits, upward: Bools) -> Ints:
        """For each entry, how many steps the low end lies below n.

        `upward` is public. It marks the entries whose high end is the one that costs.
        """

    @property
    def shift(self) -> float:
        return math.ldexp(self.width, self.exponent - 1)

    @abstractmethod
    def tails(self) -> tuple[Tail, Tail]:
        """Of the gap at the end that costs, and at the other end."""

    @property
    @abstractmethod
    def scale_in_steps(self) -> float:
        """About the standard deviation over the root of 2. It only spaces pooling's levels."""

    @abstractmethod
    def chances_below(self, gaps: Ints) -> tuple[Floats, Floats]:
        """At least the chance of a gap below each of these, which are at most the mean gap.

        The first is for the end that costs, and the second for the other end.
        """

    def gaps(self, drops: Ints) -> tuple[Ints, Ints]:
        """How many steps each end certainly lies from its value, which may be a step above n."""
        return drops, self.width - 1 - drops

    def intervals(
        self,
        values: Sequence[Number],
        upward: Bools,
        bits: RandomBits,
        accepts: Callable[[Ints], bool] = lambda drops: True,
    ) -> tuple[Floats, Floats]:
        """All the noise is drawn again until it is accepted. That test never sees a value."""
        batches = [slice(start, start + _BATCH) for start in range(0, len(values), _BATCH)]
        drops = np.empty(len(values), dtype=np.int64)
        while True:
            for batch in batches:
                drops[batch] = self.drops(bits, upward[batch])
            if accepts(drops):
                break
        low, high = np.empty(len(values)), np.empty(len(values))
        for batch in batches:
            low[batch], high[batch] = interval_ends(
                values[batch], drops[batch], self.width, self.exponent
            )
        return low, high


def interval_ends(
    values: Sequence[Number], drops: Ints, width: int, exponent: int
) -> tuple[Floats, Floats]:
    """(n - drop) * step rounded down, and (n - drop + width) * step rounded up.

    Rounding to nearest would do for floats, but can carry an end across a value that lies
    between two floats. Every type takes the same rounding, since the type may depend on the data.
    """
    base = _floor_to_grid(np.array(values, dtype=np.float64), exponent)
    low = _add_rounding_down(base, np.ldexp(-drops.astype(np.float64), exponent))
    high = -_add_rounding_down(-base, np.ldexp((drops - width).astype(np.float64), exponent))
    if Fraction in set(map(type, values)):
        step = Fraction(2) ** exponent
        for position, value in enumerate(values):
            if isinstance(value, Fraction):
                lowest = value // step - int(drops[position])
                low[position] = float_below(lowest * step)
                high[position] = float_above((lowest + width) * step)
    return low + 0.0, high + 0.0  # Adding zero turns -0.0 into 0.0.


def narrow(
    low: Floats, high: Floats, floor: Floats, ceiling: Floats, integer: bool
) -> tuple[Floats, Floats]:
    """Cut the intervals down to what public facts allow."""
    low, high = np.maximum(low, floor), np.minimum(high, ceiling)
    if integer:
        low, high = np.ceil(low), np.floor(high)
    return low + 0.0, high + 0.0


def _floor_to_grid(values: Floats, exponent: int) -> Floats:
    step = math.ldexp(1.0, exponent)
    # Larger floats are multiples of the step already, and scaling them could overflow.
    small = np.abs(values) < math.ldexp(step, 53)
    with np.errstate(under="ignore"):
        cells = np.floor(np.ldexp(np.where(small, values, 0.0), -exponent))
    base = np.where(small, np.ldexp(cells, exponent), values)
    # A tiny negative value underflows to zero when scaled, but lies in the cell below.
    return np.where(base > values, -step, base)


def _add_rounding_down(first: Floats, second: Floats) -> Floats:
    """Knuth's two-sum gives the addition's exact error, and so the side that it rounded to."""
    total = first + second
    second_part = total - first
    error = (first - (total - second_part)) + (second - second_part)
    with np.errstate(under="ignore"):
        return np.where(error < 0, np.nextafter(total, -LARGEST), total)
