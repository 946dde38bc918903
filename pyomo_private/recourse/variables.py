"""Which Vars are recourse, and which rows hold them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import compress
from typing import Any

from pyomo.common.collections import ComponentSet
from pyomo.core import Block, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.var import VarData

from pyomo_private.errors import PrivacyError, called
from pyomo_private.modeling.inventory import Inventory, is_inert, leaf_held_by, set_aside
from pyomo_private.modeling.state import AddedBlock
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.paths import is_conditional
from pyomo_private.pyomo_api.walking import Fold, is_number, is_operation
from pyomo_private.recourse.names import find_named


class RecourseFallsShort(PrivacyError):
    """The equalities allow no response. The caller adds the cause and the fix."""


def recourse_variables(model: Any, named: Iterable[Any], option: str = "recourse") -> list[Any]:
    """The Vars that `recourse=` or `plan=` names."""
    variables = ComponentSet()
    for item in named:
        if isinstance(item, str):
            targets = find_named(model, item) or [None]
        else:
            targets = list(item) if isinstance(item, IndexedComponent_slice) else [item]
        for target in targets:
            is_known = isinstance(target, (Var, VarData, Block, BlockData))
            members = list(target.values()) if is_known and target.is_indexed() else [target]
            if not is_known or any(member.model() is not model for member in members):
                label = (
                    item
                    if isinstance(item, str)
                    else getattr(target, "name", type(target).__name__)
                )
                raise PrivacyError(
                    f"{option}: '{label}' is not a Var or a Block of the "
                    f"model{called(model.name)}. List this model's Vars, their members, slices of "
                    "them, Blocks or their names."
                )
            for member in members:
                variables.update(
                    _variables_in(member) if isinstance(member, BlockData) else [member]
                )
    return list(variables)


def _variables_in(block: Any) -> Iterator[Any]:
    """Its own, and not those that it only refers to."""
    for component in block.component_objects(Var):
        if not (component.is_reference() or isinstance(component.parent_block(), AddedBlock)):
            yield from component.values()


def can_move(variable: Any) -> bool:
    lower, upper = internals.lower_bound(variable), internals.upper_bound(variable)
    return not variable.fixed and not (is_number(lower) and is_number(upper) and lower == upper)


class _Mentions(Fold[bool]):
    def __init__(self, ids: set[int]) -> None:
        super().__init__()
        self._ids = ids

    def children(self, node: Any) -> Sequence[Any]:
        return list(filter(is_operation, node.args))

    def combine(self, node: Any, below: list[bool]) -> bool:
        return any(below) or not self._ids.isdisjoint(map(id, node.args))


def rows_with(inventory: Inventory, variables: list[Any], exempt: list[Any]) -> list[Any]:
    ids = set(map(id, variables))
    for component in inventory.unknown:
        leaf = (
            None
            if is_inert(component, inventory)
            else leaf_held_by(component, lambda x: id(x) in ids)
        )
        if leaf is not None:
            raise PrivacyError(
                f"{component.ctype.__name__} '{component.name}' uses recourse Var '{leaf.name}', "
                "and recourse needs linear Constraints. Write it as those, or put that Var in the "
                "plan: name it in plan=, or leave it out of recourse=."
            )
    candidates, mentions = list(set_aside(inventory.active_rows, exempt)), _Mentions(ids)
    rows = list(compress(candidates, map(mentions, internals.expressions_of(candidates))))
    for row in filter(is_conditional, rows):
        raise PrivacyError(
            f"Constraint '{row.name}' uses a recourse Var inside a Disjunct. Write it outside, "
            "with a big M on the Disjunct's binary_indicator_var."
        )
    return rows
