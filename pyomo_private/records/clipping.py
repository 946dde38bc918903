"""Saying that a tool measures against the clipped totals."""

from __future__ import annotations

import logging
from collections.abc import Iterable
from typing import Any

from pyomo_private.modeling.inventory import take_inventory
from pyomo_private.tables import listing

logger = logging.getLogger("pyomo.private")


def clipping_remark(params: Iterable[Any]) -> str | None:
    """The package never sees what clipping cut off, so no tool can measure against it."""
    names = listing(f"'{param.name}'" for param in params if _is_clipped(param))
    if not names:
        return None
    return (
        f"The true values of {names} are taken to be the clipped totals. The full totals may be "
        "larger, and a shortfall against those is not counted here."
    )


def _is_clipped(param: Any) -> bool:
    """An analyst's Param has no data of its own, so only its release knows."""
    facts = param if param._awaits_release() else param.released.declared
    return bool(facts.declaration.clipped)


def warn_of_clipping(tool: str, model: Any) -> None:
    if remark := clipping_remark(take_inventory(model).params):
        logger.warning("%s: %s", tool, remark)
