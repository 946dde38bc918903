"""A released model as a linear program in HiGHS, for choosing a response.

Nonlinear terms are followed by tangents, and Disjuncts, logic and SOS constraints are left out.
That can make the choice worse, but never unsafe.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Constraint, Objective
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from pyomo.core.expr.numeric_expr import SumExpression
from pyomo.core.expr.visitor import identify_variables
from scipy import sparse

from pyomo_private.arrays import Floats
from pyomo_private.core.reading.interval_arithmetic import INF
from pyomo_private.core.reading.row_matrices import RowReader, Weights, matrix_of
from pyomo_private.modeling.state import CertificateBlock
from pyomo_private.recourse.highs_runs import Clock, add_rows, new_highs
from pyomo_private.recourse.scaling import rescaled, sizes_of

_FAR = 1e7
_MOST_TANGENT_ROUNDS = 60
# An integer Var whose steps are finer than this share of its size counts as continuous.
_LARGEST_INTEGER_SIZE = 1e6


class _Curve(NamedTuple):
    """A nonlinear term, whose column stays above (1) or below (-1) its tangents."""

    column: int
    expression: Any
    variables: list[Any]
    side: int
    bounds: tuple[float, float] = (-(_FAR**2), _FAR**2)

    def is_integer(self) -> bool:
        return False


class Relaxation:
    """HiGHS sees each row, column and cost divided by its size. `last_rows` come after the rest."""

    def __init__(
        self,
        model: Any,
        last_rows: Sequence[Any],
        sized: Sequence[tuple[Any, float]],
        follow_rows: bool = True,
    ) -> None:
        """`sized` has some Vars with their sizes, from which the others' sizes follow."""
        self._reader = RowReader(held_values=True)
        self._curves: list[_Curve] = []
        objective = next(model.component_data_objects(Objective, active=True), None)
        sense = 1 if objective is None else int(objective.sense)
        costs, constant = self._read(0 if objective is None else objective.expr, sense)
        rows = model.component_data_objects(Constraint, active=True)
        own = [row for row in rows if not isinstance(row.parent_block(), CertificateBlock)]
        read = [self._read_row(row, follow_rows) for row in own]
        self.first_rows, self.first_columns = len(own), len(self._reader.variables)
        read += [self._read_row(row, follow_rows) for row in last_rows]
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
    def has_curves(self) -> bool:
        return bool(self._curves)

    def solve(self, clock: Clock, has_integers: bool) -> bool:
        for _ in range(_MOST_TANGENT_ROUNDS if self._curves else 0):
            if not clock.solve(self.highs, has_integers):
                return False
            point = np.array(self.highs.getSolution().col_value[: self._sizes.size]) * self._sizes
            if not sum(self._add_tangent(curve, point.tolist()) for curve in self._curves):
                return True
        return clock.solve(self.highs, has_integers)

    def _read_row(self, row: Any, follow_rows: bool) -> tuple[Weights, float, float]:
        lower, body, upper = row.to_bounded_expression(evaluate_bounds=True)
        side = (upper is not None) - (lower is not None)
        weights, constant = self._read(body, side if follow_rows else 0)
        return (
            weights,
            -INF if lower is None else lower - constant,
            INF if upper is None else upper - constant,
        )

    def _bounds(self) -> Floats:
        bounds = np.array([c.bounds for c in self._reader.variables], dtype=float).reshape(-1, 2).T
        bounds = np.array([np.fmax(bounds[0], -INF), np.fmin(bounds[1], INF)])
        near = [self._reader.column(v) for curve in self._curves for v in curve.variables]
        bounds[:, near] = np.maximum(bounds[0, near], -_FAR), np.minimum(bounds[1, near], _FAR)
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
        for term in () if row.nonlinear is None else _separate(row.nonlinear):
            variables = list(identify_variables(term, include_fixed=False))
            for variable in variables:
                self._reader.column(variable)
            curve = _Curve(len(self._reader.variables), term, variables, side)
            row.variables[self._reader.column(curve)] = 1.0
            self._curves.append(curve)
        return row.variables, row.constant

    def _add_tangent(self, curve: _Curve, point: Sequence[float]) -> bool:
        columns = [self._reader.column(variable) for variable in curve.variables]
        before, levels = [v.value for v in curve.variables], [point[column] for column in columns]
        try:
            for variable, level in zip(curve.variables, levels):
                variable.set_value(level, skip_validation=True)
            height = curve.expression(exception=False)
            if not curve.side * (height - point[curve.column]) > 1e-7 * max(1, abs(height)):
                return False
            slopes = differentiate(
                curve.expression, wrt_list=curve.variables, mode=Modes.reverse_numeric
            )
            intercept = float(height - np.dot(slopes, levels))
        except Exception:  # The term or its slope is not defined there.
            return False
        finally:
            for variable, level in zip(curve.variables, before):
                variable.set_value(level, skip_validation=True)
        size = self._sizes[curve.column]
        limits = (intercept / size, INF) if curve.side > 0 else (-INF, intercept / size)
        weights = -np.array(slopes) * self._sizes[columns] / size
        self.highs.addRow(*limits, len(columns) + 1, [curve.column, *columns], [1, *weights])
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
