"""The truncated discrete Gaussian, for a person who is in many entries."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction

import numpy as np

from pyomo_private.arrays import Bools, Floats, Ints
from pyomo_private.exact import high_precision, to_decimal
from pyomo_private.mechanisms.allowance import Allowance
from pyomo_private.mechanisms.bisection import least
from pyomo_private.mechanisms.grid import Mechanism
from pyomo_private.mechanisms.randomness import RandomBits
from pyomo_private.mechanisms.samplers import truncated_gaussian
from pyomo_private.mechanisms.tails import Tail, gaussian_tail

# The parts of delta to try giving the untruncated law. The half-width is flat near the best.
_SHARES = (0.3, 0.45, 0.55, 0.65, 0.8)
# Rounded down, which can only overstate delta. It also outweighs any error in 80 digits.
_ROOT_TWO_PI = Decimal("2.5066282746")
_MARGIN = 1 + Fraction(1, 10**20)
# Of an allowance's log_moment. The law without truncation gets the rest.
_SHARE_FOR_TRUNCATION = Fraction(1, 500)


@dataclass(frozen=True)
class TruncatedGaussian(Mechanism):
    exponent: int
    sigma: int
    half_width: int

    @property
    def name(self) -> str:
        return "truncated discrete Gaussian"

    @property
    def width(self) -> int:
        return 2 * self.half_width + 1

    def drops(self, bits: RandomBits, upward: Bools) -> Ints:
        return self.half_width - truncated_gaussian(bits, self.sigma, self.half_width, upward.size)

    def tails(self) -> tuple[Tail, Tail]:
        tail = gaussian_tail(self.sigma, self.half_width)
        return tail, tail

    @property
    def scale_in_steps(self) -> float:
        return self.sigma / math.sqrt(2)

    def chances_below(self, gaps: Ints) -> tuple[Floats, Floats]:
        """A tail's weights are below the integral that starts a step earlier."""

        def beyond(point: int) -> float:
            return math.erfc(point / (self.sigma * math.sqrt(2))) / 2

        tails = np.array([beyond(self.half_width - gap) for gap in gaps.tolist()])
        chances = tails / (1 - 2 * beyond(self.half_width))
        return chances, chances


def calibrate_gaussian(
    epsilon: Fraction, delta: Fraction, steps: int, entries: int, exponent: int, widest: int
) -> TruncatedGaussian | None:
    """The narrowest law found with a half-width up to `widest`, if there is one.

    A person moves up to `entries` entries by `steps` each. Floats only guide the search:
    whatever is returned has passed `delta_bound`.
    """
    log_delta = math.log(delta.numerator) - math.log(delta.denominator)

    def attempt(share: float) -> TruncatedGaussian | None:
        def noisy_enough(sigma: int) -> bool:
            rho = entries * steps**2 / (2 * sigma**2)
            return _best_order(rho, float(epsilon))[1] <= log_delta + math.log(share)

        sigma = least(noisy_enough, 1, widest)
        if sigma is None:
            return None
        bound = delta_bound(epsilon, steps, entries, sigma)
        half_width = least(lambda size: bound(size) <= delta, max(steps, 2 * sigma), widest)
        return None if half_width is None else TruncatedGaussian(exponent, sigma, half_width)

    return min(filter(None, map(attempt, _SHARES)), key=lambda law: law.width, default=None)


def delta_bound(
    epsilon: Fraction, steps: int, entries: int, sigma: int
) -> Callable[[int], Fraction]:
    """An upper bound on delta, as a function of a half-width >= max(steps, 2 * sigma)."""
    rho = Fraction(entries * steps**2, 2 * sigma**2)
    with high_precision():
        order = 1 + Decimal(_best_order(float(rho), float(epsilon))[0])
        exponent = (order - 1) * (order * to_decimal(rho) - to_decimal(epsilon))
        log_untruncated = exponent + order * (1 - 1 / order).ln() - (order - 1).ln()

    def bound(half_width: int) -> Fraction:
        with high_precision():
            kept, edge = _kept_and_edge(steps, sigma, half_width)
            overlap = min(log_untruncated - entries * kept.ln(), Decimal(0)).exp()
            # The floor keeps a vanishing term from expanding into millions of digits.
            return Fraction(max(overlap + entries * edge, Decimal("1e-3000"))) * _MARGIN

    return bound


def gaussian_within(
    allowance: Allowance, steps: int, exponent: int, widest: int
) -> TruncatedGaussian | None:
    """The narrowest law found for a move of one entry, with a half-width up to `widest`."""
    if allowance.rho <= 0:
        return None
    sigma = math.isqrt(math.ceil(steps**2 / (2 * allowance.rho * (1 - _SHARE_FOR_TRUNCATION)))) + 1

    def fits(half_width: int) -> bool:
        with high_precision():
            kept, edge = _kept_and_edge(steps, sigma, half_width)
            # This is at least -ln(kept), however 1 - kept was rounded.
            truncation = 1 / kept - 1 + Decimal("1e-70")
            spare = to_decimal(allowance.log_moment * _SHARE_FOR_TRUNCATION)
            return truncation <= spare and edge <= to_decimal(allowance.edge / _MARGIN)

    half_width = least(fits, max(steps, 2 * sigma), widest)
    return None if half_width is None else TruncatedGaussian(exponent, sigma, half_width)


def _kept_and_edge(steps: int, sigma: int, half_width: int) -> tuple[Decimal, Decimal]:
    """At most the mass that truncation keeps, and at least the chance of the top `steps` atoms."""
    variance = Decimal(sigma) ** 2

    def atom(point: int) -> Decimal:
        return (-point * point / (2 * variance)).exp() / (sigma * _ROOT_TWO_PI)

    kept = 1 - 2 * atom(half_width) * variance / half_width
    first = half_width - steps + 1
    decay = -first / variance
    return kept, atom(first) * (1 - (steps * decay).exp()) / (1 - decay.exp()) / kept


def _best_order(rho: float, epsilon: float) -> tuple[float, float]:
    """The Renyi order, less 1, that makes the untruncated law's delta least, and ln(delta)."""
    low, high = 1e-9, 1e18
    for _ in range(40):
        extra = math.sqrt(low * high)
        rising = (2 * extra + 1) * rho - epsilon > math.log1p(1 / extra)
        low, high = (low, extra) if rising else (extra, high)
    log_delta = extra * ((1 + extra) * rho - epsilon) - (1 + extra) * math.log1p(1 / extra)
    return extra, log_delta - math.log(extra)
