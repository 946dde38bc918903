"""The public things that multiply private entries: Vars, mutable Params and expressions of them."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyomo_private.arrays import Floats, Ints


class Products(NamedTuple):
    """Terms `weight * entry * factor`, in arrays that are in step. No factor is negative."""

    entries: Ints
    weights: Floats
    factors: Ints

    def times(self, scale: float) -> Products:
        return self if scale == 1 else self._replace(weights=self.weights * scale)


NO_PRODUCTS = Products(np.empty(0, np.int64), np.empty(0), np.empty(0, np.int64))


class Factors:
    """A factor is a node times its sign, and times the factor around it if there is one."""

    def __init__(self) -> None:
        self._nodes: list[Any] = []
        self._added: list[tuple[Floats, Ints]] = [(np.empty(0), np.empty(0, np.int64))]

    def add(self, nodes: list[Any], signs: Floats, outer: Ints) -> Ints:
        """Returns their numbers. All factors must be added before any is looked up."""
        self._nodes += nodes
        self._added.append((signs, outer))
        return np.arange(len(self._nodes) - len(nodes), len(self._nodes))

    def identities(self, numbers: Ints) -> Ints:
        """Equal for the uses of one node that has no factor around it."""
        return self._identities[numbers]

    def expressions(self, numbers: Ints) -> list[Any]:
        signs, outer = self._arrays
        nodes = list(map(self._nodes.__getitem__, numbers.tolist()))
        for at in np.flatnonzero((signs[numbers] < 0) | (outer[numbers] >= 0)).tolist():
            chain = [int(numbers[at])]
            while outer[chain[-1]] >= 0:
                chain.append(int(outer[chain[-1]]))
            nodes[at] = math.prod(int(signs[link]) * self._nodes[link] for link in chain)
        return nodes

    @cached_property
    def _arrays(self) -> tuple[Floats, Ints]:
        signs, outer = zip(*self._added)
        return np.concatenate(signs), np.concatenate(outer)

    @cached_property
    def _identities(self) -> Ints:
        ids = np.fromiter(map(id, self._nodes), np.int64, len(self._nodes))
        return np.where(self._arrays[1] < 0, ids, -1 - np.arange(ids.size))
