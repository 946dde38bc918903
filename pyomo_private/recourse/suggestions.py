"""Which Vars would do as recourse, for an equality's refusal. Each suggestion has been tried."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from pyomo.common.collections import ComponentSet

from pyomo_private.errors import PrivacyError
from pyomo_private.modeling.inventory import Inventory, set_aside
from pyomo_private.modeling.private_leaves import first_private
from pyomo_private.planning.comparisons import equality_sides
from pyomo_private.planning.entry_table import EntryTable
from pyomo_private.planning.exemptions import exempt_rows
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.walking import is_variable, leaves
from pyomo_private.recourse.pro_rata import ProRata
from pyomo_private.recourse.system import System
from pyomo_private.recourse.variables import can_move, recourse_variables, rows_with

_MOST_TRIES = 12


def suggest_recourse(inventory: Inventory, exempt: Iterable[Any], named: Iterable[Any]) -> str:
    given = list(filter(can_move, recourse_variables(inventory.model, named)))
    excused = exempt_rows(inventory.model, exempt)
    rows = {row: internals.expression_of(row) for row in set_aside(inventory.active_rows, excused)}
    equalities = [relation for relation in rows.values() if equality_sides(relation)]
    private = [relation for relation in equalities if first_private([relation]) is not None]
    table = EntryTable(inventory.params)

    def would_do(components: Sequence[Any]) -> bool:
        members = (v for c in components for v in c.values() if v.is_continuous() and can_move(v))
        variables = list(ComponentSet([*given, *members]))
        try:
            chosen = {row: rows[row] for row in rows_with(inventory, variables, excused)}
            if not set(map(id, private)) <= set(map(id, chosen.values())):
                return False
            ProRata(System(table, chosen, variables))
        except (PrivacyError, KeyError):
            return False
        return True

    choices = [[one] for one in _components_in(private)[:_MOST_TRIES] if would_do([one])]
    if not choices and would_do(together := _components_in(equalities)):
        for spare in together[::-1][:_MOST_TRIES]:
            fewer = [component for component in together if component is not spare]
            together = fewer if would_do(fewer) else together
        choices = [together]
    if not choices:
        return (
            "With recourse=, Vars that the data's holder sets in private take up the difference, "
            "but none here can: that takes a continuous Var that is linear in all its rows, such "
            "as a new slack Var."
        )
    lists = " or ".join(str([component.name for component in choice]) for choice in choices[:3])
    return (
        "Pass as recourse= the Vars that the data's holder sets in private, knowing the truth, "
        f"such as stock or flows. {'Adding ' if given else 'Here '}{lists} would do."
    )


def _components_in(relations: list[Any]) -> list[Any]:
    variables = (
        v for v in leaves(relations) if is_variable(v) and v.is_continuous() and can_move(v)
    )
    return list(ComponentSet(variable.parent_component() for variable in variables))
