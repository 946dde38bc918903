"""Reading and adding numbers without rounding them, and rounding them in a chosen direction."""

from __future__ import annotations

import math
import numbers
import sys
from collections.abc import Iterable
from contextlib import AbstractContextManager
from decimal import MAX_EMAX, MIN_EMIN, Context, Decimal, localcontext
from fractions import Fraction

import numpy as np

from pyomo_private.errors import PrivacyError

LARGEST = sys.float_info.max
_SMALLEST_DECIMAL_EXPONENT = -2000

MOST_DIGITS_IN_A_SUM = 10_000
_LARGEST_DENOMINATOR = 10**MOST_DIGITS_IN_A_SUM
TOO_MANY_DIGITS = (
    "an amount or an index has too many digits. Give epsilon, delta, sensitivity and share as "
    "floats, and index by shorter numbers."
)


def exact(number: object) -> Fraction | None:
    """The number's exact value, or None unless it is a real number in the range of floats."""
    if isinstance(number, np.timedelta64):  # NumPy registers it as an integer.
        return None
    if isinstance(number, numbers.Rational):
        value = Fraction(int(number.numerator), int(number.denominator))
    elif isinstance(number, (float, np.floating)) and np.isfinite(number):
        value = Fraction(*number.as_integer_ratio())
    elif isinstance(number, Decimal) and number.is_finite():
        # Expanding Decimal("1e999999999") would take hours.
        if number and not _SMALLEST_DECIMAL_EXPONENT < number.adjusted() < 309:
            return None
        value = Fraction(number)
    else:
        return None
    return value if abs(value) <= LARGEST else None


def as_written(number: object) -> Fraction | None:
    """Like `exact`, but a float is the decimal that it prints as: 0.1 is one tenth."""
    value = None if isinstance(number, bool) else exact(number)
    if value is not None and isinstance(number, (float, np.floating)):
        return Fraction(str(number))
    return value


def positive(number: object, what: str) -> Fraction:
    value = as_written(number)
    if value is None or value <= 0:
        raise PrivacyError(f"{what} must be a plain number, positive and finite.")
    return value


def read_epsilon(number: object) -> Fraction:
    return positive(number, "epsilon")


def read_delta(number: object) -> Fraction:
    value = as_written(number)
    if value is None or not 0 <= value < 1:
        raise PrivacyError(
            "delta must be a plain number, at least 0 and below 1. "
            "Choose it well below 1 / (the number of people), such as 1e-6."
        )
    return value


def float_below(value: Fraction) -> float:
    """The greatest float that is at most the value, kept finite."""
    nearest = _nearest(value)
    return max(math.nextafter(nearest, -math.inf), -LARGEST) if nearest > value else nearest


def float_above(value: Fraction) -> float:
    """The least float that is at least the value, kept finite."""
    return 0.0 - float_below(-value)


def _nearest(value: Fraction) -> float:
    return float(value) if abs(value) <= LARGEST else LARGEST if value > 0 else -LARGEST


def high_precision() -> AbstractContextManager[Context]:
    """Decimal arithmetic with 80 digits, whatever the caller's own context is."""
    return localcontext(Context(prec=80, Emin=MIN_EMIN, Emax=MAX_EMAX, rounding="ROUND_HALF_EVEN"))


def to_decimal(value: Fraction) -> Decimal:
    return Decimal(value.numerator) / value.denominator


# Amounts as stored text, and their sums, at a cost that is linear in the text.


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
