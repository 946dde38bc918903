"""Scratch copies of a model, so that the caller's own is never touched."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from pyomo.core import Objective, Suffix, TransformationFactory
from pyomo.gdp import Disjunction

from pyomo_private.modeling.inventory import check_whole_model, take_inventory
from pyomo_private.modeling.plan import Plan, make_plan
from pyomo_private.modeling.request import exempt_rows
from pyomo_private.modeling.writing import write_structure
from pyomo_private.solving.classify import active


def planned_copy(model: Any, exempt: Iterable[Any] = ()) -> Plan:
    """A copy whose uses each point at their safe end, ready for `write_values`."""
    check_whole_model(model)
    rows, copies = exempt_rows(model, exempt), dict[Any, Any]()
    copy = model.clone(copies)
    plan = make_plan(take_inventory(copy), [copies[id(row)] for row in rows])
    write_structure(plan)
    for suffix in list(copy.component_objects(Suffix)):
        if suffix.import_enabled():
            suffix.parent_block().del_component(suffix)
    return plan


def drop_objectives(model: Any) -> None:
    for objective in active(model, Objective):
        objective.deactivate()


def reformulate_disjunctions(model: Any, solver: Any) -> None:
    """Big-M values are computed from the values in the model, so write those first."""
    if "gdpopt" not in str(solver).lower() and active(model, Disjunction):
        TransformationFactory("gdp.bigm").apply_to(model)
