"""A copy of a model that can be changed with no effect on the original.

A clone shares whatever lies outside the model, such as the Block behind a Reference.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain
from typing import Any

from pyomo.core import Objective, Suffix
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.param import IndexedParam, ParamData, ScalarParam
from pyomo.core.base.set import SetData

from pyomo_private.errors import PrivacyError, called
from pyomo_private.modeling.edits import undo
from pyomo_private.modeling.entries import EndParam
from pyomo_private.modeling.footprints import erase_footprints
from pyomo_private.modeling.inventory import Inventory, take_inventory
from pyomo_private.modeling.param import PrivateParam
from pyomo_private.modeling.restoring import note_rebuilt
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.cloning import clone
from pyomo_private.pyomo_api.paths import is_attached, lies_in
from pyomo_private.pyomo_api.sides import sides_of
from pyomo_private.pyomo_api.walking import is_variable, leaves


def separate_copy(model: Any, copies: dict[Any, Any] | None = None, to_solve: bool = False) -> Any:
    """With `to_solve` it may share no Var either, since a solve would overwrite the user's plan."""
    copies = {} if copies is None else copies
    copy = clone(model, copies)
    kept = (copied for key, copied in copies.items() if key == id(copied))
    if any(isinstance(part, ComponentBase) and not isinstance(part, SetData) for part in kept):
        for part in _outside_parts(model, take_inventory(copy), to_solve):
            raise PrivacyError(
                f"This works on a copy of the model{called(model.name)}, which cannot be kept "
                f"apart from the original: '{part.name}' lies outside the model, or uses something "
                "that does. Build one model that contains all of its parts, and pass that."
            )
    return copy


def own_inventory(copy: Any) -> Inventory:
    """Without the Blocks that the copy shares, so that what it lists may be erased."""
    inventory = take_inventory(copy)
    inventory.blocks = [block for block in inventory.blocks if lies_in(block, copy)]
    inventory.components = [part for part in inventory.components if lies_in(part, copy)]
    return inventory


def _outside_parts(original: Any, copied: Inventory, to_solve: bool) -> Iterator[Any]:
    copy = copied.model
    yield from (param for param in copied.params if not lies_in(param, copy))
    for suffix in copy.component_objects(Suffix, active=True) if to_solve else ():
        if suffix.import_enabled() and not lies_in(suffix, copy):
            yield suffix
    objectives = copy.component_data_objects(Objective, active=True)
    for owner in chain(copied.variables, copied.active_rows, objectives):
        if to_solve and not lies_in(owner, copy):
            yield owner
        for leaf in leaves([owner.expr] if owner.ctype is Objective else sides_of(owner)):
            # Only through a part that was not copied can the copy lead back to the original.
            if isinstance(leaf, ComponentBase) and lies_in(leaf, original):
                yield owner
            is_solved_for = to_solve and is_variable(leaf) and not leaf.fixed
            if is_solved_for and is_attached(leaf) and not lies_in(leaf, copy):
                yield leaf


def make_plain(inventory: Inventory) -> None:
    """Restore the rows as written, and make private Params plain ones with the values they show."""
    note_rebuilt(inventory.owners)
    undo(inventory)
    for param in inventory.params:
        for ends in param.ends.values():
            _make_plain_param(ends, EndParam)
        _make_plain_param(param, PrivateParam)
    erase_footprints(inventory.components)
    for block in inventory.blocks:
        internals.drop_private_data(block, "pyomo_private")


def _make_plain_param(param: Any, kind: type) -> None:
    if param.is_indexed():
        for entry in internals.members(param).values():
            entry.__class__ = ParamData
    param.__class__ = IndexedParam if param.is_indexed() else ScalarParam
    for attribute in kind.__annotations__:
        vars(param).pop(attribute, None)
