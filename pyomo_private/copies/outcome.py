"""Giving a new build what a framework's `solve` stored on the solved model.

That is Pyomo's results and statuses. Any other attribute may be computed from the data.
"""

from __future__ import annotations

import logging
from typing import Any

from pyomo.contrib.appsi.base import Results
from pyomo.opt import SolverStatus, TerminationCondition

from pyomo_private.copies.isolation import copy_with, first_danger, is_ours
from pyomo_private.errors import FOR_THE_HOLDER
from pyomo_private.modeling.attachments import (
    HOLD_NO_DATA,
    attribute_label,
    is_empty,
    plain_attributes,
)
from pyomo_private.modeling.inventory import Inventory
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.paths import identity_of
from pyomo_private.tables import listing

logger = logging.getLogger("pyomo.private")

_STATUSES = {*TerminationCondition.__members__, *SolverStatus.__members__}
# oemof.solph copies these fields of APPSI's results into a dict.
_FIELDS = {*vars(Results()), "wallclock_time"}


def copy_outcome(solved: Inventory, built: Inventory) -> None:
    blocks = {identity_of(block): block for block in built.blocks[1:]}

    def carry(content: Any, holder: Any, name: str) -> bool:
        links = internals.links_to_solver(content) if _is_from_a_solver(content) else []
        copy = copy_with(content, {id(solved.model): built.model, **dict.fromkeys(map(id, links))})
        is_safe = first_danger([copy], {id(built.model)}) is None
        if is_safe:
            vars(holder)[name] = copy
        return is_safe

    left_out = []
    for block, name, content in plain_attributes(solved.blocks):
        own = built.model if block is solved.model else blocks.get(identity_of(block))
        if own is None or is_ours(content) or is_empty(content):
            continue
        new = getattr(own, name, None)
        if _is_from_a_solver(content):
            is_done = carry(content, own, name)
        elif is_empty(new):
            is_done = name.startswith("_")  # Pyomo's writers and transformations leave such notes.
        else:  # The builder made it anew. oemof.solph stores its results in `model.es` too.
            fields = _fields(content) if type(new) is type(content) and new is not content else {}
            is_done = all(carry(x, new, key) for key, x in fields.items() if _is_from_a_solver(x))
        if not is_done:
            left_out.append(attribute_label(block, name))
    if left_out:
        logger.warning(
            "for_reports left out %s, which the builder did not fill in, and which may hold the "
            "private data. If your report needs one, and you know that it is public, set it on the "
            "model that for_reports returns. %s",
            listing(left_out),
            FOR_THE_HOLDER,
        )


def _fields(content: Any) -> dict[str, Any]:
    return {} if isinstance(content, HOLD_NO_DATA) else getattr(content, "__dict__", {})


def _is_from_a_solver(content: Any) -> bool:
    """A status, or the results object of any of Pyomo's solver interfaces."""
    kind = type(content)
    if str(kind.__module__).startswith("pyomo."):
        return kind.__name__.endswith(("Results", "TerminationCondition", "Status"))
    if kind is dict:
        return bool(content) and content.keys() <= _FIELDS
    return kind is str and content in _STATUSES
