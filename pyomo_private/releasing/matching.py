"""Fitting an existing release to a model, or saying why it does not fit."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
from pyomo.core.base.param import Param

from pyomo_private.errors import FOR_THE_HOLDER, PrivacyError, called
from pyomo_private.facts.region import Region
from pyomo_private.facts.released import ReleasedParam
from pyomo_private.modeling import vault
from pyomo_private.modeling.applied import applied_release
from pyomo_private.modeling.param import PrivateParam
from pyomo_private.modeling.state import peek_state
from pyomo_private.planning.plan import ParamPlan, Plan
from pyomo_private.pyomo_api.paths import path_of
from pyomo_private.release import Release, find_released, includes, is_same_draw, released_params_of

GUARD_WITH_HELD_INTERVALS = (
    "To use the intervals that each Param already has, which spends nothing, solve with "
    "SolverFactory('private_rhs')"
)


def match(plan: Plan, release: Release, same_declaration: bool) -> Region:
    """The release's part for the plan's entries, in their order.

    Without `same_declaration` the model may have only a part of the release, which is all that
    this then looks at.
    """
    matched, is_own = [], is_own_release(plan.model, release)
    for param_plan in plan.params:
        released = find_released(release, param_plan.param)
        if released is None:
            raise _mismatch(param_plan, "is not in the release")
        _check_not_a_namesake(plan, param_plan.param, released, is_own)
        matched.append(match_param(param_plan, released, same_declaration))
    for released in _undeclared(plan, release, matched, same_declaration):
        raise PrivacyError(
            f"The release contains '{released.name}', which is not a private Param of the "
            f"model{called(plan.model.name)}. Declare that Param, or use the release of this "
            "model."
        )
    return _checked_against_data(plan, matched)


def is_own_release(model: Any, release: Release) -> bool:
    last = applied_release(model)
    return last is not None and is_same_draw(last, release)


def has_new_intervals(plan: Plan, region: Region) -> bool:
    """Whether any draw or interval differs from the one that the model holds."""
    held = (param_plan.param.released for param_plan in plan.params)
    return not all(map(includes, held, region.params))


def _check_not_a_namesake(plan: Plan, param: Any, released: ReleasedParam, is_own: bool) -> None:
    """Erased data cannot be checked, and a Block may have been moved into another's place."""
    if param.released is None or vault.is_complete(param) or includes(released, param.released):
        return
    has_moved = param.data_id not in (None, peek_state(plan.model).data_ids.get(path_of(param)))
    if is_own or has_moved:
        raise PrivacyError(
            f"Private Param '{param.name}' has moved since its data was erased, so this "
            f"release's '{released.name}' may be another Param's. If it is the right release, "
            "build the model again and apply it to that. "
            + (
                f"{GUARD_WITH_HELD_INTERVALS}, without release= or name=."
                if plan.inventory.is_released
                else (
                    "Or make a new release, under a new name if it has one. It spends budget only "
                    "on the Params that have new data, and the others keep their intervals."
                )
            )
        )


def _undeclared(
    plan: Plan, release: Release, matched: list[ReleasedParam], needs_all: bool
) -> Iterable[ReleasedParam]:
    """A plain Param in a private one's place may hold the data itself."""
    if needs_all:
        paths = {released.path for released in matched}
        return (released for released in released_params_of(release) if released.path not in paths)
    plain = (
        c
        for c in plan.inventory.components
        if isinstance(c, Param) and not isinstance(c, PrivateParam)
    )
    return filter(None, (find_released(release, param) for param in plain))


def match_param(
    param_plan: ParamPlan, released: ReleasedParam, same_declaration: bool = False
) -> ReleasedParam:
    released = _aligned(param_plan, released, needs_all=same_declaration)
    _check_declaration(param_plan, released, same_declaration)
    return released


def _mismatch(param_plan: ParamPlan, cause: str) -> PrivacyError:
    return PrivacyError(
        f"Private Param '{param_plan.param.name}' {cause}. Declare it as it was declared for that "
        "release, or give it data and make a new release, under a new name if it has one."
    )


def _aligned(param_plan: ParamPlan, released: ReleasedParam, needs_all: bool) -> ReleasedParam:
    if released.indices == param_plan.indices:
        return released
    absent = [index for index in param_plan.indices if index not in released.positions]
    if absent:
        raise _mismatch(param_plan, f"has the index {absent[0]!r}, which is not in the release")
    if needs_all and len(released.indices) > len(param_plan.indices):
        model_indices = set(param_plan.indices)
        extra = next(index for index in released.indices if index not in model_indices)
        raise _mismatch(param_plan, f"lacks the index {extra!r}, which is in the release")
    order = np.array([released.positions[index] for index in param_plan.indices], dtype=np.int64)
    facts = released.declared
    return replace(
        released,
        indices=param_plan.indices,
        low=released.low[order],
        high=released.high[order],
        ranks=None if released.ranks is None else released.ranks[order],
        declared=replace(facts, floor=facts.floor[order], ceiling=facts.ceiling[order]),
    )


