"""Putting a release into a model, and taking the true values out. Nothing here can refuse."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.common.modeling import unique_component_name

from pyomo_private.mechanisms.randomness import Floats, Ints
from pyomo_private.modeling import internals
from pyomo_private.modeling.declaration import DOWN, MIDDLE, UP
from pyomo_private.modeling.param import Vault
from pyomo_private.modeling.plan import ParamPlan, Plan
from pyomo_private.modeling.ranges import Ranges
from pyomo_private.modeling.spans import INF, Span
from pyomo_private.modeling.state import own_state, restore_rows
from pyomo_private.modeling.traces import Drift
from pyomo_private.release import Coverage, Release, ReleasedParam, cover, parts_of


def write_release(plan: Plan, release: Release) -> None:
    """The release's parts must line up with the plan's Params and their indices."""
    drawn = are_new(plan, parts_of(release))
    plan.reformulations.remember(plan.rows, list(plan.exempt), bool(plan.variables), drawn)
    write_structure(plan)
    for component in plan.components:
        internals.forget_sources_of_sets(component)
    holds = {}
    for target, part in zip(plan.params, parts_of(release)):
        target.param.released, target.param.vault = part, Vault()
        write_values(target, part.low, part.high)
        target.param.held = target.held.astype(np.int8)
        holds[part.path] = _summary(target.held)
    coverage = Coverage(tuple(plan.rows), tuple(plan.variables), _exempt_drift(plan), holds)
    cover(release, coverage)
    state = own_state(plan.model)
    state.release, state.coverage = release, coverage


def are_new(plan: Plan, parts: Sequence[ReleasedParam]) -> bool:
    """Whether any interval differs from the one that the model holds."""
    held = (member.param.released for member in plan.params)
    return not all(
        old is not None and np.array_equal(old.low, new.low) and np.array_equal(old.high, new.high)
        for old, new in zip(held, parts)
    )


def write_structure(plan: Plan) -> None:
    for ends in plan.rewriter.new_params.values():
        block, suffix = ends.param.parent_block(), "high" if ends.end == UP else "low"
        block.add_component(unique_component_name(block, f"{ends.param.local_name}_{suffix}"), ends)
        ends.param.ends[ends.end] = ends
    for entry in plan.rewriter.new_entries.values():
        internals.register(entry)
    restore_rows(plan.model)
    for row, (_, rewritten) in plan.new_rows.items():
        row.set_value(rewritten)
    own_state(plan.model).rows = dict(plan.new_rows)
    for variable, upper, bound in plan.new_bounds:
        internals.set_bound(variable, upper, bound)


def write_values(target: ParamPlan, low: Floats, high: Floats) -> None:
    integer = target.param.limits.integer
    internals.store(
        target.entries, _numbers(_held_values(target.held, low, high, integer), integer)
    )
    for end, ends in target.param.ends.items():
        by_index = dict(zip(target.indices, _numbers(high if end == UP else low, integer)))
        table = internals.members(ends)
        internals.store(
            table.values(), (by_index.get(index, internals.NO_VALUE) for index in table)
        )


def _held_values(held: Ints, low: Floats, high: Floats, integer: bool) -> Floats:
    with np.errstate(invalid="ignore", under="ignore"):
        middle = np.clip(low / 2 + high / 2, low, high)
    # Only delta=0 leaves an end infinite. An entry that nothing uses takes the finite one.
    middle = np.where(high == INF, low, np.where(low == -INF, high, middle))
    middle = np.rint(middle) + 0.0 if integer else middle
    return np.where(held == UP, high, np.where(held == DOWN, low, middle))


def _numbers(values: Floats, integer: bool) -> list[Any]:
    if integer and np.all(np.abs(values) < 2**62):
        return values.astype(np.int64).tolist()
    floats = values.tolist()
    return [int(x) if x.is_integer() else x for x in floats] if integer else floats


def _summary(held: Ints) -> str:
    labels = {DOWN: "low", MIDDLE: "middle", UP: "high"}
    return "/".join(label for end, label in labels.items() if np.any(held == end))


def _exempt_drift(plan: Plan) -> dict[Any, float]:
    """For each exempt row, how far its two sides can be from where the true values put them."""

    def interval(entry: Any) -> Span:
        return Span(*map(float, entry.parent_component().released.interval(entry.index())))

    def error(entry: Any) -> float:
        held, (low, high) = entry(), interval(entry)
        return max(held - low, high - held)

    drift = Drift(Ranges(interval), error)

    def of_row(written: Any) -> float:
        sides = [drift.of(arg) for arg in written.args]
        return sum(sides) if len(sides) < 3 else sides[1] + max(sides[0], sides[2])

    return {row: of_row(written) for row, written in plan.exempt.items()}
