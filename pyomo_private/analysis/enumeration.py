"""The exact condition number of a small matrix.

It is the largest |u| / |A'u| over u >= 0 on independent rows. On each set of rows the maximum is
at one of a few points that linear algebra gives. Every u >= 0 on those rows is a lower bound, so
a point with the wrong signs needs no test: its absolute value is tried like any other.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from fractions import Fraction
from itertools import combinations, product

import numpy as np

from pyomo_private.arrays import Floats

_WORST_CONDITION = 1e9
_MOST_NUMBERS = 2_000_000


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
