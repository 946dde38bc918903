"""The least mean shift that any mechanism can have."""

from __future__ import annotations

import math
from decimal import Decimal
from fractions import Fraction

from pyomo_private.exact import high_precision, read_delta, read_epsilon, to_decimal
from pyomo_private.mechanisms.sensitivity import Influence, Sensitivity


def minimum_shift(epsilon: float, delta: float, sensitivity: float | Sensitivity) -> float:
    """The mean shift that no private mechanism beats, if it never overshoots the true value.

    It holds for each entry, far from a public bound, and is infinite for delta = 0.
    For a `Sensitivity` it is the limit for one entry's change, which may be far from attainable.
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
