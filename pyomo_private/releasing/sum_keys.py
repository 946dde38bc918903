"""Recognising a row's sum in a release: by a digest of its weights, cut down to a public grid.

The grid's weights have the signs of the row's and are no larger, so the rest stays with the box.
"""

from __future__ import annotations

import hashlib
import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pyomo_private.arrays import Ints
from pyomo_private.facts.released import ReleasedParam, ReleasedSums, SumBound
from pyomo_private.mechanisms.sums import Run
from pyomo_private.planning.plan import Plan
from pyomo_private.planning.row_sums import MOST_RUNS
from pyomo_private.planning.runs import entry_count, merged

_GRID = 2**24
# So that rounding in a weight such as 0.5 does not decide its cell.
_NUDGE = 1e-6


class Placement(NamedTuple):
    """Where a Param's entries stand in the vector that is drawn."""

    vector: int
    """The position of the vector's first Param among the plan's."""
    ranks: Ints


class SumKey(NamedTuple):
    vector: int
    digest: str
    runs: list[Run]
    """Over ranks, with a largest weight of 1."""
    scale: float


class SumKeys:
    """For each of a plan's sums, the part that lies in each vector."""

    def __init__(self, plan: Plan, placements: Sequence[Placement | None]) -> None:
        self._segments = list(_segments(plan, placements))
        self._starts = [start for start, _, _ in self._segments]
        self._row_sums = plan.row_sums
        self._allowance = MOST_RUNS
        self.of_sums = [self._keys(row_sum.runs) for row_sum in self._row_sums.sums]
        self.of_margins = list(map(self._keys, self._row_sums.margins))

    def _keys(self, runs: list[Run]) -> list[SumKey]:
        by_vector: dict[int, list[Run]] = {}
        for start, end, weight in runs:
            first, last = (bisect_right(self._starts, at) - 1 for at in (start, end - 1))
            if last - first > self._allowance:
                self._row_sums.is_complete = False
                return []
            self._allowance -= last - first
            cuts = [start, *self._starts[first + 1 : last + 1], end]
            for (_, vector, offset), (low, high) in zip(
                self._segments[first : last + 1], pairwise(cuts)
            ):
                if vector is not None:
                    by_vector.setdefault(vector, []).append((low + offset, high + offset, weight))
        return [_key(vector, part) for vector, part in by_vector.items() if entry_count(part) > 1]


def _segments(
    plan: Plan, placements: Sequence[Placement | None]
) -> Iterator[tuple[int, int | None, int]]:
    """For each stretch of successive ranks: its start, its vector, and rank less position."""
    for place, placement in zip(plan.table.places, placements):
        if placement is not None:
            for at in np.flatnonzero(np.diff(placement.ranks, prepend=-2) != 1).tolist():
                yield (
                    place.start + at,
                    placement.vector,
                    int(placement.ranks[at]) - place.start - at,
                )
        elif place.stop > place.start:
            yield place.start, None, 0


def _key(vector: int, runs: list[Run]) -> SumKey:
    largest = max(abs(weight) for _, _, weight in runs)
    cells = [math.trunc(w / largest * _GRID + math.copysign(_NUDGE, w)) for _, _, w in runs]
    scale = min(weight / cell * _GRID for (_, _, weight), cell in zip(runs, cells) if cell)
    on_grid = merged([(start, end, cell / _GRID) for (start, end, _), cell in zip(runs, cells)])
    text = ";".join(f"{start},{end},{round(weight * _GRID)}" for start, end, weight in on_grid)
    return SumKey(
        vector, hashlib.blake2b(text.encode(), digest_size=16).hexdigest(), on_grid, scale
    )


def placements_in(released_params: Sequence[ReleasedParam]) -> list[Placement | None]:
    vectors: dict[ReleasedSums, int] = {}
    return [
        None
        if released.sums is None or released.ranks is None
        else Placement(vectors.setdefault(released.sums, at), released.ranks)
        for at, released in enumerate(released_params)
    ]


def bounds_for(
    keys: list[SumKey], released_params: Sequence[ReleasedParam]
) -> Iterator[tuple[SumKey, SumBound]]:
    for key in keys:
        sums = released_params[key.vector].sums
        if sums is not None and key.digest in sums.bounds:
            yield key, sums.bounds[key.digest]


def credit_for(keys: list[SumKey], released_params: Sequence[ReleasedParam]) -> float:
    return sum(key.scale * bound.credit for key, bound in bounds_for(keys, released_params))
