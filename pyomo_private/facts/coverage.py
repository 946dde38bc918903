"""What a release does in the one model that it was applied to."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, NamedTuple


class RowPrice(NamedTuple):
    shift: float
    box: float
    """What the row would pay with each entry at its safe end."""


@dataclass(frozen=True, eq=False)
class Prices:
    rows: dict[str, RowPrice] = field(default_factory=dict)
    """By the name of a Constraint or a Var, for the dearest of its rows or bounds."""
    only_totals: tuple[str, ...] = ()
    are_sums_complete: bool = True


_NO_PRICES = Prices()
PART_OF = "part of "
MEMBER_FIELDS = ("constraints", "variables", "exempt", "unpromised")
"""The fields of a Coverage that hold a model's rows or Vars."""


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


def merged_coverage(coverages: Sequence[Coverage]) -> Coverage:
    def joined(name: str) -> tuple[Any, ...]:
        return tuple(chain.from_iterable(getattr(coverage, name) for coverage in coverages))

    lists: dict[str, Any] = {
        name: joined(name) for name in ("constraints", "variables", "unpromised")
    }
    exempt = {row: drift for coverage in coverages for row, drift in coverage.exempt.items()}
    holds = {path: ends for coverage in coverages for path, ends in coverage.holds.items()}
    recourse = dict.fromkeys(joined("recourse_names"))
    lists["recourse_names"] = tuple(recourse)
    # Names are local to each Block, and one that is recourse anywhere must not pass for a plan.
    plan = (name.removeprefix(PART_OF) for name in joined("plan_names"))
    lists["plan_names"] = tuple(
        PART_OF + name if PART_OF + name in recourse else name
        for name in dict.fromkeys(plan)
        if name not in recourse
    )
    all_prices = [coverage.prices for coverage in coverages]
    cheapest_first = sorted(
        (row for prices in all_prices for row in prices.rows.items()), key=lambda row: row[1]
    )
    prices = Prices(
        dict(cheapest_first),
        tuple(n for n in all_prices[0].only_totals if all(n in p.only_totals for p in all_prices)),
        all(prices.are_sums_complete for prices in all_prices),
    )
    return Coverage(exempt=exempt, holds=holds, prices=prices, **lists)
