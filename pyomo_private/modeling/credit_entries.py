"""The leaves by which a row with a sum of entries is looser than its box."""

from __future__ import annotations

from collections.abc import Collection
from operator import is_
from typing import Any

from pyomo.common.modeling import NOTSET
from pyomo.core.base.param import IndexedParam, ParamData

from pyomo_private.errors import PrivacyError
from pyomo_private.modeling.inventory import Inventory
from pyomo_private.modeling.state import is_attached, states_in
from pyomo_private.pyomo_api import internals


class Watch:
    """Named Expressions as they were when their weights were read."""

    def __init__(self, named: list[Any]) -> None:
        self._named = named
        self._then = list(map(internals.named_contents, named))

    def is_unchanged(self, places: range) -> bool:
        chosen = slice(places.start, places.stop)
        now = map(internals.named_contents, self._named[chosen])
        return len(self._named) >= places.stop and all(map(is_, now, self._then[chosen]))

    def __getstate__(self) -> dict[str, Any]:
        """Pyomo cannot clone a member of a deleted component. Such a copy counts as changed."""
        return vars(self) if all(map(is_attached, self._named)) else {"_named": [], "_then": []}


class CreditData(ParamData):
    """It falls to 0, which leaves the box, as soon as an Expression behind its weights changes."""

    __slots__ = ("watch", "watched")

    def __call__(self, exception: Any = NOTSET) -> Any:
        is_current = self.watch is None or self.watch.is_unchanged(self.watched)
        return internals.stored_value(self) if is_current else 0

    def set_value(self, value: Any, idx: Any = NOTSET) -> None:
        raise PrivacyError(f"'{self.name}' is set by core.private_rhs, and cannot be changed.")


class CreditParam(IndexedParam):
    pass


def withdraw_credits(inventory: Inventory, copied: Collection[Any] = ()) -> None:
    """Zero every credit for good: the user may have built it into some other row.

    Rows in `copied` keep theirs, since a reformulation's copy of the row relies on it.
    """
    kept = set(map(id, copied))
    states = states_in(inventory.blocks)
    in_force = {id(c.entry) for state in states for c in state.credits if id(c.owner) in kept}
    for param in (p for p in inventory.public_params if isinstance(p, CreditParam)):
        for entry in (e for e in internals.members(param).values() if id(e) not in in_force):
            internals.store([entry], [0])
            entry.watch = None
    for state in states:
        for owner, upper, _, loosened in state.credits:
            bound = internals.upper_bound if upper else internals.lower_bound
            if owner.is_variable_type() and bound(owner) is loosened:
                internals.set_bound(owner, upper, loosened.args[0])
        state.credits = [credit for credit in state.credits if id(credit.owner) in kept]
