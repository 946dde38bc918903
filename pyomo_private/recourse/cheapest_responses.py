"""Each entry's cheapest response, at given prices for the room that it takes on each side."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_private.arrays import Bools, Floats
from pyomo_private.facts.region import Spread
from pyomo_private.planning.interval_arithmetic import INF
from pyomo_private.progress import Progress
from pyomo_private.recourse.relaxation import add_rows, is_optimal, new_highs
from pyomo_private.recourse.system import System

# Room that has no price is not quite free, or responses would take any amount of it.
_LEAST_PRICE = 1e-5
_RESIDUAL = 1e-8


class Pricing:
    """Entries in different parts of the system share no row, so one solve serves one of each."""

    def __init__(self, system: System, spread: Spread) -> None:
        self._system, self._spread = system, spread
        self._recourse = sparse.csr_array(
            sparse.vstack([system.equalities.recourse, system.functions.recourse])
        )
        self._data = sparse.csc_array(
            sparse.vstack([system.equalities.data, system.functions.data])
        )
        height, self._width = self._recourse.shape
        self._first_function = system.equalities.recourse.shape[0]
        self._last_data = np.zeros(height)
        links = sparse.hstack([self._recourse, self._data])
        self.parts, labels = connected_components(
            sparse.bmat([[None, links], [links.T, None]]), False
        )
        self.entries = np.flatnonzero(system.uses_entry)
        self.part_of_entry = labels[height + self._width :][self.entries]
        self._part_of_row = labels[:height]
        self.part_of_side = labels[self._first_function + system.function_of]
        order = np.argsort(self.part_of_entry, kind="stable")
        self._turns = np.empty_like(order)
        self._turns[order] = np.arange(order.size) - np.searchsorted(
            self.part_of_entry[order], self.part_of_entry[order]
        )

    @cached_property
    def _highs(self) -> Any:
        """Its variables are the response, and the rise and the fall of each function."""
        height = self._recourse.shape[0]
        functions = sparse.identity(height, format="csc")[:, self._first_function :]
        highs, sizes = new_highs(), [self._width, 2 * functions.shape[1]]
        highs.addVars(sum(sizes), np.repeat([-INF, 0], sizes), np.full(sum(sizes), INF))
        add_rows(
            highs,
            sparse.hstack([self._recourse, -functions, functions]),
            np.zeros(height),
            np.zeros(height),
        )
        return highs

    @property
    def size_of_all_responses(self) -> int:
        return 2 * self.entries.size * (self._width + self._system.functions.recourse.shape[0])

    def all_responses(self) -> tuple[Any, Any, Any]:
        """Every response at once, in columns that are never negative.

        Returns their margins, their shares of each entry, and the rows that they must make 0.
        """
        system, height = self._system, self._recourse.shape[0]
        functions = sparse.identity(height, format="csc")[:, self._first_function :]
        of_sides = sparse.identity(functions.shape[1], format="csr")[system.function_of]
        margins, rows = [], []
        for entry in self.entries:
            below, above = self._spread.below[entry], self._spread.above[entry]
            gaps = (np.where(system.signs == sign, above, below) for sign in (1, -1))
            unused = sparse.csr_array((len(system.sides), 1 + 2 * self._width))
            margins += [unused, *(sparse.diags(gap) @ of_sides for gap in gaps)]
            blocks = [
                self._data[:, [entry]],
                self._recourse,
                -self._recourse,
                -functions,
                functions,
            ]
            rows.append(sparse.hstack(blocks))
        shares = sparse.kron(
            sparse.identity(self.entries.size), sparse.eye(1, rows[0].shape[1]), "csc"
        )
        return sparse.hstack(margins, "csc"), shares, sparse.block_diag(rows, "csr")

    def cheapest_margins(self, prices: Floats, progress: Progress) -> tuple[Any, Bools]:
        """A column of margins for each entry, and which entries got one."""
        system, highs = self._system, self._highs
        count = system.functions.recourse.shape[0]
        weights = prices / prices.max() + _LEAST_PRICE
        up, down = (
            np.bincount(system.function_of, weights * (system.signs == s), count) for s in (1, -1)
        )
        slack_columns = self._width + np.arange(2 * count)
        cells, found = [], np.zeros(self.entries.size, dtype=bool)
        for turn in range(self._turns.max() + 1):
            progress.note(f"pricing entry {turn + 1} of {self._turns.max() + 1}")
            chosen = np.flatnonzero(self._turns == turn)
            entry_of_part = np.full(self.parts, -1)
            entry_of_part[self.part_of_entry[chosen]] = chosen
            owners = entry_of_part[self._part_of_row[self._first_function :]]
            below, above = (gaps[self.entries[owners]] for gaps in self._spread[1:])
            share = np.divide(
                above, above + below, out=np.full(count, 0.5), where=above + below > 0
            )
            costs = np.concatenate(
                [up * share + down * (1 - share), up * (1 - share) + down * share]
            )
            data = self._data[:, self.entries[chosen]].sum(axis=1)
            highs.changeColsCost(2 * count, slack_columns, costs)
            for row in np.flatnonzero(data != self._last_data).tolist():
                highs.changeRowBounds(row, -data[row], -data[row])
            self._last_data = data
            if not is_optimal(highs):
                continue
            moves = self._recourse @ np.array(highs.getSolution().col_value[: self._width]) + data
            if (
                np.abs(moves[: self._first_function]).max(initial=0)
                > _RESIDUAL * np.abs(data).max()
            ):
                continue
            at = system.function_of
            rises = system.signs * moves[self._first_function :][at]
            margins = np.maximum(rises * above[at], -rises * below[at])
            sides = np.flatnonzero((margins > 1e-11) & (owners[at] >= 0))
            cells.append((margins[sides], sides, owners[at[sides]]))
            found[chosen] = True
        shape = len(system.sides), self.entries.size
        if not cells:
            return sparse.csc_array(shape), found
        amounts, *places = map(np.concatenate, zip(*cells))
        return sparse.csc_array((amounts, places), shape), found
