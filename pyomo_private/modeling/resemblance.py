"""Whether some numbers look like a copy of the data, or match it only by chance.

A number is weighed by how easily it could match by chance: 100 is one of nine numbers of its size
that are so round, and 4321.5 is one of 90,000.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection
from functools import cached_property
from typing import Any, NamedTuple

from pyomo_private.mechanisms.grid import Number

# For each component that is tested, of which a model has many.
_MOST_CHANCE = 0.006
# Numbers such as 100 and 250 are common in any model. They count only at their own index.
_ROUND = 18
_TRIVIAL = {0.0, 1.0}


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
                self._summaries.update((_size(sum(values)), _size(max(values))))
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
