"""Planning a release, with recourse or without. Only recourse loads SciPy."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pyomo_private.modeling.inventory import Inventory
from pyomo_private.planning.comparisons import CANNOT_KNOW
from pyomo_private.planning.plan import Plan, make_plan
from pyomo_private.planning.uses import EqualityError


def plan_release(inventory: Inventory, exempt: Sequence[Any], recourse: Sequence[Any]) -> Plan:
    try:
        if not recourse:
            return make_plan(inventory, exempt)
        from pyomo_private.recourse.preparation import plan_with_recourse

        return plan_with_recourse(inventory, exempt, recourse)
    except EqualityError as error:
        from pyomo_private.recourse.suggestions import suggest_recourse

        cause, _, other_ways = str(error).partition(CANNOT_KNOW)
        error.args = (
            f"{cause}{CANNOT_KNOW} {suggest_recourse(inventory, exempt, recourse)}{other_ways}",
        )
        raise
