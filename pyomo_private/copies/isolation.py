"""Making sure that a pickle of a report takes along no other model, and no object of ours."""

from __future__ import annotations

import gc
import weakref
from collections.abc import Set
from copy import deepcopy
from types import BuiltinFunctionType, FunctionType, ModuleType
from typing import Any

from pyomo.core import AbstractModel
from pyomo.core.base.block import BlockData
from pyomo.core.expr.numeric_expr import SumExpression

from pyomo_private.errors import FOR_THE_HOLDER, PrivacyError
from pyomo_private.modeling.attachments import attribute_label, may_hold_data, plain_attributes
from pyomo_private.modeling.copying import own_inventory
from pyomo_private.pyomo_api import internals

_CODE = (type, ModuleType, FunctionType, BuiltinFunctionType)
_DELETE = "Delete that attribute first. If the builder sets it, delete it in the builder."


def keep_apart(report: Any, params: list[Any]) -> None:
    """Cut its attributes loose from any AbstractModel, and refuse any other way to the data."""
    if first_danger(gc.get_referents(report), {id(report)}) is None:
        return
    inventory = own_inventory(report)
    parts = set(map(id, (*inventory.blocks, *inventory.components)))
    for component in inventory.components:
        if not isinstance(component, BlockData):
            danger = first_danger(gc.get_referents(component), parts)
            _refuse(danger, f"{component.ctype.__name__} '{component.name}'")
    for block, name, content in plain_attributes(inventory.blocks):
        danger = first_danger([content], parts)
        if isinstance(danger, AbstractModel):  # As behind a DataPortal. Its rules may hold data.
            vars(block)[name] = copy_with(content, {id(danger): None})
            danger = first_danger([vars(block)[name]], parts)
            if may_hold_data([[vars(block)[name]]], params):
                raise PrivacyError(
                    f"{attribute_label(block, name)} seems to hold the private data, as a "
                    f"DataPortal does that loaded its file. {_DELETE} {FOR_THE_HOLDER}"
                )
        _refuse(danger, attribute_label(block, name), _DELETE)
    _refuse(first_danger(gc.get_referents(report), {id(report)}), "what a Block keeps for Pyomo")


def _refuse(danger: Any, place: str, fix: str = "") -> None:
    if danger is None:
        return
    if is_ours(danger):
        found, general_fix = f"a {type(danger).__name__}", "Remove that object from it."
    else:
        found, general_fix = "another model", "Use no Set, Param, Var or Block of another model."
    raise PrivacyError(
        f"through {place}, the copy would still refer to {found}, which may contain true values. "
        f"{fix or general_fix}"
    )


def first_danger(roots: list[Any], own: Set[int]) -> Any:
    """The nearest model or object of ours that the roots lead to, without passing through `own`.

    Each sum on the way loses the terms that it keeps for longer sums, which may be true values.
    """
    seen: set[int] = set()
    while roots:
        new = {id(c): c for c in roots if id(c) not in seen and id(c) not in own}
        seen.update(new)
        layer = [content for content in new.values() if not isinstance(content, _CODE)]
        for content in {id(type(content)): content for content in layer}.values():
            if is_ours(content):
                return content
        for content in layer:
            if isinstance(content, SumExpression):
                internals.drop_foreign_terms(content)
            elif isinstance(content, BlockData) and _is_a_model(content):
                return content
        roots = gc.get_referents(*layer) + [r() for r in layer if type(r) is weakref.ref]
    return None


def is_ours(content: Any) -> bool:
    return str(type(content).__module__).partition(".")[0] == "pyomo_private"


def _is_a_model(block: Any) -> bool:
    return block.parent_component() is not None and block.parent_block() is None


def copy_with(content: Any, swaps: dict[int, Any]) -> Any:
    """A deep copy in which the objects with these ids are replaced, and components are shared.

    What Python cannot copy is returned as it is.
    """
    memo: dict[Any, Any] = {"__block_scope__": {id(None): False}, **swaps}
    try:
        return deepcopy(content, memo)
    except Exception:
        return content
