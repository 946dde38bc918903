"""Splitting a release's cost between declarations, and choosing a mechanism for each."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from itertools import compress
from typing import Any

import numpy as np

from pyomo_private.arrays import Bools
from pyomo_private.errors import PrivacyError, naming
from pyomo_private.facts.declaration import UP, Declaration
from pyomo_private.facts.sum_keys import Placement, keys_of
from pyomo_private.mechanisms.composition import Portion
from pyomo_private.mechanisms.grid import Mechanism
from pyomo_private.mechanisms.pooling import PoolCondition
from pyomo_private.mechanisms.sums import Condition, Run, Sums, deviations, mean_gaps
from pyomo_private.planning.plan import ParamPlan, Plan

_SHARE_FOR_IDLE_POOLING = 0.1


@dataclass
class PrivateVector:
    """A Param or a group: what one mechanism releases under one sensitivity."""

    members: list[ParamPlan]
    sums: dict[str, list[Run]] = field(default_factory=dict)
    """Those that the plan's rows need bounded, by their digests."""
    most_picked: tuple[int, int] = (0, 0)
    """The most entries, at their low ends and at their high ones, that one row could pool."""

    @property
    def upward(self) -> Bools:
        return np.concatenate([param_plan.held_ends == UP for param_plan in self.members])

    @property
    def size(self) -> int:
        return sum(len(param_plan.entries) for param_plan in self.members)

    @property
    def label(self) -> str:
        param = self.members[0].param
        group = param.declaration.group
        return f"Private Param '{param.name}'" if group is None else f"Group '{group}'"

    @property
    def awaits_release(self) -> bool:
        return any(param_plan.param._awaits_release() for param_plan in self.members)


@dataclass
class Calibrated:
    vector: PrivateVector
    epsilon: Fraction
    delta: Fraction
    """The vector's share of the epsilon and delta that are promised for all parts together."""
    mechanism: Mechanism
    condition: Condition | None = None
    digests: Sequence[str] = ()
    """Of the condition's sums."""
    pool: PoolCondition | None = None


def vectors_of(plan: Plan) -> list[PrivateVector]:
    grouped: dict[Any, PrivateVector] = {}
    for param_plan in plan.params:
        declaration = param_plan.param.declaration
        key = id(param_plan) if declaration.group is None else declaration.group
        vector = grouped.setdefault(key, PrivateVector([]))
        vector.members.append(param_plan)
        first = vector.members[0].param
        if (declaration.influence, declaration.share) != (
            first.declaration.influence,
            first.declaration.share,
        ):
            raise PrivacyError(
                f"Group '{declaration.group}': '{first.name}' and '{param_plan.param.name}' differ "
                "in sensitivity or share. A group is released as one vector, so give each member "
                "the sensitivity and the share of the whole group."
            )
    for vector in grouped.values():
        _refuse_repeated_totals(vector)
    vectors = [vector for vector in grouped.values() if vector.size]
    numbers = np.repeat(
        [-1 if p.vector is None else p.vector for p in _placements(plan, vectors)],
        [len(param_plan.entries) for param_plan in plan.params],
    )
    for vector, counts in zip(vectors, plan.most_picked(numbers, len(vectors)).tolist()):
        vector.most_picked = tuple(counts)
    sums = plan.sums
    for keys in keys_of(sums, _placements(plan, vectors)) if sums else ():
        for number, digest, runs, _ in keys or ():
            vectors[number].sums[digest] = runs
    return vectors


def _refuse_repeated_totals(vector: PrivateVector) -> None:
    origins = [p.param.origin for p in vector.members if p.param.origin is not None]
    if len(set(origins)) < len(origins):
        raise PrivacyError(
            f"{vector.label} has the same totals of one table twice, so each person counts twice "
            "in it. Use one Param for both, or leave out group=."
        )


