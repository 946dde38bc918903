"""Whether a set of Vars is free enough to keep the equalities, from public facts alone."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyomo.core import value
from scipy import sparse
from scipy.optimize import linprog

from pyomo_private.arrays import Bools, Floats
from pyomo_private.core.reading.row_matrices import Row, Weights, matrix_of
from pyomo_private.modeling.entries import first_private
from pyomo_private.pyomo_api.walking import is_number, sides_of
from pyomo_private.recourse.least_squares import LeastNorm
from pyomo_private.recourse.scaling import rescaled, sizes_of
from pyomo_private.recourse.survey import Survey

_PROBES, _SECONDS, _AS_GOOD_AS_INFINITE = 2, 3, 1e12


class Freedom:
    def __init__(self, survey: Survey) -> None:
        self._is_integer, width = ~survey.is_continuous, len(survey.variables)
        tight = _always_tight(survey)
        self.knows_what_is_held = tight is not None
        rows = [row.variables for row in survey.equalities] + (tight or [])
        matrix = matrix_of(rows, width)
        matrix.data = np.nan_to_num(matrix.data, nan=1)
        self.entries: dict[int, int] = {}
        """By id, the column of each private entry that is in an equality."""
        weights = [
            {
                self.entries.setdefault(k, len(self.entries)): w
                for k, w in (row.entries or {}).items()
            }
            for row in survey.equalities
        ]
        data = matrix_of(weights + [{}] * len(tight or []), len(self.entries))
        self._has_data = np.diff(data.indptr) > 0
        self.meets_data = abs(matrix).T @ self._has_data > 0
        self.is_tied = abs(matrix).sum(axis=0) > 0
        self.is_held = abs(matrix).T @ ((np.diff(matrix.indptr) == 1) & ~self._has_data) > 0
        known = np.append(np.full(width, np.nan), np.ones(data.shape[1]))
        heights, sizes = (
            np.nan_to_num(own, nan=1) for own in sizes_of(sparse.hstack([matrix, data]), known)
        )
        self._sizes = sizes[:width]
        self._scaled = rescaled(matrix, heights, self._sizes).tocsc()
        # Whole numbers, so that they also show whether integer Vars can follow.
        changes = np.random.default_rng(0).integers(1, 1000, (data.shape[1], _PROBES))
        self._targets = data @ changes / heights[:, None]

    def response(self, chosen: Bools) -> Floats | None:
        """How far each Var moves for a few random changes of the data. None if they cannot."""
        columns = np.flatnonzero(chosen & self.is_tied)
        matrix = self._scaled[:, columns].tocsr()
        has_vars = np.diff(matrix.indptr) > 0
        if not has_vars.any() or (self._has_data & ~has_vars).any():
            return None
        rows = np.flatnonzero(has_vars)
        moves, unmet = LeastNorm(matrix[rows], np.ones(columns.size)).solve(self._targets[rows])
        response = np.zeros((chosen.size, _PROBES))
        response[columns] = moves
        return response if unmet is None else None

    def is_enough(self, chosen: Bools) -> bool:
        """Whether there is a response, and it moves integer Vars by whole numbers."""
        if (response := self.response(chosen)) is None:
            return False
        moves = (response * self._sizes[:, None])[self._is_integer]
        return bool(np.allclose(moves, np.rint(moves), rtol=0, atol=1e-4))


def _always_tight(survey: Survey) -> list[Weights] | None:
    """The public inequalities and bounds that no solution leaves slack. None if that is unknown.

    They hold their Vars as an equality does. With the constants scaled by a Var of at least 1, all
    the other inequalities can have a slack of 1 at once, so one linear program tells them apart.
    """
    width = len(survey.variables)
    limits, equalities = (_public(rows, width) for rows in (survey.inequalities, survey.equalities))
    for column, variable in enumerate(survey.variables):
        ends = (*sides_of(variable)[::2], *variable.domain.bounds())
        for sign, end in zip((-1, 1, -1, 1), ends):
            if is_number(end) and abs(end) < _AS_GOOD_AS_INFINITE:
                limits.append({column: sign, width: -sign * end})
    count = len(limits)
    if not count:
        return []
    roomiest = linprog(
        np.repeat([0, -1], [width + 1, count]),
        A_ub=sparse.hstack([matrix_of(limits, width + 1), sparse.identity(count)]),
        b_ub=np.zeros(count),
        A_eq=matrix_of([*equalities, {}], width + 1 + count),
        b_eq=np.zeros(len(equalities) + 1),
        bounds=[(None, None)] * width + [(1, None)] + [(0, 1)] * count,
        options={"time_limit": _SECONDS},
    )
    if not roomiest.success:
        return None
    tight = (limits[at] for at in np.flatnonzero(roomiest.x[width + 1 :] < 0.5))
    return [{column: w for column, w in row.items() if column < width} for row in tight]


def _public(rows: list[Row], last: int) -> list[dict[int, Any]]:
    """The linear rows whose numbers are all public and known, with the constant as `last`."""
    linear = (r for r in rows if not r.products and r.nonlinear is None)
    public = (r for r in linear if first_private([r.constant]) is None)
    weights = (r.variables | {last: value(r.constant, exception=False)} for r in public)
    return [
        row
        for row in weights
        if all(w is not None and abs(w) < _AS_GOOD_AS_INFINITE for w in row.values())
    ]
