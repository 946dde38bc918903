"""Notice that a ledger has lost releases, as it does when a backup is restored.

No file can tell that it is an old copy. So a budget remembers the releases that it has seen.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from pyomo_private.facts.series import Series, is_same_label
from pyomo_private.storage.accounts import FREE, Charge, Cost


class Paid(NamedTuple):
    """A release that used some of the budget."""

    number: int
    """Its place among such releases."""
    mark: int | str | None
    """Tells two with one number apart: the checksum in a ledger, or a Param's `draw`."""
    period: str | None
    name: str = ""
    """Empty if it is known from a model or a release, and not from the ledger."""
    cost: Cost = FREE
    """Left out in a series, whose releases all take the same part."""
    composes: bool = False

    def __str__(self) -> str:
        subject = f"'{self.name}'" if self.name else f"number {self.number}"
        if self.cost != FREE:
            return f"{subject} (epsilon={float(self.cost[0])}, delta={float(self.cost[1])})"
        return subject if self.period is None else f"{subject} (period {self.period})"


def paid_in(history: Sequence[Charge], checksums: Sequence[int]) -> list[Paid]:
    charges = [(c, mark) for c, mark in zip(history, checksums) if c.delta or c.turn]
    return [
        Paid(n, mark, c.period and c.period.label, c.name, _cost(c), c.composes)
        for n, (c, mark) in enumerate(charges, 1)
    ]


def _cost(charge: Charge) -> Cost:
    return FREE if charge.turn else (charge.epsilon, charge.delta)


def is_stand_in(name: str | None) -> bool:
    return re.fullmatch(r"stand-in \d+", name or "") is not None


def not_made_up_for(absent: Collection[Paid], kept: Sequence[Paid]) -> list[Paid]:
    """The lost releases that have no stand-in of their own among those that the ledger keeps."""
    # A release may be known from both the ledger and a model, and from each of its Params.
    lost = [paid for paid in absent if paid.name]
    numbers = {paid.number for paid in lost}
    lost += {paid.number: paid for paid in absent if paid.number not in numbers}.values()
    stand_ins = sorted((paid for paid in kept if is_stand_in(paid.name)), key=lambda p: p.cost)
    real = {paid.number: paid for paid in lost if not is_stand_in(paid.name)}
    left = []
    for paid in sorted(lost, key=lambda paid: -paid.number):
        original = real.get(paid.number, paid)
        if is_stand_in(paid.name) and original is not paid and _stands_in(original, paid):
            continue  # A second restore lost the stand-in too, and the two count once.
        stand_in = next((other for other in stand_ins if _stands_in(other, paid)), None)
        if stand_in is None or paid.number > len(kept):
            left.append(paid)
        else:
            stand_ins.remove(stand_in)
    return left[::-1]


def _stands_in(stand_in: Paid, lost: Paid) -> bool:
    if lost.period is not None:
        return stand_in.period is not None and is_same_label(stand_in.period, lost.period)
    # One with a lower number was made before the loss. Floats are what the user was shown.
    costs_enough = all(float(new) >= float(old) for new, old in zip(stand_in.cost, lost.cost))
    return stand_in.number >= lost.number and costs_enough


def how_to_make_up(series: Series | None) -> str:
    same = "Give it the lost release's epsilon= and delta=. "
    if series is not None:  # The first release's declarations chose the method of them all.
        same = (
            "Declare its Params as the lost release's were, but with a plain number as each "
            "sensitivity if version 0.3 of pyomo-private began the series. "
        )
    if series is not None and series.per_person is not None:
        same += (
            "If the lost release had a period, take the stand-in from that period of a made-up "
            "table, with the same column names and one person for each period so far. "
        )
    return (
        "A backup forgets the releases made after it, so their budget could be spent twice. Before "
        "any other release, make a stand-in for each one, oldest first: release made-up data on "
        f"this budget, with name='stand-in 1', 'stand-in 2' and so on, and discard it. {same}"
        "If you cannot tell what was lost, or the budget refuses a stand-in, release no more "
        "about these people. See 'Restore a backup' in docs/releases.md."
    )
