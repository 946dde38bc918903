"""Everything in a model that a release has to look at, found in one pass over its Blocks."""

from __future__ import annotations

import gc
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from types import BuiltinFunctionType, FunctionType, MethodType, ModuleType
from typing import Any

from pyomo.core import base as core
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import Component, ComponentBase
from pyomo.core.base.set import SetData

from pyomo_private.budget import PrivacyBudget
from pyomo_private.errors import PrivacyError, called
from pyomo_private.modeling.added_parts import AddedExpression
from pyomo_private.modeling.entries import first_private, is_private_leaf
from pyomo_private.modeling.old_state import finish_upgrades
from pyomo_private.modeling.param import PrivateParam
from pyomo_private.modeling.state import AddedBlock
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.walking import is_operation, leaves

# These constrain nothing, or do so only through Constraints and Vars, which we find ourselves.
_UNDERSTOOD = (
    *(core.Set, SetData, core.Suffix, core.BooleanVar),
    *(core.BuildAction, core.BuildCheck, core.ExternalFunction),
)
_UNDERSTOOD_CTYPES = {"Block", "Disjunct", "Disjunction", "RangeSet"}
_CODE = (type, ModuleType, FunctionType, BuiltinFunctionType, MethodType)


@dataclass
class Inventory:
    model: Any
    params: list[PrivateParam] = field(default_factory=list)
    public_params: list[Any] = field(default_factory=list)
    budgets: list[PrivacyBudget] = field(default_factory=list)
    active_rows: list[Any] = field(default_factory=list)
    inactive_rows: list[Any] = field(default_factory=list)
    matrix_rows: list[Any] = field(default_factory=list)
    variables: list[Any] = field(default_factory=list)
    named_expressions: list[Any] = field(default_factory=list)
    blocks: list[Any] = field(default_factory=list)
    components: list[Any] = field(default_factory=list)
    unknown: list[Any] = field(default_factory=list)
    added: list[Any] = field(default_factory=list)
    """Our Blocks and Expressions. Each release makes them anew, so their members are unlisted."""

    @property
    def is_released(self) -> bool:
        return bool(self.params) and not any(param._awaits_release() for param in self.params)

    @cached_property
    def owners(self) -> list[Any]:
        """The components, and those outside the model that its References reach."""
        return with_owners_of_references(self.components)

    @cached_property
    def _block_ids(self) -> set[int]:
        return set(map(id, self.blocks))

    def expressions(self) -> Iterator[Any]:
        """Of every row, active or not, every named Expression and every bound."""
        return chain(
            internals.expressions_of(self.active_rows + self.inactive_rows),
            self.named_expressions,
            map(internals.lower_bound, self.variables),
            map(internals.upper_bound, self.variables),
        )

    def home_of(self, member: Any) -> Any:
        """The Block that a row or a Var is on, or the model if that Block is outside it."""
        block = member.parent_block()
        return block if id(block) in self._block_ids else self.model

    def nearest_solved(self, member: Any) -> Any:
        """Its home, or the Block around any inactive Block or Disjunct that it lies in."""
        nearest = block = self.home_of(member)
        while block is not self.model and block is not None:
            is_entered = block.active and block.ctype is core.Block
            block = block.parent_block()
            nearest = nearest if is_entered else block
        return self.model if block is None else nearest

    @cached_property
    def has_arcs(self) -> bool:
        return any(component.ctype.__name__ == "Arc" for component in self.unknown)

    @cached_property
    def is_scaled(self) -> bool:
        """Whether core.scale_model has been applied to the model, or to one of its Blocks."""
        return any("component_scaling_factor_map" in vars(block) for block in self.blocks)

    @property
    def reformulated_disjuncts(self) -> list[Any]:
        disjuncts = (block for block in self.blocks if block.ctype.__name__ == "Disjunct")
        return [disjunct for disjunct in disjuncts if disjunct.transformation_block is not None]

    @property
    def budget(self) -> PrivacyBudget | None:
        if len(set(map(id, self.budgets))) > 1:
            raise PrivacyError(
                f"The model{called(self.model.name)} has several PrivacyBudgets, so it is unclear "
                "which one to spend. Keep one."
            )
        return self.budgets[0] if self.budgets else None


def take_inventory(model: Any) -> Inventory:
    check_whole_model(model)
    finish_upgrades()
    inventory = Inventory(model)
    seen: set[int] = set()
    # Active Blocks go first, so that one is not first reached through an inactive Reference.
    pending: dict[bool, list[Any]] = {True: [model], False: []}
    for active in (True, False):
        for block in pending[active]:
            if id(block) in seen:
                continue
            seen.add(id(block))
            inventory.blocks.append(block)
            inventory.budgets += _budgets_on(block)
            for component in block.component_map().values():
                if isinstance(component, (AddedBlock, AddedExpression)):
                    inventory.added.append(component)
                    continue
                _sort_in(inventory, component, active)
                if isinstance(component, core.Block):
                    inventory.budgets += _budgets_on(component)
                    for child in internals.members(component).values():
                        pending[active and child.active].append(child)
    if any(component.is_reference() for component in inventory.components):
        inventory.active_rows = list(dict.fromkeys(inventory.active_rows))
        inventory.inactive_rows = list(set_aside(inventory.inactive_rows, inventory.active_rows))
        inventory.variables = list(
            {id(variable): variable for variable in inventory.variables}.values()
        )
    return inventory


