"""Sharing the process with other threads."""

from __future__ import annotations

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import highspy

# Pyomo redirects the whole process's output while a solver runs in it. Two at once lose stdout.
IN_PROCESS_SOLVE = threading.RLock()
_EDITING_FILTERS = threading.Lock()


@contextmanager
def own_highs_threads() -> Iterator[None]:
    """A thread's first HiGHS run fixes `threads`, and a later run with another number fails."""
    highspy.Highs.resetGlobalScheduler(True)
    try:
        yield
    finally:
        highspy.Highs.resetGlobalScheduler(True)


@contextmanager
def muting_this_thread() -> Iterator[None]:
    """Drop what Pyomo logs from this thread. LoggingIntercept would take every thread's log."""
    muted = threading.get_ident()

    def is_heard(record: logging.LogRecord) -> bool:
        return threading.get_ident() != muted or not record.name.startswith("pyomo")

    handlers = {h for name in ("pyomo.opt", "pyomo", "") for h in logging.getLogger(name).handlers}
    # New lists, since another thread may be going through the old ones.
    with _EDITING_FILTERS:
        for handler in handlers:
            handler.filters = [*handler.filters, is_heard]
    try:
        yield
    finally:
        with _EDITING_FILTERS:
            for handler in handlers:
                handler.filters = [kept for kept in handler.filters if kept is not is_heard]
