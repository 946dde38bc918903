"""What a Param remembers of the read of a table that gave it its sealed data."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

from pyomo_private.facts.series import Period


@dataclass(frozen=True)
class TableRead:
    table: str = ""
    """A random name for the Records of the whole table."""
    period: Period | None = None
    per_person: int = 0
    """With a period: the most periods that a person who counts has rows in."""
    drops_people: bool = False
    started_at: float = 0.0
    is_edited: bool = False
    """Whether some entries were set by hand since."""
    _periods_held: frozenset[float] = field(default=frozenset(), repr=False)
    """Private, so a release erases this whole object."""
    how_to_round: str = field(default="", repr=False)
    """With a period of times: the advice that makes days or weeks of its column."""

    def __deepcopy__(self, memo: dict[Any, Any]) -> TableRead:
        return self

    def finding(self, periods_held: frozenset[float], started: float, ended: float) -> TableRead:
        period = self.period and self.period._replace(read_at=ended)
        return replace(self, period=period, started_at=started, _periods_held=periods_held)

    def edited(self) -> TableRead:
        return replace(self, is_edited=True)

    @property
    def periods_held(self) -> frozenset[float]:
        """The positions that have rows, for a message that is marked as for the holder."""
        return self._periods_held
