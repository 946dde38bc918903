"""For the data's holder: a copy of the model with the true values readable."""

from __future__ import annotations

from typing import Any

from pyomo.core.base.param import IndexedParam, ParamData, ScalarParam

from pyomo_private.errors import PrivacyError
from pyomo_private.modeling import vault
from pyomo_private.modeling.footprints import erase_footprints, mirrors_in
from pyomo_private.modeling.inventory import take_inventory
from pyomo_private.modeling.mirrors import update_mirrors
from pyomo_private.modeling.param import PrivateParam
from pyomo_private.modeling.state import peek_state
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.cloning import clone


def reveal(model: Any) -> Any:
    """NOT PRIVATE. A copy in which each private Param is a plain one that holds its true values."""
    from pyomo_private.modeling.edits import undo  # Loaded on first use.

    if not take_inventory(model).params:
        raise PrivacyError(f"Model '{model.name}' has nothing private to reveal. Use clone().")
    copy = clone(model)
    inventory = take_inventory(copy)
    undo(inventory)
    for param in inventory.params:
        _unseal(param)
    update_mirrors(mirrors_in(inventory.components))
    erase_footprints(inventory.components)
    for block in inventory.blocks:
        peek_state(block).release = None
    return copy


def _unseal(param: Any) -> None:
    param.complete()
    indices = list(internals.members(param))
    values = dict(zip(indices, vault.read_for_holder(param, indices)))
    for component in (param, *param.ends.values()):
        table = internals.members(component)
        internals.store(table.values(), [values[index] for index in table])
        if component.is_indexed():
            for entry in table.values():
                entry.__class__ = ParamData
        component.__class__ = IndexedParam if component.is_indexed() else ScalarParam
    for attribute in PrivateParam.__annotations__:
        vars(param).pop(attribute, None)


def true_copy(source: Any) -> Any:
    """Of an unreleased model, or of one that holds the true data in plain Params."""
    return reveal(source) if take_inventory(source).params else clone(source)