def _check_declaration(
    param_plan: ParamPlan, released: ReleasedParam, same_declaration: bool
) -> None:
    declared_now, declared_then = param_plan.facts, released.declared
    differences = {
        "sensitivity": declared_now.declaration.influence != declared_then.declaration.influence,
        "units": declared_now.units != declared_then.units,
        "domain": declared_now.integer and not declared_then.integer,
        # Signs are proved over the model's own bounds, so the intervals must lie inside them.
        "bounds": np.any(released.low < declared_now.floor)
        or np.any(released.high > declared_now.ceiling),
    }
    if same_declaration:
        differences["domain"] = declared_now.integer != declared_then.integer
        differences["bounds"] = np.any(
            (declared_now.floor != declared_then.floor)
            | (declared_now.ceiling != declared_then.ceiling)
        )
        differences["direction, group, share or clipping"] = (
            declared_now.declaration != declared_then.declaration
        )
    for what, differs in differences.items():
        if differs:
            raise _mismatch(param_plan, f"differs from the release in its {what}")
    lacking = param_plan.lacking_end(released.low, released.high)
    if lacking is not None:
        raise PrivacyError(
            "The release was made with delta=0, so it has only the public bounds. In it "
            f"{lacking}, and this model needs one. Make a new release, with that bound or with a "
            "positive delta."
        )


def _checked_against_data(plan: Plan, matched: list[ReleasedParam]) -> Region:
    """Refuse a release that does not hold the model's data, where the model has any.

    That data is about to be erased, so a sum that the model does not have yet can never be checked.
    The Region keeps no bound for such a sum.
    """
    params, sums = [param_plan.param for param_plan in plan.params], plan.sums
    damaged = Region(tuple(matched)).contradiction(sums)
    if damaged is not None:
        raise PrivacyError(
            f"The release is damaged: its bound for a sum of '{damaged.name}' contradicts that "
            "Param's intervals. Get a new copy of it."
        )
    has_data = list(map(vault.has_data, params))
    for param_plan, released in compress(zip(plan.params, matched), has_data):
        ends = released.low, released.high
        if vault.first_outside(param_plan.param, param_plan.indices, *ends) is not None:
            raise _other_data(f"the true values of '{param_plan.param.name}'", matched)
    sealed = Region(tuple(r if own else replace(r, sums=None) for r, own in zip(matched, has_data)))
    if any(released.sums for released in sealed.params):
        numbers = sealed.vector_numbers
        sealed = sealed.keeping_only(sums, plan.most_picked(numbers, numbers.max() + 1) > 1)
        entries = [(param_plan.param, param_plan.indices) for param_plan in plan.params]
        name = vault.first_outside_sums(entries, sealed, sums)
        if name is not None:
            raise _other_data(
                f"a sum of the true values of '{name}'",
                matched,
                " If only some of its entries have data, give them all their values, or none.",
            )
    return Region(
        tuple(
            checked if own else _as_checked_before(param, released)
            for param, released, checked, own in zip(params, matched, sealed.params, has_data)
        )
    )


def _as_checked_before(param: Any, released: ReleasedParam) -> ReleasedParam:
    """A Param that holds this draw already gets back no bound that its data was not checked for."""
    held = param.released
    if released.sums is None or not includes(released, held) or held.sums is None:
        return released
    is_whole = (
        held.sums.bounds.keys() >= released.sums.bounds.keys()
        and held.sums.pool == released.sums.pool
    )
    return released if is_whole else replace(released, sums=held.sums)


def _other_data(what: str, matched: list[ReleasedParam], other_fix: str = "") -> PrivacyError:
    is_final = any(r.turn and r.turn.period and r.turn.series.per_person for r in matched)
    fix = (
        ", and a period is released only once. Run again on the rows that the table had then, or "
        "keep the plan that you have. Rows that came later are not covered."
        if is_final
        else ": make a new release, under a new name if it has one."
    )
    return PrivacyError(
        f"The release does not contain {what}, so its plans could break the true constraints. It "
        f"was made from other data{fix}{other_fix} {FOR_THE_HOLDER}"
    )
