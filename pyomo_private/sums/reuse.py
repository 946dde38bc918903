"""Checking an existing release's bounds on sums against a model, and against its data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from pyomo_private.arrays import Ints
from pyomo_private.core.safe_ends import SafeEnds
from pyomo_private.facts.region import Region, Sums
from pyomo_private.facts.released import ReleasedParam, made_from_other_data
from pyomo_private.modeling import vault
from pyomo_private.release import includes


def with_checked_bounds(
    safe_ends: SafeEnds, region: Region, sums: Sums, most_picked: Callable[[Ints, int], Ints]
) -> Region:
    """Refuse a release whose bounds do not hold for the model's data, where the model has any.

    That data is about to be erased, so a sum that the model does not have yet can never be checked.
    The Region keeps no bound for such a sum.
    """
    params, matched = [param_ends.param for param_ends in safe_ends.params], region.params
    has_data = list(map(vault.has_data, params))
    sealed = Region(tuple(r if own else replace(r, sums=None) for r, own in zip(matched, has_data)))
    if any(released.sums for released in sealed.params):
        numbers = sealed.vector_numbers
        sealed = sealed.keeping_only(sums, most_picked(numbers, numbers.max() + 1) > 1)
        entries = [(param_ends.param, param_ends.indices) for param_ends in safe_ends.params]
        name = vault.first_outside_sums(entries, sealed, sums)
        if name is not None:
            raise made_from_other_data(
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
