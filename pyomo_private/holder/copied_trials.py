"""tradeoff's trials with recourse or pooled rows. Each gets other rows, and so its own copy."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import Any, NamedTuple

from pyomo_private.budget import parts_of
from pyomo_private.errors import PrivacyError
from pyomo_private.facts.released import Terms
from pyomo_private.holder.reveal import reveal
from pyomo_private.holder.scoring import Score
from pyomo_private.holder.settle import Settler
from pyomo_private.mechanisms.randomness import RandomBits
from pyomo_private.modeling.inventory import take_inventory
from pyomo_private.planning.plan import Plan
from pyomo_private.release import Release
from pyomo_private.releasing.calibration import vectors_of
from pyomo_private.releasing.drawing import Draw, check_data
from pyomo_private.releasing.options import Request
from pyomo_private.releasing.pipeline import plan_release
from pyomo_private.releasing.scratch_copies import clone_for
from pyomo_private.releasing.writing import NoCertificate, write_release
from pyomo_private.solving.classify import objective_of
from pyomo_private.solving.repeated_solves import repeated_solver
from pyomo_private.solving.residuals import row_breaches


class CopiedTrials(NamedTuple):
    model: Any
    request: Request
    solver: Any
    bits: RandomBits

    def planned(self) -> Plan:
        copy, own = clone_for(self.model, self.request, to_solve=True)
        return plan_release(take_inventory(copy), own)

    def solved(self, terms: Terms) -> Any:
        """A released and solved copy, or None if it has no plan."""
        plan = self.planned()
        for param_plan in plan.params:
            check_data(param_plan)
        region = Draw(plan, vectors_of(plan), terms).run(self.bits, seeded=True)
        try:
            write_release(plan, Release(region.params, terms), region, self.request.search_seconds)
        except NoCertificate:
            return None
        return plan.model if repeated_solver(plan.model, self.solver)() else None


class RecourseTrials:
    def __init__(self, copies: CopiedTrials) -> None:
        self._copies, plan = copies, copies.planned()
        if plan.recourse is None:
            raise PrivacyError("tradeoff: no Var is left to be recourse. Leave out plan=.")
        self._parts = parts_of(plan.inventory.budget)
        self.checked = len(plan.rows) + len(plan.variables) + len(plan.centred.rows)
        self._truth = reveal(copies.model)
        self._objective = objective_of(self._truth)
        self._settler = Settler(self._truth, copies.solver)
        self._rows = [self._truth.find_component(row.name) for row in plan.exempt]

    def true_optimum(self) -> float | None:
        truth = reveal(self._copies.model)
        is_solved = repeated_solver(truth, self._copies.solver)()
        return float(objective_of(truth)()) if is_solved else None

    def trial(self, method: str, epsilon: Fraction, delta: Fraction) -> Score | None:
        solved = self._copies.solved(Terms(epsilon, delta, method, parts=self._parts))
        if solved is None:
            return None
        if not self._settler.settle(solved):
            return Score(math.nan, [math.inf])
        return Score(
            float(self._objective()), [breach.amount for breach in row_breaches(self._rows)]
        )
