"""Region: all the data that a release allows. The true data is certain to lie in it.

It is a box, with an interval for each entry, cut by the release's bounds on sums of entries and
by its pooled bounds.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pyomo_private.arrays import Bools, Floats, Ints
from pyomo_private.facts.pools import Pool, best_credits, cuts_of
from pyomo_private.facts.released import ReleasedParam, ReleasedSums, SumBound
from pyomo_private.facts.runs import RunArrays, range_sums
from pyomo_private.facts.sum_keys import Placement, SumKey, keys_of
from pyomo_private.mechanisms.pooling import PoolLevel
from pyomo_private.mechanisms.sums import Runs

Sums = Sequence[Runs]
"""Weighted sums of a Region's entries, by their positions."""

_SLACK = 1e-7


class SumLimits(NamedTuple):
    """What a Region knows of some sums, with an element for each."""

    credits: Floats
    """The sum's largest value in the Region is this far below its largest in the box."""
    shifts: Floats
    """How far that largest value is from the true sum, on average."""
    box_shifts: Floats
    """The same for the box."""
    is_bounded: Bools
    """Whether the release has a bound for the sum, or for a part of it."""
    are_complete: bool
    """False if some sums were past the size limit, and so got no credit."""


class Spread(NamedTuple):
    """A point of a Region, and how far each entry can be from it."""

    centre: Floats
    below: Floats
    above: Floats


class _Vector(NamedTuple):
    """The Params of one draw that has bounds on sums. No two of their entries share a rank."""

    sums: ReleasedSums
    members: list[int]


class _Cut(NamedTuple):
    """A bound of the release that serves one of the sums that were asked about."""

    row: int
    key: SumKey
    bound: SumBound


