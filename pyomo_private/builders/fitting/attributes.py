"""Finding the plain attributes in which a builder leaves stand-ins. It reads no true value."""

from __future__ import annotations

import logging
from collections import deque
from typing import Any

from pyomo.core.base.component import ComponentBase

from pyomo_private.checks.leftovers import HOLD_NO_DATA, contents_of_object, plain_attributes
from pyomo_private.modeling.inventory import Inventory
from pyomo_private.pyomo_api.walking import is_number
from pyomo_private.tables import listing

logger = logging.getLogger("pyomo.private")

_MOST_VALUES = 200
_MOST_OBJECTS, _MOST_OBJECTS_IN_ALL = 5000, 30_000


class Attributes:
    """A number comes from the stand-ins if other stand-ins change it, and the same ones do not."""

    def __init__(self, first: Inventory) -> None:
        self._suspects = _numbers_by_name(first)
        self._has_seen_other_data = False

    def see_other_data(self, inventory: Inventory) -> None:
        if not self._has_seen_other_data:  # The second build differs in every entry.
            self._has_seen_other_data = True
            other = _numbers_by_name(inventory)
            for name, own in self._suspects.items():
                own -= other.get(name, set())

    def see_same_data(self, inventory: Inventory) -> None:
        if any(self._suspects.values()):
            same = _numbers_by_name(inventory)
            for name, own in self._suspects.items():
                own &= same.get(name, set())

    def warn_of_stand_ins(self) -> None:
        names = [f"'{name}'" for name, numbers in self._suspects.items() if numbers]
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
    for _, name, content in plain_attributes(inventory):
        numbers = found.setdefault(name, set())
        queue, seen = deque([[content]]), dict[int, Any]()
        while queue and len(seen) < min(_MOST_OBJECTS, allowance):
            holder = queue.popleft()
            if id(holder) not in seen and not isinstance(holder, (ComponentBase, *HOLD_NO_DATA)):
                seen[id(holder)] = holder
                for at, (_, inner) in enumerate(contents_of_object(holder, _MOST_VALUES)):
                    if is_number(inner):
                        numbers.add((at, repr(inner)))
                    else:
                        queue.append(inner)
        allowance -= len(seen)
    return found
