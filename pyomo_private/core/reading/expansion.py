"""Multiplying out `d * (x - 0.6)`, in which no one end of `d` is safe, but each term has one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pyomo.core.expr import numeric_expr as nodes

from pyomo_private.core.reading.expression_ranges import Ranges
from pyomo_private.core.reading.traces import Trace, Tracer
from pyomo_private.pyomo_api.walking import Fold

Parts = tuple[Any, Any]
"""Two expressions that add up to a third: one that is never negative, and one never positive."""

# Not a named Expression: a row that held its parts would not follow when it is edited.
_SPLITTABLE = (
    nodes.SumExpression,
    nodes.NegationExpression,
    nodes.ProductExpression,
    nodes.DivisionExpression,
)


class ExpandingTracer(Tracer):
    """The trace of such a product is that of its expanded form, which is its `node`."""

    def __init__(self, ranges: Ranges) -> None:
        super().__init__(ranges)
        self._parts = _SignedParts(ranges)

    def combine(self, node: Any, below: list[Trace | None]) -> Trace | None:
        trace = super().combine(node, below)
        if trace is None or not isinstance(node, nodes.ProductExpression) or len(trace.links) > 1:
            return trace
        ((position, slope, private),) = trace.links
        parts = None if slope.interval.sign else self._parts(node.args[1 - position])
        return trace if parts is None else self(sum(_times(private.node, part) for part in parts))


class _SignedParts(Fold[Parts | None]):
    """None for an expression that has a term of unknown sign."""

    def __init__(self, ranges: Ranges) -> None:
        super().__init__()
        self._ranges = ranges

    def children(self, node: Any) -> Sequence[Any]:
        return node.args if isinstance(node, _SPLITTABLE) and not self._ranges(node).sign else ()

    def combine(self, node: Any, below: list[Parts | None]) -> Parts | None:
        if sign := self._ranges(node).sign:
            return (node, 0) if sign > 0 else (0, node)
        known = [parts for parts in below if parts is not None]
        if not known or len(known) < len(below):
            return None
        if isinstance(node, nodes.SumExpression):
            return sum(plus for plus, _ in known), sum(minus for _, minus in known)
        plus, minus = known[0]
        if isinstance(node, nodes.NegationExpression):
            return -minus, -plus
        if not (sign := self._ranges(node.args[1]).sign):
            if isinstance(node, nodes.DivisionExpression):
                return None
            up, down = known[1]
            return _times(plus, up) + _times(minus, down), _times(plus, down) + _times(minus, up)
        scale = node.args[1] if isinstance(node, nodes.ProductExpression) else 1 / node.args[1]
        return (plus * scale, minus * scale)[::sign]


def _times(first: Any, second: Any) -> Any:
    """Pyomo keeps `0 * x`. A minus goes outside, so that all uses of a Param are one factor."""
    if any(type(part) is int and part == 0 for part in (first, second)):
        return 0
    is_negated = isinstance(second, nodes.NegationExpression)
    return -(first * second.args[0]) if is_negated else first * second
