"""The rows that the caller exempts from the promise, and how far the true values may break them."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from pyomo.core.base.constraint import Constraint, ConstraintData

from pyomo_private.core.reading.expression_ranges import Ranges, released_range
from pyomo_private.core.reading.interval_arithmetic import INF, product
from pyomo_private.core.reading.traces import Trace, TraceFold, Tracer
from pyomo_private.errors import PrivacyError, called
from pyomo_private.modeling.entries import SealedEntry
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.walking import comparisons_of, is_absent, is_variable, leaves


def named_rows(model: Any, named: Iterable[Any], option: str = "exempt") -> list[Any]:
    rows: list[Any] = []
    for item in named:
        target = model.find_component(item) if isinstance(item, str) else item
        if not isinstance(target, (Constraint, ConstraintData)) or target.model() is not model:
            label = item if isinstance(item, str) else getattr(item, "name", type(item).__name__)
            raise PrivacyError(
                f"{option}: '{label}' is not a Constraint of the model{called(model.name)}. List "
                "this model's Constraints, their members or their names."
            )
        rows += target.values() if isinstance(target, Constraint) else [target]
    return rows


def constrained_variables(exempt: dict[Any, Any], active_rows: list[Any]) -> list[Any]:
    """The Vars of exempt rows that have a bound or another row, which the truth may then break."""
    free = (leaf for leaf in leaves(exempt.values()) if is_variable(leaf) and not leaf.fixed)
    variables = {id(variable): variable for variable in free}
    unbounded = {key for key, variable in variables.items() if not _has_bound(variable)}
    if unbounded:
        others = internals.expressions_of([row for row in active_rows if row not in exempt])
        unbounded -= set(map(id, leaves(others)))
    return [variable for key, variable in variables.items() if key not in unbounded]


def _has_bound(variable: Any) -> bool:
    return any(comparisons_of(variable)) or not all(map(is_absent, variable.domain.bounds()))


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


def exempt_drift(exempt: dict[Any, Any]) -> dict[Any, float]:
    """For each exempt row, how far its two sides can be from where the true values put them."""

    def error(entry: Any) -> float:
        held_value, (low, high) = entry(), released_range(entry)
        return max(held_value - low, high - held_value)

    drift = Drift(Ranges(released_range), error)

    def of_row(written: Any) -> float:
        sides = [drift.of(arg) for arg in written.args]
        return sum(sides) if len(sides) < 3 else sides[1] + max(sides[0], sides[2])

    return {row: of_row(written) for row, written in exempt.items()}