@dataclass(frozen=True, eq=False)
class Region:
    """Its entries have positions from 0, in the order of its Params and of their indices."""

    params: tuple[ReleasedParam, ...]

    @cached_property
    def places(self) -> list[slice]:
        """The positions of each Param's entries."""
        starts = np.cumsum([0, *(released.low.size for released in self.params)]).tolist()
        return [slice(*ends) for ends in pairwise(starts)]

    @cached_property
    def low(self) -> Floats:
        return np.concatenate([released.low for released in self.params])

    @cached_property
    def high(self) -> Floats:
        return np.concatenate([released.high for released in self.params])

    @cached_property
    def shifts(self) -> Floats:
        return self._for_each_entry([released.shift for released in self.params])

    def limits(self, sums: Sums) -> SumLimits:
        count = len(sums)
        credits, savings, is_bounded = np.zeros(count), np.zeros(count), np.zeros(count, dtype=bool)
        if not count:
            return SumLimits(credits, savings, savings, is_bounded, True)
        keys = keys_of(sums, self._placements)
        for row, key, bound in self._cuts(keys):
            weight = float(np.abs(key.runs[:, 2]) @ (key.runs[:, 1] - key.runs[:, 0]))
            shift = self.params[self._vectors[key.vector].members[0]].shift
            credits[row] += key.scale * bound.credit
            savings[row] += key.scale * max(0, weight * shift - bound.shift)
            is_bounded[row] = True
        for number, unknown in self._unknown(keys).items():
            rows, own = zip(*unknown)
            pooled = self._pooled_credits(number, own) * [key.scale for key in own]
            for totals in (credits, savings):
                np.add.at(totals, list(rows), pooled)
            is_bounded[np.array(rows)[pooled > 0]] = True
        shifts = np.where(np.isfinite(self.shifts), self.shifts, 0)
        box = RunArrays.of(sums).totals(shifts, shifts, count)
        return SumLimits(credits, box - savings, box, is_bounded, None not in keys)

    @cached_property
    def vector_numbers(self) -> Ints:
        """For each entry, the number by which `pool` knows its vector, or -1."""
        numbers = [-1 if vector is None else vector for vector, _ in self._placements]
        return self._for_each_entry(numbers).astype(np.int64)

    def pool(self, number: int, upper: bool) -> Pool | None:
        """What pooling says of a vector's high ends or its low ones, if anything."""
        levels = self._vectors[number].sums.pool if number >= 0 else ()
        known = [(own.level, own[1 + upper]) for own in levels if own[1 + upper] < np.inf]
        columns = np.array(known).T
        return Pool(columns[0], columns[1], self._pool_cuts[upper]) if known else None

    def spread(self, used: Bools, sums: Sums, seconds: float = np.inf) -> tuple[Spread, Floats]:
        """A centre for the `used` entries, and the most that each sum can exceed its value there.

        The centre is the noisy data, moved as little as it takes to meet the sums' bounds. If that
        takes more than `seconds` it stays, which is safe, and may cost more.
        """
        low, high = np.where(used, self.low, 0), np.where(used, self.high, 0)
        is_integer = self._for_each_entry([r.declared.integer for r in self.params]) > 0
        runs, credits = RunArrays.of(sums), self.limits(sums).credits

        def around(point: Floats) -> tuple[Spread, Floats]:
            # Rounding the running total keeps every sum of neighbours within 1 of what it was.
            running = np.rint(np.cumsum(np.where(is_integer, point - low, 0)))
            centre = np.where(is_integer, np.diff(running, prepend=0) + low, point).clip(low, high)
            spread = Spread(centre, centre - low, high - centre)
            return spread, runs.totals(spread.below, spread.above, len(sums)) - credits

        spread, rises = around(np.concatenate(list(map(_noisy, self.params))).clip(low, high))
        if np.any(rises < -_SLACK * credits):
            changes = [float(r.declared.declaration.influence.change) for r in self.params]
            units = self._for_each_entry(changes)
            return around(spread.centre + _least_move(spread, runs, rises, units, seconds))
        return spread, rises

    def first_outside(self, values: Floats, sums: Sums) -> ReleasedParam | None:
        """A Param whose values pass the bound of one of these sums, or a pooled bound.

        The values must lie in the box. One that is NaN is unknown, and counts at its worst.
        """
        with np.errstate(invalid="ignore"):
            below, above = (np.fmax(gaps, 0) for gaps in (values - self.low, self.high - values))
        for number, vector in enumerate(self._vectors):
            positions = self._positions(number)
            for upper, gaps in enumerate((below, above)):
                pool = self.pool(number, bool(upper))
                if pool is not None:
                    shortfalls = np.maximum(pool.unit_credits(positions) - gaps[positions], 0)
                    if np.any(shortfalls.sum(axis=1) > pool.allowances):
                        return self.params[vector.members[0]]
        return self._first_short_of_credit(below, above, sums)

    def contradiction(self, sums: Sums = ()) -> ReleasedParam | None:
        """A Param with a credit wider than the box, which would leave the Region empty.

        A release does not keep its sums' weights, so the test is sharper for sums that are given.
        """
        with np.errstate(over="ignore"):
            widths = self.high - self.low
            for bounded, members in self._vectors:
                # A Param that was kept from an earlier release may be a part of what was drawn.
                if not any(self.params[at].carried for at in members):
                    box = sum(widths[self.places[at]].sum() for at in members)
                    if any(bound.credit > box for bound in bounded.bounds.values()):
                        return self.params[members[0]]
            return self._first_short_of_credit(widths, widths, sums)

    def keeping_only(self, sums: Sums, pooled_ends: Bools) -> Region:
        """The same box, cut by no other bounds than those that serve these sums or pooled ends.

        `pooled_ends` has a row for each vector: whether its low ends are pooled, and its high ones.
        """
        keys, pooled_ends = keys_of(sums, self._placements), pooled_ends.copy()
        for number, unknown in self._unknown(keys).items():
            for upper in np.unique(RunArrays.of([key.runs for _, key in unknown]).weights > 0):
                pooled_ends[number, int(upper)] = True
        kept = [
            ReleasedSums({}, tuple(_only_at(ends, level) for level in v.sums.pool if any(ends)))
            for v, ends in zip(self._vectors, pooled_ends.tolist())
        ]
        for _, key, bound in self._cuts(keys):
            kept[key.vector].bounds[key.digest] = bound
        params = list(self.params)
        for vector, own in zip(self._vectors, kept):
            for at in vector.members:
                params[at] = replace(params[at], sums=own)
        return Region(tuple(params))

    def _for_each_entry(self, by_param: Sequence[float]) -> Floats:
        return np.repeat(np.array(by_param, float), [r.low.size for r in self.params])

    @cached_property
    def _vectors(self) -> list[_Vector]:
        sharing: dict[ReleasedSums, list[int]] = defaultdict(list)
        for at, released in enumerate(self.params):
            if released.sums is not None and released.low.size:
                sharing[released.sums].append(at)
        return [
            _Vector(sums, members)
            for sums, places in sharing.items()
            for members in _without_overlap({at: self._ranks(at) for at in places})
        ]

    def _ranks(self, at: int) -> Ints:
        ranks = self.params[at].ranks
        return np.arange(self.params[at].low.size) if ranks is None else ranks

    @cached_property
    def _placements(self) -> list[Placement]:
        numbers = {at: number for number, v in enumerate(self._vectors) for at in v.members}
        return [Placement(numbers.get(at), self._ranks(at)) for at in range(len(self.params))]

    def _cuts(self, keys: list[list[SumKey] | None]) -> Iterator[_Cut]:
        for row, own_keys in enumerate(keys):
            for key in own_keys or ():
                bound = self._vectors[key.vector].sums.bounds.get(key.digest)
                if bound is not None:
                    yield _Cut(row, key, bound)

    def _first_short_of_credit(
        self, below: Floats, above: Floats, sums: Sums
    ) -> ReleasedParam | None:
        """Each bound says that the distances to the entries' safe ends add up to its credit."""
        by_vector: dict[int, list[_Cut]] = defaultdict(list)
        for cut in self._cuts(keys_of(sums, self._placements)):
            by_vector[cut.key.vector].append(cut)
        for number, cuts in by_vector.items():
            positions, runs = self._by_rank(number, [cut.key for cut in cuts])
            totals = runs.totals(below[positions], above[positions], len(cuts))
            if np.any(totals < [cut.bound.credit for cut in cuts]):
                return self.params[self._vectors[number].members[0]]
        return None

    def _by_rank(self, number: int, keys: Sequence[SumKey]) -> tuple[Ints, RunArrays]:
        """A vector's positions in the order of their ranks, and the keys' runs over that order."""
        members = self._vectors[number].members
        ranks = np.concatenate([self._ranks(at) for at in members])
        order = np.argsort(ranks)
        runs = RunArrays.of([key.runs for key in keys])
        starts, ends = np.searchsorted(ranks[order], [runs.starts, runs.ends])
        return self._positions(number)[order], runs._replace(starts=starts, ends=ends)

    def _positions(self, number: int) -> Ints:
        places = (self.places[at] for at in self._vectors[number].members)
        return np.concatenate([np.arange(place.start, place.stop) for place in places])

    def _unknown(self, keys: list[list[SumKey] | None]) -> dict[int, list[tuple[int, SumKey]]]:
        """By vector, the parts of sums that the draw did not know, with their rows."""
        unknown = defaultdict(list)
        for row, own_keys in enumerate(keys):
            for key in own_keys or ():
                if key.digest not in self._vectors[key.vector].sums.bounds:
                    unknown[key.vector].append((row, key))
        return unknown

    def _pooled_credits(self, number: int, keys: Sequence[SumKey]) -> Floats:
        credits = np.zeros(len(keys))
        positions, runs = self._by_rank(number, keys)
        for upper in (False, True):
            pool, chosen = self.pool(number, upper), (runs.weights > 0) == upper
            if pool is not None and chosen.any():
                rows, starts, ends, weights = runs.where(chosen)
                by_level = [
                    best_credits(
                        rows, np.abs(weights), range_sums(own, starts, ends), most, len(keys)
                    )
                    for own, most in zip(pool.unit_credits(positions), pool.allowances.tolist())
                ]
                credits += np.max(by_level, axis=0)
        return credits

    @cached_property
    def _pool_cuts(self) -> list[Floats]:
        """For the low ends and for the high ones."""
        cuts = [np.zeros(self.low.size), np.zeros(self.low.size)]
        for sums, members in self._vectors:
            own = [self.params[at] for at in members if sums.pool]
            with np.errstate(over="ignore"):
                largest = float(sum(np.maximum(-r.low, r.high).sum() for r in own))
            for at, released in zip(members, own):
                for upper, of_end in enumerate(cuts):
                    of_end[self.places[at]] = cuts_of(released, bool(upper), largest)
        return cuts


