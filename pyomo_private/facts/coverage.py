"""What a release does in the one model that it was applied to."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple


class RowPrice(NamedTuple):
    shift: float
    box: float
    """What the row would pay with each entry at its safe end."""
    entries: int = 1
    """How many entries that is for. It is an estimate where the solver picks them."""


@dataclass(frozen=True, eq=False)
class Prices:
    rows: dict[str, RowPrice] = field(default_factory=dict)
    """By the name of a Constraint or a Var, for the dearest of its rows or bounds."""
    only_totals: tuple[str, ...] = ()
    are_sums_complete: bool = True
    could_pool: tuple[str, ...] = ()
    """The Constraints that `pool=` would make cheaper."""
    unpooled: tuple[str, ...] = ()
    """The same, but by its members where a Constraint's other members have nothing to gain."""


_NO_PRICES = Prices()


@dataclass(frozen=True)
class Coverage:
    """What a release does in the one model that it was applied to."""

    constraints: tuple[Any, ...] = ()
    variables: tuple[Any, ...] = ()
    exempt: dict[Any, float] = field(default_factory=dict)
    holds: dict[tuple[Any, ...], str] = field(default_factory=dict)
    unpromised: tuple[Any, ...] = ()
    """The Vars of exempt rows that have bounds or other rows."""
    prices: Prices = _NO_PRICES
    plan_names: tuple[str, ...] = ()
    recourse_names: tuple[str, ...] = ()
    objectives: tuple[Any, ...] = ()
    """Those that use released values."""
    model: Any = None
    """A member's link to its model is weak, and it has no name once that model is gone."""
