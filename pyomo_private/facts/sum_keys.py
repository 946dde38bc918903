"""Recognising a row's sum in a release: by a digest of its weights, cut down to a public grid.

The grid's weights have the signs of the row's and are no larger, so the rest stays with the box.
"""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pyomo_private.arrays import Bools, Floats, Ints
from pyomo_private.facts.runs import MOST_RUNS, RunArrays
from pyomo_private.mechanisms.sums import Runs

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
    runs: Floats
    """Over ranks, with a largest weight of 1."""
    scale: float
    """The sum's weights are at least this multiple of those in `runs`."""


def keys_of(sums: Sequence[Runs], placements: Sequence[Placement]) -> list[list[SumKey] | None]:
    """The keys of sums whose positions follow these Params. None for a sum past the size limit.

    The runs of one sum must not overlap.
    """
    if not sums:
        return []
    runs, fits = _over_ranks(RunArrays.of(sums), placements, len(sums))
    keys: list[list[SumKey]] = [[] for _ in sums]
    parts, firsts, part_of = np.unique(runs.rows, return_index=True, return_inverse=True)
    largest = np.maximum.reduceat(np.abs(runs.weights), firsts)[part_of]
    cells = np.trunc(runs.weights / largest * _GRID + np.copysign(_NUDGE, runs.weights))
    ratios = np.divide(runs.weights, cells, np.full(cells.size, np.inf), where=cells != 0)
    scales = np.minimum.reduceat(ratios, firsts) * _GRID
    has_several = np.add.reduceat(runs.ends - runs.starts, firsts) > 1

    runs = RunArrays(part_of, runs.starts, runs.ends, cells).where(cells != 0).joined()
    table, edges = np.column_stack(runs[1:]), np.searchsorted(runs.rows, np.arange(parts.size + 1))
    whole, on_grid = table.astype(np.int64), table / [1, 1, _GRID]
    for at in np.flatnonzero(has_several).tolist():
        own, (row, vector) = slice(*edges[at : at + 2]), divmod(int(parts[at]), len(placements))
        digest = _digest(whole[own].tobytes())
        keys[row].append(SumKey(vector, digest, on_grid[own], float(scales[at])))
    return [own if is_known else None for own, is_known in zip(keys, fits.tolist())]


@lru_cache(maxsize=1 << 14)  # A release asks for each digest before its draw, and again after it.
def _digest(runs: bytes) -> str:
    numbers = tuple(np.frombuffer(runs, np.int64).tolist())
    text = b"%d,%d,%d;" * (len(numbers) // 3) % numbers
    return hashlib.blake2b(text[:-1], digest_size=16).hexdigest()


def _over_ranks(
    runs: RunArrays, placements: Sequence[Placement], count: int
) -> tuple[RunArrays, Bools]:
    """The runs in order, with a row for each part of a sum. Also which sums fit the limit."""
    sizes = [ranks.size for _, ranks in placements]
    vectors = np.repeat([-1 if vector is None else vector for vector, _ in placements], sizes)
    ranks = np.concatenate([ranks for _, ranks in placements])
    # A run is cut where a stretch of successive ranks ends.
    is_first = np.concatenate([np.diff(own, prepend=-2) != 1 for _, own in placements])
    edges = np.append(np.flatnonzero(is_first), ranks.size)
    first = np.searchsorted(edges, runs.starts, "right") - 1
    stop = np.searchsorted(edges, runs.ends)
    cuts = np.bincount(runs.rows, stop - first - 1, count)
    fits = (np.cumsum(cuts) <= MOST_RUNS) | (cuts == 0)
    pieces = runs._replace(starts=first, ends=np.where(fits[runs.rows], stop, first))
    starts = np.maximum(pieces.each(runs.starts), edges[pieces.positions])
    lengths = np.minimum(pieces.each(runs.ends), edges[pieces.positions + 1]) - starts
    rows = pieces.each(runs.rows) * len(placements) + vectors[starts]
    cut = RunArrays(rows, ranks[starts], ranks[starts] + lengths, pieces.each(runs.weights))
    cut = cut.where(vectors[starts] >= 0)
    return cut.where(np.lexsort((cut.starts, cut.rows))), fits
