"""What is publicly known about a private Param's values: its bounds and its domain."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core.base.initializer import BoundInitializer
from pyomo.core.base.units_container import units
from pyomo.core.expr.numvalue import NumericValue

from pyomo_private.arrays import Floats
from pyomo_private.errors import PrivacyError
from pyomo_private.exact import exact, float_above, float_below
from pyomo_private.modeling.entries import is_private_leaf
from pyomo_private.pyomo_api.walking import is_variable, leaves

_BAD_BOUNDS = (
    "bounds must give (lower, upper) for every index, each None, a number or a public Param. "
    "They are public limits over all possible data."
)


class PublicBounds:
    """A bound that is a mutable Param stays one, and is read each time, as a Var's would be."""

    def __init__(self, bounds: Any, param: Any) -> None:
        if isinstance(bounds, tuple) and len(bounds) == 2 and None not in map(_plain, bounds):
            _ordered(_plain(bounds[0]), _plain(bounds[1]))
        self._rule = BoundInitializer((None, None) if bounds is None else bounds, param)
        self._pairs: dict[Any, tuple[Any, Any]] = {}
        self._shared: tuple[Any, Any] | None = None
        self._domain = (-math.inf, math.inf)
        self.integer = False

    def construct(self, param: Any, indices: Sequence[Any]) -> None:
        domain = param.domain
        lowest, highest = domain.bounds()
        self._domain = (_outward(lowest, upper=False), _outward(highest, upper=True))
        self.integer = _holds_only_integers(domain)
        if self._rule.constant() and indices:
            self._shared = self._read(param, indices[0])
        elif not self._rule.constant():
            self._pairs.update((index, self._read(param, index)) for index in indices)

    def of(self, index: Any) -> tuple[float, float]:
        lower, upper = self._shared or self._pairs[index]
        if type(lower) is not float or type(upper) is not float:
            return self._narrowed(_outward(lower, upper=False), _outward(upper, upper=True))
        return lower, upper

    def arrays(self, indices: Sequence[Any]) -> tuple[Floats, Floats]:
        if self._shared is not None:
            lower, upper = self.of(None)
            return np.broadcast_to(lower, len(indices)), np.broadcast_to(upper, len(indices))
        pairs = np.array([self.of(index) for index in indices]).reshape(-1, 2)
        return pairs[:, 0], pairs[:, 1]

    def _read(self, param: Any, index: Any) -> tuple[Any, Any]:
        try:
            lower, upper = self._rule(param.parent_block(), index)
        except (LookupError, TypeError, ValueError) as error:
            raise PrivacyError(_BAD_BOUNDS) from error
        lower, upper = (_in_units(bound, param.get_units()) for bound in (lower, upper))
        now = self._narrowed(_outward(lower, upper=False), _outward(upper, upper=True))
        follows_a_param = isinstance(lower, NumericValue) or isinstance(upper, NumericValue)
        return (lower, upper) if follows_a_param else now

    def _narrowed(self, lower: float, upper: float) -> tuple[float, float]:
        _ordered(lower, upper)
        lower, upper = max(lower, self._domain[0]), min(upper, self._domain[1])
        if self.integer:
            lower, upper = float(np.ceil(lower)), float(np.floor(upper))
        if lower > upper or lower == math.inf or upper == -math.inf:
            raise PrivacyError("its bounds leave no value of its domain. Widen one of them.")
        return lower + 0.0, upper + 0.0


def _ordered(lower: Any, upper: Any) -> None:
    if lower > upper:
        raise PrivacyError("its bounds are reversed. Give them as (lower, upper).")


def _plain(bound: Any) -> Any:
    return None if isinstance(bound, NumericValue) else exact(bound)


def _in_units(bound: Any, unit: Any) -> Any:
    if not isinstance(bound, NumericValue):
        return bound
    if any(is_private_leaf(leaf) or is_variable(leaf) for leaf in leaves([bound])):
        raise PrivacyError(f"a bound depends on a Var or on private data. Its {_BAD_BOUNDS}")
    return bound if unit is None or bound.is_constant() else units.convert(bound, to_units=unit)


def _outward(bound: Any, upper: bool) -> float:
    if bound is None:
        return math.inf if upper else -math.inf
    if isinstance(bound, NumericValue):
        bound = bound(exception=False)
    if isinstance(bound, (float, np.float32)) and bound == bound:
        return float(bound)
    value = exact(bound)
    if value is None:
        raise PrivacyError(_BAD_BOUNDS)
    return float_above(value) if upper else float_below(value)


def _holds_only_integers(domain: Any) -> bool:
    lowest, highest, step = domain.get_interval() or (None, None, None)
    if step is None and domain.isfinite():
        points = list(domain)
    elif step:
        points = [point for point in (lowest, highest, step) if point is not None]
    else:
        return False
    return all(value is not None and value.denominator == 1 for value in map(exact, points))
