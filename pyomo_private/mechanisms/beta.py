"""The symmetric Beta law, for a person who is in many entries or many releases.

The proofs are in docs/composition.md.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from pyomo_private.arrays import Bools, Floats, Ints
from pyomo_private.mechanisms.allowance import Allowance
from pyomo_private.mechanisms.bisection import least
from pyomo_private.mechanisms.grid import Mechanism
from pyomo_private.mechanisms.randomness import RandomBits
from pyomo_private.mechanisms.tails import Tail, gaussian_tail

# The usual winners come first, so that one trial dismisses each of the others.
_SHAPES = (6, 5, 7, 8, 4, 3, 10, 12, 16, 22, 32)
# Any cells give a true bound. They shrink towards both edges, where the ratio changes fastest.
_CELLS = 4096
_FINEST_GRID = 2**53
# Far above the relative error of a few operations on floats, and of a sum over the cells.
_ROUNDING, _MARGIN = 1e-12, 1e-9


@dataclass(frozen=True)
class SymmetricBeta(Mechanism):
    """The drop is floor(width * X), for X from Beta(shape, shape)."""

    exponent: int
    shape: int
    half_width: int

    @property
    def name(self) -> str:
        return f"Beta({self.shape}, {self.shape})"

    @property
    def width(self) -> int:
        return 2 * self.half_width + 1

    def drops(self, bits: RandomBits, upward: Bools) -> Ints:
        """X is the median of 2 * shape - 1 uniform numbers, and flooring keeps their order."""
        count, middle = 2 * self.shape - 1, self.shape - 1
        uniform = bits.below(self.width, count * upward.size).reshape(-1, count)
        return np.partition(uniform, middle, axis=1)[:, middle]

    @property
    def _sigma(self) -> float:
        return self.width / (2 * math.sqrt(2 * self.shape + 1))

    def tails(self) -> tuple[Tail, Tail]:
        """Flooring takes less than a step off width * X, whose mean is width / 2."""
        tail = gaussian_tail(self._sigma, self.width / 2 - 1)
        return tail, tail

    @property
    def scale_in_steps(self) -> float:
        return self._sigma / math.sqrt(2)

    def chances_below(self, gaps: Ints) -> tuple[Floats, Floats]:
        chances = _weight_below(self.shape, gaps / self.width, 1)
        return chances, chances


def beta_within(
    allowance: Allowance, steps: int, exponent: int, widest: int
) -> SymmetricBeta | None:
    """The narrowest law found for a move of one entry, with a half-width up to `widest`."""
    best = None
    for shape in _SHAPES:
        fits = partial(_fits, allowance, steps, shape, edge_within(shape, allowance.edge))
        half_width = least(fits, steps, widest)
        if half_width is not None:
            best, widest = SymmetricBeta(exponent, shape, half_width), half_width
    return best


def edge_within(shape: int, chance: Fraction) -> Fraction:
    """A point up to 1/2, below which X falls with at most this chance."""
    allowed = chance * _FINEST_GRID ** (2 * shape - 1)
    low, high = 0, _FINEST_GRID // 2
    while high - low > 1 + (low >> 12):
        middle = (low + high) // 2
        is_light = _weight_below(shape, middle, _FINEST_GRID) <= allowed
        low, high = (middle, high) if is_light else (low, middle)
    return Fraction(low, _FINEST_GRID)


def log_moment_bound(shape: int, width: int, steps: int, edge: int, order: float) -> float:
    """At least ln of the integral of p(x)**order * p(x - steps)**(1 - order), from `edge` up.

    It needs steps < edge <= width / 2. With L = p(x) / p(x - steps), the integral is at most 1
    plus the neighbour's mean of L**order - 1 - order * (L - 1). That function is convex and L
    falls, so in each cell it is largest at an end. It is never negative, so no cells cancel.
    """
    first, last = edge - steps, width - steps
    odds = np.geomspace(first / (last - first), 4 * width / steps, _CELLS)
    # The cells' ends, as x - steps. They are whole numbers, so their differences are exact.
    inner = np.clip(np.floor(last * odds / (1 + odds)), first, last - 1)
    ends = np.sort(np.concatenate([[first], inner, [last]]))
    nearest_to_mode = np.clip(width / 2, ends[:-1], ends[1:])
    with np.errstate(all="ignore"):
        rise, fall = np.log1p(steps / ends), np.log1p(steps / (last - ends))
        highest = (rise * (1 + _ROUNDING) - fall * (1 - _ROUNDING))[:-1]
        lowest = (rise * (1 - _ROUNDING) - fall * (1 + _ROUNDING))[1:]
        log_ratios = (shape - 1) * np.array([highest, lowest])
        power, tangent = np.expm1(order * log_ratios), order * np.expm1(log_ratios)
        excess = (power - tangent + _ROUNDING * (np.abs(power) + np.abs(tangent))).max(axis=0)
        heights = (nearest_to_mode / width * ((width - nearest_to_mode) / width)) ** (shape - 1)
        # The floor keeps a height that underflows from hiding a huge excess.
        chances = np.maximum(heights, 1e-280) * (np.diff(ends) / width)
        total = shape * math.comb(2 * shape - 1, shape) * float((chances * excess).sum())
    return math.inf if math.isnan(total) else math.log1p(total) * (1 + _MARGIN)


def _fits(allowance: Allowance, steps: int, shape: int, edge: Fraction, half_width: int) -> bool:
    width = 2 * half_width + 1
    cut, order = math.floor(edge * width), float(allowance.order)
    return cut > steps and log_moment_bound(shape, width, steps, cut, order) <= allowance.log_moment


def _weight_below(shape: int, part: Any, whole: int) -> Any:
    """The chance that X < part / whole, times whole**(2 * shape - 1). Exact for integers."""
    count = 2 * shape - 1
    return sum(
        math.comb(count, below) * part**below * (whole - part) ** (count - below)
        for below in range(shape, count + 1)
    )
