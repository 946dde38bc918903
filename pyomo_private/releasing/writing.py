"""Putting a release into a model, and taking the true values out."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.collections import ComponentSet
from pyomo.common.modeling import unique_component_name

from pyomo_private.arrays import Floats
from pyomo_private.errors import PrivacyError
from pyomo_private.facts.coverage import Coverage
from pyomo_private.facts.declaration import DOWN, MIDDLE, UP
from pyomo_private.facts.released import ReleasedParam, Terms
from pyomo_private.modeling.credit_entries import withdraw_credits
from pyomo_private.modeling.mirrors import update_mirrors
from pyomo_private.modeling.state import (
    drop_certificates,
    mark_newcomers,
    mirrors_in,
    own_state,
    restore_rows,
    share_coverage,
    states_in,
)
from pyomo_private.planning.interval_arithmetic import INF
from pyomo_private.planning.plan import ParamPlan, Plan
from pyomo_private.pyomo_api import internals
from pyomo_private.release import Release, cover, is_same_draw
from pyomo_private.releasing.coverage import coverage_of
from pyomo_private.releasing.credits import Credits
from pyomo_private.releasing.sum_keys import SumKeys, bounds_for, credit_for, placements_in

_SUFFIXES = {DOWN: "low", MIDDLE: "centre", UP: "high"}


class Fitted(NamedTuple):
    release: Release
    params: Sequence[ReleasedParam]
    """In line with a plan's Params and their indices, which may be a part of the release's."""

    @classmethod
    def whole(cls, params: Sequence[ReleasedParam], terms: Terms) -> Fitted:
        return cls(Release(tuple(params), terms), params)


def write_release(plan: Plan, fitted: Fitted) -> None:
    """It raises only if recourse finds no certificate, and the model then keeps the release."""
    release, released_params = fitted
    is_new_draw = are_new(plan, released_params)
    mark_newcomers(plan.model, plan.inventory.params)
    keys = SumKeys(plan, placements_in(released_params))
    certifier = _certifier(plan, released_params, keys)
    plan.reformulations.remember(plan.rows, list(plan.exempt), bool(plan.variables), is_new_draw)
    write_structure(plan)
    if certifier is not None:
        certifier.add_certificate()
    for component in plan.inventory.components:
        internals.forget_sources_of_sets(component)
    for param_plan, released in zip(plan.params, released_params):
        param_plan.param.accept_release(released, param_plan.held_ends.astype(np.int8))
        write_values(param_plan, released.low, released.high)
    write_credits(plan, released_params, keys)
    update_mirrors(mirrors_in(plan.inventory.blocks))
    _remember(plan, release, coverage_of(plan, released_params, keys), is_new_draw)
    advice = None if certifier is None else certifier.improve()
    if advice is not None:
        raise NoCertificate(advice, release)


class NoCertificate(PrivacyError):
    def __init__(self, advice: str, release: Release) -> None:
        super().__init__(
            f"No plan was found that leaves room for recourse under this release. {advice}, and "
            "apply release=error.release with the same recourse=, which is free. The release is "
            "paid for and kept: in the model, unless that was a copy, and in this error."
        )
        self.advice, self.release = advice, release

    def __reduce__(self) -> tuple[Any, ...]:
        return NoCertificate, (self.advice, self.release)


def _certifier(plan: Plan, released_params: Sequence[ReleasedParam], keys: SumKeys) -> Any:
    if plan.recourse is None:
        return None
    from pyomo_private.recourse.certifying import Certifier  # It needs SciPy.

    return Certifier(
        plan, released_params, [credit_for(k, released_params) for k in keys.of_margins]
    )


def _remember(plan: Plan, release: Release, coverage: Coverage, is_new_draw: bool) -> None:
    cover(release, coverage)
    for inner_state in states_in(plan.inventory.blocks):
        inner_state.recourse = ()
        # Its rows may use the new draw, even where its own Params keep their intervals.
        if is_new_draw and inner_state.release and not is_same_draw(inner_state.release, release):
            inner_state.release = inner_state.coverage = None
    share_coverage([block for block in plan.inventory.blocks if block is not plan.model], coverage)
    state = own_state(plan.model)
    state.release, state.coverage = release, coverage
    state.recourse = () if plan.recourse is None else tuple(plan.recourse.declared)
    if is_new_draw:
        state.bounded_below = state.bounded_above = ()
    state.bounded_below = _union(state.bounded_below, plan.uses.bounded[UP])
    state.bounded_above = _union(state.bounded_above, plan.uses.bounded[DOWN])


def _union(earlier: tuple[Any, ...], variables: list[Any]) -> tuple[Any, ...]:
    return tuple(ComponentSet((*earlier, *variables)) if earlier else variables)


def are_new(plan: Plan, released_params: Sequence[ReleasedParam]) -> bool:
    """Whether any draw or interval differs from the one that the model holds."""
    current = (param_plan.param.released for param_plan in plan.params)
    return not all(
        old is not None
        and old.draw == new.draw
        and np.array_equal(old.low, new.low)
        and np.array_equal(old.high, new.high)
        for old, new in zip(current, released_params)
    )


def write_structure(plan: Plan) -> None:
    """It leaves every sum at its box."""
    for end_param in plan.substitution.new_params.values():
        block, suffix = end_param.param.parent_block(), _SUFFIXES[end_param.end]
        block.add_component(
            unique_component_name(block, f"{end_param.param.local_name}_{suffix}"), end_param
        )
        end_param.param.ends[end_param.end] = end_param
    for entry in plan.substitution.new_entries.values():
        internals.register(entry)
    for variable, upper, bound in plan.new_bounds:
        internals.set_bound(variable, upper, bound)
    drop_certificates(plan.inventory.certificates)
    withdraw_credits(plan.inventory, plan.reformulations.originals)
    restore_rows(plan.model)
    for row, (_, rewritten) in plan.new_rows.items():
        row.set_value(rewritten)
    own_state(plan.model).rows = dict(plan.new_rows)


def write_credits(
    plan: Plan,
    released_params: Sequence[ReleasedParam],
    keys: SumKeys | None = None,
) -> None:
    keys = keys or SumKeys(plan, placements_in(released_params))
    is_known = [any(bounds_for(of_sum, released_params)) for of_sum in keys.of_sums]
    credits = Credits(plan, list(compress(plan.row_sums.sums, is_known)))
    credits.write(credit_for(known, released_params) for known in compress(keys.of_sums, is_known))


def write_values(param_plan: ParamPlan, low: Floats, high: Floats) -> None:
    integer, held_ends = param_plan.param.public_bounds.integer, param_plan.held_ends
    by_end = {DOWN: low, MIDDLE: _middle(param_plan, low, high), UP: high}
    held = np.where(held_ends == UP, high, np.where(held_ends == DOWN, low, by_end[MIDDLE]))
    internals.store(param_plan.entries, _numbers(held, integer))
    for end, end_param in param_plan.param.ends.items():
        by_index = dict(zip(param_plan.indices, _numbers(by_end[end], integer)))
        table = internals.members(end_param)
        internals.store(
            table.values(), (by_index.get(index, internals.NO_VALUE) for index in table)
        )


def _middle(param_plan: ParamPlan, low: Floats, high: Floats) -> Floats:
    with np.errstate(invalid="ignore", under="ignore"):
        middle = np.clip(low / 2 + high / 2, low, high)
    # Only delta=0 leaves an end infinite. An entry that nothing uses takes the finite one.
    middle = np.where(high == INF, low, np.where(low == -INF, high, middle))
    if param_plan.centre is not None:
        middle = np.where(np.isnan(param_plan.centre), middle, param_plan.centre)
    return np.rint(middle) + 0.0 if param_plan.param.public_bounds.integer else middle


def _numbers(values: Floats, integer: bool) -> list[Any]:
    if integer and np.all(np.abs(values) < 2**62):
        return values.astype(np.int64).tolist()
    floats = values.tolist()
    return [int(x) if x.is_integer() else x for x in floats] if integer else floats
