"""The range of any expression, from public facts."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Sequence
from typing import Any

from pyomo.core.expr.numvalue import NumericValue

from pyomo_private.core.reading.interval_arithmetic import ANY, INF, Interval, hull
from pyomo_private.core.reading.slope_rules import rule_for
from pyomo_private.modeling.entries import SealedEntry
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.walking import Fold, is_operation, is_variable, operands


def declared_range(entry: Any) -> Interval:
    param = entry.parent_component()
    return ANY if param is None else Interval(*param.public_bounds.of(entry.index()))


def released_range(entry: Any) -> Interval:
    released = getattr(entry.parent_component(), "released", None)
    if released is None or entry.index() not in released.positions:
        return ANY
    return Interval(*map(float, released.interval(entry.index())))


class Ranges(Fold[Interval]):
    def __init__(self, range_of_entry: Callable[[Any], Interval] = declared_range) -> None:
        super().__init__()
        self._range_of_entry = range_of_entry

    def children(self, node: Any) -> Sequence[Any]:
        if is_variable(node) and isinstance(node, NumericValue):
            return internals.lower_bound(node), internals.upper_bound(node)
        return operands(node)

    def combine(self, node: Any, below: list[Interval]) -> Interval:
        if is_operation(node):
            return rule_for(node).interval(node, below)
        if isinstance(node, SealedEntry):
            return self._range_of_entry(node.source)
        if not isinstance(node, NumericValue):
            return _point(node)
        if is_variable(node):
            return _variable_range(node, *below)
        known = _point(node(exception=False))
        if known is ANY and node.is_parameter_type():
            return _domain_range(node.parent_component().domain)
        return known


def _point(value: Any) -> Interval:
    return hull([float(value)]) if isinstance(value, numbers.Real) else ANY


def _domain_range(domain: Any) -> Interval:
    low, high = domain.bounds()
    return Interval(-INF if low is None else low, INF if high is None else high)


def _variable_range(variable: Any, lower: Interval, upper: Interval) -> Interval:
    domain = _domain_range(variable.domain)
    bounded = hull((max(lower.low, domain.low), min(upper.high, domain.high)))
    if not variable.fixed or variable.value is None:
        return bounded
    # The bounds are preferred, since they still hold if the Var is freed after the release.
    inside = bounded.low <= variable.value <= bounded.high
    return bounded if inside and bounded.sign else _point(variable.value)
