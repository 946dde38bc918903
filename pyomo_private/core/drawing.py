"""The one sequence that calibrates and draws, for releases and for trials of them."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_private.arrays import Floats
from pyomo_private.core.calibration import Law, PrivateVector, calibrate
from pyomo_private.core.matching import match_param
from pyomo_private.core.safe_ends import ParamEnds, SafeEnds
from pyomo_private.errors import PrivacyError
from pyomo_private.facts.region import Region
from pyomo_private.facts.released import ReleasedParam, Terms
from pyomo_private.mechanisms.grid import narrow
from pyomo_private.mechanisms.randomness import RandomBits
from pyomo_private.modeling import vault
from pyomo_private.pyomo_api.paths import path_of

PUBLIC_BOUNDS = "public bounds"
Ends = tuple[Floats, Floats]


class Draw:
    """Making it, and then `check_data`, do all that can refuse a draw. `run` then cannot fail.

    Params outside `vectors` keep the intervals that they hold, at no cost.
    """

    def __init__(self, safe_ends: SafeEnds, vectors: list[PrivateVector], terms: Terms) -> None:
        self._safe_ends = safe_ends
        members = [param_ends for vector in vectors for param_ends in vector.members]
        self._members, drawn = members, set(map(id, members))
        self._without_noise = {id(p): _carried(p) for p in safe_ends.params if id(p) not in drawn}
        self.laws: list[Law] = []
        if not terms.delta:
            self._without_noise |= {
                id(param_ends): _worst_case(param_ends) for param_ends in members
            }
            return
        self.laws = calibrate(vectors, terms)
        for extension in safe_ends.extensions:
            self.laws = list(map(extension.calibrated, self.laws))

    def check_data(self) -> None:
        check = vault.check_ready_to_draw if self.laws else vault.check_within_bounds
        for own in self._members:
            check(own.param, own.indices, own.facts.floor, own.facts.ceiling)
        for extension in self._safe_ends.extensions:
            extension.check_data()

    def run(self, bits: RandomBits, seeded: bool) -> Region:
        return self._region(lambda law: _noisy_ends(law, bits), seeded)

    def without_data(self, seeded: bool) -> Region:
        """Intervals of the right width, at made-up values that are far from the public bounds."""
        return self._region(_made_up_ends, seeded)

    def _region(self, ends_of: Callable[[Law], Ends], seeded: bool) -> Region:
        by_param = dict(self._without_noise)
        for law in self.laws:
            by_param.update(zip(map(id, law.vector.members), _released(law, *ends_of(law), seeded)))
        region = Region(tuple(by_param[id(param_ends)] for param_ends in self._safe_ends.params))
        for extension in self._safe_ends.extensions:
            region = extension.stamped(region)
        return region


def held_region(safe_ends: SafeEnds) -> Region:
    """The intervals that a released model's Params hold, in the order of its entries."""
    return Region(tuple(map(_carried, safe_ends.params)))


def check_data(param_ends: ParamEnds) -> None:
    facts = param_ends.facts
    vault.check_ready_to_draw(param_ends.param, param_ends.indices, facts.floor, facts.ceiling)


def _noisy_ends(law: Law, bits: RandomBits) -> Ends:
    entries = [(param_ends.param, param_ends.indices) for param_ends in law.vector.members]
    return vault.draw_intervals(entries, law.mechanism, law.vector.upward, bits, law.accepts)


def _made_up_ends(law: Law) -> Ends:
    facts, shift = [param_ends.facts for param_ends in law.vector.members], law.mechanism.shift
    floor = np.concatenate([own.floor for own in facts])
    ceiling = np.concatenate([own.ceiling for own in facts])
    room = np.minimum(ceiling / 2 - floor / 2, 4 * shift)
    low = np.clip(0, floor + room, ceiling - room) - shift
    low = np.floor(low) if all(own.integer for own in facts) else low
    return low, low + 2 * shift


def _released(law: Law, low: Floats, high: Floats, seeded: bool) -> list[ReleasedParam]:
    name = None if seeded else os.urandom(16).hex()
    params, start = [], 0
    for param_ends in law.vector.members:
        place, facts = slice(start, start := start + len(param_ends.indices)), param_ends.facts
        ends = narrow(low[place], high[place], facts.floor, facts.ceiling, facts.integer)
        params.append(
            replace(
                _public_intervals(param_ends),
                low=ends[0],
                high=ends[1],
                mechanism=law.mechanism.name,
                shift=law.mechanism.shift,
                epsilon=law.epsilon,
                delta=law.delta,
                seeded=seeded,
                draw=name,
            )
        )
    return law.published(params, low, high)


def _public_intervals(param_ends: ParamEnds) -> ReleasedParam:
    """The release that costs nothing: each interval is the entry's public bounds."""
    facts = param_ends.facts
    shift = float(np.max(facts.ceiling / 2 - facts.floor / 2, initial=0.0))
    return ReleasedParam(
        path=path_of(param_ends.param),
        name=param_ends.param.name,
        indices=param_ends.indices,
        low=facts.floor,
        high=facts.ceiling,
        declared=facts,
        mechanism=PUBLIC_BOUNDS,
        shift=shift,
    )


def _worst_case(param_ends: ParamEnds) -> ReleasedParam:
    released = _public_intervals(param_ends)
    lacking = param_ends.lacking_end(released.low, released.high)
    if lacking is not None:
        raise PrivacyError(
            f"delta=0 plans for the worst values within the public bounds, but {lacking}. Declare "
            "it with bounds=, or use a positive delta."
        )
    return released


def _carried(param_ends: ParamEnds) -> ReleasedParam:
    """The intervals that a Param holds. They must fit the model, as those of `release=` must."""
    param = param_ends.param
    if param.released is None or not param_ends.entries:
        return _public_intervals(param_ends)
    kept = replace(param.released, path=path_of(param), name=param.name, carried=True)
    return match_param(param_ends, kept)
