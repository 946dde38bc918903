"""Which Params of a group are still in use, and which of them were checked together."""

from __future__ import annotations

import gc
import os
import weakref
from dataclasses import dataclass, field
from typing import Any

from pyomo_private.errors import PrivacyError

IF_IT_REPLACES = "If this query replaces an earlier one, first delete that Param, as with del m.d."


@dataclass(unsafe_hash=True)
class Origin:
    """Where a Param's totals came from. Clones and `store_values` share this object.

    Two are equal if they are the same query of one Records. Pickles name this class.
    """

    records: str
    query: str
    check: str = field(default="", compare=False)
    """A random name, shared by the Params that were held to one cap together."""

    def __getitem__(self, position: int) -> str:
        """Older pickles have this pair for an origin, and a release reads both alike."""
        return (self.check, self.query)[position]

    def __deepcopy__(self, memo: dict[Any, Any]) -> Origin:
        return self


class Member:
    def __init__(self, param: Any, query: Any, clip: bool, totals: Any) -> None:
        self.query, self.clip, self.totals = query, clip, totals
        self.origin, self._param = weakref.ref(param.origin), weakref.ref(param)

    def is_in_use(self) -> bool:
        param = self._param()
        was_removed = param is not None and param.is_constructed() and param.parent_block() is None
        return self.origin() is not None and not was_removed


class Group:
    def __init__(self, name: str) -> None:
        self._name = name
        self._members: list[Member] = []
        self._check = os.urandom(8).hex()

    def others(self, query: Any, clip: bool) -> dict[Any, Any]:
        """The totals of the other queries in use, with which this one would share the cap."""
        if any(member.query != query for member in self._members):
            gc.collect()  # A Param refers to itself, so it outlives its last use.
        others = [m for m in self._members if m.query != query and m.is_in_use()]
        if others and (clip or any(other.clip for other in others)):
            raise PrivacyError(
                f"Records: the members of group '{self._name}' share one per_person cap, and "
                "cannot be clipped to that cap one by one. Leave out group=, or make them one "
                f"Param with another key column. {IF_IT_REPLACES}"
            )
        if any(other.query.step != query.step for other in others):
            raise PrivacyError(
                f"Records: give all of group '{self._name}' one resolution, or drop group=. "
                f"{IF_IT_REPLACES}"
            )
        return {other.query: other.totals for other in others}

    def add(self, new: Member, others: dict[Any, Any]) -> None:
        """Record that the new member was checked together with these others."""
        checked = others | {new.query: new.totals}
        members = [m for m in self._members if checked.get(m.query) == m.totals]
        if len(members) < len(self._members):
            # One that was left out may come back, as from a pickle. A release must notice.
            self._check = os.urandom(8).hex()
        self._members = [*members, new]
        for member in self._members:
            if (origin := member.origin()) is not None:
                origin.check = self._check
