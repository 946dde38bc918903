"""The groups of entries that builders usually add up, to be tried without further builds."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import combinations
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from pyomo_private.arrays import Floats, Ints
from pyomo_private.builders.fitting.forms import Tokens
from pyomo_private.builders.fitting.stand_ins import StandIns

_LONGEST_STRIDE = 200
_MOST_KEY_COLUMNS = 5


class Family(NamedTuple):
    """Some groups of entries, each with its total at every probe."""

    totals: Floats
    members: Callable[[int], Ints]
    weights: Callable[[int], Floats | None] = lambda _: None


def single_entries(points: Floats) -> Family:
    return Family(points.T, lambda group: np.array([group]))


def weighted(points: Floats, weights: Any) -> Family:
    """For the rows of a sparse matrix."""
    return Family(
        weights @ points.T, lambda at: weights[[at]].indices, lambda at: weights[[at]].data
    )


def usual_families(points: Floats, stand_ins: StandIns) -> Iterator[Family]:
    everything = np.arange(points.shape[1])
    yield _by_label(points, everything, np.zeros_like(everything))
    for name, place in stand_ins.places.items():
        entries = everything[place]
        for labels in key_labels(stand_ins.indices[name]):
            yield _by_label(points, entries, labels)
    for name, place in stand_ins.places.items():
        entries = everything[place]
        positions = np.arange(entries.size)
        for labels in key_labels(stand_ins.indices[name]):
            yield from _running(points, entries, labels)
        for stride in range(2, min(_LONGEST_STRIDE, entries.size // 2) + 1):
            yield _by_label(points, entries, positions % stride)


def windows_like(points: Floats, moves: Floats) -> Family | None:
    """If a run of neighbouring entries moves as this number does, all runs like that one.

    Those have its length, its start or its end, as moving totals and totals that restart do.

    Across the number's own direction, the running totals at the two ends of that run coincide.
    """
    running = np.cumsum(np.insert(points[1:] - points[0], 0, 0.0, axis=1), axis=1)
    across = np.linalg.svd(moves[None, :])[2][1:] @ running
    order = np.argsort(across[0])
    gaps = np.abs(np.diff(across[:, order], axis=1)).max(axis=0)
    closest = int(gaps.argmin())
    if gaps[closest] > 1e-12 * np.abs(running).max():
        return None
    start, end = sorted(order[closest : closest + 2])
    entries = np.arange(points.shape[1])
    shifted, later, earlier = (
        entries[: entries.size - end + start + 1],
        entries[start:],
        entries[:end],
    )
    starts = np.concatenate([shifted, np.full_like(later, start), earlier])
    ends = np.concatenate([shifted + end - start, later + 1, np.full_like(earlier, end)])
    return _ranges(points, entries, starts, ends)


def _running(points: Floats, entries: Ints, labels: Ints) -> Iterator[Family]:
    """Running totals among the entries of each label: forwards, then backwards."""
    order, positions = np.argsort(labels, kind="stable"), np.arange(entries.size)
    entries, labels = entries[order], labels[order]
    yield _ranges(points, entries, np.searchsorted(labels, labels), positions + 1)
    yield _ranges(points, entries, positions, np.searchsorted(labels, labels, side="right"))


def key_labels(indices: list[Any]) -> Iterator[Ints]:
    """For each choice of the index's columns, which entries agree in those."""
    yield np.zeros(len(indices), dtype=np.int64)
    width = min((len(index) if type(index) is tuple else 0 for index in indices), default=0)
    for size in range(1, min(width, _MOST_KEY_COLUMNS)):
        for columns in combinations(range(min(width, _MOST_KEY_COLUMNS)), size):
            labels = Tokens()
            yield np.array([labels[key] for key in map(itemgetter(*columns), indices)]) - 1


def _by_label(points: Floats, entries: Ints, labels: Ints) -> Family:
    totals = np.array([np.bincount(labels, point[entries]) for point in points], dtype=float).T
    return Family(totals, lambda group: entries[labels == group])


def _ranges(points: Floats, entries: Ints, starts: Ints, ends: Ints) -> Family:
    running = np.cumsum(np.insert(points[:, entries], 0, 0.0, axis=1), axis=1, dtype=np.longdouble)
    totals = (running[:, ends] - running[:, starts]).astype(np.float64).T
    return Family(totals, lambda group: entries[starts[group] : ends[group]])
