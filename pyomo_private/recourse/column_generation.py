"""The search for a cheaper response than least squares. It reads only released values.

It starts from the least-squares and the local responses, and adds cheaper ones for the entries
whose margins cost something. It ends when the cost meets a lower bound, or when its time is up.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_private.arrays import Floats, Ints
from pyomo_private.core.reading.interval_arithmetic import INF
from pyomo_private.facts.region import Spread
from pyomo_private.recourse.certificate import Certificate
from pyomo_private.recourse.cheapest_responses import Pricing
from pyomo_private.recourse.highs_runs import Clock, OutOfTime
from pyomo_private.recourse.least_squares import LeastSquares
from pyomo_private.recourse.master import Master, Mix, Relaxation, Solution

_GAP = 2e-4
_MOST_ROUNDS, _MOST_INTEGER_ROUNDS = 1000, 8
_MOST_FOR_ALL_RESPONSES = 10_000
_MOST_TERMS_FOR_AN_ENTRY = 50
_COVERED = 1e-9


class NoResponse(Exception):
    """Its args are the sides that lack room, which are none if even the centre has no plan."""


class Problem(NamedTuple):
    model: Any
    least_squares: LeastSquares
    certificate: Certificate
    spread: Spread
    margins: Floats
    """Those of least squares, which the certificate must hold."""
    has_credits: bool


class Found(NamedTuple):
    mix: Mix | None
    """None if the time ran out before any was found that leaves a plan."""
    is_complete: bool
    excess: float
    """The most by which the best response could be cheaper, in the objective's units."""
    cost: float


def best_margins(problem: Problem, clock: Clock) -> Found:
    pricing = Pricing(problem.least_squares, problem.spread)
    search = _Search(problem, pricing, clock, linearise_rows=True)
    try:
        return search.run()
    except NoResponse:
        if not search.is_nonlinear:
            raise
    # The tangents of a row that is not convex can cut off every plan.
    return _Search(problem, pricing, clock, linearise_rows=False).run()


