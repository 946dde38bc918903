"""A released model as a linear program in HiGHS, for choosing a response.

Nonlinear terms are followed by tangents, and Disjuncts, logic and SOS constraints are left out.
That can make the choice worse, but never unsafe.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import highspy
import numpy as np
from pyomo.core import Constraint, Objective
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from pyomo.core.expr.numeric_expr import SumExpression
from pyomo.core.expr.visitor import identify_variables
from scipy import sparse

from pyomo_private.planning.interval_arithmetic import INF
from pyomo_private.planning.row_matrices import RowReader, Weights, matrix_of

_FAR = 1e7
_MOST_TANGENT_ROUNDS = 60


class _Curve(NamedTuple):
    """A nonlinear term, whose column stays above (1) or below (-1) its tangents."""

    column: int
    expression: Any
    variables: list[Any]
    side: int
    bounds: tuple[float, float] = (-(_FAR**2), _FAR**2)

    def is_integer(self) -> bool:
        return False


def new_highs() -> Any:
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    return highs


def add_rows(highs: Any, matrix: Any, lower: Any, upper: Any) -> None:
    rows = sparse.csr_array(matrix)
    highs.addRows(rows.shape[0], lower, upper, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)


def is_optimal(highs: Any) -> bool:
    """A warm start can end without a verdict, so that gets a second try."""
    highs.run()
    verdicts = highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kInfeasible
    if highs.getModelStatus() not in verdicts:
        highs.clearSolver()
        highs.run()
    return highs.getModelStatus() == verdicts[0]


class Relaxation:
    def __init__(self, model: Any, follow_rows: bool = True) -> None:
        self.highs = new_highs()
        self._reader = RowReader(held_values=True)
        self._curves: list[_Curve] = []
        self.rows = {
            row: at for at, row in enumerate(model.component_data_objects(Constraint, active=True))
        }
        cells, limits = [], []
        for row in self.rows:
            lower, body, upper = row.to_bounded_expression(evaluate_bounds=True)
            side = (upper is not None) - (lower is not None)
            weights, constant = self._read(body, side if follow_rows else 0)
            cells.append(weights)
            limits.append(
                (
                    -INF if lower is None else lower - constant,
                    INF if upper is None else upper - constant,
                )
            )
        objective = next(model.component_data_objects(Objective, active=True), None)
        sense = 1 if objective is None else int(objective.sense)
        costs, constant = self._read(0 if objective is None else objective.expr, sense)
        columns = self._reader.variables
        bounds = np.array([column.bounds for column in columns], dtype=float).reshape(-1, 2)
        self.lower, self.upper = np.fmax(bounds[:, 0], -INF), np.fmin(bounds[:, 1], INF)
        for curve in self._curves:
            near = [self._reader.column(variable) for variable in curve.variables]
            self.lower[near], self.upper[near] = (
                self.lower[near].clip(-_FAR),
                self.upper[near].clip(None, _FAR),
            )
        self.costs, self.constant = np.zeros(len(bounds)), sense * constant
        self.costs[list(costs)] = sense * np.array(list(costs.values()))
        self.integers = np.flatnonzero([column.is_integer() for column in columns])
        self.row_upper = np.array([upper for _, upper in limits])
        self.highs.addVars(len(bounds), self.lower, self.upper)
        add_rows(
            self.highs,
            matrix_of(cells, len(bounds)),
            [lower for lower, _ in limits],
            self.row_upper,
        )

    @property
    def has_curves(self) -> bool:
        return bool(self._curves)

    def solve(self) -> bool:
        if not self._curves:
            return is_optimal(self.highs)
        for _ in range(_MOST_TANGENT_ROUNDS):
            if not is_optimal(self.highs):
                return False
            point = self.highs.getSolution().col_value
            if not sum(self._add_tangent(curve, point) for curve in self._curves):
                return True
        return is_optimal(self.highs)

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
        limits = (intercept, INF) if curve.side > 0 else (-INF, intercept)
        self.highs.addRow(
            *limits, len(columns) + 1, [curve.column, *columns], [1, *(-s for s in slopes)]
        )
        return True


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
