"""The public facts that a modeller states about private data."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Literal, cast

from pyomo_private.arrays import Floats
from pyomo_private.errors import PrivacyError
from pyomo_private.exact import positive
from pyomo_private.mechanisms.sensitivity import Influence

Direction = Literal["up", "down"]
DOWN, MIDDLE, UP = -1, 0, 1
"""The ends of an interval. Negating one gives the other."""


@dataclass(frozen=True)
class Declaration:
    influence: Influence
    direction: Direction | None
    group: str | None
    share: Fraction
    clipped: bool = False
    """Whether people were cut down to the sensitivity, so that the promise is for what was kept."""

    @classmethod
    def read(cls, sensitivity: Any, direction: Any, group: Any, share: Any) -> Declaration:
        if sensitivity is None:
            raise PrivacyError(
                "sensitivity= is required: the most that one person can change the Param, added up "
                "over all its entries (the l1 norm). For a count in which each person adds 1 to "
                "one entry, it is 1. For amounts, it is the most that one person can add."
            )
        if not isinstance(direction, str | None) or direction not in ("up", "down", None):
            raise PrivacyError('direction must be "up", "down" or None.')
        if not (group is None or (isinstance(group, str) and group)):
            raise PrivacyError('group must be a name, such as group="patients".')
        checked_direction = cast("Direction | None", direction)
        return cls(Influence.of(sensitivity), checked_direction, group, positive(share, "share"))

    @property
    def end(self) -> int:
        return {"up": UP, "down": DOWN, None: MIDDLE}[self.direction]


@dataclass(frozen=True, eq=False)
class ParamFacts:
    """Everything that was publicly declared about a Param."""

    declaration: Declaration
    floor: Floats
    ceiling: Floats
    integer: bool
    units: str | None
