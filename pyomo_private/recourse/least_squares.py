"""The response that is known before the draw: least squares, weighted by each Var's range.

A stock's response is a triangle of ones, with millions of cells for a year of hours. So matrices
here hold *steps*, each column less the one before it, which makes that triangle a diagonal.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from itertools import compress
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from pyomo_private.arrays import Floats, Ints
from pyomo_private.core.uses import subject_of
from pyomo_private.errors import PrivacyError
from pyomo_private.facts.runs import RunArrays
from pyomo_private.progress import Progress
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.walking import is_number
from pyomo_private.recourse.local_responses import LocalResponses
from pyomo_private.recourse.scaling import ScaledSystem, column_maxima, rescaled
from pyomo_private.recourse.system import System
from pyomo_private.recourse.variables import RecourseFallsShort

_ROWS_AT_ONCE, _COLUMNS_AT_ONCE = 256, 64
_MOST_STEPS = 30_000_000
# Entries times Vars, in one part of the system. A larger part gets a local response if it has one.
_MOST_FOR_LEAST_SQUARES = 20_000_000
_RESIDUAL, _NOISE, _REGULARISATION = 1e-9, 1e-13, 1e-13
_WIDEST_RATIO = 1e3
_WEIGHT_BITS = 38


class LeastSquares:
    def __init__(self, system: System) -> None:
        self.system = system
        self.is_determined = np.zeros(len(system.variables), dtype=bool)
        """The Vars for which the equalities allow no other response."""
        self.scaled = scaled = ScaledSystem(system, _sensitivities(system.entries))
        self._ranges = _ranges_of(system.variables, scaled.variable_sizes)
        self.local = LocalResponses(scaled.equalities.recourse, self._ranges)
        stepping, self._positions = _stepping(scaled.entry_sizes)
        steps, dropped = self._respond(sparse.csr_array(scaled.equalities.data @ stepping))
        sizes = abs(stepping).T @ scaled.entry_sizes / abs(stepping).sum(axis=0)
        self._refuse_fractions(rescaled(steps, 1 / scaled.variable_sizes, 1 / sizes))
        runs, rounded = _runs_of(
            scaled.functions.recourse @ steps + scaled.functions.data @ stepping
        )
        weights = runs.weights * scaled.function_sizes[runs.rows] / sizes[runs.starts]
        starts, ends = self._positions[runs.starts], self._positions[runs.ends]
        self.runs = RunArrays(runs.rows, starts, ends, weights).where(starts < ends)
        """How each of the system's functions moves with the entries."""
        self.errors = (rounded + abs(scaled.functions.recourse) @ dropped) * scaled.function_sizes
        """For each function, the most that a weight in `runs` is off, for an entry of its size."""

    def _respond(self, data_steps: Any) -> tuple[Any, Floats]:
        """The steps of the response, and for each Var the total of those too small to keep."""
        system, matrix = self.system, self.scaled.equalities.recourse
        cells, count, dropped = [], 0, np.zeros(len(system.variables))
        progress = Progress("recourse")
        for rows, columns in _independent_parts(matrix):
            targets = data_steps[rows].tocsc()
            used = np.flatnonzero(np.diff(targets.indptr))
            if columns.size > rows.size and used.size * columns.size > _MOST_FOR_LEAST_SQUARES:
                own = sparse.diags(np.isin(np.arange(matrix.shape[0]), rows) * 1.0) @ data_steps
                if self.local.serves(own).all():
                    local = sparse.coo_array(self.local.first(own))
                    cells.append((local.data, local.row, local.col))
                    continue
            solver = LeastNorm(matrix[rows][:, columns], self._ranges[columns])
            self.is_determined[columns] = solver.is_square
            for start in range(0, used.size, _COLUMNS_AT_ONCE):
                chosen = used[start : start + _COLUMNS_AT_ONCE]
                response, unmet = solver.solve(-targets[:, chosen].toarray(order="F"))
                if unmet is not None:
                    raise self._cannot_cancel(rows[unmet[0]], self._positions[chosen[unmet[1]]])
                sizes = np.abs(response)
                at, column = np.nonzero(sizes > _NOISE * sizes.max(axis=0, initial=0))
                cells.append((response[at, column], columns[at], chosen[column]))
                sizes[at, column] = 0
                dropped[columns] += sizes.sum(axis=1)
                if (count := count + at.size) > _MOST_STEPS:
                    raise PrivacyError(
                        "recourse: the rule by which the recourse Vars follow the data has more "
                        f"than {_MOST_STEPS:,} terms, which is past the size limit. Plan a shorter "
                        "horizon, or coarser periods."
                    )
                progress.note(f"{start} of {used.size} entries are done")
        shape = len(system.variables), data_steps.shape[1]
        if not cells:
            return sparse.csr_array(shape), dropped
        weights, *places = map(np.concatenate, zip(*cells))
        return sparse.csr_array((weights, places), shape), dropped

    def _cannot_cancel(self, row: int, position: int) -> PrivacyError:
        system = self.system
        return RecourseFallsShort(
            f"{subject_of(system.equality_rows[row])} is an equality that the recourse Vars "
            "cannot meet, together with the other equalities, when private "
            f"'{system.entries[position].name}' changes."
        )

    def _refuse_fractions(self, steps: Any) -> None:
        system = self.system
        columns = [
            at for at, variable in enumerate(system.variables) if not variable.is_continuous()
        ]
        if not columns:
            return
        entries = compress(system.entries, system.uses_entry)
        real = next((e for e in entries if not e.parent_component().public_bounds.integer), None)
        cells = steps[columns].tocoo()
        fractional = cells.row[np.abs(cells.data - np.rint(cells.data)) > _RESIDUAL]
        if real is not None:
            raise PrivacyError(
                f"Recourse Var '{system.variables[columns[0]].name}' is integer, but private "
                f"'{real.name}' is not. Declare the data within=Integers if it is whole numbers. "
                "Otherwise make the Var continuous, or leave it out of recourse=."
            )
        if fractional.size:
            raise PrivacyError(
                f"Recourse Var '{system.variables[columns[fractional[0]]].name}' is integer, but "
                "its share of a change in the data is a fraction. Make it continuous, or keep in "
                "recourse= only one Var for each equality, with a coefficient of 1."
            )


