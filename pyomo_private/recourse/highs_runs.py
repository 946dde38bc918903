"""Running HiGHS for the search, always under the search's clock."""

from __future__ import annotations

import math
import time
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from pyomo_private.arrays import Floats
from pyomo_private.solver.threads import own_highs_threads

DEFAULT_SECONDS = 120.0
_Status = highspy.HighsModelStatus
_ALL_SOLUTIONS = 2**31 - 1


class OutOfTime(Exception):
    pass


class Clock:
    """The user's limit is firm. The default one holds only once the search has a certificate."""

    def __init__(self, seconds: float | None) -> None:
        self.seconds = DEFAULT_SECONDS if seconds is None else seconds
        self._is_firm = seconds is not None
        self._end = time.monotonic() + self.seconds
        self.has_certificate = False
        self.cut_a_solve_short = False

    @property
    def seconds_left(self) -> float:
        return self._until_the_end if self._is_firm or self.has_certificate else math.inf

    @property
    def _until_the_end(self) -> float:
        return max(0.0, self._end - time.monotonic())

    def solve(self, highs: Any, has_integers: bool = False) -> bool:
        """Whether there is a solution. With integers it is the best that was found in time."""
        if not self.seconds_left:
            raise OutOfTime
        status = _run(
            highs, self._until_the_end if has_integers else self.seconds_left, has_integers
        )
        if status not in (_Status.kOptimal, _Status.kInfeasible, _Status.kTimeLimit):
            highs.clearSolver()  # A warm start can end without a verdict.
            status = _run(highs, self.seconds_left, has_integers)
        if status != _Status.kTimeLimit:
            return status == _Status.kOptimal
        self.cut_a_solve_short = True
        if has_integers and not _has_solution(highs) and self.seconds_left == math.inf:
            _run(highs, math.inf, True, most_solutions=1)
            return _has_solution(highs)
        if has_integers and _has_solution(highs):
            return True
        raise OutOfTime


def _run(
    highs: Any, seconds: float, has_integers: bool, most_solutions: int = _ALL_SOLUTIONS
) -> Any:
    # The limit of a linear program counts from the first run of this Highs, and a MIP's from now.
    highs.setOptionValue("time_limit", seconds + (0.0 if has_integers else highs.getRunTime()))
    highs.setOptionValue("mip_max_improving_sols", most_solutions)
    with own_highs_threads():
        highs.run()
    return highs.getModelStatus()


def _has_solution(highs: Any) -> bool:
    return highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible


def new_highs() -> Any:
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("small_matrix_value", 1e-12)
    highs.setOptionValue("threads", 1)  # More would be started anew for each of many short runs.
    return highs


def add_rows(highs: Any, matrix: Any, lower: Any, upper: Any) -> None:
    rows = sparse.csr_array(matrix)
    highs.addRows(rows.shape[0], lower, upper, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)


def start_in_two_stages(highs: Any, rows: int, columns: int, costs: Floats, clock: Clock) -> None:
    """Solve the first rows and columns alone, and then the rest with those columns fixed.

    The two bases together are close to the optimal one, and far quicker to find.
    """
    first, second = new_highs(), new_highs()
    for stage in (first, second):
        stage.passModel(highs.getLp())
        stage.changeColsCost(costs.size, np.arange(costs.size), costs)
    later_rows, later_columns = (
        np.arange(rows, first.getNumRow()),
        np.arange(columns, first.getNumCol()),
    )
    first.deleteRows(later_rows.size, later_rows)
    first.deleteCols(later_columns.size, later_columns)
    if not clock.solve(first):
        return
    levels = np.array(first.getSolution().col_value)
    second.deleteRows(rows, np.arange(rows))
    second.changeColsBounds(columns, np.arange(columns), levels, levels)
    if clock.solve(second):
        basis, (early, late) = highspy.HighsBasis(), (first.getBasis(), second.getBasis())
        basis.col_status = early.col_status + late.col_status[columns:]
        basis.row_status = early.row_status + late.row_status
        highs.setBasis(basis)
