"""tradeoff's trials with recourse. Each has its own response, and so its own copy of the model."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import Any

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


class RecourseTrials:
    def __init__(self, model: Any, request: Request, solver: Any, bits: RandomBits) -> None:
        self._source, self._request = model, request
        self._solver, self._bits = solver, bits
        plan = self._planned()
        if plan.recourse is None:
            raise PrivacyError("tradeoff: no Var is left to be recourse. Leave out plan=.")
        self.checked = len(plan.rows) + len(plan.variables) + len(plan.centred.rows)
        self._truth = reveal(model)
        self._objective = objective_of(self._truth)
        self._settler = Settler(self._truth, solver)
        self._rows = [self._truth.find_component(row.name) for row in plan.exempt]

    def true_optimum(self) -> float | None:
        truth = reveal(self._source)
        return float(objective_of(truth)()) if repeated_solver(truth, self._solver)() else None

    def trial(self, method: str, epsilon: Fraction, delta: Fraction) -> Score | None:
        plan, terms = self._planned(), Terms(epsilon, delta, method)
        for param_plan in plan.params:
            check_data(param_plan)
        region = Draw(plan, vectors_of(plan), terms).run(self._bits, seeded=True)
        try:
            write_release(plan, Release(region.params, terms), region, self._request.search_seconds)
        except NoCertificate:
            return None
        if not repeated_solver(plan.model, self._solver)():
            return None
        if not self._settler.settle(plan.model):
            return Score(math.nan, [math.inf])
        return Score(
            float(self._objective()), [breach.amount for breach in row_breaches(self._rows)]
        )

    def _planned(self) -> Plan:
        copy, own = clone_for(self._source, self._request)
        return plan_release(take_inventory(copy), own.exempt or (), own.recourse or (), own.plan)