def _sensitivities(entries: list[Any]) -> Floats:
    """They stand in for the widths of the intervals, which are in proportion to them."""
    groups = internals.by_component(entries)
    sizes = [(float(param.declaration.influence.change), len(own)) for param, own in groups]
    return np.repeat([size for size, _ in sizes], [count for _, count in sizes])


def _stepping(sizes: Floats) -> tuple[Any, Ints]:
    """The matrix that turns columns into steps, and the position at which each step is taken.

    Between entries of different sizes the weights go back to 0, so that each run has one size.
    """
    count = sizes.size
    places = np.arange(count) + np.cumsum(np.diff(sizes, prepend=sizes[0]) != 0)
    cells = (
        np.repeat([1.0, -1.0], count),
        (np.tile(np.arange(count), 2), np.append(places, places + 1)),
    )
    return sparse.csr_array(cells), np.searchsorted(places, np.arange(places[-1] + 2))


def _ranges_of(variables: list[Any], sizes: Floats) -> Floats:
    """Each Var's range over its size, relative to the widest. An open range counts as widest."""
    bounds = (map(bound, variables) for bound in (internals.lower_bound, internals.upper_bound))
    lower, upper = (
        np.array([b if is_number(b) else np.nan for b in side], float) for side in bounds
    )
    floors = np.array([variable.domain.bounds()[0] for variable in variables], dtype=float)
    widths = (upper - np.fmax(lower, floors)) / sizes
    is_known = np.isfinite(widths) & (widths > 0)
    widest = widths[is_known].max(initial=0) or 1.0
    return np.where(is_known, widths / widest, 1.0).clip(1 / _WIDEST_RATIO)


