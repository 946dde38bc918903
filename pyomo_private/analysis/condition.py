"""The condition number of a system of linear inequalities (Li, 1993)."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_private.analysis.enumeration import NearlySingular, enumerate_alpha
from pyomo_private.analysis.matrix_bounds import DUAL, full_rank_bound, strongly_stable_bound
from pyomo_private.errors import PrivacyError

MOST_SUBMATRICES = 200_000
_ROUNDING = 1 + 1e-13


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
