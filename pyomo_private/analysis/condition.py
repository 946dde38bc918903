"""The condition number of a system of linear inequalities (Li, 1993).

It is the largest |u| / |A'u| over u >= 0 on independent rows. A large matrix gets upper bounds,
each infinite where it does not apply. For a small one, the maximum on each set of rows is at one of
a few points that linear algebra gives. Every u >= 0 on those rows is a lower bound, so a point with
the wrong signs needs no test: its absolute value is tried like any other.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from fractions import Fraction
from itertools import combinations, product
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.csgraph import connected_components

from pyomo_private.arrays import Floats
from pyomo_private.errors import PrivacyError

MOST_SUBMATRICES = 200_000
_ROUNDING = 1 + 1e-13
_WORST_CONDITION = 1e9
_MOST_NUMBERS = 2_000_000
DUAL = {1: math.inf, 2: 2, math.inf: 1}
_MOST_DENSE_NUMBERS = 2000**2
_MOST_NONZEROS = 1_000_000
_WORST_CONDITION_FOR_BOUNDS = 1e10


class OutOfReach(PrivacyError):
    """No method here bounds this matrix's condition number."""


def condition_number(A: Any, p: float, q: float) -> float:
    """Compute the paper's alpha: how far the set `{x: Ax <= b}` can move when `b` moves by 1.

    The matrix is split into blocks that share no column. For a block of m distinct rows and n
    columns, the result is exact if there are at most 200,000 square submatrices, C(m + n, n). A
    larger block gets an upper bound if its rows are independent, or if `Ax < 0` has a solution. Any
    other block is refused at once.

    Args:
        A: The matrix: nested lists, a NumPy array or a SciPy sparse matrix.
        p: The norm that measures the move of `b`: 1, 2 or `math.inf`.
        q: The norm that measures the move of the set: 1, 2 or `math.inf`.

    Returns:
        Alpha, or an upper bound on it. It is never an underestimate.

    Examples:
        >>> round(analysis.condition_number([[1, 0], [0, 0.01]], p=2, q=2))
        100
    """
    for norm in (p, q):
        if isinstance(norm, bool) or not isinstance(norm, (int, float)) or norm not in DUAL:
            raise PrivacyError("condition_number: p and q must each be 1, 2 or math.inf.")
    blocks = list(_blocks(_read_matrix(A)))
    large = [block for block in blocks if not _is_small(block)]
    # The large blocks go first: they are quick, and they are the ones that may refuse.
    alphas = [_upper_bound(block, p, q) for block in large]
    known: dict[tuple[Any, bytes], float] = {}
    for block in filter(_is_small, blocks):
        key = block.shape, block.tobytes()
        if key not in known:
            known[key] = _exact(block, p, q)
        alphas.append(known[key])
    return _combine(np.array(alphas), p, q) * _ROUNDING


def _read_matrix(given: Any) -> Any:
    try:
        matrix = given if sparse.issparse(given) else np.asarray(given)
        usable = matrix.ndim == 2 and matrix.dtype.kind in "biufO"
        matrix = sparse.csr_matrix(matrix.astype(np.float64)) if usable else None
    except (TypeError, ValueError):
        matrix = None
    if matrix is None or not np.isfinite(matrix.data).all() or not matrix.count_nonzero():
        raise PrivacyError(
            "condition_number: A must be a 2-D matrix of finite real numbers, not all of them zero."
        )
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _blocks(matrix: Any) -> Iterator[Any]:
    """The parts that share no row or column: dense if small, without zero or repeated rows."""
    height = matrix.shape[0]
    _, labels = connected_components(
        sparse.bmat([[None, matrix], [matrix.T, None]]), directed=False
    )
    entries = matrix.tocoo()
    order = np.argsort(labels[:height][entries.row], kind="stable")
    cuts = np.flatnonzero(np.diff(labels[entries.row[order]])) + 1
    for own in np.split(order, cuts):
        if own.size == 1:
            yield entries.data[own].reshape(1, 1)
            continue
        rows, columns = (
            np.unique(at[own], return_inverse=True)[1] for at in (entries.row, entries.col)
        )
        block = sparse.csr_matrix((entries.data[own], (rows, columns)))
        yield np.unique(block.toarray(), axis=0) if math.prod(block.shape) <= 10**5 else block


def _is_small(block: Any) -> bool:
    rows, columns = block.shape
    if sparse.issparse(block) or min(rows, columns) > 10:
        return False
    return math.comb(rows + columns, columns) <= MOST_SUBMATRICES


def _exact(block: Any, p: float, q: float) -> float:
    if block.shape[1] == 1:
        return 1 / np.abs(block).min()
    try:
        return enumerate_alpha(block, DUAL[p], DUAL[q])
    except NearlySingular:
        bound = strongly_stable_bound(block, q)
    if bound == math.inf:
        raise OutOfReach(
            "condition_number: some rows are so nearly dependent that floating point cannot "
            "bound the result. Remove the rows that are redundant but for rounding."
        )
    return bound


