"""Fitting an existing release to a model, or saying why it does not fit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_private.errors import FOR_THE_HOLDER, PrivacyError
from pyomo_private.facts.released import ReleasedParam
from pyomo_private.modeling import vault
from pyomo_private.planning.plan import ParamPlan, Plan
from pyomo_private.pyomo_api.paths import path_of


def match(
    plan: Plan, released_params: tuple[ReleasedParam, ...], same_declaration: bool
) -> list[ReleasedParam]:
    """In the order of the plan's Params, each in the order of its Param's indices."""
    by_path = {released.path: released for released in released_params}
    matched = []
    for param_plan in plan.params:
        released = by_path.pop(path_of(param_plan.param), None)
        if released is None:
            raise _mismatch(param_plan, "is not in the release")
        matched.append(match_param(param_plan, released, same_declaration))
    if by_path:
        raise PrivacyError(
            f"The release holds '{next(iter(by_path.values())).name}', which is not a private "
            f"Param of model '{plan.model.name}'. Declare it, or use the release of this model."
        )
    for param_plan, released in zip(plan.params, matched):
        _check_holds_sealed_data(param_plan, released)
    return matched


def match_param(
    param_plan: ParamPlan, released: ReleasedParam, same_declaration: bool = False
) -> ReleasedParam:
    released = _aligned(param_plan, released)
    _check_declaration(param_plan, released, same_declaration)
    return released


def _mismatch(param_plan: ParamPlan, cause: str) -> PrivacyError:
    return PrivacyError(
        f"Private Param '{param_plan.param.name}' {cause}. Declare it as it was declared for that "
        "release, or give it data and make a new release, under a new name if it has one."
    )


def _aligned(param_plan: ParamPlan, released: ReleasedParam) -> ReleasedParam:
    if released.indices == param_plan.indices:
        return released
    absent = [index for index in param_plan.indices if index not in released.positions]
    if absent:
        raise _mismatch(param_plan, f"has the index {absent[0]!r}, which is not in the release")
    if len(released.indices) > len(param_plan.indices):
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
            f"The release was made with delta=0, and in it {lacking}, which this model needs. "
            "Make a new release, with that bound or with a positive delta."
        )


def _check_holds_sealed_data(param_plan: ParamPlan, released: ReleasedParam) -> None:
    if (
        vault.first_outside(param_plan.param, param_plan.indices, released.low, released.high)
        is not None
    ):
        raise PrivacyError(
            f"The release does not contain the sealed data of '{param_plan.param.name}', so its "
            "plans could break the true constraints. It was made from other data: make a new "
            f"release. {FOR_THE_HOLDER}"
        )
