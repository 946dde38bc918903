"""Whether some numbers look like a copy of the data, or match it only by chance.

A number is weighed by how easily it could match by chance: 100 is one of nine numbers of its size
that are so round, and 4321.5 is one of 90,000.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyomo_private.arrays import Floats
from pyomo_private.mechanisms.grid import Number

# For each component that is tested, of which a model has many.
_MOST_CHANCE = 0.006
# Numbers such as 100 and 250 are common in any model. They count only at their own index.
_ROUND = 18
_TRIVIAL = {0.0, 1.0}
_MOST_CHANCE_OF_A_SERIES = 1e-4
# Relative to a series' spread. It lets a copy be rounded, as it would be in a file.
_MOST_MISFIT = 2e-3
_MOST_COMPARED = 500


class Sample(NamedTuple):
    entries: list[tuple[Any, Number]]
    is_whole: bool


class Resemblance:
    def __init__(self, samples: list[Sample]) -> None:
        self._at_index: set[tuple[Any, float]] = set()
        self._anywhere: set[float] = set()
        self._summaries: set[float] = set()
        for entries, is_whole in samples:
            sizes = [_size(value) for _, value in entries]
            self._at_index.update(zip((index for index, _ in entries), sizes))
            self._at_index.update(enumerate(sizes))  # For a copy in a list or an array.
            self._anywhere.update(sizes)
            if is_whole and entries:
                values = [float(value) for _, value in entries]
                self._summaries.update(map(_size, _summaries(values)))
        self._anywhere |= self._summaries

    def __repr__(self) -> str:
        return "<sealed>"

    def is_evident(self, numbers: Collection[tuple[Any, Any]]) -> bool:
        """For the (index, number) pairs of one component or container."""
        sizes = [(index, _size(number)) for index, number in numbers]
        candidates = {size for _, size in sizes} - _TRIVIAL
        in_place = {size for index, size in sizes if (index, size) in self._at_index}
        chances = sorted(
            self._chance(size, size in in_place or size in self._summaries)
            for size in candidates & self._anywhere
        )
        # Any few of the candidates could have been the ones to match.
        log_chance = 0.0
        for count, chance in enumerate(chances, start=1):
            log_chance += math.log(chance * (len(candidates) - count + 1) / count)
            if log_chance < math.log(_MOST_CHANCE):
                return True
        return False

    def _chance(self, size: float, is_singled_out: bool) -> float:
        exponent, peers = _roundness(size)
        if is_singled_out:
            return 1 / peers
        if peers <= _ROUND:
            return 1.0
        rivals = (
            n for (power, fine), n in self._census.items() if power == exponent and fine <= peers
        )
        return min(1.0, sum(rivals) / peers)

    @cached_property
    def _census(self) -> Counter[tuple[int, int]]:
        return Counter(map(_roundness, self._anywhere))


class Derivation:
    """Whether numbers were computed from the data: an affine copy of a series, or a summary."""

    def __init__(self, values: Floats, series: Sequence[Floats]) -> None:
        """`series` are parts or totals of a Param's `values`."""
        self._summaries = {_size(x) for x in _summaries(values.tolist())} - _TRIVIAL
        by_length: dict[int, list[tuple[Floats, int, float]]] = {}
        for own in series:
            for part in (own, own[1:], own[:-1]):  # Rows often skip the first or the last period.
                distinct = np.unique(part)
                # Any two values, and any two steady ramps, are affine copies of each other.
                if distinct.size > 2 and np.ptp(np.diff(part)) > _MOST_MISFIT * np.ptp(part):
                    peers = max(_roundness(_size(x))[1] for x in distinct[-8:])
                    by_length.setdefault(part.size, []).append((part, distinct.size, 1 / peers))
        self._series = {}
        for length, own_rows in by_length.items():
            rows, counts, grains = map(np.array, zip(*own_rows[:_MOST_COMPARED]))
            self._series[length] = _standardised(rows), counts, grains

    def __repr__(self) -> str:
        return "<sealed>"

    def is_affine_copy(self, numbers: Floats) -> bool:
        """Also where the numbers are several series, one after another or interleaved."""
        for length, (shapes, counts, grains) in self._series.items():
            if numbers.size < length or numbers.size % length:
                continue
            for rows in (numbers.reshape(-1, length), numbers.reshape(length, -1).T):
                cosines = _standardised(rows[:_MOST_COMPARED]) @ shapes.T
                misfits = np.sqrt(np.maximum(1 - cosines**2, 1e-14))
                # Two values fix the line. Each other one must fall on it, by chance or not.
                chances = np.maximum(misfits, grains) ** np.minimum(counts - 2, 20) * misfits.size
                if ((misfits < _MOST_MISFIT) & (chances < _MOST_CHANCE_OF_A_SERIES)).any():
                    return True
        return False

    def summaries_among(self, numbers: Floats) -> Iterator[int]:
        """The positions of means, totals and maxima, among all the numbers of a model."""
        sizes = np.abs(numbers)
        for summary in self._summaries:
            matches = np.flatnonzero(np.abs(sizes - summary) <= 1e-11 * summary)
            if matches.size:
                exponent, peers = _roundness(summary)
                near = np.unique(sizes[(sizes >= 10.0**exponent) & (sizes / 10 < 10.0**exponent)])
                rivals = sum(_roundness(size)[1] <= peers for size in near.tolist())
                if max(rivals, 1) / peers < _MOST_CHANCE:
                    yield from matches.tolist()


def _standardised(rows: Floats) -> Floats:
    """Each row with mean 0 and length 1. One that is constant, or not finite, becomes zeros."""
    with np.errstate(all="ignore"):
        centred = rows - rows.mean(axis=1, keepdims=True)
        return np.nan_to_num(
            centred / np.linalg.norm(centred, axis=1, keepdims=True), posinf=0, neginf=0
        )


def _summaries(values: list[float]) -> tuple[float, ...]:
    return (sum(values), sum(values) / len(values), max(values)) if values else ()


def _size(number: Any) -> float:
    """Without its sign, which changes across a row, and without a sum's rounding error."""
    try:
        size = abs(float(number))
    except (OverflowError, ValueError):
        return 0.0
    if not math.isfinite(size):
        return 0.0
    return size if size.is_integer() else float(f"{size:.11e}")


def _roundness(size: float) -> tuple[int, int]:
    """Its power of ten, and how many numbers with that power are as round as it is."""
    mantissa, exponent = f"{size:.11e}".split("e")
    digits = mantissa.replace(".", "").rstrip("0") or "0"
    peers = 9 * 10 ** (len(digits) - 1)
    return int(exponent), peers // 5 if len(digits) > 1 and digits[-1] == "5" else peers
