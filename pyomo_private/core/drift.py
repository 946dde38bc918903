"""How far an expression can move when its private entries do."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from pyomo_private.core.reading.expression_ranges import Ranges
from pyomo_private.core.reading.interval_arithmetic import INF, product
from pyomo_private.core.reading.traces import Trace, TraceFold, Tracer
from pyomo_private.modeling.entries import SealedEntry


class Drift(TraceFold):
    """The most that an expression can move when each entry moves by up to `drift_of_entry`."""

    def __init__(self, ranges: Ranges, drift_of_entry: Callable[[Any], float]) -> None:
        super().__init__()
        self._tracer = Tracer(ranges)
        self._drift_of_entry = drift_of_entry

    def of(self, expression: Any) -> float:
        trace = self._tracer(expression)
        return 0.0 if trace is None else self(trace)

    def combine(self, node: Trace, below: list[float]) -> float:
        if not node.links:
            leaf = node.node
            return self._drift_of_entry(leaf.source) if isinstance(leaf, SealedEntry) else INF
        slopes = (slope.interval.magnitude for _, slope, _ in node.links)
        drift = sum(map(product, slopes, below))
        if drift < INF:
            return drift
        low, high = self._tracer.ranges(node.node)
        return high - low if high - low < INF else INF
