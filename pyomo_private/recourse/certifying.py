"""Giving a released model its certificate."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress

import numpy as np

from pyomo_private.facts.released import ReleasedParam
from pyomo_private.planning.plan import Plan
from pyomo_private.pyomo_api import internals
from pyomo_private.recourse.certificate import add_certificate, tightest_range
from pyomo_private.recourse.column_generation import NoResponse, best_margins
from pyomo_private.recourse.margins import region_and_margins
from pyomo_private.recourse.preparation import Recourse
from pyomo_private.tables import listing


class Certifier:
    """Pro rata goes in first, so that at no point can the model be solved without a certificate."""

    def __init__(
        self, plan: Plan, released_params: Sequence[ReleasedParam], credits: Sequence[float]
    ) -> None:
        self._plan = plan
        self._recourse: Recourse = plan.recourse
        self._region, self._margins = region_and_margins(self._recourse, released_params, credits)
        for param_plan, place in zip(plan.params, plan.table.places):
            used = self._recourse.system.uses_entry[place]
            param_plan.centre = np.where(used, self._region.centre[place], np.nan)

    def add_certificate(self) -> None:
        self._block = add_certificate(self._plan, self._margins)

    def improve(self) -> str | None:
        """Once the model holds its values. Returns what to loosen, if no certificate is found."""
        system = self._recourse.system
        free = list(compress(system.variables, ~self._recourse.pro_rata.is_determined))
        if not (
            free
            and all(v.is_continuous() for v in free)
            and system.sides
            and system.uses_entry.any()
        ):
            tightest = tightest_range(system, self._margins)
            if tightest is None:
                return None
            owner, need, width = tightest
            return (
                f"'{owner.name}' needs a range of {need:.6g}, and has {width:.6g}. Widen its bounds"
            )
        try:
            margins = best_margins(
                self._plan.model, self._block, system, self._region, self._margins
            )
        except NoResponse as failure:
            if not failure.args:
                return "The model has no plan even at the released centre. Add capacity or slack"
            names = listing(f"'{system.sides[side].owner.name}'" for side in failure.args)
            return f"Room is lacking at {names}. Loosen those, or add a slack Var to the recourse"
        except Exception as error:  # The release is paid for, and must not be lost with it.
            return f"The search failed with {type(error).__name__}: {error}. Correct that"
        internals.store(self._block.margin.values(), margins.tolist())
        return None
