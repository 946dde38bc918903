"""The draw, and the release that needs none: the public worst case."""

from __future__ import annotations

import os
from dataclasses import replace
from itertools import pairwise

import numpy as np

from pyomo_private.errors import PrivacyError
from pyomo_private.facts.released import ReleasedParam, ReleasedSums, SumBound
from pyomo_private.mechanisms.grid import narrow
from pyomo_private.mechanisms.randomness import RandomBits
from pyomo_private.modeling import vault
from pyomo_private.planning.plan import ParamPlan
from pyomo_private.pyomo_api.paths import path_of
from pyomo_private.releasing.calibration import Calibrated, PrivateVector

PUBLIC_BOUNDS = "public bounds"


def check_data(vector: PrivateVector) -> None:
    for param_plan in vector.members:
        facts = param_plan.facts
        vault.check_ready_to_draw(param_plan.param, param_plan.indices, facts.floor, facts.ceiling)


def draw(calibrated: Calibrated, bits: RandomBits, seeded: bool) -> list[ReleasedParam]:
    """The vector must have passed `check_data`."""
    vector, mechanism, condition = calibrated.vector, calibrated.mechanism, calibrated.condition
    entries = [(param_plan.param, param_plan.indices) for param_plan in vector.members]
    low, high = vault.draw_intervals(entries, mechanism, vector.upward, bits, condition)
    starts = np.cumsum([0, *(len(indices) for _, indices in entries)]).tolist()
    places = [slice(*ends) for ends in pairwise(starts)]
    narrowed = [
        narrow(low[place], high[place], facts.floor, facts.ceiling, facts.integer)
        for place, facts in zip(places, (param_plan.facts for param_plan in vector.members))
    ]
    sums = None
    if condition is not None:
        cut_low, cut_high = map(np.concatenate, zip(*narrowed))
        credits = condition.credits(cut_low - low, high - cut_high, np.abs([low, high]).max())
        bounds = map(SumBound, credits.tolist(), condition.shifts.tolist())
        sums = ReleasedSums(dict(zip(calibrated.digests, bounds)))
    name = None if seeded else os.urandom(16).hex()
    return [
        replace(
            public_intervals(param_plan),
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


def public_intervals(param_plan: ParamPlan) -> ReleasedParam:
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


def worst_case(vectors: list[PrivateVector]) -> list[ReleasedParam]:
    released_params = []
    for param_plan in (param_plan for vector in vectors for param_plan in vector.members):
        released = public_intervals(param_plan)
        vault.check_within_bounds(param_plan.param, param_plan.indices, released.low, released.high)
        lacking = param_plan.lacking_end(released.low, released.high)
        if lacking is not None:
            raise PrivacyError(
                f"delta=0 plans for the public worst case, but {lacking}. "
                "Declare it with bounds=, or use a positive delta."
            )
        released_params.append(released)
    return released_params
