"""Each entry's cheapest response, at given prices for the room that it takes on each side."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_private.arrays import Bools, Floats, Ints
from pyomo_private.core.reading.interval_arithmetic import INF
from pyomo_private.facts.region import Spread
from pyomo_private.progress import Progress
from pyomo_private.recourse.highs_runs import Clock, add_rows, new_highs
from pyomo_private.recourse.least_squares import LeastSquares
from pyomo_private.recourse.scaling import column_maxima, rescaled

# Room that has no price is not quite free, or responses would take any amount of it.
_LEAST_PRICE = 1e-5
_RESIDUAL = 1e-9


class Pricing:
    """Entries in different parts of the system share no row, so one solve serves one of each.

    Prices and margins are in the user's units. Everything between them is scaled.
    """

    def __init__(self, least_squares: LeastSquares, spread: Spread) -> None:
        self._system = system = least_squares.system
        self._local, scaled = least_squares.local, least_squares.scaled
        self.entries = np.flatnonzero(system.uses_entry)
        self._recourse, data = (
            sparse.csc_array(sparse.vstack(pair))
            for pair in zip(scaled.equalities, scaled.functions)
        )
        # Each entry is measured so that its largest weight is 1, however small that was.
        largest = column_maxima(data[:, self.entries])
        self._data = sparse.csc_array(data[:, self.entries] @ sparse.diags(1 / largest))
        self._units = scaled.entry_sizes[self.entries] / largest
        self._below, self._above = (gaps[self.entries] / self._units for gaps in spread[1:])
        self._function_sizes = scaled.function_sizes
        height, self._width = self._recourse.shape
        self._first_function = system.equalities.recourse.shape[0]
        self._functions = sparse.identity(height, format="csc")[:, self._first_function :]
        self._last_data = np.zeros(height)
        links = sparse.hstack([self._recourse, self._data])
        self.parts, labels = connected_components(
            sparse.bmat([[None, links], [links.T, None]]), False
        )
        self.part_of_entry = labels[height + self._width :]
        self._part_of_variable = labels[height : height + self._width]
        self._part_of_function = labels[self._first_function : height]
        self.part_of_side = self._part_of_function[system.function_of]

    def margins_of(self, moves: Any, entries: Ints) -> Any:
        """The room that responses need on each side, from how far they move each function.

        A column of `moves` is for one unit of its entry, and both are in the user's units. Room
        that is needed when the entry falls has a minus sign.
        """
        system = self._system
        rises = sparse.coo_array(sparse.csr_array(moves)[system.function_of])
        amounts, owners = rises.data * system.signs[rises.row], entries[rises.col]
        gaps = np.where(amounts > 0, self._above[owners], self._below[owners]) * self._units[owners]
        margins = sparse.csc_array((amounts * gaps, (rises.row, rises.col)), rises.shape)
        margins.eliminate_zeros()
        return margins

    def local_margins(self) -> tuple[Any, Ints]:
        """A column of margins for each local response, and the entry that it is for."""
        responses, entries = self._local.all(self._data[: self._first_function])
        return self._checked_margins(responses, entries)

    def cheapest_margins(self, prices: Floats, wanted: Bools, clock: Clock) -> tuple[Any, Ints]:
        """The margins of the wanted entries' cheapest responses, and which entries got one."""
        system, count = self._system, self._function_sizes.size
        prices = prices * self._function_sizes[system.function_of]
        weights = prices / prices.max() + _LEAST_PRICE
        up, down = (
            np.bincount(system.function_of, weights * (system.signs == s), count) for s in (1, -1)
        )
        waiting = np.flatnonzero(wanted)
        waiting = waiting[np.argsort(self.part_of_entry[waiting], kind="stable")]
        parts = self.part_of_entry[waiting]
        rounds = np.arange(parts.size) - np.searchsorted(parts, parts)
        widths = self._above + self._below
        shares = np.divide(self._above, widths, out=np.full(widths.size, 0.5), where=widths > 0)
        progress, found = Progress("recourse"), []
        for number in range(rounds.max(initial=-1) + 1):
            progress.note(f"pricing entry {number + 1} of {rounds.max() + 1}")
            chosen, entry_of_part = waiting[rounds == number], np.full(self.parts, -1)
            entry_of_part[self.part_of_entry[chosen]] = chosen
            share = shares[entry_of_part[self._part_of_function]]
            costs = np.append(up * share + down * (1 - share), up * (1 - share) + down * share)
            response = self._cheapest(costs, self._data[:, chosen].sum(axis=1), clock)
            owners = entry_of_part[self._part_of_variable]
            moved = np.flatnonzero((response != 0) & (owners >= 0))
            found.append((response[moved], moved, owners[moved]))
        amounts, variables, owners = map(np.concatenate, zip(*found))
        responses = sparse.csc_array((amounts, (variables, owners)), (self._width, wanted.size))
        return self._checked_margins(responses[:, waiting], waiting)

    def _cheapest(self, costs: Floats, data: Floats, clock: Clock) -> Floats:
        """No move at all if there is no response, which the check then drops."""
        highs = self._highs
        highs.changeColsCost(costs.size, self._width + np.arange(costs.size), costs)
        for row in np.flatnonzero(data != self._last_data).tolist():
            highs.changeRowBounds(row, -data[row], -data[row])
        self._last_data = data
        if not clock.solve(highs):
            return np.zeros(self._width)
        return np.array(highs.getSolution().col_value[: self._width])

    def _checked_margins(self, responses: Any, entries: Ints) -> tuple[Any, Ints]:
        """No solver is trusted. A response that fails an equality is dropped."""
        moves = sparse.csr_array(self._recourse @ responses + self._data[:, entries])
        kept = np.flatnonzero(column_maxima(moves[: self._first_function]) <= _RESIDUAL)
        moves, entries = moves[self._first_function :][:, kept], entries[kept]
        unscaled = rescaled(moves, 1 / self._function_sizes, 1 / self._units[entries])
        return self.margins_of(unscaled, entries), entries

    @cached_property
    def _highs(self) -> Any:
        """Its variables are the response, and the rise and the fall of each function."""
        height, functions = self._recourse.shape[0], self._functions
        highs, sizes = new_highs(), [self._width, 2 * functions.shape[1]]
        highs.setOptionValue("primal_feasibility_tolerance", 1e-10)
        highs.addVars(sum(sizes), np.repeat([-INF, 0], sizes), np.full(sum(sizes), INF))
        matrix = sparse.hstack([self._recourse, -functions, functions])
        add_rows(highs, matrix, np.zeros(height), np.zeros(height))
        return highs

    @property
    def size_of_all_responses(self) -> int:
        return 2 * self.entries.size * (self._width + self._function_sizes.size)

    def all_responses(self) -> tuple[Any, Any, Any]:
        """Every response at once, in columns that are never negative.

        Returns their margins, their shares of each entry, and the rows that they must make 0.
        """
        system, functions = self._system, self._functions
        of_sides = sparse.diags(self._function_sizes, format="csr")[system.function_of]
        margins, rows = [], []
        for at, (below, above) in enumerate(zip(self._below, self._above)):
            gaps = (np.where(system.signs == sign, above, below) for sign in (1, -1))
            unused = sparse.csr_array((len(system.sides), 1 + 2 * self._width))
            margins += [unused, *(sparse.diags(gap) @ of_sides for gap in gaps)]
            blocks = [self._data[:, [at]], self._recourse, -self._recourse, -functions, functions]
            rows.append(sparse.hstack(blocks))
        shares = sparse.kron(
            sparse.identity(self.entries.size), sparse.eye(1, rows[0].shape[1]), "csc"
        )
        return sparse.hstack(margins, "csc"), shares, sparse.block_diag(rows, "csr")
