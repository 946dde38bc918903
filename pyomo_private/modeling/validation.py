"""Checking true values on their way in.

No refusal here quotes a value, and none is raised while another exception is being handled:
Python would keep that one, and its text, as the refusal's context.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from fractions import Fraction
from typing import Any, TypeVar

import numpy as np
from pyomo.core.base.misc import apply_parameterized_indexed_rule
from pyomo.core.base.set import Any as AnyValue
from pyomo.core.base.set import RangeSet, Reals
from pyomo.core.base.units_container import units
from pyomo.core.expr.numvalue import NumericValue

from pyomo_private.errors import FOR_THE_HOLDER, PrivacyError
from pyomo_private.exact import exact
from pyomo_private.mechanisms.grid import Number
from pyomo_private.modeling.entries import SealedError, first_private
from pyomo_private.modeling.log_filter import HANDLING_TRUE_VALUES
from pyomo_private.modeling.public_bounds import PublicBounds
from pyomo_private.modeling.sources import UnusableData
from pyomo_private.pyomo_api import internals

Result = TypeVar("Result")

OUTSIDE_BOUNDS = (
    "is outside its bounds. Bounds must hold for all possible data: widen them "
    "from public knowledge, or clip the data to them."
)
_NO_LIMIT = (
    "If it stands for no limit, give a finite limit that never binds or, if it is public which "
    "entries have none, leave those out of the private Param."
)


def refusal(param: Any, index: Any, cause: str) -> PrivacyError:
    subject = f"The value of private Param '{param.name}'{_place(param, index)}"
    return PrivacyError(f"{subject} {cause} {FOR_THE_HOLDER}")


def _place(param: Any, index: Any) -> str:
    """When a table's columns slip, counts end up in the index set. So numbers are not quoted."""
    if index is None:
        return ""
    index_set = param.index_set()
    keys = index if type(index) is tuple else (index,)
    may_be_data = any(map(_is_numeric, keys)) and not all(
        subset.ctype is RangeSet for subset in index_set.subsets()
    )
    if not may_be_data:
        return f" at index {index!r}"
    position = next((at for at, key in enumerate(index_set, start=1) if key == index), None)
    return "" if position is None else f" at position {position} of its index set"


def _is_numeric(key: Any) -> bool:
    return isinstance(key, numbers.Number) or (isinstance(key, str) and key[:1].isdigit())


def discreetly(param: Any, what: str, action: Callable[[], Result]) -> Result:
    """Run code that handles true values. Its own errors may quote them, so they are replaced."""
    token = HANDLING_TRUE_VALUES.set(True)
    try:
        return action()
    except (SealedError, UnusableData):
        raise
    except Exception as error:
        kind = type(error).__name__
    finally:
        HANDLING_TRUE_VALUES.reset(token)
    raise PrivacyError(
        f"Private Param '{param.name}': {what} failed with {kind}. The details are withheld, "
        "since they may quote the data. To see them, try the same on a plain Param."
    )


def checked(param: Any, public_bounds: PublicBounds, given: dict[Any, Any]) -> dict[Any, Number]:
    """The given values as exact numbers, if the Param's declaration allows every one."""
    domain, rule = param.domain, internals.validation_rule(param)
    unrestricted = domain is Reals or isinstance(domain, type(AnyValue))
    accepted: dict[Any, Number] = {}
    for index, raw in given.items():
        quick = type(raw) is float and math.isfinite(raw)
        number = raw if quick else _number(param, index, raw)
        if (public_bounds.integer and number % 1) or not (
            unrestricted or readable(number) in domain
        ):
            raise refusal(
                param, index, f"is not in its domain, {domain}. Correct the data or the domain."
            )
        lower, upper = public_bounds.of(index)
        if not lower <= number <= upper:
            raise refusal(param, index, OUTSIDE_BOUNDS)
        if rule is not None and not _passes(param, rule, index, number):
            raise refusal(param, index, "fails its validate= rule. Correct the data or the rule.")
        accepted[index] = number
    return accepted


def readable(number: Number) -> int | float:
    """The number in a type that Pyomo computes with."""
    if isinstance(number, Fraction):
        return int(number) if number.denominator == 1 else float(number)
    return number


def _passes(param: Any, rule: Any, index: Any, number: Number) -> bool:
    block, value = param.parent_block(), readable(number)
    return discreetly(
        param,
        "its validate= rule",
        lambda: bool(apply_parameterized_indexed_rule(param, rule, block, value, index)),
    )


def _number(param: Any, index: Any, raw: Any) -> Number:
    if isinstance(raw, NumericValue):
        raw = _evaluated(param, index, raw)
    if isinstance(raw, (np.ndarray, np.bool_)) and raw.ndim == 0:
        raw = raw.tolist()  # A masked value gives None, where item() would give 0.
    if isinstance(raw, (int, np.signedinteger)) and not isinstance(raw, np.timedelta64):
        whole = int(raw)
        if abs(whole) <= 2**53:
            return whole
    if isinstance(raw, float) and math.isfinite(raw):
        return float(raw)
    value = exact(raw)
    if value is not None:
        return float(value) if float(value) == value else value
    if raw is None:
        cause = f"is missing. Give a number, or leave the entry out and set default=. {_NO_LIMIT}"
    elif isinstance(raw, (float, np.floating)) and math.isinf(raw):
        cause = f"is infinite. Give a finite number. {_NO_LIMIT}"
    elif isinstance(raw, (str, bytes)):
        cause = "is text. Convert the data to numbers first."
    else:
        cause = "is NaN, infinite as a float, or not a single real number. Give a finite number."
    raise refusal(param, index, cause)


def _evaluated(param: Any, index: Any, expression: Any) -> Any:
    other = first_private([expression])
    if other is not None:
        raise refusal(
            param,
            index,
            f"is computed from private '{other.name}', whose true value is not in the model. "
            "Compute it from the data itself, or make it an Expression.",
        )

    def evaluate() -> Any:
        unit = param.get_units()
        plain = unit is None or expression.is_constant()
        return (expression if plain else units.convert(expression, unit))(exception=False)

    return discreetly(param, "evaluating a value, or converting its units,", evaluate)
