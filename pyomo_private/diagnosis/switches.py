"""The constants of an inequality: one, or one for each state of a binary Var that switches it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from pyomo_private.diagnosis.constant_terms import Parts


class State(NamedTuple):
    position: int
    """The switch's place in `rows_and_variables`."""
    is_on: bool


def constants_of(room: Parts, is_range: bool) -> dict[State | None, float]:
    """Of `room >= 0`, the tightest first. A constant that moves in every state is under None."""
    switches = _switches(room)
    tightest = _add(room.public, sum(min(weight, 0) for weight in switches.values()))
    state = None
    if len(switches) == 1 and not is_range:  # A range has no place for a Var on one side alone.
        ((position, weight),) = switches.items()
        state = State(position, weight < 0)
    wider = {State(at, weight > 0): _add(tightest, abs(weight)) for at, weight in switches.items()}
    return {state: tightest, **wider}  # type: ignore[dict-item]


def _switches(room: Parts) -> Mapping[int, float]:
    """Binary Vars that only use up room, as a knapsack's items do, are no switches."""
    weights = {at: weight for at, weight in room.binaries.items() if weight}
    users = sorted((at for at in weights if weights[at] < 0), key=weights.__getitem__)
    givers = {at: weight for at, weight in weights.items() if weight > 0}
    if not (room.has_other_variables or room.has_data):
        return givers if users and not room.public else {}
    if len(weights) == 1:
        return weights
    # In M * (2 - a - b), the Ms stand out from the other weights, and use up the constant.
    sizes, rest, big = [-weights[at] for at in users], room.public, 0
    for count, (size, following) in enumerate(zip(sizes, [*sizes[1:], 0]), start=1):
        rest -= size
        if -size < rest and max(rest, following) < size / 2:
            big = count
    return givers | {at: weights[at] for at in users[:big]}


def _add(first: float, second: float) -> float:
    """A big M must cancel itself, even after rounding."""
    return 0.0 if abs(first + second) <= 1e-14 * abs(first) else first + second
