"""Finding any affine number's weights, by halving the entries that it may depend on.

Ranges of entries that share no number are probed in one build, and one half's effect gives the
other's. So numbers with few entries each need few builds, and none needs more than one an entry.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from operator import or_
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_private.arrays import Floats, Ints


def bisect_weights(
    effect_of: Callable[[Floats], Floats], step: Floats, effects: Floats, noise: Floats
) -> Any:
    """A sparse matrix of weights. `effects` is how far each number moves with the whole step."""
    numbers = np.flatnonzero(np.abs(effects) > noise)
    effects = effects[numbers]
    starts, ends = np.zeros_like(numbers), np.full_like(numbers, step.size)
    while (wide := ends - starts > 1).any():
        middles = np.where(wide, (starts + ends) // 2, ends)
        colours = np.full(numbers.size, -1)
        colours[wide] = _colours(numbers[wide], starts[wide])
        left = effects.copy()
        for colour in range(colours.max() + 1):
            chosen = colours == colour
            edges = np.zeros(step.size + 1)
            edges[np.unique(starts[chosen])] += 1
            edges[np.unique(middles[chosen])] -= 1
            left[chosen] = effect_of(step * np.cumsum(edges)[:-1])[numbers[chosen]]
        numbers, effects = np.tile(numbers, 2), np.concatenate([left, effects - left])
        starts, ends = np.concatenate([starts, middles]), np.concatenate([middles, ends])
        felt = np.abs(effects) > noise[numbers]
        numbers, effects, starts, ends = numbers[felt], effects[felt], starts[felt], ends[felt]
    moved = step[starts] != 0
    weights = effects[moved] / step[starts[moved]]
    return sparse.csr_array((weights, (numbers[moved], starts[moved])), (noise.size, step.size))


def _colours(numbers: Ints, starts: Ints) -> Ints:
    """A build for each range, such that no build moves two ranges of one number.

    A number's ranges that are down to one entry never move again, so they need no colour.
    """
    colours = np.empty_like(numbers)
    taken: dict[int, int] = {}
    order = np.argsort(starts, kind="stable")
    for pairs in np.split(order, np.flatnonzero(np.diff(starts[order])) + 1):
        users = numbers[pairs].tolist()
        used = reduce(or_, (taken.get(number, 0) for number in users))
        free = ~used & (used + 1)
        colours[pairs] = free.bit_length() - 1
        taken.update((number, taken.get(number, 0) | free) for number in users)
    return colours
