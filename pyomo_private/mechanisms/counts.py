"""The optimal law for counts: whole numbers, of which one person changes one by 1."""

from __future__ import annotations

import math
from bisect import bisect_right
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise

import numpy as np

from pyomo_private.arrays import Bools, Floats, Ints
from pyomo_private.exact import high_precision, to_decimal
from pyomo_private.mechanisms.grid import Mechanism
from pyomo_private.mechanisms.randomness import RandomBits
from pyomo_private.mechanisms.tails import Tail, table_tail

# Beyond it the law no longer changes for any delta that a float can hold.
_LARGEST_EPSILON = Fraction(1000)


@dataclass(frozen=True)
class OptimalCounts(Mechanism):
    """The shift is the number of `thresholds` at or below a uniform integer of `precision` bits."""

    thresholds: tuple[int, ...]
    precision: int
    exponent: int = 0

    @property
    def name(self) -> str:
        return "optimal discrete"

    @property
    def width(self) -> int:
        return len(self.thresholds)

    @property
    def weights(self) -> list[int]:
        return [high - low for low, high in pairwise((0, *self.thresholds, 1 << self.precision))]

    @property
    def _chances(self) -> Floats:
        return np.array([weight / (1 << self.precision) for weight in self.weights])

    def tails(self) -> tuple[Tail, Tail]:
        return table_tail(self._chances), table_tail(self._chances[::-1])

    @property
    def scale_in_steps(self) -> float:
        gaps = np.arange(self.width + 1)
        variance = self._chances @ (gaps - self._chances @ gaps) ** 2
        return max(0.5, math.sqrt(variance / 2))

    def chances_below(self, gaps: Ints) -> tuple[Floats, Floats]:
        return np.cumsum(self._chances)[gaps - 1], np.cumsum(self._chances[::-1])[gaps - 1]

    def gaps(self, drops: Ints) -> tuple[Ints, Ints]:
        """A count is n itself."""
        return drops, self.width - drops

    def drops(self, bits: RandomBits, upward: Bools) -> Ints:
        spare = self.precision - 64
        leading = np.array([threshold >> spare for threshold in self.thresholds], dtype=np.uint64)
        words = bits.words(upward.size)
        shifts = np.searchsorted(leading, words, side="right").astype(np.int64)
        # The first 64 bits settle the comparison unless they equal a threshold's own.
        for position in np.flatnonzero(shifts != np.searchsorted(leading, words, side="left")):
            rest = int.from_bytes(bits.read(spare // 8), "little")
            shifts[position] = bisect_right(self.thresholds, int(words[position]) << spare | rest)
        # The law is lopsided, so it is mirrored to put its short side at the end that costs.
        return np.where(upward, self.width - shifts, shifts)


def calibrate_counts(epsilon: Fraction, delta: Fraction) -> OptimalCounts:
    with high_precision():
        # Decimal's exp is correctly rounded. The cut covers that, and epsilon's own rounding.
        growth = Fraction(to_decimal(min(epsilon, _LARGEST_EPSILON)).exp())
        growth = max(growth * (1 - Fraction(1, 10**70)), Fraction(1))
    precision = 64 * (2 + math.ceil(growth / delta).bit_length() // 64 + 1)
    whole = 1 << precision
    top, bottom = growth.as_integer_ratio()
    # Rounding to whole weights uses a little of delta: hold that back until the exact curve fits.
    reserve = math.ceil(growth)
    while True:
        slack = math.floor(delta * whole) - reserve
        thresholds = []
        mass = slack
        while mass < whole:
            thresholds.append(mass)
            rising = mass * top // bottom + slack
            falling = whole + (mass + slack - whole) * bottom // top
            mass = min(rising, falling)
        law = OptimalCounts(tuple(thresholds), precision)
        weights = law.weights
        if max(_excess(weights, growth), _excess(weights[::-1], growth)) <= delta * whole:
            return law
        reserve <<= 16


def _excess(weights: list[int], growth: Fraction) -> Fraction:
    """The hockey-stick divergence of the law from itself moved up by one, in weights."""
    top, bottom = growth.as_integer_ratio()
    excesses = (max(0, bottom * here - top * before) for before, here in pairwise((0, *weights)))
    return Fraction(sum(excesses), bottom)
