"""Splitting a release's cost between declarations, and choosing a mechanism for each."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from pyomo_private.errors import PrivacyError, naming
from pyomo_private.facts.declaration import Declaration
from pyomo_private.mechanisms.choice import choose_mechanism
from pyomo_private.mechanisms.grid import Mechanism
from pyomo_private.planning.plan import ParamPlan, Plan


@dataclass
class PrivateVector:
    """A Param or a group: what one mechanism releases under one sensitivity."""

    members: list[ParamPlan]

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
        return any(param_plan.param.awaits_release() for param_plan in self.members)


@dataclass
class Calibrated:
    vector: PrivateVector
    epsilon: Fraction
    delta: Fraction
    mechanism: Mechanism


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
                "in sensitivity or share. A group is one vector: give each member the group's own."
            )
    return [vector for vector in grouped.values() if vector.size]


def calibrate(
    vectors: list[PrivateVector], epsilon: Fraction, delta: Fraction, calibration: str
) -> list[Calibrated]:
    declarations = [vector.members[0].param.declaration for vector in vectors]
    total = sum(declaration.share for declaration in declarations)
    calibrated = []
    for vector, declaration in zip(vectors, declarations):
        cost = epsilon * declaration.share / total, delta * declaration.share / total
        integer = all(param_plan.param.public_bounds.integer for param_plan in vector.members)
        with naming(vector.label):
            _check_whole_numbers_can_change(vector, declaration)
            mechanism = choose_mechanism(
                *cost, declaration.influence, vector.size, integer, calibration
            )
        calibrated.append(Calibrated(vector, *cost, mechanism))
    return calibrated


def _check_whole_numbers_can_change(vector: PrivateVector, declaration: Declaration) -> None:
    whole = any(param_plan.param.public_bounds.integer for param_plan in vector.members)
    if whole and declaration.influence.change < 1:
        raise PrivacyError(
            "its domain is whole numbers, which change by 1 or more, but its sensitivity is below "
            "1. Rounding would take so little noise off again, and publish the exact values. "
            "Declare the most that one person can change them, which is at least 1."
        )
