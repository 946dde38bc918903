"""Which mechanism a declaration gets. Nothing here sees a value."""

from __future__ import annotations

import math
from fractions import Fraction
from functools import lru_cache

from pyomo_private.errors import PrivacyError
from pyomo_private.mechanisms.allowance import Allowance
from pyomo_private.mechanisms.beta import beta_within
from pyomo_private.mechanisms.counts import calibrate_counts
from pyomo_private.mechanisms.gaussian import calibrate_gaussian
from pyomo_private.mechanisms.grid import Mechanism
from pyomo_private.mechanisms.laplace import calibrate_laplace
from pyomo_private.mechanisms.sensitivity import Influence

# The optimal law is a table with a row for each shift. Past this shift, rounded Laplace
# is within 0.03% of it, and needs no table.
_LONGEST_COUNT_SHIFT = 2000
# Of delta, for the Beta law's edges. The width is flat near the best share.
_SHARE_FOR_EDGES = Fraction(3, 10)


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
            "a delta above 1/2 protects nobody, and the tight calibration does not cover it. "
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
    allowance = Allowance.of(epsilon, delta * (1 - _SHARE_FOR_EDGES), delta * _SHARE_FOR_EDGES)
    for_each = allowance.times(Fraction(1, entries))
    return beta_within(for_each, steps, exponent, best.half_width) or best
