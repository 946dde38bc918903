"""The room that each inequality leaves for recourse: pro rata's first, and then the best found."""

from __future__ import annotations

from itertools import compress

import numpy as np

from pyomo_private.facts.region import Region
from pyomo_private.planning.plan import Plan
from pyomo_private.recourse.certificate import Certificate
from pyomo_private.recourse.column_generation import NoResponse, best_margins
from pyomo_private.recourse.preparation import Recourse
from pyomo_private.tables import listing


class Margins:
    """A margin is how far a side can rise from the centre, for any data in the Region.

    The certificate joins the plan's edits with the margins of pro rata, so the model is never
    without one. `improve` then looks for smaller margins.
    """

    def __init__(self, plan: Plan, region: Region) -> None:
        self._model = plan.model
        self._recourse: Recourse = plan.recourse
        system, runs = self._recourse.system, self._recourse.pro_rata.runs
        self._spread, rises = region.spread(system.uses_entry, list(self._recourse.sums.values()))
        centre, below, above = self._spread
        self.centre = np.where(system.uses_entry, centre, np.nan)
        count = system.functions.recourse.shape[0]
        up, down = runs.totals(below, above, count), runs.totals(above, below, count)
        self._amounts = np.where(system.signs > 0, up[system.function_of], down[system.function_of])
        self._amounts[list(self._recourse.sums)] = rises
        self._certificate = Certificate(plan, self._amounts)

    def improve(self) -> str | None:
        """Call it once the model holds its release. If no margins fit, it says what to loosen."""
        system = self._recourse.system
        free = list(compress(system.variables, ~self._recourse.pro_rata.is_determined))
        has_choice = free and all(variable.is_continuous() for variable in free)
        if not (has_choice and system.sides and system.uses_entry.any()):
            tightest = self._certificate.tightest_range(self._amounts)
            if tightest is None:
                return None
            owner, need, width = tightest
            return (
                f"'{owner.name}' needs a range of {need:.6g}, and has {width:.6g}. Widen its bounds"
            )
        try:
            best = best_margins(self._model, self._certificate, system, self._spread, self._amounts)
        except NoResponse as failure:
            if not failure.args:
                return "The model has no plan even at the released centre. Add capacity or slack"
            names = listing(f"'{system.sides[side].owner.name}'" for side in failure.args)
            return f"Room is lacking at {names}. Loosen those, or add a slack Var to the recourse"
        except Exception as error:  # The release is paid for, and must not be lost with it.
            return f"The search failed with {type(error).__name__}: {error}. Correct that"
        self._certificate.set_margins(best)
        return None
