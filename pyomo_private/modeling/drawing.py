"""Splitting the cost between declarations, and the draw: the one step that uses true values."""

from __future__ import annotations

from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from pyomo_private.errors import PrivacyError, naming
from pyomo_private.mechanisms.choice import choose_mechanism
from pyomo_private.mechanisms.grid import Mechanism, Number, narrow
from pyomo_private.mechanisms.randomness import Floats, RandomBits
from pyomo_private.modeling.declaration import DOWN, UP
from pyomo_private.modeling.plan import ParamPlan, Plan
from pyomo_private.modeling.validation import OUTSIDE_BOUNDS, refusal
from pyomo_private.release import Declared, ReleasedParam, path_of

PUBLIC_BOUNDS = "public bounds"


@dataclass
class Vector:
    """A Param or a group: what one mechanism releases under one sensitivity."""

    members: list[ParamPlan]

    @property
    def size(self) -> int:
        return sum(len(member.entries) for member in self.members)

    @property
    def label(self) -> str:
        param = self.members[0].param
        group = param.declaration.group
        return f"Private Param '{param.name}'" if group is None else f"Group '{group}'"

    @property
    def awaits_release(self) -> bool:
        return any(member.param.awaits_release() for member in self.members)


@dataclass
class Calibrated:
    vector: Vector
    epsilon: Fraction
    delta: Fraction
    mechanism: Mechanism


def vectors_of(plan: Plan) -> list[Vector]:
    grouped: dict[Any, Vector] = {}
    for member in plan.params:
        mine = member.param.declaration
        key = id(member) if mine.group is None else mine.group
        vector = grouped.setdefault(key, Vector([]))
        vector.members.append(member)
        first = vector.members[0].param
        if (mine.influence, mine.share) != (first.declaration.influence, first.declaration.share):
            raise PrivacyError(
                f"Group '{mine.group}': '{first.name}' and '{member.param.name}' differ in "
                "sensitivity or share. A group is one vector: give each member the group's own."
            )
    return [vector for vector in grouped.values() if vector.size]


def calibrate(
    vectors: list[Vector], epsilon: Fraction, delta: Fraction, calibration: str
) -> list[Calibrated]:
    declarations = [vector.members[0].param.declaration for vector in vectors]
    total = sum(declaration.share for declaration in declarations)
    result = []
    for vector, declaration in zip(vectors, declarations):
        cost = epsilon * declaration.share / total, delta * declaration.share / total
        integer = all(member.param.limits.integer for member in vector.members)
        with naming(vector.label):
            law = choose_mechanism(*cost, declaration.influence, vector.size, integer, calibration)
        result.append(Calibrated(vector, *cost, law))
    return result


def declared(member: ParamPlan) -> Declared:
    param = member.param
    with naming(f"Private Param '{param.name}'"):
        floor, ceiling = param.limits.arrays(member.indices)
    units = None if param.get_units() is None else str(param.get_units())
    return Declared(param.declaration, floor, ceiling, param.limits.integer, units)


def true_values(member: ParamPlan) -> list[Number]:
    """Every entry's true value, checked against bounds that may have changed since it was given."""
    param, sealed = member.param, member.param.vault.values
    try:
        values = list(map(sealed.__getitem__, member.indices))
    except KeyError:
        values = []
    if len(values) < len(member.indices):
        raise _missing(member)
    facts = declared(member)
    stray = _first_outside(values, facts.floor, facts.ceiling)
    if stray is not None:
        raise refusal(param, member.indices[stray], OUTSIDE_BOUNDS)
    return values


def first_sealed_outside(member: ParamPlan, part: ReleasedParam) -> int | None:
    """Among the entries that have data, the position of one that its interval does not hold."""
    sealed = member.param.vault.values
    known = [at for at, index in enumerate(member.indices) if index in sealed] if sealed else []
    values = [sealed[member.indices[at]] for at in known]
    stray = _first_outside(values, part.low[known], part.high[known])
    return None if stray is None else known[stray]


def _first_outside(values: list[Number], low: Floats, high: Floats) -> int | None:
    exactly = object if Fraction in set(map(type, values)) else np.float64
    numbers = np.array(values, dtype=exactly)
    strays = np.flatnonzero((numbers < low.astype(exactly)) | (numbers > high.astype(exactly)))
    return int(strays[0]) if strays.size else None


def _missing(member: ParamPlan) -> PrivacyError:
    param = member.param
    index = next(index for index in member.indices if index not in param.vault.values)
    if param.released is None:
        fix = "Give a value for every index, set default=, or pass release= to use a saved release."
    else:
        fix = (
            "The last release erased the true values, and releasing only those that changed "
            "would reveal which did. Give new data for every entry of the Param, and of its group."
        )
    return refusal(param, index, f"is missing. {fix}")


def draw(
    calibrated: Calibrated, values: list[list[Number]], bits: RandomBits, seeded: bool
) -> list[ReleasedParam]:
    members, law = calibrated.vector.members, calibrated.mechanism
    upward = np.concatenate([member.held == UP for member in members])
    low, high = law.intervals([value for part in values for value in part], upward, bits)
    parts, start = [], 0
    for member in members:
        own = slice(start, start := start + len(member.entries))
        public = public_part(member)
        facts = public.declared
        ends = narrow(low[own], high[own], facts.floor, facts.ceiling, facts.integer)
        parts.append(
            replace(
                public,
                low=ends[0],
                high=ends[1],
                mechanism=law.name,
                shift=law.shift,
                epsilon=calibrated.epsilon,
                delta=calibrated.delta,
                seeded=seeded,
            )
        )
    return parts


def public_part(member: ParamPlan) -> ReleasedParam:
    """The release that costs nothing: each interval is the entry's public bounds."""
    facts = declared(member)
    shift = float(np.max(facts.ceiling / 2 - facts.floor / 2, initial=0.0))
    return ReleasedParam(
        path=path_of(member.param),
        name=member.param.name,
        indices=member.indices,
        low=facts.floor,
        high=facts.ceiling,
        declared=facts,
        mechanism=PUBLIC_BOUNDS,
        shift=shift,
    )


def worst_case(vectors: list[Vector]) -> list[ReleasedParam]:
    parts = []
    for member in (member for vector in vectors for member in vector.members):
        part = public_part(member)
        stray = first_sealed_outside(member, part)
        if stray is not None:
            raise refusal(member.param, member.indices[stray], OUTSIDE_BOUNDS)
        lacking = lacking_end(member, part.low, part.high)
        if lacking is not None:
            raise PrivacyError(
                f"delta=0 plans for the public worst case, but {lacking}. "
                "Declare it with bounds=, or use a positive delta."
            )
        parts.append(part)
    return parts


def lacking_end(member: ParamPlan, low: Floats, high: Floats) -> str | None:
    """Names an end that the model needs and that is infinite, if there is one."""
    lacks = {
        "upper": (member.wanted_high | (member.held == UP)) & np.isinf(high),
        "lower": (member.wanted_low | (member.held == DOWN) | np.isinf(high)) & np.isinf(low),
    }
    for side, lacking in lacks.items():
        if lacking.any():
            return f"private '{member.entries[int(lacking.argmax())].name}' has no {side} bound"
    return None