def with_owners_of_references(components: list[Any]) -> list[Any]:
    """These components, and any others whose rows or Vars they refer to."""
    kinds = core.Var, core.Constraint
    members = [m for c in components if isinstance(c, kinds) and c.is_reference() for m in _rows(c)]
    owners = internals.by_component([m for m in members if not internals.is_matrix_row(m)])
    both = [*components, *(owner for owner, _ in owners)]
    return list(dict(zip(map(id, both), both)).values())


def _budgets_on(holder: Any) -> list[PrivacyBudget]:
    return [content for content in vars(holder).values() if isinstance(content, PrivacyBudget)]


def set_aside(rows: list[Any], others: list[Any]) -> Iterator[Any]:
    excluded = set(others)
    return (row for row in dict.fromkeys(rows) if row not in excluded)


def check_whole_model(model: Any) -> None:
    if not isinstance(model, BlockData):
        raise PrivacyError(f"Expected a Pyomo ConcreteModel, but got a {type(model).__name__}.")
    if model.parent_component() is None:
        raise PrivacyError(
            "This Block was cloned or deleted from an indexed Block, so it belongs to no "
            "component, and Pyomo cannot treat it as a model. Nothing was spent. Move its contents "
            "into one, with ConcreteModel().transfer_attributes_from(block)."
        )
    # A Block's own method would also ask each of its components.
    if not Component.is_constructed(model.parent_component()):
        raise PrivacyError(
            f"The model{called(model.name)} is abstract. Call create_instance() first."
        )
    if model.parent_block() is not None:
        raise PrivacyError(
            f"Block '{model.name}' is part of a larger model, whose other constraints may use "
            "its private data. Pass the whole model."
        )


def _sort_in(inventory: Inventory, component: Any, active: bool) -> None:
    inventory.components.append(component)
    if isinstance(component, core.Param):
        if isinstance(component, PrivateParam):
            inventory.params.append(component)
        elif component.mutable and not component.is_reference():
            inventory.public_params.append(component)
    elif isinstance(component, core.Var):
        inventory.variables += internals.members(component).values()
    elif isinstance(component, (core.Expression, core.Objective)):
        inventory.named_expressions += internals.members(component).values()
    elif isinstance(component, core.Constraint):
        rows = list(_rows(component))
        if rows and internals.is_matrix_row(rows[0]):
            inventory.matrix_rows += rows
        live = [row for row in rows if row.active] if active else []
        inventory.active_rows += live
        if len(live) < len(rows):
            inventory.inactive_rows += set_aside(rows, live)
    elif active and component.active and not _is_understood(component):
        inventory.unknown.append(component)


def _is_understood(component: Any) -> bool:
    return isinstance(component, _UNDERSTOOD) or component.ctype.__name__ in _UNDERSTOOD_CTYPES


def _rows(constraint: Any) -> Any:
    table = internals.members(constraint)
    return table.values() if type(table) is dict else constraint.values()


def refuse_unknown_uses(inventory: Inventory) -> None:
    """We cannot tell what these components do with a private value, so they may hold none."""
    for component in inventory.unknown:
        leaf = leaf_held_by(component, is_private_leaf)
        if leaf is not None:
            raise PrivacyError(
                f"{component.ctype.__name__} '{component.name}' uses private '{leaf.name}', and "
                "core.private_rhs cannot tell which end is safe in that type of component. Write "
                "the condition as a Constraint, inside a Disjunct if it is conditional."
            )
    for row in inventory.matrix_rows:
        leaf = first_private([internals.expression_of(row)])
        if leaf is not None:
            raise PrivacyError(
                f"Constraint '{row.name}' uses private '{leaf.name}' in matrix form, which cannot "
                "be rewritten. Write it as an ordinary Constraint."
            )
    for param in inventory.public_params:
        stored = internals.members(param).values()
        if set(map(type, map(internals.stored_value, stored))) <= {int, float}:
            continue
        leaf = first_private(map(internals.stored_value, stored))
        if leaf is not None:
            raise PrivacyError(
                f"Param '{param.name}' is set to an expression in private '{leaf.name}', so the "
                "release cannot see where that value is used. Replace the Param by an Expression."
            )


def is_inert(component: Any, inventory: Inventory) -> bool:
    """A Port makes rows only through an Arc that is yet to be expanded."""
    return component.ctype.__name__ == "Port" and not inventory.has_arcs


def leaf_held_by(component: Any, is_wanted: Callable[[Any], bool]) -> Any:
    """Search whatever the component holds, up to but not into other components."""
    seen = {id(component)}
    stack = [component]
    while stack:
        holder = stack.pop()
        if isinstance(holder, BlockData):
            contents = list(internals.attributes_of(holder).values())
        else:
            contents = gc.get_referents(holder)
        for content in contents:
            if id(content) in seen or isinstance(content, _CODE):
                continue
            seen.add(id(content))
            if is_wanted(content):
                return content
            if not isinstance(content, ComponentBase):
                stack.append(content)
            elif (
                is_operation(content)
                and (leaf := next(filter(is_wanted, leaves([content])), None)) is not None
            ):
                return leaf
            elif content.parent_component() is component and content.active:
                stack.append(content)
    return None
