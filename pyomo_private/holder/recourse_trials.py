"""tradeoff's trials with recourse. Each has its own response, and so its own copy of the model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

from pyomo_private.facts.released import Terms
from pyomo_private.holder.reveal import reveal
from pyomo_private.holder.scoring import Score
from pyomo_private.holder.settle import Settler
from pyomo_private.mechanisms.randomness import RandomBits
from pyomo_private.modeling.inventory import take_inventory
from pyomo_private.planning.plan import Plan
from pyomo_private.pyomo_api.paths import path_of
from pyomo_private.releasing import drawing
from pyomo_private.releasing.calibration import calibrate, vectors_of
from pyomo_private.releasing.plans import plan_release
from pyomo_private.releasing.scratch_copies import clone_with
from pyomo_private.releasing.writing import Fitted, NoCertificate, write_release
from pyomo_private.solving.classify import objective_of
from pyomo_private.solving.repeated_solves import repeated_solver
from pyomo_private.solving.residuals import row_breaches


class RecourseTrials:
    def __init__(
        self,
        model: Any,
        exempt: Sequence[Any],
        recourse: Sequence[Any],
        solver: Any,
        bits: RandomBits,
    ) -> None:
        self._source, self._exempt, self._recourse = model, exempt, recourse
        self._solver, self._bits = solver, bits
        plan = self._planned()
        self.checked = len(plan.rows) + len(plan.variables) + len(plan.centred.rows)
        self._truth = reveal(model)
        self._objective = objective_of(self._truth)
        self._settler = Settler(self._truth, solver)
        self._rows = [self._truth.find_component(row.name) for row in plan.exempt]

    def true_optimum(self) -> float | None:
        truth = reveal(self._source)
        return float(objective_of(truth)()) if repeated_solver(truth, self._solver)() else None

    def trial(self, method: str, epsilon: Fraction, delta: Fraction) -> Score | None:
        plan = self._planned()
        vectors = vectors_of(plan)
        for vector in vectors:
            drawing.check_data(vector)
        if delta:
            laws = calibrate(vectors, epsilon, delta, method)
            drawn = [released for law in laws for released in drawing.draw(law, self._bits, True)]
        else:
            drawn = drawing.worst_case(vectors)
        by_path = {released.path: released for released in drawn}
        in_order = (
            by_path.get(path_of(p.param)) or drawing.public_intervals(p) for p in plan.params
        )
        try:
            write_release(plan, Fitted.whole(list(in_order), Terms(epsilon, delta, method)))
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
        copy, exempt, recourse = clone_with(self._source, self._exempt, self._recourse)
        return plan_release(take_inventory(copy), exempt, recourse)
