"""Upper bounds on the condition number of a large matrix. Each is infinite where it fails."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

DUAL = {1: math.inf, 2: 2, math.inf: 1}
_MOST_DENSE_NUMBERS = 2000**2
_MOST_NONZEROS = 1_000_000
_WORST_CONDITION = 1e10


def full_rank_bound(matrix: Any, p: float, q: float) -> float:
    """With independent rows, x = pinv(A) b solves Ax = b, so alpha is at most its p-to-q norm.

    For p = q = 2 that is the paper's 1 / (the least singular value).
    """
    rows, columns = matrix.shape
    if rows > columns or rows * columns > _MOST_DENSE_NUMBERS:
        return math.inf
    dense = matrix.toarray() if sparse.issparse(matrix) else matrix
    left, values, right = np.linalg.svd(dense, full_matrices=False)
    if values[-1] * _WORST_CONDITION <= values[0]:
        return math.inf
    inverse = (right.T / values) @ left.T
    spectral = rows ** max(0, 1 / 2 - 1 / p) * columns ** max(0, 1 / q - 1 / 2) / values[-1]
    by_row = np.linalg.norm(np.linalg.norm(inverse, DUAL[p], axis=1), q)
    by_column = np.linalg.norm(np.linalg.norm(inverse, q, axis=0), DUAL[p])
    return float(min(spectral, by_row, by_column) * (1 + 1e-14 * values[0] / values[-1]))


def strongly_stable_bound(matrix: Any, q: float) -> float:
    """If Ax >= 1 then sum(u) <= u'Ax <= |A'u| |x|, so the q-norm of any such x bounds alpha.

    For q = inf the least such norm is the dual of the paper's linear program, with its misprint
    corrected. The x that is found is checked here, so the LP's tolerance cannot lower the bound.
    """
    matrix = sparse.csr_matrix(matrix)
    rows, columns = matrix.shape
    if matrix.nnz > _MOST_NONZEROS:
        return math.inf
    scaled = matrix / abs(matrix).max()
    points = []
    if q != math.inf:
        both_signs = sparse.hstack([-scaled, scaled])
        least_sum = linprog(np.ones(2 * columns), both_signs, -np.ones(rows))
        if not least_sum.success:
            return math.inf
        points.append(least_sum.x[:columns] - least_sum.x[columns:])
    if q != 1:
        cost, box = np.append(np.zeros(columns), -1), [(-1, 1)] * columns + [(0, None)]
        widest = linprog(
            cost, sparse.hstack([-scaled, np.ones((rows, 1))]), np.zeros(rows), bounds=box
        )
        points += [widest.x[:columns]] if widest.success else []
    margins = [(matrix @ x - 1e-14 * (abs(matrix) @ abs(x))).min() for x in points]
    bounds = [np.linalg.norm(x, q) / margin for x, margin in zip(points, margins) if margin > 0]
    return float(min(bounds, default=math.inf))
