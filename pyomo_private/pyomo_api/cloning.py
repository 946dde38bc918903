"""Cloning a model that holds deep expressions, or things that Python cannot copy."""

from __future__ import annotations

import logging
import sys
import threading
from copy import deepcopy
from typing import Any

from pyomo.core import Constraint

from pyomo_private.errors import PrivacyError
from pyomo_private.pyomo_api import internals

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
