"""Which mechanism a declaration gets. Nothing here sees a value."""

from __future__ import annotations

import math
from fractions import Fraction
from functools import lru_cache

from pyomo_private.errors import PrivacyError
from pyomo_private.mechanisms.allowance import SHARE_FOR_EDGES, Allowance
from pyomo_private.mechanisms.beta import beta_within
from pyomo_private.mechanisms.counts import calibrate_counts
from pyomo_private.mechanisms.gaussian import calibrate_gaussian, gaussian_within
from pyomo_private.mechanisms.grid import Mechanism
from pyomo_private.mechanisms.laplace import calibrate_laplace, sensitivity_in_steps
from pyomo_private.mechanisms.sensitivity import Influence

# The optimal law is a table with a row for each shift. Past this shift, rounded Laplace
# is within 0.03% of it, and needs no table.
_LONGEST_COUNT_SHIFT = 2000
_WIDEST = 2**52 - 1


def read_calibration(calibration: object) -> str:
    if not isinstance(calibration, str) or calibration not in ("tight", "paper"):
        raise PrivacyError('calibration must be "tight" or "paper".')
    return calibration


@lru_cache(maxsize=256)
def choose_mechanism(
    epsilon: Fraction,
    delta: Fraction,
    influence: Influence,
    size: int,
    integer: bool,
    calibration: str,
) -> Mechanism:
    """The cheapest mechanism that we can prove (epsilon, delta)-private, for delta > 0."""
    if calibration == "tight" and delta > Fraction(1, 2):
        raise PrivacyError(
            "a delta above 1/2 protects nobody, and cannot be used with calibration='tight'. "
            "Choose delta well below 1 / (the number of people)."
        )
    laplace = calibrate_laplace(epsilon, delta, influence, size, calibration)
    if calibration == "paper":
        return laplace
    if integer and influence.total(size) == 1 and influence.change == 1:
        return calibrate_counts(epsilon, delta) if laplace.shift < _LONGEST_COUNT_SHIFT else laplace
    if influence.entries is None:
        return laplace
    steps = math.ceil(influence.change / Fraction(2) ** laplace.exponent)
    entries, exponent = influence.entries_among(size), laplace.exponent
    gaussian = calibrate_gaussian(epsilon, delta, steps, entries, exponent, laplace.half_width)
    best = gaussian or laplace
    allowance = Allowance.of(epsilon, delta * (1 - SHARE_FOR_EDGES), delta * SHARE_FOR_EDGES)
    for_each = allowance.times(Fraction(1, entries))
    return beta_within(for_each, steps, exponent, best.half_width) or best


@lru_cache(maxsize=256)
def choose_within(
    allowance: Allowance, influence: Influence, size: int, exponent: int
) -> Mechanism:
    """The narrowest law on this grid that stays within the allowance."""
    # Moves that add up to an l1 norm reveal no more than one move by all of it.
    entries = 1 if influence.entries is None else influence.entries_among(size)
    steps = sensitivity_in_steps(influence, size, exponent) // entries
    for_each = allowance.times(Fraction(1, entries))
    gaussian = gaussian_within(for_each, steps, exponent, _WIDEST)
    widest = gaussian.half_width if gaussian else _WIDEST
    best = beta_within(for_each, steps, exponent, widest) or gaussian
    if best is None:
        raise PrivacyError(
            f"its part of the budget is too small to draw exact noise for {size} value(s). Raise "
            "its share or the budget's epsilon. Or use delta=0, which plans for the worst values "
            "within the public bounds."
        )
    return best
