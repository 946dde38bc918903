"""Finding fields of a release file that are each valid, and cannot all be true."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from pyomo_private.facts.region import Region
from pyomo_private.facts.released import ReleaseContents, ReleasedParam

_NO_DRAW = "public bounds"


def contradictions(release: ReleaseContents) -> Iterator[str]:
    for released in release.params:
        for fault in _faults_of_drawn(released) if released.delta else _faults_of_undrawn(released):
            yield f"{released.name!r} {fault}"
    drawn = [released for released in release.params if released.delta]
    paid = [released for released in drawn if not released.carried]
    # Clones of one Param can be carried side by side, and a group's name can come back in a later
    # draw. So only the Params that this release paid for are compared by their group.
    for members in (
        *_sharing(paid, lambda released: released.declared.declaration.group),
        *_sharing(drawn, lambda released: released.draw),
        *_sharing(drawn, lambda released: released.sums),
    ):
        yield from _disagreements(members)
    for members in _sharing(drawn, lambda released: released.sums):
        yield from _repeated_ranks(members)
    yield from _faults_of_payment(paid, release.terms.calibration)
    too_wide = Region(release.params).contradiction()
    if too_wide is not None:
        yield f"a sum of {too_wide.name!r} has a credit that is wider than all its intervals"


def _faults_of_undrawn(released: ReleasedParam) -> Iterator[str]:
    facts = released.declared
    has_draw = released.epsilon or released.seeded or released.draw or released.sums
    if has_draw or released.mechanism != _NO_DRAW:
        yield "has a delta of 0, but the epsilon, mechanism, seed or sums of a noisy release"
    if (released.low != facts.floor).any() or (released.high != facts.ceiling).any():
        yield "has a delta of 0, but intervals that are not its public bounds"
    if (released.high / 2 - released.low / 2 > released.shift).any():
        yield "has an interval that is wider than twice its shift"


def _faults_of_drawn(released: ReleasedParam) -> Iterator[str]:
    if not released.epsilon or released.mechanism == _NO_DRAW:
        yield "has the delta of a noisy release, but not its epsilon or mechanism"
    if not released.declared.declaration.influence.change <= 2 * released.shift < np.inf:
        yield "has a shift that does not fit its sensitivity"
    if released.sums and any(own.level > 2 * released.shift for own in released.sums.pool):
        yield "has a level for pooling that is wider than its intervals"
    # Each end was rounded outwards, by less than the step to the next float.
    with np.errstate(over="ignore", under="ignore"):
        widths = np.nextafter(released.high, -np.inf) - np.nextafter(released.low, np.inf)
    if (widths > 2 * released.shift).any():
        yield "has an interval that is wider than twice its shift"


def _sharing(
    released_params: Iterable[ReleasedParam], key: Callable[[ReleasedParam], Any]
) -> list[list[ReleasedParam]]:
    """Each set of two or more Params that have the same key, other than None."""
    sets = defaultdict(list)
    for released in released_params:
        sets[key(released)].append(released)
    return [members for shared, members in sets.items() if shared is not None and len(members) > 1]


def _facts_of_draw(released: ReleasedParam) -> dict[str, Any]:
    declaration = released.declared.declaration
    return {
        "draw": released.draw,
        "group": declaration.group,
        "epsilon": released.epsilon,
        "delta": released.delta,
        "mechanism": released.mechanism,
        "shift": released.shift,
        "private": released.seeded,
        "sensitivity": declaration.influence,
        "share": declaration.share,
        "sums": released.sums is None,
    }


def _disagreements(members: Sequence[ReleasedParam]) -> Iterator[str]:
    first, expected = members[0], _facts_of_draw(members[0])
    for other in members[1:]:
        for field, fact in _facts_of_draw(other).items():
            if fact != expected[field]:
                yield (
                    f"{first.name!r} and {other.name!r} were released as one vector, but differ in "
                    f"'{field}'"
                )
    copies = [sums.bounds for sums in {released.sums for released in members} if sums]
    paid = [released for released in members if not released.carried]
    # A carried Param can hold its own copy of the sums, with only those that were checked.
    bounds = {pair for copy in copies for pair in copy.items()}
    if len(dict(bounds)) < len(bounds) or len({released.sums for released in paid}) > 1:
        yield f"the Params that were released with {first.name!r} differ in 'sums'"
    if len(paid) > 1 and expected["group"] is None:
        yield (
            f"{paid[0].name!r} and {paid[1].name!r} were released as one vector, but are in no "
            "group"
        )


def _repeated_ranks(members: Sequence[ReleasedParam]) -> Iterator[str]:
    """Two entries have one rank only if one is a carried copy of the other."""
    columns = [(r.ranks, np.full(r.low.size, r.carried), r.low, r.high) for r in members]
    ranks, carried, low, high = map(np.concatenate, zip(*columns))
    order = np.lexsort((carried, ranks))
    repeats = np.flatnonzero(np.diff(ranks[order]) == 0)
    first, second = order[repeats], order[repeats + 1]
    if not (carried[second] & (low[first] == low[second]) & (high[first] == high[second])).all():
        yield f"two entries that were released with {members[0].name!r} have the same rank"


def _faults_of_payment(paid: Sequence[ReleasedParam], calibration: str) -> Iterator[str]:
    def rates(released: ReleasedParam) -> tuple[Any, ...]:
        share = released.declared.declaration.share
        return released.epsilon / share, released.delta / share

    expected = rates(paid[0]) if paid else None
    for released in paid:
        pair = f"{paid[0].name!r} and {released.name!r}"
        if rates(released) != expected:
            yield f"the epsilons and deltas of {pair} are not in proportion to their shares"
        if released.seeded != paid[0].seeded:
            yield f"{pair} were released together, but differ in 'private'"
        if released.mechanism.endswith("(paper)") != (calibration == "paper"):
            yield f"{released.name!r} has the mechanism of another calibration"
