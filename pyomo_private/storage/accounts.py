"""Where spending is counted: in memory, or (in ledger.py) in a file."""

from __future__ import annotations

import math
import os
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from datetime import datetime, timezone
from fractions import Fraction
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

from pyomo_private.errors import BudgetError, PrivacyError
from pyomo_private.facts.released import ReleaseContents, ReleasedParam, Terms
from pyomo_private.facts.series import Period, Series
from pyomo_private.version import PACKAGE_VERSION

Cost = tuple[Fraction, Fraction]
FREE: Cost = Fraction(0), Fraction(0)
_ROUNDING = Fraction(1, 10**9)


class Charge(NamedTuple):
    name: str
    epsilon: Fraction
    delta: Fraction
    time: str
    turn: int | None = None
    """Its number in a series. The first is charged the whole budget, the rest nothing."""
    period: Period | None = None
    composes: bool = False
    """Whether its series is composed by the first release's choice."""


def composition_of(history: Sequence[Charge]) -> bool | None:
    """For `Terms.composes`. A series that has begun keeps its method."""
    return any(charge.composes for charge in history) if count_draws(history) else None


def count_draws(history: Sequence[Charge]) -> int:
    return sum(charge.turn is not None for charge in history)


def total_of(history: Sequence[Charge]) -> Cost:
    return sum((c.epsilon for c in history), FREE[0]), sum((c.delta for c in history), FREE[1])


def spendable(amount: Fraction) -> float:
    """The amount as a float that does not exceed it when it is passed back in as an option."""
    nearest = float(amount)
    return math.nextafter(nearest, 0) if Fraction(str(nearest)) > amount else nearest


def is_rounding_of(asked: Fraction, amount: Fraction) -> bool:
    """Whether `asked` is the amount, or is above it only as the last of n floats total/n can be."""
    return amount <= asked <= amount * (1 + _ROUNDING)


class Books:
    """An account while it is locked for one release. Nothing counts unless the release succeeds."""

    def __init__(
        self, total: Cost | None, history: Sequence[Charge], series: Series | None = None
    ) -> None:
        self._total = total
        self._history = history
        self.series = series
        self.composes = composition_of(history)
        self.next_period: Period | None = None
        """The period that the charge will be recorded for."""
        self.new_charge: Charge | None = None
        self.new_release: ReleaseContents | None = None

    def find(self, name: str) -> ReleaseContents | None:
        return None

    def check_nothing_lost(self, name: str | None) -> None:
        """Refuse a draw of this name if the account is known to have forgotten a release."""

    @property
    def next_number(self) -> int:
        return count_draws(self._history) + 1

    @property
    def periods(self) -> list[Period]:
        """Those that were drawn, in order."""
        return [charge.period for charge in self._history if charge.period is not None]

    def next_terms(
        self, epsilon: Fraction | None, delta: Fraction | None, calibration: str | None
    ) -> Terms:
        """The terms of a draw with these options. It changes nothing."""
        cost, parts = self.price(epsilon, delta), 1
        if self.series is not None and cost != FREE:
            parts = self.series.parts
            if calibration == "paper":
                raise PrivacyError(
                    "calibration='paper' is for a single release, and this PrivacyBudget has "
                    f"{self.series.options}. Leave out calibration=, or use a plain budget."
                )
        composes = parts > 1 and self.composes
        return Terms(*cost, calibration or "tight", PACKAGE_VERSION, parts, composes)

    def price(self, epsilon: Fraction | None, delta: Fraction | None) -> Cost:
        """What the release will cost, with all that remains in place of an amount left out."""
        if delta == 0 or (delta is None and self._total is not None and self._total[1] == 0):
            return FREE
        if self._total is None:
            if epsilon is None or delta is None:
                raise PrivacyError(
                    f"core.private_rhs has no {'epsilon' if epsilon is None else 'delta'}, and "
                    "there is no default. Pass epsilon= and delta=, or give the model a "
                    "PrivacyBudget(epsilon, delta)."
                )
            return epsilon, delta
        if self.series is not None:
            self._check_series(self.series, epsilon, delta)
            return self._total
        left = self._left(self._total)
        cost = _taken(epsilon, left[0]), _taken(delta, left[1])
        if not (0 < cost[0] <= left[0] and 0 < cost[1] <= left[1]):
            fix = (
                f"and this release needs epsilon={float(cost[0])}, delta={float(cost[1])}. Ask for "
                "less, or reuse an earlier release with release=."
                if all(left)
                else "which is too little for any release. Reuse an earlier one with release=. A "
                "release that is given no epsilon, or no delta, spends all that remains of it. To "
                "plan again and again, a budget needs releases= from its start."
            )
            raise BudgetError(
                f"The PrivacyBudget has epsilon={spendable(left[0])}, delta={spendable(left[1])} "
                f"left, {fix}"
            )
        return cost

    def _check_series(
        self, series: Series, epsilon: Fraction | None, delta: Fraction | None
    ) -> None:
        if epsilon is not None or delta is not None:
            raise PrivacyError(
                f"The PrivacyBudget has {series.options}, so every release takes an equal part of "
                "it. Leave out epsilon= and delta=."
            )
        if series.releases is not None and self.next_number > series.releases:
            raise BudgetError(
                f"The PrivacyBudget has releases={series.releases}, and all of them have been "
                "made. Reuse an earlier release with release=. Or use delta=0, which plans for the "
                "worst values within the public bounds. If you start a new budget, its epsilon and "
                "delta add to this one's for anyone who is in both."
            )

    def stranded_by(self, cost: Cost) -> Cost:
        """What would remain of epsilon or delta once the other is used up."""
        if self._total is None or self.series is not None:
            return FREE
        left = self._left(self._total)
        if (cost[0] < left[0] and cost[1] < left[1]) or all(map(is_rounding_of, left, cost)):
            return FREE
        return left[0] - cost[0], left[1] - cost[1]

    def _left(self, total: Cost) -> Cost:
        spent = total_of(self._history)
        return total[0] - spent[0], total[1] - spent[1]

    def charge(
        self, epsilon: Fraction, delta: Fraction, name: str | None, composes: bool = False
    ) -> None:
        now = datetime.now(timezone.utc).strftime("%Y-%m-%dT%H:%M:%SZ")
        number = self.next_number if self.series is not None and delta else None
        cost = (epsilon, delta) if number in (None, 1) else FREE
        name = name or f"#{len(self._history) + 1}"
        self.new_charge = Charge(name, *cost, now, number, self.next_period, composes)

    def keep(self, release: ReleaseContents) -> None:
        self.new_release = release


