"""Epsilon and delta as two amounts that add up over draws. The proof is in docs/composition.md."""

from __future__ import annotations

from bisect import bisect_left
from dataclasses import dataclass, replace
from fractions import Fraction

from pyomo_private.exact import high_precision, to_decimal

SHARE_FOR_EDGES = Fraction(3, 10)
"""Of delta. Widths are flat near the best share."""

# Eight orders to each doubling of order - 1, up to 2**45. Each is exact as a float.
_RUNGS = range(-80, 360)
# Far above the error of 80-digit arithmetic.
_MARGIN = Fraction(1, 10**40)


@dataclass(frozen=True)
class Allowance:
    """What a draw may spend, when its law p is compared with a neighbour's law q.

    Outcomes of chance up to `edge` are set aside. Over the others, the sum of
    p**order * q**(1 - order) may be up to exp(log_moment).
    """

    order: Fraction
    log_moment: Fraction
    edge: Fraction

    @classmethod
    def of(cls, epsilon: Fraction, for_moment: Fraction, edge: Fraction) -> Allowance:
        """Draws that together stay within it are (epsilon, for_moment + edge)-private.

        The order is one rung below the best for a Gaussian, which suits the Beta law too.
        No float takes part, so every machine finds the same one.
        """

        def at(rung: int) -> Allowance:
            order = 1 + Fraction(8 + rung % 8, 8) * Fraction(2) ** (rung // 8)
            with high_precision():
                alpha = to_decimal(order)
                log_factor = alpha * (1 - 1 / alpha).ln() - (alpha - 1).ln()
                rest = Fraction(to_decimal(for_moment).ln() - log_factor)
            return cls(order, (order - 1) * epsilon + rest - _MARGIN, edge)

        best = bisect_left(_RUNGS[:-1], True, key=lambda rung: at(rung + 1).rho <= at(rung).rho)
        return at(_RUNGS[best] - 1)

    @property
    def rho(self) -> Fraction:
        """The largest move**2 / (2 sigma**2) that a Gaussian without truncation may have."""
        return self.log_moment / (self.order * (self.order - 1))

    def times(self, share: Fraction) -> Allowance:
        return replace(self, log_moment=self.log_moment * share, edge=self.edge * share)
