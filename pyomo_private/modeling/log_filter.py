"""Keeping true values out of Pyomo's log.

Pyomo logs a component's loaded data when it fails to build, and always at debug level. A Block's
data holds that of its members, and which of them are private is not known until its rule has run.
"""

from __future__ import annotations

import logging
import sys

from pyomo.common import numeric_types
from pyomo.core.base.block import Block
from pyomo.core.base.component import Component

from pyomo_private.modeling import internals
from pyomo_private.modeling.entries import HoldsPrivateData, SealedError

_DATA_FIELD = "data=%s"


def install() -> None:
    logging.getLogger("pyomo.core").addFilter(_withhold_data)
    numeric_types.logger.addFilter(_is_news)


def _withhold_data(record: logging.LogRecord) -> bool:
    template, args = str(record.msg), record.args
    if _DATA_FIELD not in template or not isinstance(args, tuple):
        return True
    component = internals.component_being_logged(record)
    public = isinstance(component, Component) and not isinstance(
        component, (Block, HoldsPrivateData)
    )
    field = template.partition(_DATA_FIELD)[0].count("%s")
    if not public and field < len(args) and args[field] != "None":
        record.args = (*args[:field], "<withheld: may be private>", *args[field + 1 :])
    return True


def _is_news(record: logging.LogRecord) -> bool:
    """`value()` logs what it is about to raise, even when `pprint` or `display` will catch it."""
    return not isinstance(sys.exc_info()[1], SealedError)
