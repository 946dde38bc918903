"""The shifted truncated Laplace mechanism, on a grid."""

from __future__ import annotations

import math
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction

import numpy as np

from pyomo_private.arrays import Bools, Floats, Ints
from pyomo_private.errors import PrivacyError
from pyomo_private.exact import high_precision, to_decimal
from pyomo_private.mechanisms.grid import Mechanism
from pyomo_private.mechanisms.randomness import RandomBits
from pyomo_private.mechanisms.samplers import truncated_laplace
from pyomo_private.mechanisms.sensitivity import Influence
from pyomo_private.mechanisms.tails import Tail, laplace_tail

# The finest grid that leaves room, below 2**53 steps, for both halves and for rounding.
_HALF_WIDTH_BITS = 51
# Steps stay normal floats, and a whole width stays below half the spacing of the largest floats.
_EXPONENTS = range(-1020, 901)
# Far above the error of 80-digit arithmetic, and far below one step.
_MARGIN = Decimal("1e-30")


@dataclass(frozen=True)
class TruncatedLaplace(Mechanism):
    exponent: int
    scale: int
    half_width: int
    calibration: str

    @property
    def name(self) -> str:
        return f"truncated Laplace ({self.calibration})"

    @property
    def width(self) -> int:
        return 2 * self.half_width + 1

    def drops(self, bits: RandomBits, upward: Bools) -> Ints:
        return self.half_width - truncated_laplace(bits, self.scale, self.half_width, upward.size)

    def tails(self) -> tuple[Tail, Tail]:
        tail = laplace_tail(self.scale, self.half_width)
        return tail, tail

    @property
    def scale_in_steps(self) -> float:
        return self.scale

    def chances_below(self, gaps: Ints) -> tuple[Floats, Floats]:
        """The weights from half_width - gap + 1 up, over those of the whole law."""
        least, rate = self.half_width - gaps + 1, -1 / self.scale
        whole = -math.expm1(rate * (self.half_width + 1))
        whole -= math.exp(rate) * math.expm1(rate * self.half_width)
        chances = -np.exp(rate * least) * np.expm1(rate * gaps) / whole
        return chances, chances


def calibrate_laplace(
    epsilon: Fraction, delta: Fraction, influence: Influence, size: int, calibration: str
) -> TruncatedLaplace:
    # The two calibrations differ only in this factor on (e**epsilon - 1) / delta.
    edges = Fraction(size) if calibration == "paper" else Fraction(1, 2)
    in_scales = max(Fraction(_log_odds(epsilon, delta / edges)), Fraction(1))
    reach = influence.total(size) / epsilon * in_scales
    exponent = math.floor(math.log2(reach.numerator) - math.log2(reach.denominator))
    exponent += 1 - _HALF_WIDTH_BITS
    if exponent not in _EXPONENTS:
        raise PrivacyError(
            "the noise would be too large or too small for floating point. Rescale the data, so "
            "that sensitivity / epsilon is between 1e-280 and 1e280."
        )
    steps = sensitivity_in_steps(influence, size, exponent)
    scale = math.ceil(steps / epsilon)
    half_width = least_half_width(steps, scale, delta) if scale < 2**53 else 2**53
    if calibration == "paper":
        in_scales = Fraction(_log_odds(Fraction(steps, scale), delta / edges))
        half_width = max(half_width, math.ceil(scale * in_scales))
    if half_width >= 2**52:
        raise PrivacyError(
            f"epsilon = {float(epsilon):g} is too small to draw exact noise for {size} value(s). "
            "Raise epsilon. Or use delta=0, which plans for the worst values within the public "
            "bounds."
        )
    return TruncatedLaplace(exponent, scale, half_width, calibration)


def shift_in_sensitivities(epsilon: Fraction, delta: Fraction) -> Fraction:
    """The tight shift, before the grid adds to it."""
    return Fraction(_log_odds(epsilon, 2 * delta)) / epsilon


def sensitivity_in_steps(influence: Influence, size: int, exponent: int) -> int:
    """The l1 sensitivity after flooring, which can add up to a step to each changed entry."""
    steps = math.ceil(influence.change / Fraction(2) ** exponent)
    return steps + size - 1 if influence.entries is None else steps * influence.entries_among(size)


def least_half_width(steps: int, scale: int, delta: Fraction) -> int:
    """The least S >= steps for which the law's top `steps` atoms weigh at most delta."""
    with high_precision():
        chance = to_decimal(delta)
        ratio = (Decimal(-1) / scale).exp()
        # Written with exp(-epsilon), which cannot overflow.
        outside = 1 - (1 - 2 * chance) * (Decimal(-steps) / scale).exp()
        beyond = scale * (outside / (chance * (1 + ratio))).ln()
        return steps + max(0, math.ceil(beyond + _MARGIN) - 1)


def _log_odds(epsilon: Fraction, chance: Fraction) -> Decimal:
    """ln(1 + (e**epsilon - 1) / chance)."""
    with high_precision():
        rate = to_decimal(epsilon)
        decay = (-rate).exp()
        return rate + (decay + (1 - decay) / to_decimal(chance)).ln()
