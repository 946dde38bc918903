"""The advice in an equality's refusal. Each list that it offers can keep the equalities."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from pyomo_private.arrays import Bools
from pyomo_private.modeling.inventory import Inventory
from pyomo_private.recourse.choosing import Chooser, Part
from pyomo_private.recourse.survey import Survey
from pyomo_private.recourse.variables import recourse_variables

_SHORT_LIST = 3
_WHAT_RECOURSE_IS = (
    "Recourse can keep the equality: the data's holder sets some Vars in private, and they take up "
    "the difference"
)


def suggest_recourse(
    inventory: Inventory,
    exempt: Iterable[Any],
    recourse: Iterable[Any],
    published: Iterable[Any] | None,
) -> str:
    """`recourse` is what fell short. `published` is the `plan=` that it came from, if any."""
    survey = Survey(inventory, exempt)
    if survey.has_hopeless_equality or not survey.data.nnz or not survey.variables:
        return (
            "Recourse needs a linear equality with a constant weight on the data, outside any "
            "Disjunct, and a Var to take up the difference, so it cannot help here. Write the "
            "equality that way, with a slack Var."
        )
    chooser = Chooser(survey)
    given = survey.mask(recourse_variables(inventory.model, recourse))
    if published is None and not given.any():
        offer = _offer(survey, chooser)
        return f"{_WHAT_RECOURSE_IS}. {offer}" if offer else _why_none(survey, chooser)
    if not (added := chooser.additions(given)):
        return _why_none(survey, chooser)
    if not chooser.leaves_a_plan(given | chooser.mask(added)):
        added = chooser.narrowed(added, given)
    new = chooser.mask(added) & ~given
    column = int(np.argmax(new & (abs(survey.equalities).sum(axis=0) > 0)))
    row = survey.equality_rows[survey.equalities[:, [column]].indices[0]]
    cause = (
        f"Var '{survey.variables[column].name}' in Constraint '{row.name}' would have to move "
        "with the data, but is in the plan."
    )
    if published is None:
        fix = f"Add {_names(added)} to recourse=."
    elif survey.is_continuous[new].all():
        fix = f"Take {_names(added)} out of plan=."
    else:
        whole = chooser.additions(np.zeros_like(given)) or added
        fix = (
            f"With plan=, integer Vars always stay in the plan, so pass recourse={_names(whole)} "
            "instead."
        )
    return f"{cause} {fix}{_if_empty(chooser, given | new)}"


def _offer(survey: Survey, chooser: Chooser) -> str | None:
    ready = survey.is_continuous & survey.is_unhindered
    investments, nothing = chooser.investments(), chooser.mask([])
    if investments and chooser.response(ready & ~chooser.mask(investments)) is not None:
        return _as_plan(investments)
    if not (parts := chooser.additions(nothing)):
        return None
    parts = chooser.narrowed(parts, nothing)
    integers = [part for part in chooser.families if not survey.is_continuous[part.columns].any()]
    if integers and len(parts) > _SHORT_LIST and chooser.response(ready) is not None:
        return _as_plan(integers[:_SHORT_LIST])
    return f"Pass recourse={_names(parts)}.{_if_empty(chooser, chooser.mask(parts))}"


def _as_plan(parts: list[Part]) -> str:
    return f"Pass plan={_names(parts)} to publish only those and any integer Vars."


def _if_empty(chooser: Chooser, chosen: Bools) -> str:
    return "" if chooser.leaves_a_plan(chosen) else " That leaves no Var to publish."


def _why_none(survey: Survey, chooser: Chooser) -> str:
    response = chooser.response(np.ones(len(survey.variables), dtype=bool))
    if response is None:
        return (
            "Of the Vars that could be recourse, none here can take up the difference: the data "
            "would have to balance exactly, as a network's demands do with a fixed supply. Add a "
            "slack Var."
        )
    is_ready = survey.is_unhindered & survey.is_continuous
    column = int(np.argmax(np.abs(response).max(axis=1) * ~is_ready))
    if is_ready[column]:
        return (
            "Pass as recourse= the members of Vars that take up the difference, or add a slack Var."
        )
    if column in survey.obstacles:
        owner, does = survey.obstacles[column]
        cause = f"{owner.ctype.__name__} '{owner.name}' {does}"
    else:
        cause = "it is integer, and the data or its share of the data is not"
    return (
        "Recourse Vars could take up the difference in private, but none here can: "
        f"'{survey.variables[column].name}' must stay in the plan, since {cause}. Change that, or "
        "add a continuous slack Var."
    )


def _names(parts: list[Part]) -> str:
    return str([part.name for part in sorted(parts, key=lambda part: part.columns[0])])
