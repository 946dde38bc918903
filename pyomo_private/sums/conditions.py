"""Conditions on the noise, under which sums and pooled rows need less than their whole shifts.

The two share a part of delta. The proofs are in docs/mechanisms.md.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from pyomo_private.arrays import Floats, Ints
from pyomo_private.core.calibration import Law, PrivateVector, vectors_of
from pyomo_private.core.safe_ends import SafeEnds
from pyomo_private.facts.released import ReleasedParam, ReleasedSums, SumBound
from pyomo_private.facts.sum_keys import Placement, keys_of
from pyomo_private.mechanisms.grid import Mechanism
from pyomo_private.mechanisms.pooling import PoolCondition
from pyomo_private.mechanisms.sums import Condition, Runs, Sums, deviations, mean_gaps

_SHARE_FOR_IDLE_POOLING = 0.1


@dataclass
class Needs:
    """What the model's constraints could use of one vector's noise."""

    most_picked: int
    """The most entries that one row could pool at one end."""
    sums: dict[str, Runs] = field(default_factory=dict)
    """By their digests."""


@dataclass
class ConditionedLaw(Law):
    pool: PoolCondition
    condition: Condition | None
    digests: Sequence[str]
    """Of the condition's sums."""

    def accepts(self, drops: Ints) -> bool:
        meets_sums = self.condition is None or self.condition.accepts(drops)
        return meets_sums and self.pool.accepts(drops)

    def published(
        self, params: list[ReleasedParam], low: Floats, high: Floats
    ) -> list[ReleasedParam]:
        sums = ReleasedSums({}, self.pool.levels)
        if self.condition is not None:
            cut_low = np.concatenate([released.low for released in params]) - low
            cut_high = high - np.concatenate([released.high for released in params])
            credits = self.condition.credits(cut_low, cut_high, np.abs([low, high]).max())
            bounds = map(SumBound, credits.tolist(), self.condition.shifts.tolist())
            sums.bounds.update(zip(self.digests, bounds))
        return [replace(r, sums=sums, ranks=own) for r, own in zip(params, _ranks(self.vector))]


def _ranks(vector: PrivateVector) -> list[Ints]:
    stops = np.cumsum([len(param_ends.entries) for param_ends in vector.members])
    return np.split(np.arange(stops[-1]), stops[:-1])


def needs_of(
    safe_ends: SafeEnds, sums: list[Runs], most_picked: Callable[[Ints, int], Ints]
) -> dict[int, Needs]:
    """By the id of each vector's first member."""
    vectors = vectors_of(safe_ends)
    placed = {
        id(param_ends): Placement(number, ranks)
        for number, vector in enumerate(vectors)
        for param_ends, ranks in zip(vector.members, _ranks(vector))
    }
    placements = [placed.get(id(p), Placement(None, np.arange(0))) for p in safe_ends.params]
    numbers = np.array([-1 if p.vector is None else p.vector for p in placements], np.int64)
    picked = most_picked(numbers[safe_ends.table.owners], len(vectors))
    needs = [Needs(max(counts)) for counts in picked.tolist()]
    for keys in keys_of(sums, placements):
        for number, digest, runs, _ in keys or ():
            needs[number].sums[digest] = runs
    return {id(vector.members[0]): own for vector, own in zip(vectors, needs)}


def with_conditions(plain: Law, needs: Needs) -> Law:
    """Delta is spent on conditions only if some row can then pay less than under the plain law."""
    vector, portion = plain.vector, plain.portion
    if portion.calibration == "paper" or not (needs.sums or needs.most_picked > 1):
        return plain
    wider, log_odds = vector.mechanism(portion, conditioned=True), portion.log_odds
    is_pooled = _gains_from_pooling(plain, needs.most_picked, wider, log_odds)
    # Noise that is conditioned anyway is pooled too, for the sums that an analyst may add.
    share = 0.5 if is_pooled else _SHARE_FOR_IDLE_POOLING
    for_sums = log_odds - math.log(1 - share)
    digests = _sums_that_gain(plain, needs.sums, wider, for_sums)
    if not (digests or is_pooled):
        return plain
    pool = PoolCondition(wider, vector.upward, log_odds - math.log(share if digests else 1))
    sums = Sums([needs.sums[digest] for digest in digests])
    condition = Condition(wider, sums, vector.upward, for_sums) if digests else None
    return ConditionedLaw(vector, portion, wider, pool, condition, digests)


def _sums_that_gain(
    plain: Law, wanted: dict[str, Runs], wider: Mechanism, log_odds: float
) -> list[str]:
    if not wanted:
        return []
    sums, upward = Sums(list(wanted.values())), plain.vector.upward
    box = np.ldexp(mean_gaps(plain.mechanism, sums, upward), plain.mechanism.exponent)
    own = np.ldexp(deviations(wider, sums, upward, log_odds + math.log(sums.count)), wider.exponent)
    return list(compress(wanted, own < box))


def _gains_from_pooling(plain: Law, picked: int, wider: Mechanism, log_odds: float) -> bool:
    if picked < 2:
        return False
    widening = picked * (wider.shift - plain.mechanism.shift)
    levels = PoolCondition(wider, plain.vector.upward, log_odds).levels
    return any(picked * level - min(allowances) > widening for level, *allowances in levels)
