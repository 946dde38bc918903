"""The range of any expression, from public facts."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Sequence
from itertools import repeat
from operator import is_
from typing import Any

import numpy as np
from pyomo.core.expr.numvalue import NumericValue

from pyomo_private.arrays import Floats
from pyomo_private.core.reading.interval_arithmetic import ANY, INF, Interval, hull
from pyomo_private.core.reading.slope_rules import rule_for
from pyomo_private.modeling.entries import SealedEntry
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.walking import Fold, is_operation, is_variable, operands

_PLAIN = {type(None), int, float}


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

    def of_variables(self, variables: Sequence[Any]) -> Floats:
        """The low and the high end for many Vars at once, which is quicker than one by one."""
        domains = list(internals.domains_of(variables))
        if domains and all(map(is_, domains, repeat(domains[0]))):
            del domains[1:]
        limits = {key: d.bounds() for key, d in dict(zip(map(id, domains), domains)).items()}
        by_domain = map(limits.get, map(id, domains))
        bounds = np.empty((2, len(variables)))
        bounds[:] = np.array(list(by_domain), dtype=float).reshape(-1, 2).T
        is_unusual = np.frombuffer(bytearray(internals.are_fixed(variables)), dtype=bool)
        for end, bound, tighter in (
            (0, internals.lower_bound, np.fmax),
            (1, internals.upper_bound, np.fmin),
        ):
            own = list(map(bound, variables))
            if not (kinds := set(map(type, own))) <= _PLAIN:
                is_unusual |= [type(number) not in _PLAIN for number in own]
                own = [number if type(number) in _PLAIN else None for number in own]
            if kinds != {type(None)}:
                bounds[end] = tighter(bounds[end], np.array(own, dtype=float))
            bounds[end] = tighter(bounds[end], np.inf if end else -np.inf)
        for at in np.flatnonzero(is_unusual).tolist():
            bounds[:, at] = self(variables[at])
        return bounds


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
