"""A copy of a model that can be changed with no effect on the original.

`clone` copes with deep expressions, and with things that Python cannot copy. But a clone shares
whatever lies outside the model, such as the Block behind a Reference.
"""

from __future__ import annotations

import logging
import sys
import threading
from collections.abc import Iterable, Iterator
from copy import deepcopy
from itertools import chain
from typing import Any

from pyomo.common.collections import ComponentSet
from pyomo.common.modeling import unique_component_name
from pyomo.core import Constraint, Objective, Param, Reference
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.param import IndexedParam, ParamData, ScalarParam
from pyomo.core.base.set import SetData

from pyomo_private.errors import PrivacyError, called
from pyomo_private.modeling.edits import note_rebuilt, undo
from pyomo_private.modeling.entries import EndParam
from pyomo_private.modeling.footprints import erase_footprints
from pyomo_private.modeling.inventory import Inventory, take_inventory
from pyomo_private.modeling.param import PrivateParam
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.paths import identity_of, is_attached, lies_in
from pyomo_private.pyomo_api.walking import is_variable, leaves, sides_of

# Before 3.11 each Python call uses the C stack too, which has room for about this many.
_DEEPEST = 1_000_000 if sys.version_info >= (3, 11) else 12_000
_LOCK = threading.RLock()
_PYOMO_LOGGER = logging.getLogger("pyomo.core")


def clone(model: Any, copies: dict[Any, Any] | None = None, whole: bool = False) -> Any:
    """With `whole`, the other models that it reaches are copied too, and not shared.

    `sum()` nests Params one level each. Past the recursion limit, `model.clone()` hangs.
    """
    copies = {} if copies is None else copies
    copies.update((id(view), list(view)) for view in internals.views_behind_sets(model))
    for block in model.block_data_objects():  # A copy starts with no history of solves.
        copies.update((id(left), type(left)()) for left in internals.left_by_solves(block))
    with _LOCK:
        limit, softener = sys.getrecursionlimit(), _UncopyableFields()
        sys.setrecursionlimit(max(limit, _DEEPEST))
        _PYOMO_LOGGER.addFilter(softener)
        try:
            copies["__block_scope__"] = {id(None): True}  # `model.clone()` sets a narrower one.
            copy = deepcopy(model, copies) if whole else model.clone(copies)
        finally:
            _PYOMO_LOGGER.removeFilter(softener)
            sys.setrecursionlimit(limit)
    for constraint in copy.component_objects(Constraint):
        if internals.members(constraint) is None:
            raise PrivacyError(
                "This needs a copy of the model, and Pyomo cannot copy Constraint "
                f"'{constraint.name}'. If compile_block_linear_constraints made it, compile the "
                "model last, just before you solve it."
            )
    return copy


class _UncopyableFields(logging.Filter):
    """Pyomo logs an error for each field that it cannot copy, and sets it to None in the clone.

    A built component has no use for its initializer, such as a dict's keys, so that goes unsaid.
    Any other field, such as an open file that the user keeps on the model, gets a warning.
    """

    def __init__(self) -> None:
        super().__init__()
        self._thread = threading.get_ident()

    def filter(self, record: logging.LogRecord) -> bool:
        text = str(record.msg)
        if threading.get_ident() != self._thread or not text.startswith("Unable to clone"):
            return True
        record.levelno, record.levelname = logging.WARNING, "WARNING"
        return "Initializer'>" not in text


def separate_copy(model: Any, copies: dict[Any, Any] | None = None, to_solve: bool = False) -> Any:
    """With `to_solve` it shares no Var either, since a solve would overwrite the user's plan."""
    copies = {} if copies is None else copies
    copy = clone(model, copies)
    kept = (copied for key, copied in copies.items() if key == id(copied))
    shared = [part for part in kept if isinstance(part, ComponentBase)]
    if to_solve and not all(isinstance(part, (SetData, Param, ParamData)) for part in shared):
        copies.clear()
        copy = clone(model, copies, whole=True)
        _adopt_outside_parts(copy, copies.values())
    if not all(isinstance(part, SetData) for part in shared):
        for part in _entangled_parts(model, take_inventory(copy)):
            raise PrivacyError(
                f"This works on a copy of the model{called(model.name)}, which cannot be kept "
                f"apart from the original: '{part.name}' lies outside the model, or uses something "
                "that does. Build one model that contains all of its parts, and pass that."
            )
    return copy


def by_identity(members: Iterable[Any], model: Any) -> dict[Any, Any]:
    """The keys are the same for a copy. They tell the model's own `x` from another model's."""
    found: dict[Any, Any] = {}
    for member in members:
        home = member.model()
        key = (None if home is model or home is None else home.name, identity_of(member))
        if found.setdefault(key, member) is not member and key[0] is not None:
            raise PrivacyError(
                f"Two other models are both named '{key[0]}', and the model{called(model.name)} "
                f"uses '{member.name}' of each. Give them different names."
            )
    return found


def own_inventory(copy: Any) -> Inventory:
    """Without the Blocks that the copy shares, so that what it lists may be erased."""
    inventory = take_inventory(copy)
    inventory.blocks = [block for block in inventory.blocks if lies_in(block, copy)]
    inventory.components = [part for part in inventory.components if lies_in(part, copy)]
    return inventory


def unlisted_variables(inventory: Inventory) -> list[Any]:
    """The Vars of other models that it uses, and has no Reference to."""
    used = (leaf for _, leaf in _uses(inventory) if is_variable(leaf) and is_attached(leaf))
    outside = ComponentSet(leaf for leaf in used if not lies_in(leaf, inventory.model))
    return list(outside - ComponentSet(inventory.variables)) if outside else []


def _adopt_outside_parts(copy: Any, copied: Iterable[Any]) -> None:
    """Keep the copies of other models alive, and list their Vars as the copy's own."""
    blocks = [part for part in copied if isinstance(part, BlockData) and part is not copy]
    copy._other_models = [block for block in blocks if block.parent_block() is None]
    inventory = take_inventory(copy)
    if unlisted := unlisted_variables(inventory):
        last = inventory.blocks[-1]  # So that the other Vars keep their positions.
        last.add_component(unique_component_name(last, "outside_vars"), Reference(unlisted))


def _entangled_parts(original: Any, copied: Inventory) -> Iterator[Any]:
    yield from (param for param in copied.params if not lies_in(param, copied.model))
    for owner, leaf in _uses(copied):
        # Only through a part that was not copied can the copy lead back to the original.
        if isinstance(leaf, ComponentBase) and lies_in(leaf, original):
            yield owner


def _uses(inventory: Inventory) -> Iterator[tuple[Any, Any]]:
    objectives = inventory.model.component_data_objects(Objective, active=True)
    for owner in chain(inventory.variables, inventory.active_rows, objectives):
        for leaf in leaves([owner.expr] if owner.ctype is Objective else sides_of(owner)):
            yield owner, leaf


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
