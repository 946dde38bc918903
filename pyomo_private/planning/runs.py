"""Sparse weights over entries, as runs of neighbours that share a weight."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np

from pyomo_private.mechanisms.sums import Run


def merged(runs: list[Run]) -> list[Run]:
    """The sum of these runs, in order, with none that overlap, are zero or could be joined."""
    runs = sorted(runs)
    if any(before[1] > after[0] for before, after in pairwise(runs)):
        edges = sorted({edge for run in runs for edge in run[:2]})
        places = {edge: place for place, edge in enumerate(edges)}
        weights = np.zeros(len(edges) - 1)
        for start, end, weight in runs:
            weights[places[start] : places[end]] += weight
        runs = list(zip(edges, edges[1:], weights.tolist()))
    result: list[Run] = []
    for run in runs:
        if result and result[-1][1] == run[0] and result[-1][2] == run[2]:
            result[-1] = result[-1][0], run[1], run[2]
        elif run[2]:
            result.append(run)
    return result


def scaled(runs: list[Run], factor: float) -> list[Run]:
    return runs if factor == 1 else [(start, end, factor * weight) for start, end, weight in runs]


def as_runs(entries: Iterable[int], weights: Iterable[float]) -> list[Run]:
    return [(entry, entry + 1, weight) for entry, weight in zip(entries, weights)]


def entry_count(runs: Sequence[Run]) -> int:
    return sum(end - start for start, end, _ in runs)
