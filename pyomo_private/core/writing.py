"""Putting a release into a model, and taking the true values out."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_private.arrays import Floats
from pyomo_private.core.matching import has_new_intervals
from pyomo_private.core.reading.interval_arithmetic import INF
from pyomo_private.core.recording import record
from pyomo_private.core.safe_ends import ParamEnds, SafeEnds
from pyomo_private.facts.declaration import DOWN, MIDDLE, UP
from pyomo_private.facts.region import Region
from pyomo_private.modeling.edits import make
from pyomo_private.modeling.state import own_state
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.paths import path_of
from pyomo_private.release import Release


def write_release(safe_ends: SafeEnds, release: Release, region: Region) -> None:
    """`region` is the release's part for the model's entries, in their order."""
    is_new = has_new_intervals(safe_ends, region)
    for extension in safe_ends.extensions:
        extension.add_edits(region)
    centres = [
        None if safe_ends.centre is None else safe_ends.centre[place] for place in region.places
    ]
    _erase_data(safe_ends, region, centres)
    make(safe_ends.edits)
    for param_ends, released, centre in zip(safe_ends.params, region.params, centres):
        write_values(param_ends, released.low, released.high, centre)
    record(safe_ends, release, region, is_new)


def finish_release(safe_ends: SafeEnds, release: Release) -> None:
    """The model is safe without this, and keeps the release if this raises."""
    for extension in safe_ends.extensions:
        extension.finish(release)


def _erase_data(safe_ends: SafeEnds, region: Region, centres: list[Floats | None]) -> None:
    for component in safe_ends.inventory.components:
        internals.forget_sources_of_sets(component)
    state, data_ids = own_state(safe_ends.model), {}
    for param_ends, released, centre in zip(safe_ends.params, region.params, centres):
        param, path = param_ends.param, path_of(param_ends.param)
        # This erases the vault. The id tells later whether the Param has moved. See matching.py.
        is_new_data = param._accept_release(released, param_ends.held_ends.astype(np.int8), centre)
        data_ids[path] = param.data_id if is_new_data else state.data_ids.get(path)
    state.data_ids = data_ids


def write_values(
    param_ends: ParamEnds, low: Floats, high: Floats, centre: Floats | None = None
) -> None:
    """Give each entry the end that it holds. Where `centre` is not NaN, it is the middle."""
    integer, held_ends = param_ends.param.public_bounds.integer, param_ends.held_ends
    by_end = {DOWN: low, MIDDLE: _middle(low, high, centre, integer), UP: high}
    held = np.where(held_ends == UP, high, np.where(held_ends == DOWN, low, by_end[MIDDLE]))
    internals.store(param_ends.entries, _numbers(held, integer))
    for end, end_param in param_ends.param.ends.items():
        by_index = dict(zip(param_ends.indices, _numbers(by_end[end], integer)))
        table = internals.members(end_param)
        internals.store(
            table.values(), (by_index.get(index, internals.NO_VALUE) for index in table)
        )


def _middle(low: Floats, high: Floats, centre: Floats | None, integer: bool) -> Floats:
    with np.errstate(invalid="ignore", under="ignore"):
        middle = np.clip(low / 2 + high / 2, low, high)
    # Only delta=0 leaves an end infinite. An entry that nothing uses takes the finite one.
    middle = np.where(high == INF, low, np.where(low == -INF, high, middle))
    if centre is not None:
        middle = np.where(np.isnan(centre), middle, centre)
    return np.rint(middle) + 0.0 if integer else middle


def _numbers(values: Floats, integer: bool) -> list[Any]:
    if integer and np.all(np.abs(values) < 2**62):
        return values.astype(np.int64).tolist()
    floats = values.tolist()
    return [int(x) if x.is_integer() else x for x in floats] if integer else floats