def _taken(asked: Fraction | None, left: Fraction) -> Fraction:
    return left if asked is None or is_rounding_of(asked, left) else asked


class Account(ABC):
    keeps_releases = False
    description = ""
    series: Series | None = None

    def history(self) -> Sequence[Charge]:
        history, loss = self.statement()
        if loss is not None:
            raise BudgetError(loss)
        return history

    @abstractmethod
    def statement(self) -> tuple[Sequence[Charge], str | None]:
        """The history, and what is known to be missing from it, where `history` would refuse."""

    def notice(self, params: Iterable[ReleasedParam | None]) -> None:  # noqa: B027
        """Remember draws that were seen elsewhere, which a ledger may have lost."""

    @abstractmethod
    def open(self, to_read: bool = False) -> AbstractContextManager[Books]:
        """Lock the account. What the books record is committed if the block ends normally.

        With `to_read` a ledger takes no lock for writing, and the caller must record nothing.
        """


_IN_THIS_PROCESS: WeakValueDictionary[bytes, InMemory] = WeakValueDictionary()


class InMemory(Account):
    """A model without a budget gets a new one for each release, with no total."""

    def __init__(self, total: Cost | None, series: Series | None = None) -> None:
        self._total, self.series = total, series
        self._history: list[Charge] = []
        self._lock = threading.Lock()
        self._owner: int | None = os.getpid()
        self._token = os.urandom(16)
        _IN_THIS_PROCESS[self._token] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (self._token, self._total, list(self._history), self.series)

    def statement(self) -> tuple[Sequence[Charge], str | None]:
        return tuple(self._history), None

    @contextmanager
    def open(self, to_read: bool = False) -> Iterator[Books]:
        if self._owner != os.getpid():
            raise BudgetError(
                "This PrivacyBudget is a copy of one from another process, or from a pickle, and "
                "spending each copy would multiply the budget. Give it a ledger= to share it, or "
                "release once and send that release to every worker."
            )
        with self._lock:
            books = Books(self._total, self._history, self.series)
            yield books
            if books.new_charge is not None:
                self._history.append(books.new_charge)


def _unpickle(
    token: bytes, total: Cost, history: list[Charge], series: Series | None = None
) -> InMemory:
    """The original if it is here, and otherwise a copy that can be read but not spent."""
    account = _IN_THIS_PROCESS.get(token)
    if account is None:
        account = InMemory(total, series)
        account._history, account._owner, account._token = history, None, token
    return account
