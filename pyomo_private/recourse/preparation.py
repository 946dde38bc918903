"""Reading a model that has recourse. All its refusals come before anything is spent."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from pyomo_private.arrays import Floats
from pyomo_private.core.safe_ends import SafeEnds
from pyomo_private.modeling.inventory import Inventory
from pyomo_private.pyomo_api import internals
from pyomo_private.recourse.least_squares import LeastSquares
from pyomo_private.recourse.survey import Survey
from pyomo_private.recourse.system import System
from pyomo_private.recourse.variables import recourse_variables
from pyomo_private.sums.extension import SumsExtension


@dataclass
class Recourse:
    system: System
    least_squares: LeastSquares
    sums: dict[int, Floats]
    """For each side that several entries move, their weights in its least-squares margin."""


def recourse_implied_by_plan(
    inventory: Inventory, exempt: Iterable[Any], published: Iterable[Any]
) -> list[Any]:
    """The recourse that `plan=` stands for."""
    named = recourse_variables(inventory.model, published, "plan")
    survey = Survey(inventory, exempt)
    return list(compress(survey.variables, survey.is_ready & ~survey.mask(named)))


def read_recourse(safe_ends: SafeEnds) -> Recourse:
    """From the rows and Vars that were claimed. The rows must be as the user wrote them."""
    rows, variables = list(safe_ends.centred.rows), list(safe_ends.centred.variables)
    system = System(safe_ends.table, dict(zip(rows, internals.expressions_of(rows))), variables)
    least_squares = LeastSquares(system)
    for param_ends, place in zip(safe_ends.params, safe_ends.table.places):
        param_ends.wanted_low |= system.uses_entry[place]
        param_ends.wanted_high |= system.uses_entry[place]
    sums = SumsExtension.added_to(safe_ends)
    margin_sums = _margin_sums(sums, system, least_squares)
    sums.needed += margin_sums.values()
    sums.also_pooled = system.uses_entry
    sums.row_sums.used_alone |= system.uses_entry
    return Recourse(system, least_squares, margin_sums)


def _margin_sums(
    extension: SumsExtension, system: System, least_squares: LeastSquares
) -> dict[int, Floats]:
    runs, count = least_squares.runs, system.functions.recourse.shape[0]
    entries = np.bincount(runs.rows, runs.ends - runs.starts, count)
    firsts = np.searchsorted(runs.rows, np.arange(count + 1)).tolist()
    table, sums = np.column_stack(runs[1:]), {}
    for at in np.flatnonzero(entries[system.function_of] > 1).tolist():
        side = system.sides[at]
        own = slice(firsts[side.function], firsts[side.function + 1])
        if extension.row_sums.reserve_runs(own.stop - own.start):
            sums[at] = table[own] * [1, 1, side.sign]
    return sums
