"""What Chernoff's bound needs to know of each law. The proofs are in docs/mechanisms.md."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_private.arrays import Floats

# Any rates give a true bound. These come within 0.1% of the best one.
_FRACTIONS = 1 / (1 + np.exp(-np.linspace(-12, 5, 240)))


class Tail(NamedTuple):
    """For a gap G in steps, a weight 0 <= q <= 1 and each rate r, two bounds:

    ln E[exp(r q (mean - G))] is at most q * linear, and at most q**2 * quadratic.
    """

    mean: float
    rates: Floats
    linear: Floats
    quadratic: Floats


def laplace_tail(scale: int, half_width: int) -> Tail:
    bound = -np.log1p(-(_FRACTIONS**2))
    return Tail(half_width, _FRACTIONS / scale, bound, bound)


def gaussian_tail(sigma: float, mean: float) -> Tail:
    in_sigmas = 20 * _FRACTIONS
    return Tail(mean, in_sigmas / sigma, in_sigmas**2 / 2, in_sigmas**2 / 2)


def table_tail(chances: Floats) -> Tail:
    """For the law with these chances of the gaps 0, 1, 2 and so on."""
    gaps = np.arange(chances.size)
    mean = float(chances @ gaps)
    rates = _FRACTIONS * 400 / chances.size  # So that no exponential overflows.
    exponents = np.outer(rates, mean - gaps)
    excess = np.expm1(exponents) - exponents
    bennett = np.where(exponents > 0, excess, exponents**2 / 2)
    return Tail(mean, rates, np.log1p(excess @ chances), bennett @ chances)
