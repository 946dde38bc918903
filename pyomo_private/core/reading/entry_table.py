"""A position for each private entry of a model, in the order of its Params and their indices."""

from __future__ import annotations

from itertools import chain, pairwise
from typing import Any

import numpy as np

from pyomo_private.arrays import Ints
from pyomo_private.modeling.param import PrivateParam
from pyomo_private.pyomo_api import internals


class EntryTable:
    def __init__(self, params: list[PrivateParam]) -> None:
        tables = [internals.members(param) for param in params]
        self.entries = list(chain.from_iterable(table.values() for table in tables))
        starts = np.cumsum([0, *map(len, tables)]).tolist()
        self.places = [slice(*ends) for ends in pairwise(starts)]
        self.owners = np.repeat(np.arange(len(tables)), list(map(len, tables)))
        """For each position, the number of its Param."""
        ids = _ids(self.entries)
        self._order = np.argsort(ids)
        self._sorted_ids = ids[self._order]

    def positions(self, entries: list[Any]) -> Ints:
        """-1 for an entry that is not the model's."""
        ids = _ids(entries)
        ranks = np.searchsorted(self._sorted_ids, ids).clip(max=self._order.size - 1)
        return np.where(self._sorted_ids[ranks] == ids, self._order[ranks], -1)


def _ids(entries: list[Any]) -> Ints:
    return np.fromiter(map(id, entries), dtype=np.int64, count=len(entries))
