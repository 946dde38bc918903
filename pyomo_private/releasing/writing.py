"""Putting a release into a model, and taking the true values out. Nothing here can refuse."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentSet
from pyomo.common.modeling import unique_component_name

from pyomo_private.arrays import Floats, Ints
from pyomo_private.facts.declaration import DOWN, MIDDLE, UP
from pyomo_private.facts.released import ReleasedParam
from pyomo_private.modeling.credit_entries import Spares, withdraw_credits
from pyomo_private.modeling.mirrors import update_mirrors
from pyomo_private.modeling.state import mirrors_in, own_state, restore_rows
from pyomo_private.planning.drift import Drift
from pyomo_private.planning.expression_ranges import Ranges
from pyomo_private.planning.interval_arithmetic import INF, Interval
from pyomo_private.planning.plan import ParamPlan, Plan
from pyomo_private.pyomo_api import internals
from pyomo_private.release import Coverage, Release, cover, released_params_of
from pyomo_private.releasing.credits import Credits
from pyomo_private.releasing.prices import prices_of
from pyomo_private.releasing.sum_keys import SumKeys, bounds_for, credit_for, placements_in


def write_release(plan: Plan, release: Release) -> None:
    """The release must line up with the plan's Params and their indices."""
    is_new_draw = are_new(plan, released_params_of(release))
    plan.reformulations.remember(plan.rows, list(plan.exempt), bool(plan.variables), is_new_draw)
    spares = write_structure(plan)
    for component in plan.inventory.components:
        internals.forget_sources_of_sets(component)
    holds = {}
    for param_plan, released in zip(plan.params, released_params_of(release)):
        param_plan.param.accept_release(released, param_plan.held_ends.astype(np.int8))
        write_values(param_plan, released.low, released.high)
        holds[released.path] = _summary(param_plan.held_ends)
    keys = write_credits(plan, released_params_of(release), spares)
    update_mirrors(mirrors_in(plan.inventory.blocks))
    coverage = Coverage(
        tuple(plan.rows),
        tuple(plan.variables),
        _exempt_drift(plan),
        holds,
        tuple(plan.unpromised),
        prices_of(plan, released_params_of(release), keys),
    )
    cover(release, coverage)
    state = own_state(plan.model)
    state.release, state.coverage = release, coverage
    if is_new_draw:
        state.bounded_below = state.bounded_above = ()
    state.bounded_below = _union(state.bounded_below, plan.uses.bounded[UP])
    state.bounded_above = _union(state.bounded_above, plan.uses.bounded[DOWN])


def _union(earlier: tuple[Any, ...], variables: list[Any]) -> tuple[Any, ...]:
    return tuple(ComponentSet((*earlier, *variables)) if earlier else variables)


def are_new(plan: Plan, released_params: Sequence[ReleasedParam]) -> bool:
    """Whether any interval differs from the one that the model holds."""
    current = (param_plan.param.released for param_plan in plan.params)
    return not all(
        old is not None and np.array_equal(old.low, new.low) and np.array_equal(old.high, new.high)
        for old, new in zip(current, released_params)
    )


def write_structure(plan: Plan) -> Spares:
    """It leaves every sum at its box."""
    for end_param in plan.substitution.new_params.values():
        block, suffix = end_param.param.parent_block(), "high" if end_param.end == UP else "low"
        block.add_component(
            unique_component_name(block, f"{end_param.param.local_name}_{suffix}"), end_param
        )
        end_param.param.ends[end_param.end] = end_param
    for entry in plan.substitution.new_entries.values():
        internals.register(entry)
    for variable, upper, bound in plan.new_bounds:
        internals.set_bound(variable, upper, bound)
    spares = withdraw_credits(plan.model, plan.inventory.blocks, plan.reformulations.originals)
    restore_rows(plan.model)
    for row, (_, rewritten) in plan.new_rows.items():
        row.set_value(rewritten)
    own_state(plan.model).rows = dict(plan.new_rows)
    return spares


def write_credits(plan: Plan, released_params: Sequence[ReleasedParam], spares: Spares) -> SumKeys:
    keys = SumKeys(plan, placements_in(released_params))
    is_known = [any(bounds_for(of_sum, released_params)) for of_sum in keys.of_sums]
    credits = Credits(plan, list(compress(plan.row_sums.sums, is_known)), spares)
    credits.write(credit_for(known, released_params) for known in compress(keys.of_sums, is_known))
    return keys


def write_values(param_plan: ParamPlan, low: Floats, high: Floats) -> None:
    integer = param_plan.param.public_bounds.integer
    internals.store(
        param_plan.entries,
        _numbers(_held_values(param_plan.held_ends, low, high, integer), integer),
    )
    for end, end_param in param_plan.param.ends.items():
        by_index = dict(zip(param_plan.indices, _numbers(high if end == UP else low, integer)))
        table = internals.members(end_param)
        internals.store(
            table.values(), (by_index.get(index, internals.NO_VALUE) for index in table)
        )


def _held_values(held_ends: Ints, low: Floats, high: Floats, integer: bool) -> Floats:
    with np.errstate(invalid="ignore", under="ignore"):
        middle = np.clip(low / 2 + high / 2, low, high)
    # Only delta=0 leaves an end infinite. An entry that nothing uses takes the finite one.
    middle = np.where(high == INF, low, np.where(low == -INF, high, middle))
    middle = np.rint(middle) + 0.0 if integer else middle
    return np.where(held_ends == UP, high, np.where(held_ends == DOWN, low, middle))


def _numbers(values: Floats, integer: bool) -> list[Any]:
    if integer and np.all(np.abs(values) < 2**62):
        return values.astype(np.int64).tolist()
    floats = values.tolist()
    return [int(x) if x.is_integer() else x for x in floats] if integer else floats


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