class _Search:
    def __init__(
        self, problem: Problem, pricing: Pricing, clock: Clock, linearise_rows: bool
    ) -> None:
        self._problem, self._pricing, self._clock = problem, pricing, clock
        certificate, scaled = problem.certificate, problem.least_squares.scaled
        widths = (problem.spread.below + problem.spread.above) / scaled.entry_sizes
        sizes = scaled.variable_sizes * (np.median(widths[widths > 0]) if widths.any() else 1)
        sized = certificate.with_bases(sizes.tolist())
        last_rows = [*certificate.balances, *certificate.rooms]
        relaxation = Relaxation(problem.model, last_rows, sized, linearise_rows)
        self.is_nonlinear, self._integers = relaxation.is_nonlinear, relaxation.integers
        self._master = Master(relaxation, problem.margins, pricing.entries.size, clock)
        self._shared_columns = self._add_least_squares()
        self._master.add(*pricing.local_margins())
        self._best: Solution | None = None
        self._bound = -INF
        self._lacking: Ints = np.empty(0, dtype=np.int64)

    def run(self) -> Found:
        is_complete = False
        with suppress(OutOfTime):
            self._search()
            is_complete = not self._clock.cut_a_solve_short
        best, relaxation = self._best, self._master.relaxation
        if best is None:
            if is_complete or self._clock.seconds_left:
                raise NoResponse(*self._lacking.tolist())
            return Found(None, False, INF, INF)
        excess, cost = max(0, best.objective - self._bound), best.objective + relaxation.constant
        is_complete |= self._is_good_enough()
        sizes = excess * relaxation.cost_size, abs(cost) * relaxation.cost_size
        return Found(self._master.mix_in(best), is_complete, *sizes)

    def _add_least_squares(self) -> Ints | None:
        """As a column for each entry if it can be. Credits make it one for each part of the system.

        In that case it returns each entry's column.
        """
        pricing, margins = self._pricing, self._problem.margins
        runs, count = self._problem.least_squares.runs, pricing.entries.size
        lengths = runs.ends - runs.starts
        if not self._problem.has_credits and lengths.sum() <= _MOST_TERMS_FOR_AN_ENTRY * count:
            cells = runs.each(runs.weights), (runs.each(runs.rows), runs.positions)
            shape = self._problem.least_squares.system.functions.data.shape
            moves = sparse.csc_array(cells, shape)[:, pricing.entries]
            self._master.add(pricing.margins_of(moves, np.arange(count)), np.arange(count))
            return None
        parts, part_of_entry = np.unique(pricing.part_of_entry, return_inverse=True)
        cells = margins, (np.arange(margins.size), pricing.part_of_side)
        by_part = sparse.csc_array(cells, (margins.size, pricing.parts))[:, parts]
        shares = sparse.csc_array((np.ones(count), (np.arange(count), part_of_entry)))
        return self._master.add(by_part, shares)[part_of_entry]

    def _search(self) -> None:
        master = self._master
        master.start_warm()
        master.set_integers(free=True)
        centre = master.solve("centre")
        if centre is None and master.solve("cover") is not None:  # Unbounded.
            master.costs = 0 * master.costs
            centre = master.solve("centre")
        if centre is None:
            raise NoResponse
        self._bound = centre.bound
        first = self._keep(master.solve("cost"))
        if self._is_good_enough():
            return
        if self._integers.size:
            self._search_integers(centre)
        else:
            self._generate(first, is_whole_problem=True)

    def _search_integers(self, centre: Solution) -> None:
        """Columns come from linear programs: the relaxation, and each plan that looks best."""
        master = self._master
        if self._pricing.size_of_all_responses <= _MOST_FOR_ALL_RESPONSES:
            # This only picks the plan. Its responses are found again, so that they are checked.
            chosen = master.best_plan_with(*self._pricing.all_responses())
            return self._generate_for(chosen or centre)
        master.set_integers(free=False)
        self._generate(master.solve("cost"), is_whole_problem=True)
        candidate, tried = centre, set()
        for _ in range(_MOST_INTEGER_ROUNDS):
            plan = (np.rint(candidate.levels[self._integers]) + 0.0).tobytes()
            if plan in tried or self._is_good_enough():
                break
            tried.add(plan)
            self._generate_for(candidate)
            master.set_integers(free=True)
            candidate = self._keep(master.solve("cost")) or master.solve("cover") or candidate

    def _generate_for(self, candidate: Solution) -> None:
        self._master.set_integers(free=False, plan=np.rint(candidate.levels[self._integers]))
        self._generate(self._keep(self._master.solve("cost")), is_whole_problem=False)

    def _generate(self, solution: Solution | None, is_whole_problem: bool) -> None:
        """First until every entry is covered, and then while the cost falls."""
        is_a_plan = not (is_whole_problem and self._integers.size)
        if solution is None and self._cover():
            solution = self._master.solve("cost")
        for _ in range(_MOST_ROUNDS):
            if solution is None:
                return
            self._keep(solution if is_a_plan else None)
            gap = self._gap(solution)
            if is_whole_problem and solution.objective - self._bound <= gap:
                return
            gain = self._add_cheapest(solution, gap)
            if is_whole_problem:
                self._bound = max(self._bound, solution.objective - gain)
            if gain <= gap:
                return
            solution = self._master.solve("cost")
        raise OutOfTime

    def _cover(self) -> bool:
        for _ in range(_MOST_ROUNDS):
            cover = self._master.solve("cover")
            if cover is None or cover.objective <= _COVERED:
                return cover is not None
            if self._add_cheapest(cover, _COVERED, most_price=1) <= _COVERED:
                sizes = self._problem.least_squares.scaled.function_sizes
                prices = cover.prices * sizes[self._problem.least_squares.system.function_of]
                count = np.count_nonzero(prices > _COVERED * prices.max())
                self._lacking = np.argsort(-prices)[:count]
                break
        return False

    def _keep(self, solution: Solution | None) -> Solution | None:
        if solution is not None and (
            self._best is None or solution.objective < self._best.objective
        ):
            self._best, self._clock.has_certificate = solution, True
        return solution

    def _gap(self, solution: Solution) -> float:
        return _GAP * abs(solution.objective + self._master.relaxation.constant) + _COVERED

    def _is_good_enough(self) -> bool:
        return self._best is not None and self._best.objective - self._bound <= self._gap(
            self._best
        )

    def _add_cheapest(
        self, solution: Solution, least_gain: float, most_price: float = INF
    ) -> float:
        """Add the responses that would lower the cost. Returns the most that any could save."""
        parts, entry_prices = self._pricing.part_of_entry, solution.entry_prices
        least = 1e-3 * least_gain / entry_prices.size
        # A shared column's price is split between its entries arbitrarily, so they go together.
        is_shared = np.zeros(entry_prices.size, dtype=bool)
        if self._shared_columns is not None:
            is_shared = solution.levels[self._shared_columns] > _COVERED
        wanted = np.where(is_shared, np.bincount(parts, entry_prices)[parts], entry_prices) > least
        if not (solution.prices.any() and wanted.any()):
            return 0.0
        margins, entries = self._pricing.cheapest_margins(solution.prices, wanted, self._clock)
        gains = entry_prices[entries] - (solution.prices @ abs(margins)).clip(max=most_price)
        gains = np.where(is_shared[entries], gains, gains.clip(0))
        gains_of_parts = np.bincount(parts[entries], gains, self._pricing.parts).clip(0)
        chosen = np.where(is_shared[entries], gains_of_parts[parts[entries]], gains) > least
        self._master.add(margins[:, np.flatnonzero(chosen)], entries[chosen])
        return float(gains_of_parts.sum())
