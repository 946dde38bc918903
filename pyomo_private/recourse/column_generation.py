"""Choosing a response where pro rata is not enough. It reads only released values.

Each entry's response is a mix of a few columns. A margin is convex in the response, so the same
mix of the columns' margins is enough room. Pro rata is one column for a whole part of the system,
since its margins have the credit for sums.
"""

from __future__ import annotations

from typing import Any, Literal, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from pyomo_private.arrays import Floats, Ints
from pyomo_private.facts.region import Spread
from pyomo_private.planning.interval_arithmetic import INF
from pyomo_private.progress import Progress
from pyomo_private.recourse.certificate import Certificate
from pyomo_private.recourse.cheapest_responses import Pricing
from pyomo_private.recourse.relaxation import Relaxation, add_rows
from pyomo_private.recourse.system import System

_GAP = 2e-4
_MOST_ROUNDS, _MOST_INTEGER_ROUNDS = 100, 8
_MOST_FOR_ALL_RESPONSES = 10_000
_COVERED = 1e-9


class NoResponse(Exception):
    """Its args are the sides that lack room, which are none if even the centre has no plan."""


class _Solution(NamedTuple):
    objective: float
    levels: Floats
    duals: Floats


def best_margins(
    model: Any, certificate: Certificate, system: System, spread: Spread, pro_rata: Floats
) -> Floats:
    """The certificate must hold the margins of pro rata."""
    relaxation, pricing = Relaxation(model), Pricing(system, spread)
    try:
        return _Master(relaxation, certificate, pricing, pro_rata).search()
    except NoResponse:
        if not relaxation.has_curves:
            raise
    # The tangents of a row that is not convex can cut off every plan.
    return _Master(Relaxation(model, follow_rows=False), certificate, pricing, pro_rata).search()


