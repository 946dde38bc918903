"""Sparse weights over entries, as runs of neighbours that share a weight."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from pyomo_private.arrays import Bools, Floats, Ints
from pyomo_private.mechanisms.sums import Run, Runs, stacked

MOST_RUNS = 1_000_000
"""The limit for all of a model's sums together. Sums past it pay entry by entry."""


class RunArrays(NamedTuple):
    """The runs of many sums, in the order of those sums."""

    rows: Ints
    """The sum that each run belongs to."""
    starts: Ints
    ends: Ints
    weights: Floats

    @classmethod
    def of(cls, sums: Sequence[Runs]) -> RunArrays:
        runs = stacked(sums)
        starts, ends = runs[:, :2].T.astype(np.int64)
        return cls(np.repeat(np.arange(len(sums)), list(map(len, sums))), starts, ends, runs[:, 2])

    @property
    def positions(self) -> Ints:
        """Of every entry of every run."""
        lengths = self.ends - self.starts
        return np.arange(lengths.sum()) + self.each(self.ends - np.cumsum(lengths))

    def where(self, chosen: Bools | Ints) -> RunArrays:
        rows, starts, ends, weights = self
        return RunArrays(rows[chosen], starts[chosen], ends[chosen], weights[chosen])

    def joined(self) -> RunArrays:
        """With each run that goes on from the one before made a part of it."""
        rows, starts, ends, weights = self
        is_new = np.ones(rows.size + 1, dtype=bool)
        is_new[1:-1] = (np.diff(rows) != 0) | (starts[1:] != ends[:-1]) | (np.diff(weights) != 0)
        return self.where(is_new[:-1])._replace(ends=ends[is_new[1:]])

    def each(self, of_runs: Any) -> Any:
        """A value for each run, repeated for each of its entries."""
        return np.repeat(of_runs, self.ends - self.starts)

    def totals(self, if_negative: Floats, if_positive: Floats, count: int) -> Floats:
        """For each sum, |weight| times one of two amounts, which the weight's sign chooses."""
        offsets = np.where(self.weights > 0, if_negative.size, 0)
        amounts = np.append(if_negative, if_positive)
        of_runs = range_sums(amounts, self.starts + offsets, self.ends + offsets)
        return np.bincount(self.rows, np.abs(self.weights) * of_runs, count).astype(np.float64)


def range_sums(amounts: Floats, starts: Ints, ends: Ints) -> Floats:
    """By blocks of 1, 2, 4 and so on. A running total would lose small amounts after large ones."""
    totals, open_runs = np.zeros(starts.size), np.arange(starts.size)
    while open_runs.size:
        amounts = np.append(amounts, [0.0] * (2 - amounts.size % 2))
        totals[open_runs] += np.where(starts & 1, amounts[starts], 0)
        totals[open_runs] += np.where(ends & 1, amounts[ends - 1], 0)
        starts, ends, amounts = (starts + 1) >> 1, ends >> 1, amounts[::2] + amounts[1::2]
        left = starts < ends
        open_runs, starts, ends = open_runs[left], starts[left], ends[left]
    return totals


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
