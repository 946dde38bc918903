"""Warning the holder of data that the builder did not take from its arguments."""

from __future__ import annotations

import logging
from collections.abc import Iterator

import numpy as np

from pyomo_private.arrays import Floats, Ints
from pyomo_private.builders.fitting.affine import Fit
from pyomo_private.builders.fitting.builds import Builds
from pyomo_private.builders.fitting.groups import key_labels
from pyomo_private.builders.fitting.snapshot import ATOM_BITS, owner_and_position
from pyomo_private.errors import FOR_THE_HOLDER
from pyomo_private.modeling import vault
from pyomo_private.tables import listing

logger = logging.getLogger("pyomo.private")

_SHORTEST = 3
_MOST_SERIES = 20


def warn_of_undeclared_data(builds: Builds, fit: Fit) -> None:
    """Only the numbers that stay the same for all stand-ins can be such data."""
    stand_ins, numbers = builds.stand_ins, builds.base_numbers
    params = {name: p for name, p in stand_ins.params.items() if vault.is_complete(p)}
    if not params:
        return
    components, starts = zip(*builds.base.starts)
    owners = np.searchsorted(starts, np.arange(numbers.size), side="right") - 1
    sides = np.array(builds.keys, dtype=np.int64) >> ATOM_BITS
    constant = np.isfinite(numbers)
    constant[fit.positions] = False
    series = list(_series(numbers[constant], owners[constant], sides[constant]))
    for name, param in params.items():
        test = vault.derivation_test(param, list(key_labels(stand_ins.indices[name])))
        # A declared bound is public, even where the data reaches it.
        bounds = np.concatenate(param.public_bounds.arrays(stand_ins.indices[name]))
        unexplained = constant & ~np.isin(np.abs(numbers), np.abs(bounds))
        found = {
            "a series that is a copy of '%s', perhaps scaled or shifted,": [
                owner for owner, own in series if test.is_affine_copy(own)
            ],
            "the mean, total or maximum of '%s'": owners[unexplained][
                list(test.summaries_among(numbers[unexplained]))
            ].tolist(),
        }
        for what, places in found.items():
            named = (components[at] for at in sorted(set(places)))
            if labels := [f"{c.ctype.__name__} '{c.name}'" for c in named]:
                logger.warning(
                    "build_private: %s seems to be written into %s. The builder did not take those "
                    "numbers from its argument, so a release does not protect them. Have the "
                    "builder compute them from that argument, or use public numbers there. %s",
                    what % name,
                    listing(labels),
                    FOR_THE_HOLDER,
                )


def _series(numbers: Floats, owners: Ints, sides: Ints) -> Iterator[tuple[int, Floats]]:
    """In each component: the same term of every member, and all the weights of one long sum."""
    cuts = np.flatnonzero(np.diff(owners)) + 1
    for own, owner, side in zip(*(np.split(array, cuts) for array in (numbers, owners, sides))):
        if own.size < _SHORTEST:
            continue
        firsts = np.flatnonzero(np.diff(side, prepend=-1))
        lengths = np.diff(firsts, append=own.size)
        terms = np.arange(own.size) - firsts.repeat(lengths)
        positions = owner_and_position(side)[1]
        found = [
            own[(terms == term) & (positions == position)]
            for position in np.flatnonzero(np.bincount(positions))
            for term in range(min(lengths.max(), _MOST_SERIES))
        ]
        for at in np.flatnonzero(lengths > _SHORTEST)[:_MOST_SERIES]:
            found.append(own[firsts[at] + 1 : firsts[at] + lengths[at]])  # Without the constant.
        yield from ((int(owner[0]), x) for x in found if x.size >= _SHORTEST and np.ptp(x) > 0)
