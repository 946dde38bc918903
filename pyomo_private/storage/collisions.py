"""Comparing keys from a file. A set takes quadratic time on numbers whose hashes collide."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

_FEW = 16


def are_distinct(keys: Sequence[Any]) -> bool:
    if len(keys) <= _FEW:
        return len(set(keys)) == len(keys)
    # The hash of a text is salted, so a file cannot make those collide.
    return all(
        len(set(group if len(group) <= _FEW else map(repr, group))) == len(group)
        for group in colliding_groups(keys)
    )


def colliding_groups(keys: Sequence[Any]) -> Iterator[list[Any]]:
    """Each group of two or more keys that have the same hash."""
    hashes = np.fromiter(map(hash, keys), dtype=np.int64, count=len(keys))
    ascending = np.sort(hashes)
    repeats = ascending[1:] == ascending[:-1]
    if repeats.any():
        order = np.argsort(hashes)
        runs = np.flatnonzero(np.diff(repeats, prepend=False, append=False)).reshape(-1, 2)
        for first, last in runs:
            yield [keys[position] for position in order[first : last + 1].tolist()]
