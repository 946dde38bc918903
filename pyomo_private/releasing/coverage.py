"""What a release does in the model that it was applied to, for the printed release."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_private.arrays import Ints
from pyomo_private.facts.coverage import PART_OF, Coverage
from pyomo_private.facts.declaration import DOWN, MIDDLE, UP
from pyomo_private.facts.released import ReleasedParam
from pyomo_private.planning.drift import Drift
from pyomo_private.planning.expression_ranges import Ranges
from pyomo_private.planning.interval_arithmetic import Interval
from pyomo_private.planning.plan import Plan
from pyomo_private.releasing.row_prices import prices_of
from pyomo_private.releasing.sum_keys import SumKeys


def coverage_of(plan: Plan, released_params: Sequence[ReleasedParam], keys: SumKeys) -> Coverage:
    return Coverage(
        (*plan.rows, *plan.centred.rows),
        tuple(plan.variables),
        _exempt_drift(plan),
        {r.path: _summary(p.held_ends) for p, r in zip(plan.params, released_params)},
        tuple(plan.unpromised),
        prices_of(plan, released_params, keys),
        *_plan_and_recourse(plan),
    )


def _plan_and_recourse(plan: Plan) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The names of the Vars of each."""
    if plan.recourse is None:
        return (), ()
    declared = set(map(id, plan.recourse.declared))
    kinds: dict[int, tuple[Any, set[bool]]] = {}
    for variable in (v for v in plan.inventory.variables if not v.fixed):
        component = variable.parent_component()
        kinds.setdefault(id(component), (component, set()))[1].add(id(variable) in declared)

    def names(is_recourse: bool) -> tuple[str, ...]:
        chosen = (pair for pair in kinds.values() if is_recourse in pair[1])
        return tuple(c.name if len(kind) == 1 else PART_OF + c.name for c, kind in chosen)

    return names(False), names(True)


def _summary(held_ends: Ints) -> str:
    labels = {DOWN: "low", MIDDLE: "middle", UP: "high"}
    return "/".join(label for end, label in labels.items() if np.any(held_ends == end))


def _exempt_drift(plan: Plan) -> dict[Any, float]:
    """For each exempt row, how far its two sides can be from where the true values put them."""

    def interval(entry: Any) -> Interval:
        return Interval(*map(float, entry.parent_component().released.interval(entry.index())))

    def error(entry: Any) -> float:
        held_value, (low, high) = entry(), interval(entry)
        return max(held_value - low, high - held_value)

    drift = Drift(Ranges(interval), error)

    def of_row(written: Any) -> float:
        sides = [drift.of(arg) for arg in written.args]
        return sum(sides) if len(sides) < 3 else sides[1] + max(sides[0], sides[2])

    return {row: of_row(written) for row, written in plan.exempt.items()}
