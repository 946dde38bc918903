"""Whether a quadratic form is convex."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

# A covariance matrix of low rank is off by rounding of this relative size, at most.
_TOLERANCE = 1e-10


def is_positive_semidefinite(pairs: Sequence[tuple[Any, Any]], weights: Sequence[float]) -> bool:
    """For the sum of weight * first * second. It factors a sparse matrix, so any size will do."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    terms = [(pair, weight) for pair, weight in zip(pairs, weights) if weight]
    if not terms:
        return True
    numbers: dict[int, int] = {}
    places = np.array([[numbers.setdefault(id(v), len(numbers)) for v in p] for p, _ in terms])
    size = len(numbers)
    matrix = sparse.coo_matrix(([float(w) for _, w in terms], places.T), shape=(size, size))
    matrix = (matrix + matrix.T).tocsc()
    if np.any(matrix.diagonal() <= 0):
        return False
    # With a unit diagonal, the tolerance does not depend on the variables' scales.
    scale = sparse.diags(matrix.diagonal() ** -0.5)
    matrix = (scale @ matrix @ scale + _TOLERANCE * sparse.identity(size)).tocsc()
    try:
        factors = splu(
            matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
    except RuntimeError:  # Singular, so not positive definite.
        return False
    return bool(np.all(factors.perm_r == factors.perm_c) and np.all(factors.U.diagonal() > 0))
