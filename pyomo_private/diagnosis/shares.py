"""Keeping only a share of every safety margin: 0 is the release's centre, and 1 its safe ends."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from pyomo.core import Param, Var
from pyomo.core.expr.visitor import replace_expressions

from pyomo_private.arrays import Floats
from pyomo_private.core.writing import write_values
from pyomo_private.diagnosis.constant_terms import ConstantTerms
from pyomo_private.diagnosis.elastic import Elastic
from pyomo_private.diagnosis.limits import inequalities_of
from pyomo_private.facts.declaration import MIDDLE
from pyomo_private.modeling.added_parts import CreditParam
from pyomo_private.modeling.entries import is_private_leaf
from pyomo_private.modeling.state import CertificateBlock
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.walking import leaves
from pyomo_private.solver.residuals import all_variables, row_excess
from pyomo_private.solver.results import SavedPoint

_BISECTIONS = 10
_MOST_INCONCLUSIVE = 2
_STEPS = 10_000


class Shares:
    """Released values, credits and recourse margins all move in step."""

    def __init__(self, elastic: Elastic) -> None:
        self._elastic, self._trial = elastic, elastic.trial
        self.rows = elastic.private_rows()
        self._plans: dict[float, SavedPoint] = {}
        credits = [credit for own in self._trial.added(CreditParam) for credit in own.values()]
        self._certificates = self._trial.added(CertificateBlock)
        self._margins = [margin for own in self._certificates for margin in own.margin.values()]
        moving = self._moving_entries()
        self._entries = [*self._margins, *credits, *(entry for entry, _ in moving)]
        added = len(self._margins) + len(credits)
        self._centre = np.array([*[0] * added, *(centre for _, centre in moving)], dtype=float)
        self._safe = _values(self._entries)
        self._first_margins = _values(self._margins)
        self._is_linear = not any(row.is_mixed for row in self.rows) and not any(
            gap and not inequalities_of(row.row) for row, gap in zip(self.rows, self._gaps())
        )
        if self._is_linear:
            self._add_given_up()

    def keep(self, share: float) -> None:
        levels = self._safe if share == 1 else self._centre + share * (self._safe - self._centre)
        internals.store(self._entries, levels.tolist())

    def adopt_margins(self) -> None:
        """Call it after a search has changed the recourse margins."""
        self._safe[: len(self._margins)] = _values(self._margins)

    def has_plan_at(self, share: float) -> bool | None:
        self.keep(share)
        self._elastic.set_goal(None)
        has_plan = self._trial.find_point(checks_shifts=share == 1)
        if has_plan:
            self._remember(share)
        return has_plan

    def recall_plan(self, share: float) -> bool:
        """Put the plan that was found at this share back into the Vars, if there was one."""
        if share in self._plans:
            self._plans[share].put_back()
        return share in self._plans

    def _remember(self, share: float) -> None:
        model = self._trial.model
        self._plans.setdefault(share, SavedPoint(model, all_variables(model)))

    def largest(self) -> float | None:
        """None if the centre has no plan. It tries the searched margins and the first ones."""
        count, best = len(self._margins), self._largest_for_these_margins()
        searched = self._safe[:count].copy()
        if best is not None and not np.array_equal(searched, self._first_margins):
            self._safe[:count] = self._first_margins
            if (other := self._largest_for_these_margins() or 0) > best:
                return other
            self._safe[:count] = searched
        return best

    def shortfalls(self) -> dict[str, float]:
        """The most by which the plan in the Vars can break each true row or bound.

        A released row is at least as tight as the true one, so its excess is such a bound.
        """
        self.keep(1)
        most: dict[str, float] = {}
        for row, origin, _ in self.rows:
            if (excess := row_excess(row)) > 1e-6 and not self.is_exempt(origin):
                most[origin.name] = max(excess, most.get(origin.name, 0))
        return most

    def is_exempt(self, origin: Any) -> bool:
        return not origin.is_variable_type() and origin in self._trial.safe_ends.exempt

    def has_plan_for_the_best_data(self) -> bool | None:
        """If not, the true model has none. It changes the trial for good."""
        safe_ends, region, block = self._trial.safe_ends, self._trial.region, self._elastic.block
        self.keep(0)
        for param_ends, released in zip(safe_ends.params, region.params):
            write_values(param_ends, released.high, released.low)
        centred = set(map(id, (*safe_ends.centred.rows, *safe_ends.centred.variables)))
        # An equality has no better end, so the solver picks its data.
        block.data = Var(range(region.low.size), dense=False)
        dropped = [row for row, origin, _ in self.rows if self.is_exempt(origin)]
        for certificate in self._certificates:
            dropped += [*certificate.balance.values(), *certificate.room.values()]
        for row in (row for row, origin, _ in self.rows if id(origin) in centred):
            private = list(filter(is_private_leaf, leaves([row.expr])))
            positions = safe_ends.table.positions([leaf.source for leaf in private]).tolist()
            for at in positions:
                block.data[at].bounds = float(region.low[at]), float(region.high[at])
            chosen = {id(leaf): block.data[at] for leaf, at in zip(private, positions)}
            row.set_value(replace_expressions(row.expr, chosen))
        self._elastic.set_goal(None)
        return self._elastic.has_plan_without(dropped)

    def _largest_for_these_margins(self) -> float | None:
        if not self._is_linear:
            return self._by_bisection()
        block = self._elastic.block
        internals.store(block.gap.values(), self._gaps())
        block.given_up.setub(1)
        self._elastic.set_goal(block.given_up)
        share = 1 - block.given_up.value if self._trial.find_point() else None
        block.given_up.setub(0)
        block.given_up.set_value(0)
        if share is not None:
            self._remember(share := max(0, math.floor(share * _STEPS + 1e-6) / _STEPS))
        return share

    def _by_bisection(self) -> float | None:
        if not self.has_plan_at(0):
            return None
        low, high, inconclusive = 0.0, 1.0, 0
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            has_plan = self.has_plan_at(middle)
            low, high = (middle, high) if has_plan else (low, middle)
            inconclusive += has_plan is None
            if inconclusive == _MOST_INCONCLUSIVE:
                break
        return low

    def _add_given_up(self) -> None:
        """Where the share only moves constants, it is a Var, and one solve finds the largest."""
        block = self._elastic.block
        moved = [at for at, private in enumerate(self.rows) if inequalities_of(private.row)]
        block.given_up = Var(bounds=(0, 0), initialize=0)
        block.gap = Param(
            range(len(self.rows)), initialize=dict(enumerate(self._gaps())), mutable=True
        )
        for at in moved:
            self._elastic.add_room(self.rows[at].row, block.gap[at] * block.given_up)

    def _gaps(self) -> list[float]:
        """How much tighter each row is at the safe ends than at the centre."""
        levels = []
        for share in (0, 1):
            self.keep(share)
            terms = ConstantTerms(reads_release=True)
            levels.append([terms.difference(*r.row.expr.args[:2]).released for r in self.rows])
        return np.subtract(levels[1], levels[0]).tolist()

    def _centre_of_region(self) -> Floats:
        region, margins = self._trial.region, self._trial.margins
        is_finite = np.isfinite(region.low) & np.isfinite(region.high)
        centre = region.spread(is_finite, self._trial.sums.needed)[0].centre
        # Only delta=0 leaves an end infinite, and then there is no margin to give up.
        centre = np.where(
            is_finite, centre, np.where(region.low > -np.inf, region.low, region.high)
        )
        if margins is None:
            return centre
        return np.where(np.isnan(margins.centre), centre, margins.centre)

    def _moving_entries(self) -> list[tuple[Any, float]]:
        """Each entry that holds an end of its interval, with the centre of that interval."""
        moving, centre_of_region = [], self._centre_of_region()
        for param_ends, place in zip(self._trial.safe_ends.params, self._trial.region.places):
            centres = centre_of_region[place].tolist()
            held = zip(param_ends.entries, centres, param_ends.held_ends.tolist())
            moving += [(entry, centre) for entry, centre, end in held if end != MIDDLE]
            by_index = dict(zip(param_ends.indices, centres))
            for end, ends in param_ends.param.ends.items():
                table = {} if end == MIDDLE else internals.members(ends)
                moving += [(table[index], by_index[index]) for index in table if index in by_index]
        return [(entry, centre) for entry, centre in moving if math.isfinite(entry())]


def _values(entries: list[Any]) -> Floats:
    return np.array(list(map(internals.stored_value, entries)), dtype=float)
