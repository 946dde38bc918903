"""Responses that stay near their entry, such as the spill or the purchase of the same hour.

They take time in proportion to the model's size, where least squares takes its square.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from pyomo_private.arrays import Bools, Floats, Ints
from pyomo_private.recourse.scaling import column_maxima

_DEEPEST = 8
_LEAST_WEIGHT = 1e-6
_MOST_CHOICES = 6
_RESIDUAL = 1e-9


class LocalResponses:
    """An equality is *solved* by a Var whose other equalities were solved in an earlier round.

    So the first round has the Vars that are in one equality only. The matrices must be scaled.
    """

    def __init__(self, equalities: Any, preference: Floats) -> None:
        self._matrix = matrix = sparse.csc_array(equalities)
        self._is_solved = np.zeros(matrix.shape[0], dtype=bool)
        self._inverse = sparse.csc_array(matrix.shape[::-1])
        cells, choices = matrix.tocoo(), []
        for _ in range(_DEEPEST):
            is_open = ~self._is_solved[cells.row]
            alone = np.bincount(cells.col[is_open], minlength=matrix.shape[1])[cells.col] == 1
            usable = np.flatnonzero(is_open & alone & (np.abs(cells.data) > _LEAST_WEIGHT))
            usable = usable[np.lexsort((-preference[cells.col[usable]], cells.row[usable]))]
            rows = cells.row[usable]
            ranks = np.arange(rows.size) - np.searchsorted(rows, rows)
            choices.append((usable, ranks))
            self._inverse += self._moves(cells, usable[ranks == 0])
            self._is_solved[rows] = True
        usable, ranks = map(np.concatenate, zip(*choices))
        self._cells = cells
        self._choices = [usable[ranks == k] for k in range(min(_MOST_CHOICES, ranks.size))]

    def serves(self, data: Any) -> Bools:
        """For each column of the data's weights, whether all of its equalities are solved."""
        return abs(data).T @ ~self._is_solved == 0

    def first(self, data: Any) -> Any:
        """The response to each column that it serves, by the preferred Vars."""
        return -self._inverse @ data

    def all(self, data: Any) -> tuple[Any, Ints]:
        """Every choice of response, each checked, and the column of the data that it is for."""
        responses, columns = [sparse.csc_array((self._matrix.shape[1], 0))], [np.arange(0)]
        for choice in self._choices:
            rows = np.isin(np.arange(self._is_solved.size), self._cells.row[choice])
            inverse = self._inverse @ sparse.diags((~rows).astype(float))
            response = sparse.csc_array(-(inverse + self._moves(self._cells, choice)) @ data)
            unmet = column_maxima(self._matrix @ response + data)
            is_new = abs(data).T @ rows > 0
            columns.append(np.flatnonzero(is_new & (unmet <= _RESIDUAL * column_maxima(data))))
            responses.append(response[:, columns[-1]])
        return sparse.hstack(responses, "csc"), np.concatenate(columns)

    def _moves(self, cells: Any, chosen: Ints) -> Any:
        """For each chosen cell's row, moves that change it by 1 and leave all other rows alone."""
        rows, columns = cells.row[chosen], cells.col[chosen]
        own = sparse.csc_array((1 / cells.data[chosen], (columns, rows)), self._inverse.shape)
        others = self._matrix @ own
        others = others - sparse.diags(others.diagonal())
        return sparse.csc_array(own - self._inverse @ others)