def _placements(plan: Plan, vectors: list[PrivateVector]) -> list[Placement]:
    placed = {}
    for number, vector in enumerate(vectors):
        start = 0
        for param_plan in vector.members:
            ranks = np.arange(start, start := start + len(param_plan.entries))
            placed[id(param_plan)] = Placement(number, ranks)
    return [placed.get(id(p), Placement(None, np.arange(0))) for p in plan.params]


def calibrate(
    vectors: list[PrivateVector],
    epsilon: Fraction,
    delta: Fraction,
    calibration: str,
    parts: int = 1,
) -> list[Calibrated]:
    """For one of `parts` releases that are together (epsilon, delta)-private."""
    shares = [vector.members[0].param.declaration.share for vector in vectors]
    total = sum(shares)
    return [
        _calibrate(vector, Portion(epsilon, delta, calibration, parts, share / total))
        for vector, share in zip(vectors, shares)
    ]


def _calibrate(vector: PrivateVector, portion: Portion) -> Calibrated:
    declaration = vector.members[0].param.declaration
    integer = all(param_plan.param.public_bounds.integer for param_plan in vector.members)
    facts = declaration.influence, vector.size, integer
    cost = portion.epsilon * portion.share, portion.delta * portion.share
    with naming(vector.label):
        _check_whole_numbers_can_change(vector, declaration)
        plain = Calibrated(vector, *cost, portion.mechanism(*facts, conditioned=False))
        if portion.calibration == "paper" or not (vector.sums or max(vector.most_picked) > 1):
            return plain
        wider = portion.mechanism(*facts, conditioned=True)
    return _with_conditions(plain, wider, portion.log_odds)


def _with_conditions(plain: Calibrated, wider: Mechanism, log_odds: float) -> Calibrated:
    """Delta is spent on conditions only if some row can then pay less than the plain law's box."""
    vector, upward = plain.vector, plain.vector.upward
    is_pooled = _gains_from_pooling(plain, wider, log_odds)
    # Noise that is conditioned anyway is pooled too, for the sums that an analyst may add.
    share = 0.5 if is_pooled else _SHARE_FOR_IDLE_POOLING
    for_sums = log_odds - math.log(1 - share)
    digests = _sums_that_gain(plain, wider, for_sums)
    if not (digests or is_pooled):
        return plain
    pool = PoolCondition(wider, upward, log_odds - math.log(share if digests else 1))
    sums = Sums([vector.sums[digest] for digest in digests])
    condition = Condition(wider, sums, upward, for_sums) if digests else None
    return replace(plain, mechanism=wider, condition=condition, digests=digests, pool=pool)


def _sums_that_gain(plain: Calibrated, wider: Mechanism, log_odds: float) -> list[str]:
    wanted, upward = plain.vector.sums, plain.vector.upward
    if not wanted:
        return []
    sums = Sums(list(wanted.values()))
    box = np.ldexp(mean_gaps(plain.mechanism, sums, upward), plain.mechanism.exponent)
    own = np.ldexp(deviations(wider, sums, upward, log_odds + math.log(sums.count)), wider.exponent)
    return list(compress(wanted, own < box))


def _gains_from_pooling(plain: Calibrated, wider: Mechanism, log_odds: float) -> bool:
    picked = max(plain.vector.most_picked)
    if picked < 2:
        return False
    widening = picked * (wider.shift - plain.mechanism.shift)
    levels = PoolCondition(wider, plain.vector.upward, log_odds).levels
    return any(picked * level - min(allowances) > widening for level, *allowances in levels)


def _check_whole_numbers_can_change(vector: PrivateVector, declaration: Declaration) -> None:
    whole = any(param_plan.param.public_bounds.integer for param_plan in vector.members)
    if whole and declaration.influence.change < 1:
        raise PrivacyError(
            "its domain is whole numbers, which change by 1 or more, but its sensitivity is below "
            "1. The noise could then be so small that rounding removes it, which would publish the "
            "exact values. Declare the most that one person can change them, which is at least 1."
        )
