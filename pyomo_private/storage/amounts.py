"""Exact amounts as text, and their sums, at a cost that is linear in the text."""

from __future__ import annotations

import math
from collections.abc import Iterable
from fractions import Fraction

MOST_DIGITS_IN_A_SUM = 10_000
_LARGEST_DENOMINATOR = 10**MOST_DIGITS_IN_A_SUM
TOO_MANY_DIGITS = (
    "an amount or an index has too many digits. Give epsilon, delta, sensitivity and share as "
    "floats, and index by shorter numbers."
)


def read_fraction(text: str) -> Fraction:
    """Only "n" or "n/d": Fraction itself would also expand "1e999999999"."""
    return Fraction(*map(int, text.split("/", 1)))


def read_amount(text: str) -> Fraction:
    """Raises ValueError or ArithmeticError unless it is at least 0 and in the range of floats."""
    amount = read_fraction(text)
    if amount.numerator < 0 or not math.isfinite(amount):
        raise ValueError("the amount is out of range")
    return amount


def bounded_sum(amounts: Iterable[Fraction]) -> Fraction | None:
    """None if it grows too long, as unrelated denominators make it do, in quadratic time."""
    total = Fraction(0)
    for amount in amounts:
        total += amount
        if total.denominator >= _LARGEST_DENOMINATOR:
            return None
    return total
