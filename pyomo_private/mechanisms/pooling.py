"""Noise that is conditioned so that few entries are unlucky at once, whichever a plan picks.

An entry's *shortfall* at a level is how far its gap lies below that level. At each of a few levels,
and for each end, the shortfalls of all entries add up to no more than an *allowance*. The proof is
in docs/mechanisms.md.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pyomo_private.arrays import Bools, Floats, Ints
from pyomo_private.mechanisms.grid import Mechanism

# How far each level lies below the mean gap, in the law's scale.
_DEPTHS = np.array([0, 0.5, 1, 1.5, 2, 3, 4, 5, 6, 8])
MOST_LEVELS = _DEPTHS.size
# Any rates give a true bound. In the law's scale, these come within 0.2% of the best one.
_RATES = np.geomspace(0.002, 30, 90)
_CELL_BITS = 11
_MARGIN = 1e-9


class PoolLevel(NamedTuple):
    """In the data's units. An allowance is infinite where nothing is known of that end."""

    level: float
    below: float
    above: float


class PoolCondition:
    """The noise misses it with a chance of at most exp(-log_odds), for all its levels together."""

    def __init__(self, mechanism: Mechanism, upward: Bools, log_odds: float) -> None:
        self._mechanism = mechanism
        self._coarseness, self._levels, log_moments = _tables(mechanism)
        rates = _RATES / math.ldexp(mechanism.scale_in_steps, -self._coarseness)
        log_odds += math.log(2 * max(1, self._levels.size))
        costly, other = log_moments
        ups = int(upward.sum())
        downs = upward.size - ups
        exponents = np.array([downs * costly + ups * other, ups * costly + downs * other])
        bounds = ((log_odds + exponents) / rates).min(axis=2) * (1 + _MARGIN)
        self._allowances = np.floor(bounds).astype(np.int64)
        """In cells, for the low ends and for the high ones."""

    @property
    def levels(self) -> tuple[PoolLevel, ...]:
        columns = np.vstack([self._levels, self._allowances]).astype(np.float64)
        in_units = np.ldexp(columns, self._mechanism.exponent + self._coarseness)
        return tuple(PoolLevel(*column) for column in in_units.T.tolist())

    def accepts(self, drops: Ints) -> bool:
        for gaps, allowances in zip(self._mechanism.gaps(drops), self._allowances):
            cells = gaps >> self._coarseness
            for level, allowance in zip(self._levels, allowances):
                if np.maximum(level - cells, 0).sum() > allowance:
                    return False
        return True


@lru_cache(maxsize=64)
def _tables(mechanism: Mechanism) -> tuple[int, Ints, list[Floats]]:
    """Gaps are counted in whole cells of 2**coarseness steps, rounded down.

    Returns the coarseness, the levels in cells and, for the end that costs and for the other,
    a bound on ln E[exp(rate * shortfall)] at each level and rate.
    """
    mean = min(tail.mean for tail in mechanism.tails())
    coarseness = max(0, int(mean).bit_length() - _CELL_BITS)
    scale = math.ldexp(mechanism.scale_in_steps, -coarseness)
    levels = np.unique(np.floor(math.ldexp(mean, -coarseness) - _DEPTHS * scale))[::-1]
    levels = levels[levels > 0].astype(np.int64)
    rates, top = _RATES / scale, int(levels.max(initial=0))
    log_moments = []
    for chances in mechanism.chances_below(np.arange(1, top + 1, dtype=np.int64) << coarseness):
        # exp(rate * shortfall) gains exp(rate * k) - exp(rate * (k - 1)) if the shortfall is k or
        # more, that is, if the gap is below level - k + 1 cells.
        with np.errstate(divide="ignore"):
            terms = np.log(chances * (1 + _MARGIN)) - np.outer(rates, np.arange(top))
        running = np.logaddexp.accumulate(terms, axis=1)[:, levels - 1].T
        gained = running + np.outer(levels, rates) + np.log(-np.expm1(-rates))
        log_moments.append(np.logaddexp(0, gained))
    return coarseness, levels, log_moments
