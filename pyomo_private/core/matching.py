"""Fitting an existing release to a model, or saying why it does not fit."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from pyomo.core.base.param import Param

from pyomo_private.core.safe_ends import ParamEnds, SafeEnds
from pyomo_private.errors import PrivacyError, called
from pyomo_private.facts.region import Region
from pyomo_private.facts.released import ReleasedParam, declared_otherwise, made_from_other_data
from pyomo_private.modeling import vault
from pyomo_private.modeling.applied import applied_release
from pyomo_private.modeling.param import PrivateParam
from pyomo_private.modeling.state import peek_state
from pyomo_private.pyomo_api.paths import path_of
from pyomo_private.release import Release, find_released, includes, is_same_draw, released_params_of

GUARD_WITH_HELD_INTERVALS = (
    "To use the intervals that each Param already has, which spends nothing, solve with "
    "SolverFactory('private_rhs')"
)


def match(safe_ends: SafeEnds, release: Release, same_declaration: bool) -> Region:
    """The release's part for the model's entries, in their order.

    Without `same_declaration` the model may have only a part of the release, which is all that
    this then looks at.
    """
    matched, is_own = [], is_own_release(safe_ends.model, release)
    for param_ends in safe_ends.params:
        released = find_released(release, param_ends.param)
        if released is None:
            cause = "is not in the release"
            raise declared_otherwise(
                param_ends.param.name, cause, list(released_params_of(release))
            )
        _check_not_a_namesake(safe_ends, param_ends.param, released, is_own)
        matched.append(match_param(param_ends, released, same_declaration))
    for released in _undeclared(safe_ends, release, matched, same_declaration):
        raise PrivacyError(
            f"The release contains '{released.name}', which is not a private Param of the "
            f"model{called(safe_ends.model.name)}. Declare that Param, or use the release of this "
            "model."
        )
    region = Region(tuple(matched))
    for extension in safe_ends.extensions:
        extension.check_reuse(region)
    _check_against_data(safe_ends, region)
    for extension in safe_ends.extensions:
        region = extension.checked_against_data(region)
    return region


def is_own_release(model: Any, release: Release) -> bool:
    last = applied_release(model)
    return last is not None and is_same_draw(last, release)


def has_new_intervals(safe_ends: SafeEnds, region: Region) -> bool:
    """Whether any draw or interval differs from the one that the model holds."""
    held = (param_ends.param.released for param_ends in safe_ends.params)
    return not all(map(includes, held, region.params))


def _check_not_a_namesake(
    safe_ends: SafeEnds, param: Any, released: ReleasedParam, is_own: bool
) -> None:
    """Erased data cannot be checked, and a Block may have been moved into another's place."""
    if param.released is None or vault.is_complete(param) or includes(released, param.released):
        return
    has_moved = param.data_id not in (
        None,
        peek_state(safe_ends.model).data_ids.get(path_of(param)),
    )
    if is_own or has_moved:
        raise PrivacyError(
            f"Private Param '{param.name}' has moved since its data was erased, so this "
            f"release's '{released.name}' may be another Param's. If it is the right release, "
            "build the model again and apply it to that. "
            + (
                f"{GUARD_WITH_HELD_INTERVALS}, without release= or name=."
                if safe_ends.inventory.is_released
                else (
                    "Or make a new release, under a new name if it has one. It spends budget only "
                    "on the Params that have new data, and the others keep their intervals."
                )
            )
        )


def _undeclared(
    safe_ends: SafeEnds, release: Release, matched: list[ReleasedParam], needs_all: bool
) -> Iterable[ReleasedParam]:
    """A plain Param in a private one's place may hold the data itself."""
    if needs_all:
        paths = {released.path for released in matched}
        return (released for released in released_params_of(release) if released.path not in paths)
    plain = (
        c
        for c in safe_ends.inventory.components
        if isinstance(c, Param) and not isinstance(c, PrivateParam)
    )
    return filter(None, (find_released(release, param) for param in plain))


def _aligned(param_ends: ParamEnds, released: ReleasedParam, needs_all: bool) -> ReleasedParam:
    if released.indices == param_ends.indices:
        return released
    absent = [index for index in param_ends.indices if index not in released.positions]
    if absent:
        cause = f"has the index {absent[0]!r}, which is not in the release"
        raise declared_otherwise(param_ends.param.name, cause, [released])
    if needs_all and len(released.indices) > len(param_ends.indices):
        model_indices = set(param_ends.indices)
        extra = next(index for index in released.indices if index not in model_indices)
        cause = f"lacks the index {extra!r}, which is in the release"
        raise declared_otherwise(param_ends.param.name, cause, [released])
    return released.only_at(param_ends.indices)


def match_param(
    param_ends: ParamEnds, released: ReleasedParam, same_declaration: bool = False
) -> ReleasedParam:
    released = _aligned(param_ends, released, needs_all=same_declaration)
    declared_now, declared_then = param_ends.facts, released.declared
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
            cause = f"differs from the release in its {what}"
            raise declared_otherwise(param_ends.param.name, cause, [released])
    lacking = param_ends.lacking_end(released.low, released.high)
    if lacking is not None:
        raise PrivacyError(
            "The release was made with delta=0, so it has only the public bounds. In it "
            f"{lacking}, and this model needs one. Make a new release, with that bound or with a "
            "positive delta."
        )
    return released


def _check_against_data(safe_ends: SafeEnds, region: Region) -> None:
    """Refuse a release that does not hold the model's data, where the model has any."""
    for param_ends, released in zip(safe_ends.params, region.params):
        param, ends = param_ends.param, (released.low, released.high)
        if not vault.has_data(param):
            continue
        if vault.first_outside(param, param_ends.indices, *ends) is not None:
            raise made_from_other_data(f"the true values of '{param.name}'", region.params)
