"""The linear program that mixes responses: the released model, and a share for each response.

A margin is convex in the response, so the same mix of the responses' margins is enough room.

Nonlinear terms are replaced by tangents, and Disjuncts, logic and SOS constraints are left out.
That can make the choice worse, but never unsafe.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import highspy
import numpy as np
from pyomo.core import Constraint, Objective
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from pyomo.core.expr.numeric_expr import SumExpression
from pyomo.core.expr.visitor import identify_variables
from scipy import sparse

from pyomo_private.arrays import Floats, Ints
from pyomo_private.core.reading.interval_arithmetic import INF
from pyomo_private.core.reading.row_matrices import RowReader, Weights, matrix_of
from pyomo_private.modeling.state import CertificateBlock
from pyomo_private.progress import Progress
from pyomo_private.recourse.highs_runs import Clock, add_rows, new_highs, start_in_two_stages
from pyomo_private.recourse.scaling import rescaled, sizes_of

_LARGEST_LEVEL = 1e7
_MOST_TANGENT_ROUNDS = 60
# An integer Var whose steps are finer than this share of its size counts as continuous.
_LARGEST_INTEGER_SIZE = 1e6


class _NonlinearTerm(NamedTuple):
    """A nonlinear term, whose column stays above (1) or below (-1) its tangents."""

    column: int
    expression: Any
    variables: list[Any]
    side: int
    bounds: tuple[float, float] = (-(_LARGEST_LEVEL**2), _LARGEST_LEVEL**2)

    def is_integer(self) -> bool:
        return False


class Relaxation:
    """HiGHS sees each row, column and cost divided by its size. `last_rows` come after the rest."""

    def __init__(
        self,
        model: Any,
        last_rows: Sequence[Any],
        sized: Sequence[tuple[Any, float]],
        linearise_rows: bool = True,
    ) -> None:
        """`sized` has some Vars with their sizes, from which the others' sizes follow."""
        self._reader = RowReader(held_values=True)
        self._nonlinear_terms: list[_NonlinearTerm] = []
        objective = next(model.component_data_objects(Objective, active=True), None)
        sense = 1 if objective is None else int(objective.sense)
        costs, constant = self._read(0 if objective is None else objective.expr, sense)
        rows = model.component_data_objects(Constraint, active=True)
        own = [row for row in rows if not isinstance(row.parent_block(), CertificateBlock)]
        read = [self._read_row(row, linearise_rows) for row in own]
        self.first_rows, self.first_columns = len(own), len(self._reader.variables)
        read += [self._read_row(row, linearise_rows) for row in last_rows]
        columns = self._reader.variables
        matrix = matrix_of([weights for weights, _, _ in read], len(columns))
        limits = np.array([ends for _, *ends in read], dtype=float).reshape(-1, 2).T
        bounds = self._bounds()
        self.costs = np.zeros(len(columns))
        self.costs[list(costs)] = sense * np.array(list(costs.values()))

        size_by_id = {id(variable): size for variable, size in sized}
        self._find_sizes(
            matrix, np.array([size_by_id.get(id(c), np.nan) for c in columns]), limits, bounds
        )
        self.costs *= self._sizes / self.cost_size
        self.constant = sense * constant / self.cost_size
        self.lower, self.upper = bounds / self._sizes
        self.row_upper = limits[1] / self.row_sizes
        self.highs = new_highs()
        self.highs.addVars(len(columns), self.lower, self.upper)
        scaled = rescaled(matrix, self.row_sizes, self._sizes)
        add_rows(self.highs, scaled, limits[0] / self.row_sizes, self.row_upper)

    @property
    def is_nonlinear(self) -> bool:
        return bool(self._nonlinear_terms)

    def solve(self, clock: Clock, has_integers: bool) -> bool:
        for _ in range(_MOST_TANGENT_ROUNDS if self._nonlinear_terms else 0):
            if not clock.solve(self.highs, has_integers):
                return False
            point = np.array(self.highs.getSolution().col_value[: self._sizes.size]) * self._sizes
            if not sum(self._add_tangent(term, point.tolist()) for term in self._nonlinear_terms):
                return True
        return clock.solve(self.highs, has_integers)

    def _read_row(self, row: Any, linearise_rows: bool) -> tuple[Weights, float, float]:
        lower, body, upper = row.to_bounded_expression(evaluate_bounds=True)
        side = (upper is not None) - (lower is not None)
        weights, constant = self._read(body, side if linearise_rows else 0)
        return (
            weights,
            -INF if lower is None else lower - constant,
            INF if upper is None else upper - constant,
        )

    def _bounds(self) -> Floats:
        bounds = np.array([c.bounds for c in self._reader.variables], dtype=float).reshape(-1, 2).T
        bounds = np.array([np.fmax(bounds[0], -INF), np.fmin(bounds[1], INF)])
        near = [self._reader.column(v) for term in self._nonlinear_terms for v in term.variables]
        bounds[:, near] = (
            np.maximum(bounds[0, near], -_LARGEST_LEVEL),
            np.minimum(bounds[1, near], _LARGEST_LEVEL),
        )
        return bounds

    def _find_sizes(self, matrix: Any, known: Floats, limits: Floats, bounds: Floats) -> None:
        """What the data does not reach is sized by its limits, then its bounds, then its cost."""
        rows, sizes = sizes_of(matrix, known)
        is_integer = np.array([column.is_integer() for column in self._reader.variables], bool)
        is_integer &= ~(sizes > _LARGEST_INTEGER_SIZE)
        self.integers = np.flatnonzero(is_integer)
        if self.integers.size:
            rows, sizes = sizes_of(matrix, np.where(is_integer, 1, known))
        if np.isnan(rows).any():
            constants = np.where(np.isnan(rows), np.nan_to_num(_largest_finite(limits)), 0)
            extended = sparse.hstack([matrix, sparse.csr_array(constants[:, None])])
            sizes = sizes_of(extended, np.append(sizes, 1))[1][:-1]
            sizes = sizes_of(matrix, np.where(np.isnan(sizes), _largest_finite(bounds), sizes))[1]
        weighed = np.abs(self.costs * sizes)
        self.cost_size = float(np.median(weighed[weighed > 0])) if (weighed > 0).any() else 1.0
        by_cost = self.cost_size / np.where(self.costs == 0, self.cost_size, np.abs(self.costs))
        self._sizes = np.where(np.isnan(sizes), by_cost, sizes)
        rows = sizes_of(matrix, self._sizes)[0] if np.isnan(rows).any() else rows
        self.row_sizes = np.nan_to_num(rows, nan=1)

    def _read(self, expression: Any, side: int) -> tuple[Weights, float]:
        row = self._reader.read(expression)
        for piece in () if row.nonlinear is None else _separate(row.nonlinear):
            variables = list(identify_variables(piece, include_fixed=False))
            for variable in variables:
                self._reader.column(variable)
            term = _NonlinearTerm(len(self._reader.variables), piece, variables, side)
            row.variables[self._reader.column(term)] = 1.0
            self._nonlinear_terms.append(term)
        return row.variables, row.constant

    def _add_tangent(self, term: _NonlinearTerm, point: Sequence[float]) -> bool:
        columns = [self._reader.column(variable) for variable in term.variables]
        before, levels = [v.value for v in term.variables], [point[column] for column in columns]
        try:
            for variable, level in zip(term.variables, levels):
                variable.set_value(level, skip_validation=True)
            height = term.expression(exception=False)
            if not term.side * (height - point[term.column]) > 1e-7 * max(1, abs(height)):
                return False
            slopes = differentiate(
                term.expression, wrt_list=term.variables, mode=Modes.reverse_numeric
            )
            intercept = float(height - np.dot(slopes, levels))
        except Exception:  # The term or its slope is not defined there.
            return False
        finally:
            for variable, level in zip(term.variables, before):
                variable.set_value(level, skip_validation=True)
        size = self._sizes[term.column]
        limits = (intercept / size, INF) if term.side > 0 else (-INF, intercept / size)
        weights = -np.array(slopes) * self._sizes[columns] / size
        self.highs.addRow(*limits, len(columns) + 1, [term.column, *columns], [1, *weights])
        return True


def _largest_finite(ends: Floats) -> Floats:
    """Of each lower and upper end, the larger size. NaN if both are 0 or infinite."""
    largest = np.where(np.isfinite(ends), np.abs(ends), 0).max(axis=0)
    return np.where(largest > 0, largest, np.nan)


def _separate(expression: Any) -> Sequence[Any]:
    """Tangents close in far faster on terms of one Var each than on their sum."""
    terms, stack = [], [expression]
    while stack:
        node = stack.pop()
        if isinstance(node, SumExpression):
            stack += node.args
        else:
            terms.append(node)
    alone = all(len(list(identify_variables(term, include_fixed=False))) == 1 for term in terms)
    return terms if alone else [expression]


class Solution(NamedTuple):
    objective: float
    bound: float
    """No solution costs less. It is below `objective` only for a MIP."""
    levels: Floats
    prices: Floats
    """Of a unit of room on each side, in the user's units of that side."""
    entry_prices: Floats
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
        limits = relaxation.row_upper[self._room] + margins / self._room_sizes
        for row, limit in zip(self._room.tolist(), limits.tolist()):
            self._highs.changeRowBounds(row, -INF, limit)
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
        if not (relaxation.is_nonlinear or relaxation.integers.size):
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
