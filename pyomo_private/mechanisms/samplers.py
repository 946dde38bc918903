"""Exact samplers over whole arrays, in integer arithmetic only.

The method is that of Canonne, Kamath and Steinke, "The Discrete Gaussian for Differential
Privacy" (arXiv 2004.00010). Each sampler builds on the ones above it. Scales and half-widths
must be below 2**53, which keeps every intermediate number inside int64.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_private.arrays import Bools, Ints
from pyomo_private.mechanisms.randomness import RandomBits

Coin = Callable[[Ints], Bools]
"""Tosses afresh for the given positions. Position i shows True with probability gamma[i]."""


def bernoulli_exp(bits: RandomBits, coin: Coin, count: int) -> Bools:
    """True with probability exp(-gamma[i]), for gamma in [0, 1].

    Round k is survived with probability gamma / k, so k rounds are with gamma**k / k!.
    The chance of stopping in an odd round is the alternating series of exp(-gamma).
    """
    result = np.ones(count, dtype=bool)
    alive = np.arange(count, dtype=np.int64)
    round_number = 1
    while alive.size:
        if round_number > 1:
            alive = alive[bits.below(round_number, alive.size) == 0]
        alive = alive[coin(alive)]
        round_number += 1
        result[alive] = round_number % 2 == 1
    return result


def truncated_geometric(bits: RandomBits, scale: int, largest: int, count: int) -> Ints:
    """P(x) is proportional to exp(-x / scale) on 0 .. largest.

    A geometric draw is a remainder below `scale` plus a geometric number of whole scales.
    It has no memory, so reducing it modulo `largest + 1` truncates it exactly.
    """

    def propose(size: int) -> tuple[Ints, Bools]:
        part = bits.below(scale, size)
        return part, bernoulli_exp(bits, lambda at: bits.below(scale, at.size) < part[at], size)

    result = _by_rejection(propose, count) % (largest + 1)
    growing = np.arange(count, dtype=np.int64)
    while growing.size:
        growing = growing[bernoulli_exp(bits, _certain, growing.size)]
        result[growing] = (result[growing] + scale) % (largest + 1)
    return result


def truncated_laplace(bits: RandomBits, scale: int, half_width: int, count: int) -> Ints:
    """P(z) is proportional to exp(-|z| / scale) on |z| <= half_width."""

    def propose(size: int) -> tuple[Ints, Bools]:
        magnitude = truncated_geometric(bits, scale, half_width, size)
        negative = bits.below(2, size) == 1
        # Zero would otherwise come up under both signs.
        return np.where(negative, -magnitude, magnitude), ~(negative & (magnitude == 0))

    return _by_rejection(propose, count)


def truncated_gaussian(bits: RandomBits, sigma: int, half_width: int, count: int) -> Ints:
    """P(z) is proportional to exp(-z**2 / (2 sigma**2)) on |z| <= half_width.

    That is the Laplace law of scale sigma, thinned by exp(-(|z| - sigma)**2 / (2 sigma**2)).
    """

    def propose(size: int) -> tuple[Ints, Bools]:
        draws = truncated_laplace(bits, sigma, half_width, size)
        return draws, _bernoulli_bell(bits, np.abs(np.abs(draws) - sigma), sigma)

    return _by_rejection(propose, count)


def _bernoulli_bell(bits: RandomBits, distance: Ints, sigma: int) -> Bools:
    """True with probability exp(-(distance / sigma)**2 / 2).

    With x = distance / sigma and a whole n > x, that is n**2 successes in a row at
    exp(-(x / n)**2 / 2). The exponent is a product of three coins, so no distance is squared.
    """
    pieces = distance // sigma + 1

    def trial(rows: Ints) -> Bools:
        def coin(at: Ints) -> Bools:
            top, bottom = distance[rows[at]], pieces[rows[at]] * sigma
            first, second = bits.below(bottom, at.size), bits.below(bottom, at.size)
            return (first < top) & (second < top) & (bits.below(2, at.size) == 0)

        return bernoulli_exp(bits, coin, rows.size)

    result = np.ones(distance.size, dtype=bool)
    alive = np.arange(distance.size, dtype=np.int64)
    trials = 0
    while alive.size:
        result[alive] = trial(alive)
        trials += 1
        alive = alive[result[alive] & (trials // pieces[alive] < pieces[alive])]
    return result


def _certain(positions: Ints) -> Bools:
    return np.ones(positions.size, dtype=bool)


def _by_rejection(propose: Callable[[int], tuple[Ints, Bools]], count: int) -> Ints:
    result = np.empty(count, dtype=np.int64)
    filled = 0
    while filled < count:
        draws, accepted = propose(count - filled)
        kept = draws[accepted]
        result[filled : filled + kept.size] = kept
        filled += kept.size
    return result
