"""Splitting a release's cost between declarations, and choosing a mechanism for each.

A `Portion` is one vector's share of epsilon and delta. It asks mechanisms/choice.py for the
distribution with the least shift, which for real values and a plain sensitivity is laplace.py's.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from pyomo_private.arrays import Bools, Floats, Ints
from pyomo_private.core.safe_ends import ParamEnds, SafeEnds
from pyomo_private.errors import PrivacyError, naming
from pyomo_private.facts.declaration import UP, Declaration
from pyomo_private.facts.released import ReleasedParam, Terms
from pyomo_private.mechanisms.composition import Portion
from pyomo_private.mechanisms.grid import Mechanism


@dataclass
class PrivateVector:
    """A Param or a group: what one mechanism releases under one sensitivity."""

    members: list[ParamEnds]

    @property
    def upward(self) -> Bools:
        return np.concatenate([param_ends.held_ends == UP for param_ends in self.members])

    @property
    def size(self) -> int:
        return sum(len(param_ends.entries) for param_ends in self.members)

    def mechanism(self, portion: Portion, conditioned: bool) -> Mechanism:
        """`conditioned` keeps a part of delta back, to pay for conditions on the noise."""
        influence = self.members[0].param.declaration.influence
        integer = all(param_ends.param.public_bounds.integer for param_ends in self.members)
        with naming(self.label):
            return portion.mechanism(influence, self.size, integer, conditioned=conditioned)

    @property
    def label(self) -> str:
        param = self.members[0].param
        group = param.declaration.group
        return f"Private Param '{param.name}'" if group is None else f"Group '{group}'"

    @property
    def awaits_release(self) -> bool:
        return any(param_ends.param._awaits_release() for param_ends in self.members)


@dataclass
class Law:
    """The distribution of one vector's noise."""

    vector: PrivateVector
    portion: Portion
    mechanism: Mechanism

    @property
    def epsilon(self) -> Fraction:
        """The vector's share of the epsilon that is promised for all parts together."""
        return self.portion.epsilon * self.portion.share

    @property
    def delta(self) -> Fraction:
        return self.portion.delta * self.portion.share

    def accepts(self, drops: Ints) -> bool:
        """Whether this noise may be used. Noise that may not is drawn again."""
        return True

    def published(
        self, params: list[ReleasedParam], low: Floats, high: Floats
    ) -> list[ReleasedParam]:
        """With all else that is known of the noise. `low` and `high` are not yet cut by bounds."""
        return params


def vectors_of(safe_ends: SafeEnds) -> list[PrivateVector]:
    grouped: dict[Any, PrivateVector] = {}
    for param_ends in safe_ends.params:
        declaration = param_ends.param.declaration
        key = id(param_ends) if declaration.group is None else declaration.group
        vector = grouped.setdefault(key, PrivateVector([]))
        vector.members.append(param_ends)
        first = vector.members[0].param
        if (declaration.influence, declaration.share) != (
            first.declaration.influence,
            first.declaration.share,
        ):
            raise PrivacyError(
                f"Group '{declaration.group}': '{first.name}' and '{param_ends.param.name}' differ "
                "in sensitivity or share. A group is released as one vector, so give each member "
                "the sensitivity and the share of the whole group."
            )
    return [vector for vector in grouped.values() if vector.size]


def calibrate(vectors: list[PrivateVector], terms: Terms) -> list[Law]:
    """For one of `terms.parts` releases that are together (epsilon, delta)-private."""
    shares = [vector.members[0].param.declaration.share for vector in vectors]
    total, laws = sum(shares), []
    for vector, share in zip(vectors, shares):
        with naming(vector.label):
            _check_whole_numbers_can_change(vector, vector.members[0].param.declaration)
        portion = Portion(terms.epsilon, terms.delta, terms.calibration, terms.parts, share / total)
        laws.append(_law(vector, replace(portion, composes=bool(terms.composes))))
    return _composed_if_narrower(laws) if terms.composes is None else laws


def _law(vector: PrivateVector, portion: Portion) -> Law:
    return Law(vector, portion, vector.mechanism(portion, conditioned=False))


def _composed_if_narrower(laws: list[Law]) -> list[Law]:
    """Even two releases gain from that if a person is in many entries."""
    entries = (law.vector.members[0].param.declaration.influence.entries for law in laws)
    if any((count or 1) > 1 for count in entries) and laws[0].portion.allowance is None:
        with suppress(PrivacyError):  # Some part of the budget may be too small to compose.
            composed = [_law(law.vector, replace(law.portion, composes=True)) for law in laws]
            ratios = (new.mechanism.shift / old.mechanism.shift for new, old in zip(composed, laws))
            return composed if sum(map(math.log, ratios)) < 0 else laws
    return laws


def _check_whole_numbers_can_change(vector: PrivateVector, declaration: Declaration) -> None:
    whole = any(param_ends.param.public_bounds.integer for param_ends in vector.members)
    if whole and declaration.influence.change < 1:
        raise PrivacyError(
            "its domain is whole numbers, which change by 1 or more, but its sensitivity is below "
            "1. The noise could then be so small that rounding removes it, which would publish the "
            "exact values. Declare the most that one person can change them, which is at least 1."
        )