def _only_at(ends: list[bool], level: PoolLevel) -> PoolLevel:
    return PoolLevel(
        level.level, *(most if kept else np.inf for most, kept in zip(level[1:], ends))
    )


def _without_overlap(ranks: dict[int, Ints]) -> list[list[int]]:
    """Clones of a Param hold the same draw, but may get different data. Each is its own vector."""
    if len(ranks) == 1:
        return [list(ranks)]
    distinct = np.unique(np.concatenate(list(ranks.values())))
    times_seen = np.zeros(distinct.size, dtype=np.int64)
    vectors: dict[int, list[int]] = defaultdict(list)
    for at, own in ranks.items():
        slots = np.searchsorted(distinct, own)
        copy = int(times_seen[slots].max())
        times_seen[slots] = copy + 1
        vectors[copy].append(at)
    return list(vectors.values())


def _noisy(released: ReleasedParam) -> Floats:
    """The middle of each interval before the bounds cut it, where an end still shows that."""
    low, high, facts = released.low, released.high, released.declared
    with np.errstate(invalid="ignore"):
        from_one_end = np.where(low > facts.floor, low + released.shift, high - released.shift)
        is_cut_once = (low > facts.floor) != (high < facts.ceiling)
        return np.nan_to_num(np.where(is_cut_once, from_one_end, low / 2 + high / 2))


