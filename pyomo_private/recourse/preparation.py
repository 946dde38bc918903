"""Planning a model that has recourse. All its refusals come before anything is spent."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from pyomo_private.mechanisms.sums import Run
from pyomo_private.modeling.inventory import Inventory
from pyomo_private.planning.exemptions import named_rows
from pyomo_private.planning.plan import Centred, Plan, make_plan
from pyomo_private.pyomo_api import internals
from pyomo_private.recourse.pro_rata import ProRata
from pyomo_private.recourse.survey import Survey
from pyomo_private.recourse.system import System
from pyomo_private.recourse.variables import can_move, recourse_variables, rows_with


@dataclass
class Recourse:
    declared: list[Any]
    system: System
    pro_rata: ProRata
    sums: dict[int, list[Run]]
    """For each side that pro rata moves with several entries, their weights in its margin."""


def all_but(inventory: Inventory, exempt: Iterable[Any], published: Iterable[Any]) -> list[Any]:
    """The recourse that `plan=` stands for."""
    named = recourse_variables(inventory.model, published, "plan")
    survey = Survey(inventory, exempt)
    chosen = survey.is_continuous & survey.is_unhindered & ~survey.mask(named)
    return [v for v in compress(survey.variables, chosen) if v.model() is inventory.model]


def plan_with_recourse(inventory: Inventory, exempt: Iterable[Any], named: Iterable[Any]) -> Plan:
    """The rows must be as the user wrote them."""
    chosen = set(map(id, recourse_variables(inventory.model, named)))
    declared = [variable for variable in inventory.variables if id(variable) in chosen]
    variables = list(filter(can_move, declared))
    excused = named_rows(inventory.model, exempt)
    rows = rows_with(inventory, variables, excused)
    plan = make_plan(inventory, excused, Centred(rows, variables))
    system = System(plan.table, dict(zip(rows, internals.expressions_of(rows))), variables)
    pro_rata = ProRata(system)
    for param_plan, place in zip(plan.params, plan.table.places):
        param_plan.wanted_low |= system.uses_entry[place]
        param_plan.wanted_high |= system.uses_entry[place]
    plan.row_sums.used_alone |= system.uses_entry
    plan.recourse = Recourse(declared, system, pro_rata, _margin_sums(plan, system, pro_rata))
    return plan


def _margin_sums(plan: Plan, system: System, pro_rata: ProRata) -> dict[int, list[Run]]:
    runs, count = pro_rata.runs, system.functions.recourse.shape[0]
    entries = np.bincount(runs.rows, runs.ends - runs.starts, count)
    firsts = np.searchsorted(runs.rows, np.arange(count + 1)).tolist()
    sums = {}
    for at in np.flatnonzero(entries[system.function_of] > 1).tolist():
        side = system.sides[at]
        own = slice(firsts[side.function], firsts[side.function + 1])
        if plan.row_sums.reserve_runs(own.stop - own.start):
            columns = runs.starts[own], runs.ends[own], side.sign * runs.weights[own]
            sums[at] = list(zip(*(column.tolist() for column in columns)))
    return sums
