"""Reading rows as weights on Vars and on private entries, and stacking weights into a matrix.

There is one rule: a public mutable Param or a fixed Var is a constant, at the value that it has
now. What is read therefore holds only until one of those changes.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import value
from pyomo.repn import generate_standard_repn

from pyomo_private.core.reading.expression_ranges import Ranges
from pyomo_private.core.reading.interval_arithmetic import Interval
from pyomo_private.core.reading.traces import Tracer, total_slopes
from pyomo_private.facts.declaration import UP
from pyomo_private.modeling.entries import first_private
from pyomo_private.pyomo_api.walking import is_number, is_variable, leaves

Weights = dict[int, float]


class Row(NamedTuple):
    """An expression as the sum of its weighted Vars, `constant`, `products` and `nonlinear`."""

    variables: Weights
    """By column. A weight is NaN if a Param in it has no value."""
    constant: Any
    """The terms without a free Var, private ones included."""
    entries: Weights | None
    """By id, each private entry's weight in `constant`. None if some weight is not a number."""
    products: dict[int, Any]
    """By column, the coefficients that hold a private entry."""
    nonlinear: Any


class RowReader:
    """Gives each Var a column when it is first met, after the Vars in `first`.

    With `held_values`, a private entry is a constant too, at the value that the model holds for
    it, and `Row.constant` is a number. Otherwise the model may be sealed.
    """

    def __init__(self, first: Iterable[Any] = (), held_values: bool = False) -> None:
        self.variables = list(first)
        self._columns = {id(variable): at for at, variable in enumerate(self.variables)}
        self._held_values = held_values
        self._tracer = Tracer(_PresentRanges())

    def column(self, variable: Any) -> int:
        column = self._columns.get(id(variable))
        if column is None:
            column = self._columns[id(variable)] = len(self.variables)
            self.variables.append(variable)
        return column

    def read(self, expression: Any) -> Row:
        form = generate_standard_repn(expression, compute_values=self._held_values, quadratic=False)
        weights = dict(zip(map(self.column, form.linear_vars), form.linear_coefs))
        constant, nonlinear = form.constant, form.nonlinear_expr
        if self._held_values:
            return Row(weights, constant, {}, {}, nonlinear)
        # Pyomo counts an Expr_if on a fixed Var as constant, whatever its branches hold.
        if not is_number(constant) and constant.is_potentially_variable() and free_in(constant):
            constant, nonlinear = 0, constant if nonlinear is None else constant + nonlinear
        if nonlinear is not None and _has_public_values(nonlinear):
            form = generate_standard_repn(nonlinear, quadratic=False)  # x**p is linear at p = 1.
            for column, weight in zip(map(self.column, form.linear_vars), form.linear_coefs):
                weights[column] = weights.get(column, 0) + weight
            constant, nonlinear = constant + form.constant, form.nonlinear_expr
        variables, products = {}, {}
        for column, weight in weights.items():
            if not is_number(weight):
                if first_private([weight]) is not None:
                    products[column] = weight
                    continue
                weight = value(weight, exception=False)
            if weight != 0:
                variables[column] = math.nan if weight is None else float(weight)
        return Row(variables, constant, self._entry_weights(constant), products, nonlinear)

    def _entry_weights(self, constant: Any) -> Weights | None:
        trace = self._tracer(constant)
        if trace is None:
            return {}
        slopes = total_slopes([(trace, UP)])
        if any(low != high or not math.isfinite(low) for low, high in slopes.values()):
            return None
        return {key: low for key, (low, _) in slopes.items()}


class _PresentRanges(Ranges):
    def combine(self, node: Any, below: list[Interval]) -> Interval:
        if is_variable(node) and node.fixed and node.value is not None:
            return Interval(node.value, node.value)
        return super().combine(node, below)


def free_in(expression: Any) -> list[Any]:
    """The Vars that are not fixed, once for each use."""
    return [leaf for leaf in leaves([expression]) if is_variable(leaf) and not leaf.fixed]


def _has_public_values(expression: Any) -> bool:
    constants = (leaf for leaf in leaves([expression]) if not is_variable(leaf) or leaf.fixed)
    return first_private([expression]) is None and all(
        value(leaf, exception=False) is not None for leaf in constants
    )


def matrix_of(rows: Sequence[Weights], width: int) -> Any:
    from scipy import sparse  # A plain release does not load SciPy.

    weights = np.fromiter(chain.from_iterable(row.values() for row in rows), np.float64)
    columns = np.fromiter(chain.from_iterable(rows), np.int64)
    matrix = sparse.csr_array(
        (weights, columns, np.cumsum([0, *map(len, rows)])), (len(rows), width)
    )
    matrix.eliminate_zeros()
    return matrix