def _least_move(
    spread: Spread, runs: RunArrays, rises: Floats, units: Floats, seconds: float
) -> Floats:
    """The least move after which no sum is past its bound. The true data shows that there is one.

    The variables are the moves up, the moves down, and their running totals.
    """
    from scipy import sparse
    from scipy.optimize import linprog

    size, one = spread.centre.size, sparse.identity(spread.centre.size)
    # Entries are measured in their sensitivities, and each sum in its largest weight.
    weights = runs.weights * units[runs.starts]
    sizes = np.full(rises.size, np.finfo(float).tiny)
    np.maximum.at(sizes, runs.rows, np.abs(weights))
    weights = weights / sizes[runs.rows]
    cells = (
        np.concatenate([weights, -weights]),
        (np.tile(runs.rows, 2), 2 * size + np.concatenate([runs.ends, runs.starts])),
    )
    gaps = np.append(spread.above / units, spread.below / units)
    found = linprog(
        np.concatenate([np.ones(2 * size), np.zeros(size + 1)]),
        sparse.csr_array(cells, (rises.size, 3 * size + 1)),
        rises / sizes,
        sparse.hstack([-one, one, sparse.eye(size, size + 1, 1) - sparse.eye(size, size + 1)]),
        np.zeros(size),
        [*((0, gap) for gap in gaps), (0, 0), *[(None, None)] * size],
        options={"time_limit": seconds},
    )
    return (found.x[:size] - found.x[size : 2 * size]) * units if found.success else np.zeros(size)
