"""Uniform random integers, from the operating system."""

from __future__ import annotations

import os
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from pyomo_private.arrays import Ints


class RandomBits:
    """The only source of randomness in a draw. It keeps no buffer, so a fork repeats nothing."""

    def __init__(self, insecure_seed: int | None = None) -> None:
        self.read: Callable[[int], bytes] = (
            os.urandom if insecure_seed is None else np.random.default_rng(insecure_seed).bytes
        )

    def words(self, count: int) -> NDArray[np.uint64]:
        return np.frombuffer(self.read(8 * count), dtype="<u8")

    def below(self, bound: int | Ints, count: int) -> Ints:
        """Exactly uniform on 0 .. bound - 1, for 1 <= bound < 2**63. Arrays give a bound each."""
        narrow = isinstance(bound, int) and bound <= 256
        kind = np.dtype("<u2" if narrow else "<u8")
        modulus = np.asarray(bound, dtype=kind)
        words = np.frombuffer(self.read(kind.itemsize * count), dtype=kind)
        remainders = words % modulus
        # The last run of `bound` words may be cut short, which would favour small remainders.
        biased = np.flatnonzero(words - remainders > kind.type(np.iinfo(kind).max) - modulus)
        result = remainders.astype(np.int64)
        if biased.size:
            again = bound if isinstance(bound, int) else bound[biased]
            result[biased] = self.below(again, biased.size)
        return result
