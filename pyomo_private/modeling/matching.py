"""Fitting an existing release to a model, or saying why it does not fit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_private.errors import PrivacyError
from pyomo_private.modeling.drawing import declared, first_sealed_outside, lacking_end
from pyomo_private.modeling.plan import ParamPlan, Plan
from pyomo_private.release import ReleasedParam, path_of


def match(
    plan: Plan, parts: tuple[ReleasedParam, ...], same_declaration: bool
) -> list[ReleasedParam]:
    """The parts in the order of the plan's Params, each in the order of its Param's indices."""
    by_path = {part.path: part for part in parts}
    matched = []
    for member in plan.params:
        part = by_path.pop(path_of(member.param), None)
        if part is None:
            raise _mismatch(member, "is not in the release")
        part = _aligned(member, part)
        _check_declaration(member, part, same_declaration)
        matched.append(part)
    if by_path:
        raise PrivacyError(
            f"The release holds '{next(iter(by_path.values())).name}', which is not a private "
            f"Param of model '{plan.model.name}'. Declare it, or use the release of this model."
        )
    for member, part in zip(plan.params, matched):
        _check_holds_sealed_data(member, part)
    return matched


def _mismatch(member: ParamPlan, cause: str) -> PrivacyError:
    return PrivacyError(
        f"Private Param '{member.param.name}' {cause}. Declare it as it was declared for that "
        "release, or make a new release, under a new name if it has one."
    )


def _aligned(member: ParamPlan, part: ReleasedParam) -> ReleasedParam:
    if part.indices == member.indices:
        return part
    absent = [index for index in member.indices if index not in part.positions]
    if absent:
        raise _mismatch(member, f"has the index {absent[0]!r}, which is not in the release")
    if len(part.indices) > len(member.indices):
        own = set(member.indices)
        extra = next(index for index in part.indices if index not in own)
        raise _mismatch(member, f"lacks the index {extra!r}, which is in the release")
    order = np.array([part.positions[index] for index in member.indices], dtype=np.int64)
    facts = part.declared
    return replace(
        part,
        indices=member.indices,
        low=part.low[order],
        high=part.high[order],
        declared=replace(facts, floor=facts.floor[order], ceiling=facts.ceiling[order]),
    )


def _check_declaration(member: ParamPlan, part: ReleasedParam, same_declaration: bool) -> None:
    mine, theirs = declared(member), part.declared
    differences = {
        "sensitivity": mine.declaration.influence != theirs.declaration.influence,
        "units": mine.units != theirs.units,
        "domain": mine.integer and not theirs.integer,
        # Signs are proved over the model's own bounds, so the intervals must lie inside them.
        "bounds": np.any(part.low < mine.floor) or np.any(part.high > mine.ceiling),
    }
    if same_declaration:
        differences["domain"] = mine.integer != theirs.integer
        differences["bounds"] = np.any(
            (mine.floor != theirs.floor) | (mine.ceiling != theirs.ceiling)
        )
        differences["direction, group or share"] = mine.declaration != theirs.declaration
    for what, differs in differences.items():
        if differs:
            raise _mismatch(member, f"differs from the release in its {what}")
    lacking = lacking_end(member, part.low, part.high)
    if lacking is not None:
        raise PrivacyError(
            f"The release was made with delta=0, and in it {lacking}, which this model needs. "
            "Make a new release, with that bound or with a positive delta."
        )


def _check_holds_sealed_data(member: ParamPlan, part: ReleasedParam) -> None:
    if first_sealed_outside(member, part) is not None:
        raise PrivacyError(
            f"The release does not contain the sealed data of '{member.param.name}', so its plans "
            "could break the true constraints. It was made from other data: make a new release. "
            "This refusal depends on the true values, and is for the data's holder only."
        )
