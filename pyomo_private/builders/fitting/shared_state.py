"""Whether later builds changed an object that the first build's model can reach.

A cache or a history that outlives a build would take the true data along into the model.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from pyomo.core.base.component import ComponentBase

from pyomo_private.checks.leftovers import HOLD_NO_DATA, contents_of_object, kept_objects
from pyomo_private.modeling.inventory import Inventory
from pyomo_private.pyomo_api.walking import is_number

_SIMPLE = {int, float, str, bytes, bool, type(None)}


class SharedState:
    def __init__(self, inventory: Inventory) -> None:
        self._places = list(kept_objects(inventory))
        self._fingerprints = list(self._take_fingerprints())

    def first_change(self) -> str | None:
        """Call it after a build on the first build's numbers, which undoes plain overwriting."""
        pairs = zip(self._places, self._fingerprints, self._take_fingerprints())
        return next((place for (place, _), then, now in pairs if then != now), None)

    def _take_fingerprints(self) -> Iterator[int]:
        seen: dict[int, Any] = {}
        for _, roots in self._places:
            stack, fingerprint = list(roots), 0
            while stack:
                holder = stack.pop()
                if id(holder) not in seen and not isinstance(
                    holder, (ComponentBase, *HOLD_NO_DATA)
                ):
                    seen[id(holder)] = holder
                    contents = _all_contents(holder)
                    simple = tuple([x for x in contents if type(x) in _SIMPLE and x == x])
                    fingerprint = hash((fingerprint, len(contents), simple))
                    stack += [x for x in contents if type(x) not in _SIMPLE]
            yield fingerprint


def _all_contents(holder: Any) -> list[Any]:
    if isinstance(holder, dict):
        return [*dict.keys(holder), *dict.values(holder)]
    if isinstance(holder, (np.ndarray, np.generic)) and holder.dtype != object:
        return [holder.tobytes()]
    if is_number(holder):
        return [repr(holder)]
    if type(holder).__module__.partition(".")[0] == "pandas" and hasattr(type(holder), "to_numpy"):
        return [holder.to_numpy(), *getattr(holder, "axes", ())]  # Reading changes its caches.
    return [content for _, content in contents_of_object(holder, None)]
