"""Progress on standard error, for work that turns out to be long."""

from __future__ import annotations

import sys
import time

_QUIET_SECONDS = 10.0


class Progress:
    def __init__(self, task: str) -> None:
        self._task = task
        self._last = time.monotonic()

    def note(self, text: str) -> None:
        if time.monotonic() - self._last >= _QUIET_SECONDS:
            print(f"{self._task}: {text}", file=sys.stderr, flush=True)
            self._last = time.monotonic()
