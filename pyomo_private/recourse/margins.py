"""The centre of what a release allows, and the room that pro rata needs around it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from pyomo_private.arrays import Floats
from pyomo_private.facts.released import ReleasedParam
from pyomo_private.recourse.preparation import Recourse

_SLACK = 1e-7


class Region(NamedTuple):
    """A box around the centre, for all the plan's entries."""

    centre: Floats
    below: Floats
    above: Floats


def region_and_margins(
    recourse: Recourse, released_params: Sequence[ReleasedParam], credits: Sequence[float]
) -> tuple[Region, Floats]:
    """A margin is how far a side can rise from the centre, for any data that is allowed."""
    used = recourse.system.uses_entry
    low, high = (
        np.concatenate([getattr(r, end) for r in released_params]) for end in ("low", "high")
    )
    low, high = np.where(used, low, 0), np.where(used, high, 0)
    is_integer = np.concatenate(
        [np.full(len(r.indices), r.declared.integer) for r in released_params]
    )
    side_credits = np.zeros(len(recourse.system.sides))
    side_credits[recourse.summed_sides] = credits

    def around(point: Floats) -> tuple[Region, Floats]:
        # Rounding the running total keeps every sum of neighbours within 1 of what it was.
        whole = np.diff(np.rint(np.cumsum(np.where(is_integer, point - low, 0))), prepend=0) + low
        centre = np.clip(np.where(is_integer, whole, point), low, high)
        region = Region(centre, centre - low, high - centre)
        return region, _box_margins(recourse, region) - side_credits

    region, margins = around(
        np.clip(np.concatenate(list(map(_noisy_values, released_params))), low, high)
    )
    if margins.min(initial=0) < -_SLACK:
        return around(region.centre + _move_inside(recourse, region, margins))
    return region, margins


def _noisy_values(released: ReleasedParam) -> Floats:
    """The middle of each interval before the bounds cut it, where an end still shows that."""
    low, high, facts = released.low, released.high, released.declared
    with np.errstate(invalid="ignore"):
        from_one_end = np.where(low > facts.floor, low + released.shift, high - released.shift)
        is_cut_once = (low > facts.floor) != (high < facts.ceiling)
        return np.nan_to_num(np.where(is_cut_once, from_one_end, low / 2 + high / 2))


def _box_margins(recourse: Recourse, region: Region) -> Floats:
    system, runs = recourse.system, recourse.pro_rata.runs
    totals = (np.concatenate([[0.0], np.cumsum(gaps)]) for gaps in (region.below, region.above))
    below, above = (running[runs.ends] - running[runs.starts] for running in totals)
    count, sizes, rises = system.functions.recourse.shape[0], np.abs(runs.weights), runs.weights > 0
    up = np.bincount(runs.rows, sizes * np.where(rises, above, below), count)
    down = np.bincount(runs.rows, sizes * np.where(rises, below, above), count)
    return np.where(system.signs > 0, up[system.function_of], down[system.function_of])


def _move_inside(recourse: Recourse, region: Region, margins: Floats) -> Floats:
    """The least move that leaves no margin negative. The true data shows that there is one.

    Its variables are the moves up, the moves down, and their running totals.
    """
    system, runs, size = recourse.system, recourse.pro_rata.runs, region.centre.size
    cells = (
        np.concatenate([runs.weights, -runs.weights]),
        (np.tile(runs.rows, 2), np.concatenate([runs.ends, runs.starts])),
    )
    by_function = sparse.csr_array(cells, (system.functions.recourse.shape[0], size + 1))
    sides = recourse.summed_sides
    by_side = sparse.diags(system.signs[sides]) @ by_function[system.function_of[sides]]
    one = sparse.identity(size)
    found = linprog(
        np.concatenate([np.ones(2 * size), np.zeros(size + 1)]),
        sparse.hstack([sparse.csr_array((len(sides), 2 * size)), by_side]),
        margins[sides],
        sparse.hstack([-one, one, sparse.eye(size, size + 1, 1) - sparse.eye(size, size + 1)]),
        np.zeros(size),
        [*((0, gap) for gap in (*region.above, *region.below)), (0, 0), *[(None, None)] * size],
    )
    return found.x[:size] - found.x[size : 2 * size] if found.success else np.zeros(size)
