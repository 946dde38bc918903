"""The least mean shift that any mechanism can have."""

from __future__ import annotations

import math
from decimal import Decimal
from fractions import Fraction

from pyomo_private.exact import high_precision, read_delta, read_epsilon, to_decimal
from pyomo_private.mechanisms.sensitivity import Influence, Sensitivity


def minimum_shift(epsilon: float, delta: float, sensitivity: float | Sensitivity) -> float:
    """Compute the least average safety margin that any private method needs for one value.

    The limit applies to every method whose result is always on the safe side of the true value. It
    holds for each entry that is far from a public bound. Compare it with `Release.shift`.

    Args:
        epsilon: The epsilon that the method may spend.
        delta: The delta that the method may spend.
        sensitivity: The most that one person can change the value. For a `Sensitivity`, you get the
            limit for one entry's change, which may be far from attainable.

    Returns:
        The least possible mean shift, in the value's units. It is infinite for `delta=0`.

    Examples:
        >>> round(analysis.minimum_shift(epsilon=1, delta=1e-6, sensitivity=1), 1)
        13.1
    """
    rate, chance = read_epsilon(epsilon), read_delta(delta)
    change = Influence.of(sensitivity).change
    if chance == 0:
        return math.inf
    # Below this cut the recursion's terms would cancel. A larger epsilon only lowers the limit.
    rate = min(max(rate, Fraction(1, 10**25)), Fraction(10**4))
    with high_precision():
        eps, slack = to_decimal(rate), to_decimal(chance)
        growth = eps.exp()
        offset = slack / (growth - 1)
        # pi_j = offset * (growth**j - 1) while the first branch of the recursion is the lesser...
        rising = math.floor((1 + (1 - slack) / (1 + growth) / offset).ln() / eps) + 1
        top = (rising * eps).exp()
        total = rising - offset * (growth * (top - 1) / (growth - 1) - rising)
        # ...and then 1 - pi_j + offset shrinks by `growth` at each step, until pi_j reaches 1.
        start = max(1 - offset * (top - 1), Decimal(0)) + offset
        falling = math.floor((start / offset).ln() / eps)
        total += start * (1 - (-falling * eps).exp()) / (growth - 1) - falling * offset
        return float(total * to_decimal(change))