class _Master:
    def __init__(
        self, relaxation: Relaxation, certificate: Certificate, pricing: Pricing, pro_rata: Floats
    ) -> None:
        self._relaxation, self._highs, self._pricing = relaxation, relaxation.highs, pricing
        self._progress = Progress("recourse")
        self._room = np.array([relaxation.rows[row] for row in certificate.rooms])
        for copy in certificate.copies:
            self._highs.changeRowBounds(relaxation.rows[copy], -INF, INF)
        for row, margin in zip(self._room.tolist(), pro_rata.tolist()):
            self._highs.changeRowBounds(row, -INF, relaxation.row_upper[row] + margin)
        count, first = pricing.entries.size, self._highs.getNumRow()
        self._mixes = first + np.arange(count)
        add_rows(
            self._highs,
            sparse.csr_array((count, relaxation.costs.size)),
            np.ones(count),
            np.ones(count),
        )
        self._margins: list[Any] = []
        self._shares: list[Any] = []
        self._uncovered = relaxation.costs.size + np.arange(count)
        self._add_columns(sparse.csc_array((pro_rata.size, count)), sparse.identity(count))
        sides, parts = np.arange(pro_rata.size), np.unique(pricing.part_of_entry)
        margins = sparse.csc_array(
            (pro_rata, (sides, pricing.part_of_side)), (sides.size, pricing.parts)
        )
        shares = sparse.csc_array(
            (np.ones(count), (np.arange(count), pricing.part_of_entry)), (count, pricing.parts)
        )
        self._pro_rata_of_entry = self._highs.getNumCol() + np.searchsorted(
            parts, pricing.part_of_entry
        )
        self._add_columns(margins[:, parts], shares[:, parts])
        self._costs = relaxation.costs
        self._lacking: Ints = np.empty(0, dtype=np.int64)

    def search(self) -> Floats:
        self._set_integers(free=True)
        centre = self._solve("centre")
        if centre is None and self._solve("cover") is not None:  # Unbounded.
            self._costs = 0 * self._costs
            centre = self._solve("centre")
        if centre is None:
            raise NoResponse
        best = self._solve("cost")
        if best is None or best.objective - centre.objective > self._gap(centre):
            best = (
                self._search_integers(centre)
                if self._relaxation.integers.size
                else self._generate()
            )
        if best is None:
            raise NoResponse(*self._lacking.tolist())
        mix = np.zeros(sum(margins.shape[1] for margins in self._margins))
        levels = best.levels[self._uncovered[-1] + 1 :].clip(0)
        mix[self._uncovered.size :][: levels.size] = levels
        return (
            sparse.hstack(self._margins) @ mix / min(1, (sparse.hstack(self._shares) @ mix).min())
        )

    def _search_integers(self, centre: _Solution) -> _Solution | None:
        """Columns come from linear programs: the relaxation, and each plan that looks best."""
        if self._pricing.size_of_all_responses <= _MOST_FOR_ALL_RESPONSES:
            return self._solve_with_all_responses()
        self._set_integers(free=False)
        self._generate()
        candidate, tried, best = centre, set(), None
        for _ in range(_MOST_INTEGER_ROUNDS):
            plan = np.rint(candidate.levels[self._relaxation.integers]) + 0.0
            if plan.tobytes() in tried:
                break
            tried.add(plan.tobytes())
            self._set_integers(free=False, plan=plan)
            self._generate()
            self._set_integers(free=True)
            best = self._solve("cost")
            if best is not None and best.objective - centre.objective <= self._gap(centre):
                break
            candidate = best or self._solve("cover") or candidate
        return best

    def _solve_with_all_responses(self) -> _Solution | None:
        first, (margins, shares, rows) = self._highs.getNumCol(), self._pricing.all_responses()
        self._add_columns(margins, shares)
        zeros = np.zeros(rows.shape[0])
        add_rows(
            self._highs, sparse.hstack([sparse.csr_array((zeros.size, first)), rows]), zeros, zeros
        )
        best = self._solve("cost")
        # A linear program meets the rows more exactly, and its duals name what lacks room.
        chosen = best or self._solve("cover")
        if chosen is not None:
            self._set_integers(free=False, plan=np.rint(chosen.levels[self._relaxation.integers]))
        return self._generate()

    def _generate(self) -> _Solution | None:
        """First until every entry is covered, and then while the cost falls."""
        for _ in range(_MOST_ROUNDS):
            cover = self._solve("cover")
            if cover is None:
                return None
            if cover.objective <= _COVERED:
                break
            if not self._add_cheapest(cover, _COVERED, dearest=1):
                prices = -cover.duals[self._room]
                self._lacking = np.argsort(-prices)[: np.count_nonzero(prices > _COVERED)]
                return None
        for _ in range(_MOST_ROUNDS):
            solution = self._solve("cost")
            if solution is None or not self._add_cheapest(solution, self._gap(solution)):
                break
        return solution

    def _gap(self, solution: _Solution) -> float:
        return _GAP * abs(solution.objective + self._relaxation.constant) + _COVERED

    def _add_cheapest(self, solution: _Solution, worthwhile: float, dearest: float = INF) -> bool:
        """The parts' gains add up to a bound on what any response could still save."""
        prices, parts = (-solution.duals[self._room]).clip(0), self._pricing.part_of_entry
        if not prices.any():
            return False
        margins, found = self._pricing.cheapest_margins(prices, self._progress)
        gains = np.where(
            found, solution.duals[self._mixes] - (prices @ margins).clip(max=dearest), 0
        )
        gains_of_parts = np.bincount(parts, gains).clip(0)
        if gains_of_parts.sum() <= worthwhile:
            return False
        # Pro rata's price is split between its entries arbitrarily, so they all go together.
        is_pro_rata = solution.levels[self._pro_rata_of_entry] > _COVERED
        is_wanted = (
            np.where(is_pro_rata, gains_of_parts[parts], gains) > 1e-3 * worthwhile / gains.size
        )
        chosen = np.flatnonzero(found & is_wanted)
        self._add_columns(margins[:, chosen], sparse.identity(gains.size, format="csc")[:, chosen])
        return True

    def _add_columns(self, margins: Any, shares: Any) -> None:
        self._margins.append(margins)
        self._shares.append(shares)
        columns = sparse.csc_array(sparse.vstack([margins, shares]))
        rows, count = np.concatenate([self._room, self._mixes])[columns.indices], columns.shape[1]
        zeros = np.zeros(count)
        self._highs.addCols(
            count, zeros, zeros, zeros + INF, columns.nnz, columns.indptr[:-1], rows, columns.data
        )

    def _set_integers(self, free: bool, plan: Floats | None = None) -> None:
        relaxation, columns = self._relaxation, self._relaxation.integers
        kind = highspy.HighsVarType.kInteger if free else highspy.HighsVarType.kContinuous
        bounds = (
            (relaxation.lower[columns], relaxation.upper[columns]) if plan is None else (plan, plan)
        )
        if columns.size:
            self._highs.changeColsIntegrality(
                columns.size, columns, np.full(columns.size, int(kind), np.uint8)
            )
            self._highs.changeColsBounds(columns.size, columns, *bounds)

    def _solve(self, goal: Literal["centre", "cover", "cost"]) -> _Solution | None:
        """The least cost with no room, the fewest entries without it, or the least cost."""
        self._progress.note(f"solving for the {goal}, with {self._highs.getNumCol()} columns")
        count, is_cover = self._uncovered.size, goal == "cover"
        costs = np.concatenate([self._costs * (not is_cover), np.full(count, float(is_cover))])
        self._highs.changeColsCost(costs.size, np.arange(costs.size), costs)
        self._highs.changeColsBounds(
            count, self._uncovered, np.zeros(count), np.full(count, float(goal != "cost"))
        )
        if not self._relaxation.solve():
            return None
        solution = self._highs.getSolution()
        objective = self._highs.getInfo().objective_function_value
        return _Solution(objective, np.array(solution.col_value), np.array(solution.row_dual))
