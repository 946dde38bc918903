"""The linear program that mixes responses: the released model, and a share for each response.

A margin is convex in the response, so the same mix of the responses' margins is enough room.
"""

from __future__ import annotations

from typing import Any, Literal, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from pyomo_private.arrays import Floats, Ints
from pyomo_private.core.reading.interval_arithmetic import INF
from pyomo_private.progress import Progress
from pyomo_private.recourse.highs_runs import Clock, add_rows, start_in_two_stages
from pyomo_private.recourse.relaxation import Relaxation


class Solution(NamedTuple):
    objective: float
    bound: float
    """No solution costs less. It is below `objective` only for a MIP."""
    levels: Floats
    prices: Floats
    """Of a unit of room on each side, in the user's units of that side."""
    worths: Floats
    """What each entry's margins cost, at those prices."""


class Mix(NamedTuple):
    margins: Floats
    shared: Floats
    """The part of the margins that is for responses to several entries at once."""
    if_rising: Any
    if_falling: Any
    """The rest, by side and by entry: for when the entry rises, and for when it falls."""


class Master:
    def __init__(self, relaxation: Relaxation, margins: Floats, entries: int, clock: Clock) -> None:
        """The relaxation's last rows leave room, and were read with these `margins` in them."""
        self.relaxation, self._highs, self._clock = relaxation, relaxation.highs, clock
        self.costs = relaxation.costs
        self._progress = Progress("recourse")
        self._has_integers = False
        first = self._highs.getNumRow()
        self._room = np.arange(first - margins.size, first)
        self._room_sizes = relaxation.row_sizes[self._room]
        self._limits = relaxation.row_upper[self._room] + margins / self._room_sizes
        self._set_limits(self._limits)
        self._mixes, ones = first + np.arange(entries), np.ones(entries)
        add_rows(self._highs, sparse.csr_array((entries, self.costs.size)), ones, ones)
        self._margins: list[Any] = []
        self._shares: list[Any] = []
        self._uncovered = self.add(sparse.csc_array((margins.size, entries)), np.arange(entries))

    def add(self, margins: Any, shares: Any) -> Ints:
        """Add responses, and return their columns. `shares` is a matrix, or each one's entry."""
        count, first = margins.shape[1], self._highs.getNumCol()
        if not sparse.issparse(shares):
            cells = np.ones(count), (shares, np.arange(count))
            shares = sparse.csc_array(cells, (self._mixes.size, count))
        self._margins.append(margins)
        self._shares.append(shares)
        scaled = sparse.diags(1 / self._room_sizes) @ abs(margins)
        columns = sparse.csc_array(sparse.vstack([scaled, shares]))
        rows, zeros = np.append(self._room, self._mixes)[columns.indices], np.zeros(count)
        self._highs.addCols(
            count, zeros, zeros, zeros + INF, columns.nnz, columns.indptr[:-1], rows, columns.data
        )
        return first + np.arange(count)

    def best_plan_with(self, margins: Any, shares: Any, rows: Any) -> Solution | None:
        """Solve once with columns that only `rows` make into responses, and then take them out."""
        columns, first_row = self.add(margins, shares), self._highs.getNumRow()
        zeros = np.zeros(rows.shape[0])
        padding = sparse.csr_array((zeros.size, int(columns[0])))
        add_rows(self._highs, sparse.hstack([padding, rows]), zeros, zeros)
        solution = self.solve("cost") or self.solve("cover")
        self._highs.deleteRows(zeros.size, first_row + np.arange(zeros.size))
        self._highs.deleteCols(columns.size, columns)
        del self._margins[-1], self._shares[-1]
        return solution

    def mix_in(self, solution: Solution) -> Mix:
        """Worked out again from the responses, and raised by what the solver's shares lack."""
        shares = sparse.hstack(self._shares, "csc")
        mix, levels = np.zeros(shares.shape[1]), solution.levels[self._uncovered[-1] + 1 :]
        mix[self._uncovered.size :][: levels.size] = levels.clip(0)
        signed, covers = sparse.hstack(self._margins, "csc"), shares @ mix
        is_shared, least = np.diff(shares.indptr) > 1, min(1, covers.min())
        to_entries = sparse.diags(mix * ~is_shared) @ shares.T @ sparse.diags(1 / covers)
        return Mix(
            abs(signed) @ mix / least,
            abs(signed) @ (mix * is_shared) / least,
            *((sign * signed).maximum(0) @ to_entries for sign in (1, -1)),
        )

    def start_warm(self) -> None:
        relaxation = self.relaxation
        if not (relaxation.has_curves or relaxation.integers.size):
            costs = np.append(self.costs, np.ones(self._uncovered.size))
            rows, columns = relaxation.first_rows, relaxation.first_columns
            start_in_two_stages(self._highs, rows, columns, costs, self._clock)

    def set_integers(self, free: bool, plan: Floats | None = None) -> None:
        relaxation, columns = self.relaxation, self.relaxation.integers
        self._has_integers = free and bool(columns.size)
        kind = highspy.HighsVarType.kInteger if free else highspy.HighsVarType.kContinuous
        own = relaxation.lower[columns], relaxation.upper[columns]
        if columns.size:
            kinds = np.full(columns.size, int(kind), np.uint8)
            self._highs.changeColsIntegrality(columns.size, columns, kinds)
            self._highs.changeColsBounds(
                columns.size, columns, *(own if plan is None else (plan, plan))
            )

    def cost_at(self, rises: Floats) -> float:
        """The least cost with room for one point of the data alone. No response costs less."""
        basis = self._highs.getBasis()
        self._set_limits(self._limits - rises / self._room_sizes)
        solution = self.solve("centre")
        self._set_limits(self._limits)
        self._highs.setBasis(basis)
        return -INF if solution is None else solution.objective

    def solve(self, goal: Literal["centre", "cover", "cost"]) -> Solution | None:
        """The least cost with no room, the fewest entries without it, or the least cost."""
        self._progress.note(f"solving for the {goal}, with {self._highs.getNumCol()} columns")
        count, is_cover = self._uncovered.size, goal == "cover"
        costs = np.append(self.costs * (not is_cover), np.full(count, float(is_cover)))
        self._highs.changeColsCost(costs.size, np.arange(costs.size), costs)
        most = np.full(count, float(goal != "cost"))
        self._highs.changeColsBounds(count, self._uncovered, np.zeros(count), most)
        if not self.relaxation.solve(self._clock, self._has_integers):
            return None
        solution, info = self._highs.getSolution(), self._highs.getInfo()
        objective, duals = info.objective_function_value, np.array(solution.row_dual)
        return Solution(
            objective,
            info.mip_dual_bound if self._has_integers else objective,
            np.array(solution.col_value),
            (-duals[self._room]).clip(0) / self._room_sizes,
            duals[self._mixes],
        )

    def _set_limits(self, limits: Floats) -> None:
        for row, limit in zip(self._room.tolist(), limits.tolist()):
            self._highs.changeRowBounds(row, -INF, limit)
