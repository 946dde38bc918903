"""The one sequence that calibrates and draws, for releases and for trials of them."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from pyomo_private.arrays import Floats
from pyomo_private.errors import PrivacyError
from pyomo_private.facts.region import Region
from pyomo_private.facts.released import ReleasedParam, ReleasedSums, SumBound, Terms
from pyomo_private.mechanisms.grid import narrow
from pyomo_private.mechanisms.randomness import RandomBits
from pyomo_private.modeling import vault
from pyomo_private.planning.plan import ParamPlan, Plan
from pyomo_private.pyomo_api.paths import path_of
from pyomo_private.releasing.calibration import Calibrated, PrivateVector, calibrate
from pyomo_private.releasing.matching import match_param

PUBLIC_BOUNDS = "public bounds"
Ends = tuple[Floats, Floats]


class Draw:
    """Making it, and then `check_data`, do all that can refuse a draw. `run` then cannot fail.

    Params outside `vectors` keep the intervals that they hold, at no cost.
    """

    def __init__(self, plan: Plan, vectors: list[PrivateVector], terms: Terms) -> None:
        self._plan = plan
        members = [param_plan for vector in vectors for param_plan in vector.members]
        self._members, drawn = members, set(map(id, members))
        self._settled = {id(p): _carried(p) for p in plan.params if id(p) not in drawn}
        self.laws: list[Calibrated] = []
        if not terms.delta:
            self._settled |= {id(param_plan): _worst_case(param_plan) for param_plan in members}
            return
        self.laws = calibrate(vectors, terms.epsilon, terms.delta, terms.calibration, terms.parts)

    def check_data(self) -> None:
        check = vault.check_ready_to_draw if self.laws else vault.check_within_bounds
        for own in self._members:
            check(own.param, own.indices, own.facts.floor, own.facts.ceiling)

    def run(self, bits: RandomBits, seeded: bool) -> Region:
        return self._region(lambda law: _noisy_ends(law, bits), seeded)

    def without_data(self, seeded: bool) -> Region:
        """Intervals of the right width, at made-up values that are far from the public bounds."""
        return self._region(_made_up_ends, seeded)

    def _region(self, ends_of: Callable[[Calibrated], Ends], seeded: bool) -> Region:
        by_plan = dict(self._settled)
        for law in self.laws:
            by_plan.update(zip(map(id, law.vector.members), _released(law, *ends_of(law), seeded)))
        return Region(tuple(by_plan[id(param_plan)] for param_plan in self._plan.params))


def held_region(plan: Plan) -> Region:
    """The intervals that a released model's Params hold, in line with a new plan for it."""
    return Region(tuple(map(_carried, plan.params)))


def check_data(param_plan: ParamPlan) -> None:
    facts = param_plan.facts
    vault.check_ready_to_draw(param_plan.param, param_plan.indices, facts.floor, facts.ceiling)


def _noisy_ends(law: Calibrated, bits: RandomBits) -> Ends:
    entries = [(param_plan.param, param_plan.indices) for param_plan in law.vector.members]
    conditions = [own for own in (law.condition, law.pool) if own is not None]
    return vault.draw_intervals(entries, law.mechanism, law.vector.upward, bits, conditions)


def _made_up_ends(law: Calibrated) -> Ends:
    facts, shift = [param_plan.facts for param_plan in law.vector.members], law.mechanism.shift
    floor = np.concatenate([own.floor for own in facts])
    ceiling = np.concatenate([own.ceiling for own in facts])
    room = np.minimum(ceiling / 2 - floor / 2, 4 * shift)
    low = np.clip(0, floor + room, ceiling - room) - shift
    low = np.floor(low) if all(own.integer for own in facts) else low
    return low, low + 2 * shift


def _released(
    calibrated: Calibrated, low: Floats, high: Floats, seeded: bool
) -> list[ReleasedParam]:
    vector, mechanism, condition = calibrated.vector, calibrated.mechanism, calibrated.condition
    starts = np.cumsum([0, *(len(param_plan.indices) for param_plan in vector.members)]).tolist()
    places = [slice(*ends) for ends in pairwise(starts)]
    narrowed = [
        narrow(low[place], high[place], facts.floor, facts.ceiling, facts.integer)
        for place, facts in zip(places, (param_plan.facts for param_plan in vector.members))
    ]
    sums = None if calibrated.pool is None else ReleasedSums({}, calibrated.pool.levels)
    if condition is not None and sums is not None:
        cut_low, cut_high = map(np.concatenate, zip(*narrowed))
        credits = condition.credits(cut_low - low, high - cut_high, np.abs([low, high]).max())
        bounds = map(SumBound, credits.tolist(), condition.shifts.tolist())
        sums.bounds.update(zip(calibrated.digests, bounds))
    name = None if seeded else os.urandom(16).hex()
    return [
        replace(
            _public_intervals(param_plan),
            low=ends[0],
            high=ends[1],
            mechanism=mechanism.name,
            shift=mechanism.shift,
            epsilon=calibrated.epsilon,
            delta=calibrated.delta,
            seeded=seeded,
            sums=sums,
            ranks=None if sums is None else np.arange(place.start, place.stop),
            draw=name,
        )
        for param_plan, place, ends in zip(vector.members, places, narrowed)
    ]


def _public_intervals(param_plan: ParamPlan) -> ReleasedParam:
    """The release that costs nothing: each interval is the entry's public bounds."""
    facts = param_plan.facts
    shift = float(np.max(facts.ceiling / 2 - facts.floor / 2, initial=0.0))
    return ReleasedParam(
        path=path_of(param_plan.param),
        name=param_plan.param.name,
        indices=param_plan.indices,
        low=facts.floor,
        high=facts.ceiling,
        declared=facts,
        mechanism=PUBLIC_BOUNDS,
        shift=shift,
    )


def _worst_case(param_plan: ParamPlan) -> ReleasedParam:
    released = _public_intervals(param_plan)
    lacking = param_plan.lacking_end(released.low, released.high)
    if lacking is not None:
        raise PrivacyError(
            f"delta=0 plans for the worst values within the public bounds, but {lacking}. Declare "
            "it with bounds=, or use a positive delta."
        )
    return released


def _carried(param_plan: ParamPlan) -> ReleasedParam:
    """The intervals that a Param holds. They must fit the plan, as those of `release=` must."""
    param = param_plan.param
    if param.released is None or not param_plan.entries:
        return _public_intervals(param_plan)
    kept = replace(param.released, path=path_of(param), name=param.name, carried=True)
    return match_param(param_plan, kept)
