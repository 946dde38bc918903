"""Sizes for the rows and columns of a matrix, so that no result depends on the user's units.

A solver's tolerances are absolute, and it drops small weights. So each Var and row is measured in
the amount by which the uncertainty of the data can move it.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from pyomo_private.arrays import Floats, Ints
from pyomo_private.recourse.system import Matrices, System

_SWEEPS = 3


class ScaledSystem:
    """A System's matrices for Vars, rows and entries that are divided by their sizes.

    The equalities size the Vars first, since they decide how far a response moves each one.
    """

    def __init__(self, system: System, entry_sizes: Floats) -> None:
        equalities, functions = sparse.hstack(system.equalities), sparse.hstack(system.functions)
        width, height = len(system.variables), equalities.shape[0]
        _, columns = sizes_of(equalities, np.append(np.full(width, np.nan), entry_sizes))
        both = sparse.vstack([equalities, functions])
        columns = np.nan_to_num(sizes_of(both, columns)[1], nan=1)
        rows, columns = (np.nan_to_num(sizes, nan=1) for sizes in sizes_of(both, columns))
        self.variable_sizes, self.entry_sizes = columns[:width], entry_sizes
        self.function_sizes = rows[height:]
        self.equalities = self._scaled(system.equalities, rows[:height])
        self.functions = self._scaled(system.functions, self.function_sizes)

    def _scaled(self, matrices: Matrices, row_sizes: Floats) -> Matrices:
        own = zip(matrices, (self.variable_sizes, self.entry_sizes))
        return Matrices(*(rescaled(matrix, row_sizes, sizes) for matrix, sizes in own))


def rescaled(matrix: Any, row_sizes: Floats, column_sizes: Floats) -> Any:
    result = sparse.csr_array(matrix, dtype=np.float64, copy=True)
    result.data *= column_sizes[result.indices] / np.repeat(row_sizes, np.diff(result.indptr))
    return result


def sizes_of(matrix: Any, known: Floats) -> tuple[Floats, Floats]:
    """Sizes of rows and columns that bring each `weight * column / row` near 1.

    `known` has the sizes of some columns, and NaN for the others. What no known column reaches
    stays NaN. A change of units changes the result by just that factor.
    """
    cells = sparse.coo_array(matrix)
    kept = np.isfinite(cells.data) & (cells.data != 0)
    rows, columns, logs = cells.row[kept], cells.col[kept], np.log(np.abs(cells.data[kept]))
    height, width = cells.shape
    fixed = np.log(known)
    of_rows = _along_a_tree(rows, columns, logs, fixed, height)
    for _ in range(_SWEEPS):
        # Medians, so that a weight which is only a rounding error counts for nothing.
        of_columns = np.where(
            np.isnan(fixed), _medians(columns, of_rows[rows] - logs, width), fixed
        )
        of_rows = _medians(rows, of_columns[columns] + logs, height)
    return np.exp(of_rows), np.where(np.isnan(known), np.exp(of_columns), known)


def _along_a_tree(rows: Ints, columns: Ints, logs: Floats, fixed: Floats, height: int) -> Floats:
    """The log of each row's size, by its shortest path to a known column."""
    root, anchors = height + fixed.size, np.flatnonzero(~np.isnan(fixed))
    parents = np.concatenate([rows, height + columns, np.full(anchors.size, root)])
    children = np.concatenate([height + columns, rows, height + anchors])
    graph = sparse.csr_array((np.ones(parents.size), (parents, children)), (root + 1, root + 1))
    parent = breadth_first_order(graph, root)[1]
    steps, in_tree = np.full(root + 1, np.nan), parent[children] == parents
    steps[children[in_tree]] = np.concatenate([-logs, logs, fixed[anchors]])[in_tree]
    steps[root], parent[parent < 0] = 0, root
    while (parent != root).any():
        steps, parent = steps + steps[parent], parent[parent]
    return steps[:height]


def _medians(groups: Ints, values: Floats, count: int) -> Floats:
    ordered = np.append(values[np.lexsort((values, groups))], np.nan)
    sizes = np.bincount(groups, minlength=count)
    starts = np.cumsum(sizes) - sizes
    middles = ordered[starts + (sizes - 1) // 2] + ordered[starts + sizes // 2]
    return np.where(sizes > 0, middles / 2, np.nan)


def column_maxima(matrix: Any) -> Floats:
    cells, maxima = sparse.coo_array(matrix), np.zeros(matrix.shape[1])
    np.maximum.at(maxima, cells.col, np.abs(cells.data))
    return maxima