def _upper_bound(block: Any, p: float, q: float) -> float:
    bound = full_rank_bound(block, p, q)
    if bound == math.inf or p == q == math.inf:
        bound = min(bound, strongly_stable_bound(block, q))
    if bound == math.inf:
        rows, columns = block.shape
        raise OutOfReach(
            f"condition_number: a block of {rows} rows and {columns} columns is past the size "
            f"limit of {MOST_SUBMATRICES:,} square submatrices, and is neither nonsingular nor "
            "strongly stable, so the exact search would take exponential time."
        )
    return bound


def _combine(alphas: Any, p: float, q: float) -> float:
    """Independent blocks combine as a diagonal matrix's entries do, by Hoelder's inequality."""
    gap = 1 / q - 1 / p
    largest = alphas.max()
    return float(largest * (np.linalg.norm(alphas / largest, 1 / gap) if gap > 0 else 1))


class NearlySingular(ArithmeticError):
    """Some rows are independent, but by too little for floating point."""


def enumerate_alpha(matrix: Floats, u_norm: float, image_norm: float) -> float:
    best = 0.0
    for faces, condition in _independent_rows(matrix):
        _, size, width = faces.shape
        per_face = width * (math.comb(width, size) * 2**size + math.comb(width, size - 1))
        step = max(1, _MOST_NUMBERS // (size * width if image_norm == 2 else per_face))
        for start in range(0, len(faces), step):
            batch = faces[start : start + step]
            points = np.abs(_candidates(batch, u_norm, image_norm))
            lengths = np.linalg.norm(points, u_norm, axis=2)
            pieces = np.array_split(points, 1 + per_face // _MOST_NUMBERS, axis=1)
            images = np.hstack([np.linalg.norm(p @ batch, image_norm, axis=2) for p in pieces])
            ratios = np.divide(lengths, images, out=np.zeros_like(lengths), where=images > 0)
            margin = 1 + 1e-14 * condition[start : start + step]
            best = max(best, float((ratios.max(axis=1) * margin).max()))
    return best


def _candidates(faces: Floats, u_norm: float, image_norm: float) -> Floats:
    """Shape (face, candidate, row)."""
    count, size, width = faces.shape
    if size == 1:
        return np.ones((count, 1, 1))
    if image_norm == 2:
        left, values, _ = np.linalg.svd(faces, full_matrices=False)
        if u_norm == 2:
            return left[:, None, :, -1]
        inverse_gram = (left / values[:, None, :] ** 2) @ left.transpose(0, 2, 1)
        return inverse_gram.sum(axis=1, keepdims=True) if u_norm == 1 else inverse_gram
    if image_norm == 1:  # A vertex, where all but one of `size` columns of A'u are zero.
        minors = faces[:, :, list(combinations(range(width), size - 1))].transpose(0, 2, 1, 3)
        cofactors = [np.linalg.det(np.delete(minors, row, axis=2)) for row in range(size)]
        return np.stack(cofactors, axis=2)
    # A vertex, where `size` columns of A'u are each 1 or -1.
    squares = faces[:, :, list(combinations(range(width), size))].transpose(0, 2, 1, 3)
    squares[np.linalg.slogdet(squares)[0] == 0] = np.eye(size)
    signs = np.array([(1, *rest) for rest in product((1, -1), repeat=size - 1)], dtype=float)
    return (signs @ np.linalg.inv(squares)).reshape(count, -1, size)


def _independent_rows(matrix: Floats) -> Iterator[tuple[Floats, Floats]]:
    """By size: every independent set of rows, and how badly conditioned each is."""
    height, width = matrix.shape
    directions = matrix / np.abs(matrix).max(axis=1, keepdims=True)
    independent: set[tuple[int, ...]] = {()}
    for size in range(1, min(height, width) + 1):
        sets = [
            rows
            for rows in combinations(range(height), size)
            if independent.issuperset(combinations(rows, size - 1))
        ]
        if not sets:
            return
        chosen = np.array(sets)
        values = np.linalg.svd(directions[chosen], compute_uv=False)
        clear = values[:, -1] * _WORST_CONDITION > values[:, 0]
        if any(_exactly_independent(matrix[rows]) for rows in chosen[~clear]):
            raise NearlySingular
        independent = set(map(tuple, chosen[clear].tolist()))
        yield matrix[chosen[clear]], values[clear, 0] / values[clear, -1]


def _exactly_independent(rows: Floats) -> bool:
    left = [[Fraction(entry) for entry in row] for row in rows.tolist()]
    while left:
        row = left.pop()
        pivot = next((column for column, entry in enumerate(row) if entry), None)
        if pivot is None:
            return False
        for other in left:
            if other[pivot]:
                factor = other[pivot] / row[pivot]
                other[:] = [mine - factor * theirs for mine, theirs in zip(other, row)]
    return True


def full_rank_bound(matrix: Any, p: float, q: float) -> float:
    """With independent rows, x = pinv(A) b solves Ax = b, so alpha is at most its p-to-q norm.

    For p = q = 2 that is the paper's 1 / (the least singular value).
    """
    rows, columns = matrix.shape
    if rows > columns or rows * columns > _MOST_DENSE_NUMBERS:
        return math.inf
    dense = matrix.toarray() if sparse.issparse(matrix) else matrix
    left, values, right = np.linalg.svd(dense, full_matrices=False)
    if values[-1] * _WORST_CONDITION_FOR_BOUNDS <= values[0]:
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