def _independent_parts(matrix: Any) -> Iterator[tuple[Ints, Ints]]:
    """Rows and columns that share nothing with the rest. Small parts of one kind go together."""
    height = matrix.shape[0]
    if not height:
        return
    count, labels = connected_components(sparse.bmat([[None, matrix], [matrix.T, None]]), False)
    heights, widths = (
        np.bincount(own, minlength=count) for own in (labels[:height], labels[height:])
    )
    batches = np.full(count, -1)
    for is_square in (False, True):
        chosen = np.flatnonzero((heights > 0) & ((heights == widths) == is_square))
        batches[chosen] = 2 * (np.cumsum(heights[chosen]) // _ROWS_AT_ONCE) + is_square
    of_rows, of_columns = batches[labels[:height]], batches[labels[height:]]
    for batch in np.unique(of_rows):
        yield np.flatnonzero(of_rows == batch), np.flatnonzero(of_columns == batch)


class LeastNorm:
    def __init__(self, matrix: Any, ranges: Floats) -> None:
        self._scales = 1 / np.sqrt(matrix.multiply(matrix).sum(axis=1)).clip(1e-30)
        self._matrix = sparse.csr_array(sparse.diags(self._scales) @ matrix)
        self._ranges = ranges
        self.is_square = False
        if matrix.shape[0] == matrix.shape[1]:
            with suppress(RuntimeError):  # Singular.
                self._factors = splu(sparse.csc_matrix(matrix))
                pivots = np.abs(self._factors.U.diagonal())
                self.is_square = bool(pivots.min() > 1e-11 * pivots.max())
        if not self.is_square:
            self._factorise()

    def _factorise(self) -> None:
        """The regularisation allows equalities that repeat each other. Refining takes it out."""
        weighted = self._matrix @ sparse.diags(self._ranges)
        height, width = weighted.shape
        blocks = [
            [sparse.identity(width), weighted.T],
            [weighted, -_REGULARISATION * sparse.identity(height)],
        ]
        self._factors = splu(sparse.csc_matrix(sparse.bmat(blocks))) if width else None

    def solve(self, targets: Floats) -> tuple[Floats, tuple[int, int] | None]:
        """The solution for each column, and the row and the first column that stay unmet."""
        if self.is_square:
            return self._factors.solve(targets), None
        width, scaled = self._ranges.size, targets * self._scales[:, None]
        solution, residual = np.zeros((width, targets.shape[1])), scaled
        for _ in range(8 if width else 0):
            padded = np.vstack([np.zeros_like(solution), residual])
            solution += self._factors.solve(padded)[:width] * self._ranges[:, None]
            residual = scaled - self._matrix @ solution
            if np.abs(residual).max() <= _NOISE * np.abs(scaled).max():
                break
        unmet = ~(np.abs(residual).max(axis=0) <= _RESIDUAL * np.abs(scaled).max(axis=0))
        if not unmet.any():
            return solution, None
        if (self._ranges < 1).any():  # The weights may be what made it too hard.
            self._ranges = np.ones(width)
            self._factorise()
            return self.solve(targets)
        column = int(unmet.argmax())
        return solution, (int(np.abs(residual[:, column]).argmax()), column)


def _runs_of(steps: Any) -> tuple[RunArrays, Floats]:
    """Weights are rounded so that equal ones stay equal. Also returns each row's largest change."""
    steps = sparse.csr_array(steps)
    steps.sort_indices()
    counts = np.diff(steps.indptr)
    rows = np.repeat(np.arange(counts.size), counts)
    scales = np.ldexp(1.0, np.frexp(column_maxima(steps.T))[1])[rows]
    running = np.cumsum(np.concatenate([[0.0], steps.data / scales]))
    exact = running[1:] - running[steps.indptr[rows]]
    levels = np.ldexp(np.rint(np.ldexp(exact, _WEIGHT_BITS)), -_WEIGHT_BITS)
    weights, starts = levels * scales, steps.indices.astype(np.int64)
    errors = np.zeros(counts.size)
    np.maximum.at(errors, rows, np.abs(levels - exact) * scales)
    is_new = (np.diff(weights, prepend=np.nan) != 0) | (np.diff(rows, prepend=-1) != 0)
    rows, starts, weights = rows[is_new], starts[is_new], weights[is_new]
    kept = np.flatnonzero((rows[:-1] == rows[1:]) & (weights[:-1] != 0))
    return RunArrays(rows[kept], starts[kept], starts[kept + 1], weights[kept]), errors
