"""Noise that is conditioned so that given sums of entries lie well inside their boxes.

An end's gap is its distance from the true value. Each gap can be 0, but a sum of many is almost
never small, so such noise is drawn again. The proofs are in docs/mechanisms.md.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from pyomo_private.arrays import Bools, Floats, Ints
from pyomo_private.mechanisms.grid import Mechanism

Run = tuple[int, int, float]
"""Neighbouring entries, from a start up to an end, that have one weight."""
Runs = Sequence[Run] | Floats
"""Those of one sum. An array has a row for each."""

SHARE_FOR_SUMS = Fraction(1, 10)
"""Of delta. The law itself is calibrated with the rest."""

# Far above the rounding of any sum here, and of the tails.
_MARGIN = 1e-9
_GAP_BITS = 30
_ROWS_AT_ONCE = 4096


def stacked(sums: Sequence[Runs]) -> Floats:
    """A row for each run of each sum."""
    return np.concatenate([np.empty((0, 3)), *filter(len, sums)])


class Sums:
    """Weighted sums of a vector's entries, each to be bounded from above. No |weight| exceeds 1."""

    def __init__(self, sums: Sequence[Runs]) -> None:
        runs = stacked(sums)
        self.count = len(sums)
        self._owners = np.repeat(np.arange(self.count), list(map(len, sums)))
        self._starts, self._ends = runs[:, :2].T.astype(np.int64)
        self._rises, self._sizes = runs[:, 2] > 0, np.abs(runs[:, 2])

    def totals(self, below: Ints, above: Ints, power: int = 1) -> Floats:
        """Of |weight|**power times `above` where the weight is positive, and `below` elsewhere."""
        running = np.zeros((2, below.size + 1), dtype=np.int64)
        np.cumsum([below, above], axis=1, out=running[:, 1:])
        side = self._rises.astype(np.int64)
        of_runs = running[side, self._ends] - running[side, self._starts]
        return np.bincount(self._owners, self._sizes**power * of_runs, self.count).astype(float)


def log_odds_of_missing(epsilon: Fraction, delta: Fraction) -> float:
    """ln(1 / beta), for a beta of at most spare / (e**epsilon + delta)."""
    spare = delta * SHARE_FOR_SUMS
    log_spare = math.log(spare.numerator) - math.log(spare.denominator)
    return (float(epsilon) + math.log1p(float(delta)) - log_spare) * (1 + _MARGIN)


def mean_gaps(mechanism: Mechanism, sums: Sums, upward: Bools) -> Floats:
    """What the box costs each sum, in steps."""
    ends = zip(mechanism.tails(), _ends_by_tail(upward))
    return np.sum([tail.mean * sums.totals(*chosen) for tail, chosen in ends], axis=0)


def deviations(mechanism: Mechanism, sums: Sums, upward: Bools, log_odds: float) -> Floats:
    """In steps. Each sum's gap falls so far below its mean with a chance of exp(-log_odds)."""
    norms = [sums.totals(*ends, power) for ends in _ends_by_tail(upward) for power in (1, 2)]
    shapes, shape_of = np.unique(np.array(norms).T, axis=0, return_inverse=True)
    costly, other = mechanism.tails()
    best = []
    for start in range(0, len(shapes), _ROWS_AT_ONCE):
        columns = shapes[start : start + _ROWS_AT_ONCE].T[:, :, None]
        exponent = log_odds + np.minimum(columns[0] * costly.linear, columns[1] * costly.quadratic)
        exponent += np.minimum(columns[2] * other.linear, columns[3] * other.quadratic)
        best.append((exponent / costly.rates).min(axis=1))
    return np.concatenate(best)[shape_of.ravel()] * (1 + _MARGIN)


def _ends_by_tail(upward: Bools) -> list[tuple[Ints, Ints]]:
    """Which low and which high ends are the ones that cost, and then which are the others."""
    up = upward.astype(np.int64)
    return [(1 - up, up), (up, 1 - up)]


class Condition:
    """The noise misses it with a chance of at most exp(-log_odds), for all its sums together."""

    def __init__(self, mechanism: Mechanism, sums: Sums, upward: Bools, log_odds: float) -> None:
        self._mechanism, self._sums = mechanism, sums
        # Gaps are counted in coarse units, so that their running totals are exact in int64.
        self._coarseness = max(0, mechanism.width.bit_length() - _GAP_BITS)
        self._unit = math.ldexp(1.0, mechanism.exponent + self._coarseness)
        self._width = (mechanism.width >> self._coarseness) + 1
        ones = np.ones(upward.size, dtype=np.int64)
        weights = sums.totals(ones, ones)
        self._error = _MARGIN * self._width * weights
        steps = deviations(mechanism, sums, upward, log_odds + math.log(sums.count))
        least = np.ldexp(mean_gaps(mechanism, sums, upward) - steps, -self._coarseness)
        self._least = least - (weights if self._coarseness else 0) - self._error
        self._rounding = 2.0**-52 * weights * sums.totals(ones, ones, power=0)
        self.shifts = np.ldexp(steps, mechanism.exponent)
        """How far each sum's bound lies from its true value, on average."""

    def accepts(self, drops: Ints) -> bool:
        below, above = (gaps >> self._coarseness for gaps in self._mechanism.gaps(drops))
        return bool(np.all(self._sums.totals(below, above) >= self._least))

    def credits(self, cut_below: Floats, cut_above: Floats, largest_end: float) -> Floats:
        """By how much each sum certainly lies inside its box, whose ends were cut by so much.

        A cut end still holds the value, so a cut takes away no more than the whole gap. The
        rounding of the row's own sum of ends is taken off too.
        """
        with np.errstate(over="ignore", under="ignore"):
            below, above = (
                np.minimum(np.ceil(cut / self._unit), self._width).astype(np.int64)
                for cut in (cut_below, cut_above)
            )
        spare = self._least - 2 * self._error - self._sums.totals(below, above)
        with np.errstate(over="ignore"):
            return np.maximum(spare * self._unit - self._rounding * largest_end, 0)
