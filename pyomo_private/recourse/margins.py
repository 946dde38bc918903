"""The room that each inequality leaves for recourse: by least squares, and then by a search."""

from __future__ import annotations

import logging
from itertools import compress

import numpy as np
from scipy import sparse

from pyomo_private.arrays import Floats
from pyomo_private.core.safe_ends import SafeEnds
from pyomo_private.facts.region import Region
from pyomo_private.facts.runs import RunArrays
from pyomo_private.pyomo_api import internals
from pyomo_private.recourse.certificate import Certificate
from pyomo_private.recourse.column_generation import Found, NoResponse, Problem, best_margins
from pyomo_private.recourse.highs_runs import Clock
from pyomo_private.recourse.least_squares import LeastSquares
from pyomo_private.recourse.master import Mix
from pyomo_private.recourse.system import System
from pyomo_private.sums.extension import SumsExtension
from pyomo_private.tables import listing

logger = logging.getLogger("pyomo.private")
_LEAST_TO_POOL = 3


class Margins:
    """A margin is how far a side can rise from the centre, for any data in the Region.

    Making one reads the claimed rows, which must be as the user wrote them. All its refusals come
    then, before anything is spent. `add_certificate` uses the least-squares margins, so the model
    is never without one. `improve` then looks for smaller margins.
    """

    def __init__(self, safe_ends: SafeEnds) -> None:
        self._safe_ends = safe_ends
        self.was_cut_short = False
        """Whether a search failed or stopped early, so that smaller margins may exist."""
        rows, variables = map(list, safe_ends.centred)
        written = dict(zip(rows, internals.expressions_of(rows)))
        self.system = system = System(safe_ends.table, written, variables)
        self._least_squares = LeastSquares(system)
        for param_ends, place in zip(safe_ends.params, safe_ends.table.places):
            param_ends.wanted_low |= system.uses_entry[place]
            param_ends.wanted_high |= system.uses_entry[place]
        sums = SumsExtension.added_to(safe_ends)
        self._sums = self._margin_sums(sums)
        sums.needed += self._sums.values()
        sums.also_pooled = system.uses_entry
        sums.row_sums.used_alone |= system.uses_entry

    def _margin_sums(self, extension: SumsExtension) -> dict[int, Floats]:
        """For each side that several entries move, their weights in its least-squares margin."""
        system = self.system
        runs, count = self._least_squares.runs, system.functions.recourse.shape[0]
        entries = np.bincount(runs.rows, runs.ends - runs.starts, count)
        firsts = np.searchsorted(runs.rows, np.arange(count + 1)).tolist()
        table, sums = np.column_stack(runs[1:]), {}
        for at in np.flatnonzero(entries[system.function_of] > 1).tolist():
            side = system.sides[at]
            own = slice(firsts[side.function], firsts[side.function + 1])
            if extension.row_sums.reserve_runs(own.stop - own.start):
                sums[at] = table[own] * [1, 1, side.sign]
        return sums

    def add_certificate(self, region: Region, search_seconds: float | None) -> None:
        self._region, self._clock = region, Clock(search_seconds)
        system, least_squares = self.system, self._least_squares
        runs, sums = least_squares.runs, list(self._sums.values())
        self._spread, rises = region.spread(system.uses_entry, sums, self._clock.seconds_left)
        centre, below, above = self._spread
        self.centre = np.where(system.uses_entry, centre, np.nan)
        count = system.functions.recourse.shape[0]
        up, down = runs.totals(below, above, count), runs.totals(above, below, count)
        self._amounts = np.where(system.signs > 0, up[system.function_of], down[system.function_of])
        summed = list(self._sums)
        self._has_credits = bool(np.any(rises < self._amounts[summed] * (1 - 1e-9)))
        self._amounts[summed] = rises
        widths = np.maximum(below, above) / least_squares.scaled.entry_sizes
        self._rounded_away = least_squares.errors[system.function_of] * widths.sum()
        self._amounts += self._rounded_away
        reaches = least_squares.scaled.function_sizes[system.function_of] * widths.max()
        self._certificate = Certificate(self._safe_ends, least_squares, self._amounts, reaches)

    def improve(self, pools: bool = True) -> str | None:
        """Call it once the model holds its release. If no margins fit, it says where.

        Without `pools` the margins stay as the search saw them, when it judged whether they fit.
        """
        system = self.system
        free = list(compress(system.variables, ~self._least_squares.is_determined))
        has_choice = free and all(variable.is_continuous() for variable in free)
        if not (has_choice and system.sides and system.uses_entry.any()):
            tightest = self._certificate.tightest_range(self._amounts)
            if tightest is None:
                return None
            owner, need, width = tightest
            return f"'{owner.name}' needs a range of {need:.6g}, and has {width:.6g}"
        try:
            parts = self._certificate, self._spread, self._amounts, self._has_credits
            found = best_margins(
                Problem(self._safe_ends.model, self._least_squares, *parts), self._clock
            )
        except NoResponse as failure:
            if not failure.args:
                return "No setting of the recourse Vars can help"
            names = listing(f"'{system.sides[side].owner.name}'" for side in failure.args)
            return f"There is too little room in {names}"
        except Exception as error:  # The release is paid for, and must not be lost with it.
            self.was_cut_short = True
            return f"The search failed with {type(error).__name__}: {error}. Correct that"
        if found.mix is not None:
            margins = self._pooled(found.mix) if pools else found.mix.margins
            self._certificate.set_margins(margins + self._rounded_away)
        if not found.is_complete:
            self.was_cut_short = True
            self._warn_of_early_stop(found)
        return None

    def first_rooms(self) -> dict[str, float]:
        """By Constraint or Var, the largest margin of the first response."""
        owners = (side.owner.parent_component() for side in self.system.sides)
        rising = sorted(zip(owners, self._amounts.tolist()), key=lambda pair: pair[1])
        largest = {id(component): (component, room) for component, room in rising if room > 0}
        return {component.name: room for component, room in largest.values()}

    def _pooled(self, mix: Mix) -> Floats:
        """The mix is itself a response, so each side holds a sum that can have a credit."""
        entries = np.flatnonzero(self.system.uses_entry)
        _, below, above = self._spread
        rising, falling = (
            part @ sparse.diags(1 / np.where(gaps > 0, gaps, np.inf)[entries])
            for part, gaps in ((mix.if_rising, above), (mix.if_falling, below))
        )
        weights = sparse.csr_array(rising - falling)
        weights.eliminate_zeros()
        weights.sort_indices()
        sides = np.flatnonzero(np.diff(weights.indptr) >= _LEAST_TO_POOL)
        positions = entries[weights.indices]
        runs = np.column_stack([positions, positions + 1, weights.data])
        sums = [runs[weights.indptr[at] : weights.indptr[at + 1]] for at in sides]
        box = RunArrays.of(sums).totals(below, above, len(sums))
        margins, pooled = mix.margins.copy(), box - self._region.limits(sums).credits
        margins[sides] = np.minimum(margins[sides], mix.shared[sides] + pooled)
        return margins

    def _warn_of_early_stop(self, found: Found) -> None:
        share = f" ({found.excess / found.cost:.2%})" if found.cost else ""
        logger.warning(
            "The search for the best recourse stopped early, with a limit of %g seconds. %s To "
            "search for longer, apply release=get_release(model) with a larger search_seconds=, "
            "which spends nothing.",
            self._clock.seconds,
            "It had found no way to use the recourse Vars that leaves a plan. The model keeps the "
            "first way that was tried, which is safe, but may cost more or leave no plan."
            if found.mix is None
            else f"The plan is safe. It may cost {found.excess:.3g}{share} more than the best.",
        )
