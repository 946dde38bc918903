"""Keeping true values out of Pyomo's log.

Pyomo logs a component's loaded data when it fails to build, and always at debug level. The
record does not say whether that data is private, so all of it is withheld.
"""

from __future__ import annotations

import logging
import sys
from contextvars import ContextVar
from pathlib import PurePath

from pyomo.common import numeric_types

from pyomo_private.modeling.entries import SealedError

HANDLING_TRUE_VALUES = ContextVar("handling_true_values", default=False)
_DATA_FIELD = "data=%s"


def install() -> None:
    core = logging.getLogger("pyomo.core")
    core.addFilter(_withhold_data)
    core.addFilter(_quotes_no_data)
    numeric_types.logger.addFilter(_quotes_no_data)
    numeric_types.logger.addFilter(_is_news)


def _quotes_no_data(record: logging.LogRecord) -> bool:
    """At debug level the DataPortal logs each line that it parses."""
    parsing = record.levelno <= logging.DEBUG and "dataportal" in PurePath(record.pathname).parts
    return not (parsing or HANDLING_TRUE_VALUES.get())


def _withhold_data(record: logging.LogRecord) -> bool:
    template, args = str(record.msg), record.args
    if _DATA_FIELD not in template or not isinstance(args, tuple):
        return True
    field = template.partition(_DATA_FIELD)[0].count("%s")
    if field < len(args) and args[field] != "None":
        record.args = (*args[:field], "<withheld: may be private>", *args[field + 1 :])
    return True


def _is_news(record: logging.LogRecord) -> bool:
    """`value()` logs what it is about to raise, even when `pprint` or `display` will catch it."""
    return not isinstance(sys.exc_info()[1], SealedError)
