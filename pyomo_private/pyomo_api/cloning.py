"""Cloning a model that holds deep expressions."""

from __future__ import annotations

import sys
import threading
from typing import Any

# Before 3.11 each Python call uses the C stack too, which has room for about this many.
_DEEPEST = 1_000_000 if sys.version_info >= (3, 11) else 12_000
_LOCK = threading.RLock()


def clone(model: Any, copies: dict[Any, Any] | None = None) -> Any:
    """`sum()` nests Params one level each. Past the recursion limit, `model.clone()` hangs."""
    with _LOCK:
        limit = sys.getrecursionlimit()
        sys.setrecursionlimit(max(limit, _DEEPEST))
        try:
            return model.clone(copies)
        finally:
            sys.setrecursionlimit(limit)
