"""Rows that have left a model with their Block, and still use its private Params."""

from __future__ import annotations

import gc
from collections.abc import Iterator
from itertools import chain

import numpy as np

from pyomo_private.arrays import Ints
from pyomo_private.core.reading.entry_table import EntryTable
from pyomo_private.facts.declaration import MIDDLE
from pyomo_private.modeling.footprints import guarded_elsewhere
from pyomo_private.modeling.inventory import Inventory
from pyomo_private.pyomo_api.walking import leaves, sides_of


def ends_used_elsewhere(
    inventory: Inventory, table: EntryTable, wanted: Ints
) -> list[tuple[int, int]]:
    """The positions of entries that must keep the end that they hold, each with that end.

    New data lets an entry take the end that this model wants. But this release cannot rewrite a
    row in another model, which is safe only with the end that it was guarded with.
    """
    moving = dict(_entries_that_would_move(inventory, table, wanted))

    def used() -> list[tuple[int, int]]:
        members = guarded_elsewhere(inventory.owners)
        sides = chain.from_iterable(map(sides_of, members))
        return [moving[id(leaf)] for leaf in leaves(sides) if id(leaf) in moving]

    if not moving or not used():
        return []
    gc.collect()  # So that a Block which was thrown away never counts.
    return used()


def _entries_that_would_move(
    inventory: Inventory, table: EntryTable, wanted: Ints
) -> Iterator[tuple[int, tuple[int, int]]]:
    for param, place in zip(inventory.params, table.places):
        if param.released is None or param.held_ends is None or not param._awaits_release():
            continue
        if np.array_equal(param.held_ends, wanted[place]) and param.released.indices == list(param):
            continue
        held = dict(zip(param.released.indices, param.held_ends.tolist()))
        for position, end in enumerate(wanted[place].tolist(), start=place.start):
            entry = table.entries[position]
            if held.get(entry.index(), MIDDLE) not in (MIDDLE, end):
                yield id(entry), (position, held[entry.index()])
