"""Turning the clone of a private model into a plain Pyomo model."""

from __future__ import annotations

from typing import Any

from pyomo.core.base.param import IndexedParam, ParamData, ScalarParam

from pyomo_private.modeling.edits import undo
from pyomo_private.modeling.entries import EndParam
from pyomo_private.modeling.footprints import erase_footprints
from pyomo_private.modeling.inventory import Inventory
from pyomo_private.modeling.param import PrivateParam
from pyomo_private.pyomo_api import internals


def make_plain(inventory: Inventory) -> None:
    """Restore the rows as written, and make private Params plain ones with the values they show."""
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
