"""Stand-in data: drawn with a fixed seed from the public bounds, and from nothing else."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from pyomo_private.arrays import Bools, Floats
from pyomo_private.errors import PrivacyError
from pyomo_private.modeling.param import PrivateParam
from pyomo_private.pyomo_api import internals

_LEAST_RANDOM_PROBES = 4
# A zero makes builders drop rows or divide by it, so a bound of 0 is only approached.
_OFF_ZERO = 1e-4
_REDRAWS = 40


class StandIns:
    """All entries of all Params, as one vector."""

    def __init__(self, params: dict[str, PrivateParam]) -> None:
        self.params = params
        self.indices = {name: list(internals.members(param)) for name, param in params.items()}
        self.entries = [e for param in params.values() for e in internals.members(param).values()]
        sizes = [len(indices) for indices in self.indices.values()]
        starts = np.cumsum([0, *sizes]).tolist()
        self.places = {name: slice(*ends) for name, ends in zip(params, pairwise(starts))}
        bounds = [_finite_bounds(param, self.indices[name]) for name, param in params.items()]
        floor, ceiling = (np.concatenate(side) for side in zip(*bounds))
        self.integer = np.repeat([p.public_bounds.integer for p in params.values()], sizes)
        width = ceiling - floor
        inset = np.where(self.integer, width >= 4, np.minimum(_OFF_ZERO * width, 0.01))
        self.low = np.where(floor == 0, inset, floor)
        self.high = np.where(ceiling == 0, -inset, ceiling)
        self._generator = np.random.default_rng(0)

    def arguments(self, point: Floats, rounded: Sequence[str] = ()) -> dict[str, Any]:
        """The Params named in `rounded` get whole numbers, whatever their domain."""
        point, integer = point.copy(), self.integer.copy()
        for place in map(self.places.__getitem__, rounded):
            integer[place] = True
            point[place] = np.maximum(np.floor(point[place]), np.ceil(self.low[place]))
        return self.as_arguments(
            [int(x) if whole else x for x, whole in zip(point.tolist(), integer)]
        )

    def could_be_whole(self) -> list[str]:
        """The real-valued Params whose bounds leave every entry a whole number."""
        possible = ~self.integer & (np.ceil(self.low) <= self.high)
        return [name for name, place in self.places.items() if possible[place].all()]

    def as_arguments(self, numbers: Sequence[Any]) -> dict[str, Any]:
        by_index = {n: dict(zip(self.indices[n], numbers[self.places[n]])) for n in self.params}
        return {
            n: by_index[n] if p.is_indexed() else by_index[n][None] for n, p in self.params.items()
        }

    def probes(self) -> Floats:
        """A row for each build: the base, random points, and last the two corners.

        No two entries move in proportion, so the way that a number moves names its entry.
        """
        count = self._random_probes_needed()
        while True:
            points = np.array([*(self.anywhere() for _ in range(count + 1)), self.low, self.high])
            points[0], points[1] = self._far_apart()
            for _ in range(_REDRAWS):
                alike = self._alike(points)
                if not alike.any():
                    return points
                fresh = [*self._far_apart(), *(self.anywhere() for _ in range(count - 1))]
                points[:-2, alike] = np.array(fresh)[:, alike]
            count += 1

    def anywhere(self) -> Floats:
        point = self.between(self.low, self.high)
        return np.where((point == 0) & (self.low < 0) & (self.high > 0), 1.0, point)

    def between(self, first: Floats, second: Floats) -> Floats:
        low, high = np.minimum(first, second), np.maximum(first, second)
        point = low + self._generator.random(low.size) * (high - low + self.integer)
        return np.clip(np.where(self.integer, np.floor(point), point), low, high)

    def _far_apart(self) -> tuple[Floats, Floats]:
        """Two points that differ in every entry that can move, and by enough to measure well."""
        third = (self.high - self.low) / 3
        third = np.where(self.integer, np.floor(third), third)
        upper, lower = (
            self.between(self.high - third, self.high),
            self.between(self.low, self.low + third),
        )
        return np.where((upper == 0) & (self.high > 0), 1.0, upper), lower

    def _random_probes_needed(self) -> int:
        """Whole numbers from a narrow range carry few bits, so they need more builds."""
        choices = (self.high - self.low + 1)[self.integer & (self.high > self.low)]
        if not choices.size:
            return _LEAST_RANDOM_PROBES
        needed = math.ceil(math.log(max(30 * choices.size, 1e6), choices.min()))
        return max(_LEAST_RANDOM_PROBES, min(needed, len(self.entries) + 1))

    def _alike(self, points: Floats) -> Bools:
        movable = np.flatnonzero(self.high > self.low)
        moves = points[1:, movable] - points[0, movable]
        slopes = np.sqrt(np.arange(2, len(moves) + 2) + 0.1) @ (moves / moves[0])
        alike = np.zeros(points.shape[1], dtype=bool)
        alike[movable] = True
        alike[movable[np.unique(slopes.round(10), return_index=True)[1]]] = False
        return alike


def _finite_bounds(param: PrivateParam, indices: list[Any]) -> tuple[Floats, Floats]:
    floor, ceiling = param.public_bounds.arrays(indices)
    with np.errstate(over="ignore"):
        if not np.isfinite(ceiling - floor).all():
            raise PrivacyError(
                f"the bounds of '{param.local_name}' are not finite, and the builder is run on "
                "made-up numbers from between them. Give the Param bounds=(lower, upper) that hold "
                "for all possible data."
            )
    return floor, ceiling
