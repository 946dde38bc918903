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
from pyomo_private.facts.runs import MOST_RUNS, entry_count, merged
from pyomo_private.mechanisms.sums import Run

_GRID = 2**24
# So that rounding in a weight such as 0.5 does not decide its cell.
_NUDGE = 1e-6


class Placement(NamedTuple):
    """Where a Param's entries stand in the vector that was drawn, or will be."""

    vector: int | None
    """None if the Param is in no vector that has sums."""
    ranks: Ints


class SumKey(NamedTuple):
    """The part of a sum that lies in one vector."""

    vector: int
    digest: str
    runs: list[Run]
    """Over ranks, with a largest weight of 1."""
    scale: float
    """The sum's weights are at least this multiple of those in `runs`."""


def keys_of(
    sums: Sequence[Sequence[Run]], placements: Sequence[Placement]
) -> list[list[SumKey] | None]:
    """The keys of sums whose positions follow these Params. None for a sum past the size limit."""
    segments = list(_segments(placements)) if sums else []
    starts, allowance = [start for start, _, _ in segments], MOST_RUNS

    def keys(runs: Sequence[Run]) -> list[SumKey] | None:
        nonlocal allowance
        by_vector: dict[int, list[Run]] = {}
        for start, end, weight in runs:
            first, last = (bisect_right(starts, at) - 1 for at in (start, end - 1))
            if last - first > allowance:
                return None
            allowance -= last - first
            cuts = pairwise([start, *starts[first + 1 : last + 1], end])
            for (_, vector, offset), (low, high) in zip(segments[first : last + 1], cuts):
                if vector is not None:
                    by_vector.setdefault(vector, []).append((low + offset, high + offset, weight))
        return [_key(vector, part) for vector, part in by_vector.items() if entry_count(part) > 1]

    return list(map(keys, sums))


def _segments(placements: Sequence[Placement]) -> Iterator[tuple[int, int | None, int]]:
    """For each stretch of successive ranks: its start, its vector, and rank less position."""
    start = 0
    for vector, ranks in placements:
        for at in np.flatnonzero(np.diff(ranks, prepend=-2) != 1).tolist():
            yield start + at, vector, int(ranks[at]) - start - at
        start += ranks.size


def _key(vector: int, runs: list[Run]) -> SumKey:
    largest = max(abs(weight) for _, _, weight in runs)
    cells = [math.trunc(w / largest * _GRID + math.copysign(_NUDGE, w)) for _, _, w in runs]
    scale = min(weight / cell * _GRID for (_, _, weight), cell in zip(runs, cells) if cell)
    on_grid = merged([(start, end, cell / _GRID) for (start, end, _), cell in zip(runs, cells)])
    text = ";".join(f"{start},{end},{round(weight * _GRID)}" for start, end, weight in on_grid)
    digest = hashlib.blake2b(text.encode(), digest_size=16).hexdigest()
    return SumKey(vector, digest, on_grid, scale)
