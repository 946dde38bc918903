"""Closed intervals of real numbers, and their arithmetic.

Pyomo has its own in contrib.fbbt, but its product loses signs that this one keeps: it makes
[0, inf] * [0, inf] the whole line.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

INF = math.inf


class Interval(NamedTuple):
    low: float
    high: float

    @property
    def sign(self) -> int:
        """1 if never negative, else -1 if never positive, else 0."""
        return 1 if self.low >= 0 else -1 if self.high <= 0 else 0

    @property
    def magnitude(self) -> float:
        return max(-self.low, self.high)

    def plus(self, other: Interval) -> Interval:
        return hull((self.low + other.low, self.high + other.high))

    def times(self, other: Interval) -> Interval:
        return hull(product(mine, theirs) for mine in self for theirs in other)

    def negated(self) -> Interval:
        return Interval(-self.high, -self.low)

    def absolute(self) -> Interval:
        return Interval(max(self.low, -self.high, 0.0), self.magnitude)

    def reciprocal(self) -> Interval:
        if self.sign == 0:
            return ANY
        size = self.absolute()
        result = hull(1 / end if end else INF for end in size)
        return result if self.sign > 0 else result.negated()

    def power(self, exponent: Interval) -> Interval:
        if self.low >= 0:
            return hull(_power(base, power) for base in self for power in exponent)
        if exponent.low != exponent.high or exponent.low % 1:
            return ANY
        size = self.absolute().power(exponent)
        if exponent.low % 2 == 0:
            return size
        if self.high <= 0:
            return size.negated()
        if exponent.low < 0:
            return ANY
        return Interval(-_power(-self.low, exponent.low), _power(self.high, exponent.low))

    def through(self, monotone: Callable[[float], float]) -> Interval:
        return hull(map(monotone, self))


ANY = Interval(-INF, INF)
ZERO, ONE, MINUS_ONE = Interval(0.0, 0.0), Interval(1.0, 1.0), Interval(-1.0, -1.0)
RISING, FALLING = Interval(0.0, INF), Interval(-INF, 0.0)


def hull(points: Iterable[float]) -> Interval:
    known = list(points)
    return ANY if any(map(math.isnan, known)) else Interval(min(known), max(known))


def product(first: float, second: float) -> float:
    """An infinite end is a limit that no value reaches, so zero times it is zero."""
    return first * second if first and second else 0.0


def _power(base: float, exponent: float) -> float:
    try:
        return math.pow(base, exponent)
    except (OverflowError, ValueError):  # Too large, or zero to a negative power.
        return INF
