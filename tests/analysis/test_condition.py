import itertools
import math

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from pyomo_private import PrivacyError
from pyomo_private.analysis import condition_number
from pyomo_private.analysis.condition import full_rank_bound, strongly_stable_bound

INF = math.inf
DUAL = {1: INF, 2: 2, INF: 1}
NORMS = list(itertools.product(DUAL, DUAL))


def sampled(matrix, p, q):
    """The definition, searched on a fine grid over each set of independent rows."""
    best = 0
    for size in range(1, matrix.shape[1] + 1):
        cuts = np.array(list(itertools.combinations_with_replacement(range(301), size - 1)))
        weights = np.diff(cuts.reshape(len(cuts), size - 1), prepend=0, append=300, axis=1)
        for rows in itertools.combinations(matrix, size):
            if np.linalg.matrix_rank(np.array(rows)) == size:
                images = np.linalg.norm(weights @ np.array(rows), DUAL[q], axis=1)
                best = max(best, (np.linalg.norm(weights, DUAL[p], axis=1) / images).max())
    return best


@pytest.mark.parametrize(("p", "q"), NORMS)
@pytest.mark.parametrize("seed", range(5))
def test_small_matrices_match_a_search_of_the_definition(seed, p, q):
    matrix = np.random.default_rng(seed).integers(-2, 3, (4, 2 + seed % 2)).astype(float)
    search = sampled(matrix, p, q)
    assert search <= condition_number(matrix, p, q) <= 1.05 * search


@pytest.mark.parametrize(("p", "q"), NORMS)
def test_independent_blocks_match_the_search_too(p, q):
    matrix = np.array([[1, 2, 0], [-1, 1, 0], [0, 0, 0.5], [0, 0, -3], [0, 0, 0]])
    assert condition_number(matrix, p, q) == pytest.approx(sampled(matrix, p, q), rel=0.01)


def test_diagonal_matrices_are_exact_at_any_size():
    diagonal = np.random.default_rng(0).uniform(0.1, 2, 5000)
    matrix = sparse.diags(diagonal)
    assert condition_number(matrix, INF, 1) == pytest.approx((1 / diagonal).sum())
    assert condition_number(matrix, 2, 1) == pytest.approx(np.linalg.norm(1 / diagonal))
    assert condition_number(matrix, 2, 2) == pytest.approx(1 / diagonal.min())


def test_the_papers_misprint_is_corrected():
    matrix = np.diag([1, 0.01])
    assert condition_number(matrix, INF, INF) == pytest.approx(100)
    assert strongly_stable_bound(matrix, INF) == pytest.approx(100)


@pytest.mark.parametrize(("p", "q"), NORMS)
@pytest.mark.parametrize("seed", range(4))
def test_the_bounds_are_never_below_the_exact_value(seed, p, q):
    rng = np.random.default_rng(seed)
    square, positive = rng.normal(size=(4, 4)), rng.uniform(0, 1, (6, 3))
    assert condition_number(square, p, q) * (1 - 1e-9) <= full_rank_bound(square, p, q) < INF
    assert condition_number(positive, p, q) * (1 - 1e-9) <= strongly_stable_bound(positive, q) < INF


def test_large_matrices_get_the_papers_bounds():
    rng = np.random.default_rng(0)
    square, positive = rng.normal(size=(60, 60)), rng.uniform(0, 1, (50, 20))
    assert condition_number(square, 2, 2) == pytest.approx(1 / np.linalg.svd(square)[1][-1])
    identity = np.eye(20)
    rows = np.block([[positive.T, -identity], [-positive.T, -identity]])
    total = [[0] * 50 + [1] * 20]
    papers = linprog([-1] * 50 + [0] * 20, rows, np.zeros(40), total, [1])
    assert condition_number(positive, INF, INF) == pytest.approx(-papers.fun)


@pytest.mark.parametrize(
    ("matrix", "p", "cause"),
    [
        (np.random.default_rng(0).normal(size=(200, 30)), 2, "size limit"),
        ([[1, 1], [-1, -1 + 1e-15]], 2, "nearly dependent"),
        ([[1, 2]], 3, "p and q"),
        ([1, 2], 2, "2-D"),
        ([[math.nan]], 2, "finite"),
        ([["1"]], 2, "real numbers"),
        ([[0, 0]], 2, "zero"),
    ],
)
def test_what_cannot_be_bounded_is_refused(matrix, p, cause):
    with pytest.raises(PrivacyError, match=cause):
        condition_number(matrix, p, 2)
