"""What a builder leaves in the plain Python objects that its model can reach.

`Attributes` finds stand-ins there, and reads no true value. `SharedState` finds whether a later
build changed such an object, since a shared cache or history would bring true data into the model.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
from pyomo.core.base.component import ComponentBase

from pyomo_private.modeling.attachments import (
    HOLD_NO_DATA,
    containers_in,
    contents_of_object,
    kept_objects,
    plain_attributes,
)
from pyomo_private.modeling.inventory import Inventory
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.walking import is_number
from pyomo_private.tables import listing

logger = logging.getLogger("pyomo.private")

_MOST_VALUES, _MOST_ENTRIES = 200, 1000
_MOST_OBJECTS, _MOST_OBJECTS_IN_ALL = 5000, 30_000
_SIMPLE = {int, float, str, bytes, bool, type(None)}
_NOT_SEARCHED = (ComponentBase, *HOLD_NO_DATA)


class Attributes:
    """A number comes from the stand-ins if other stand-ins change it, and the same ones do not."""

    def __init__(self, first: Inventory) -> None:
        self._candidates = _numbers_by_name(first)
        self._has_seen_other_data = False

    def see_other_data(self, inventory: Inventory) -> None:
        if not self._has_seen_other_data:  # The second build differs in every entry.
            self._has_seen_other_data = True
            other = _numbers_by_name(inventory)
            for name, own in self._candidates.items():
                own -= other.get(name, set())

    def see_same_data(self, inventory: Inventory) -> None:
        if any(self._candidates.values()):
            same = _numbers_by_name(inventory)
            for name, own in self._candidates.items():
                own &= same.get(name, set())

    def warn_of_stand_ins(self) -> None:
        names = [f"'{name}'" for name, numbers in self._candidates.items() if numbers]
        if names:
            logger.warning(
                "build_private: the model keeps stand-ins in the plain attribute%s %s. Those are "
                "made-up numbers that the builder got in place of the data, and a release does not "
                "replace them. To report released values, solve the model and run the report on "
                "analysis.for_reports(model, build).",
                "s" * (len(names) > 1),
                listing(names),
            )


def _numbers_by_name(inventory: Inventory) -> dict[str, set[tuple[int, str]]]:
    """A sample of each attribute's numbers, each with its position in its container."""
    found: dict[str, set[tuple[int, str]]] = {}
    allowance = _MOST_OBJECTS_IN_ALL
    for _, name, content in plain_attributes(inventory.blocks[:_MOST_ENTRIES]):
        numbers = found.setdefault(name, set())
        for contents in containers_in([[content]], _MOST_VALUES, min(_MOST_OBJECTS, allowance)):
            numbers.update((at, repr(x)) for at, (_, x) in enumerate(contents) if is_number(x))
            allowance -= 1
    return found


class SharedState:
    def __init__(self, inventory: Inventory) -> None:
        self._places = [
            (f"Param '{p.name}'", [dict(islice(internals.stored_values(p), _MOST_ENTRIES))])
            for p in inventory.public_params
        ]
        self._places += kept_objects(inventory.components, inventory.blocks)
        # `m.cost` in a rule uses no global named cost.
        self._not_globals = {component.local_name for component in inventory.components}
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
                container = stack.pop()
                if id(container) not in seen and not isinstance(container, _NOT_SEARCHED):
                    seen[id(container)] = container
                    contents = _all_contents(container, self._not_globals)
                    simple = tuple([x for x in contents if type(x) in _SIMPLE and x == x])
                    fingerprint = hash((fingerprint, len(contents), simple))
                    stack += [x for x in contents if type(x) not in _SIMPLE]
            yield fingerprint


def _all_contents(container: Any, not_globals: set[str]) -> list[Any]:
    if isinstance(container, dict):
        return [*dict.keys(container), *dict.values(container)]
    if isinstance(container, (np.ndarray, np.generic)) and container.dtype != object:
        return [container.tobytes()]
    if is_number(container):
        return [repr(container)]
    kind = type(container)  # Reading a pandas object changes its caches, so those are left out.
    if kind.__module__.partition(".")[0] == "pandas" and hasattr(kind, "to_numpy"):
        return [container.to_numpy(), *getattr(container, "axes", ())]
    return [content for _, content in contents_of_object(container, None, not_globals)]
