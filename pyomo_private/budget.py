"""PrivacyBudget: the total that all releases of some data may spend."""

from __future__ import annotations

import os
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

from pyomo_private.errors import naming
from pyomo_private.exact import read_delta, read_epsilon
from pyomo_private.facts.printout import promise_of
from pyomo_private.facts.released import Terms
from pyomo_private.facts.series import Series, read_count
from pyomo_private.storage.accounts import (
    Account,
    Charge,
    InMemory,
    composition_of,
    count_draws,
    spendable,
    total_of,
)
from pyomo_private.tables import Report, Table, as_html, as_text


class PrivacyBudget:
    """The total epsilon and delta that all releases of some data may spend.

    Assign the budget to a model, under any name. Clones of the model share it. A release that would
    overspend raises a `BudgetError`. Print the budget to see its history.

    Amounts add exactly, as the decimals that they print as. An amount that exceeds what remains by
    at most a billionth is cut to what remains, so `n` releases of `total / n` all fit.

    With `releases` or `per_person`, [every release takes an equal part](again.md). The
    transformation then refuses `epsilon=`, `calibration="paper"`, and any `delta=` other than 0.
    The first release sets the whole budget aside. So `spent`, and each release's `epsilon` and
    `delta`, show the whole budget.

    Args:
        epsilon: The total epsilon, which limits how much one person can affect what is published.
            Smaller is more private.
        delta: The total delta, which is the chance allowed for that limit to fail. Choose it well
            below 1 / (the number of people).
        ledger: The path of a [SQLite file](releases.md#the-ledger) that keeps the spending and the
            releases, for later runs and other processes. Without a ledger, only the process that
            made the budget can spend it.
        releases: How many releases there may be.
        per_person: How many releases one person may be in. `Records.period` enforces this.

    Examples:
        With the model in `help(pyomo_private)`:

        >>> m.budget = PrivacyBudget(epsilon=3, delta=3e-6)
        >>> release = private_rhs.apply_to(m, epsilon=1, delta=1e-6)
        >>> m.budget.spent, m.budget.remaining
        ((1.0, 1e-06), (2.0, 2e-06))
    """

    def __init__(
        self,
        epsilon: float,
        delta: float,
        ledger: str | os.PathLike[str] | None = None,
        releases: int | None = None,
        per_person: int | None = None,
    ) -> None:
        with naming("PrivacyBudget"):
            self._total = read_epsilon(epsilon), read_delta(delta)
            limits = (
                None if releases is None else read_count(releases, "releases"),
                None if per_person is None else read_count(per_person, "per_person"),
            )
        series = Series(os.urandom(16).hex(), *self._total, *limits) if any(limits) else None
        self._account: Account
        if ledger is None:
            self._account = InMemory(self._total, series)
        else:
            from pyomo_private.storage.ledger import Ledger

            self._account = Ledger(ledger, self._total, series)

    def __deepcopy__(self, memo: dict[Any, Any]) -> PrivacyBudget:
        return self

    @property
    def spent(self) -> tuple[float, float]:
        """The `(epsilon, delta)` that has been spent so far."""
        epsilon, delta = total_of(self._account.history())
        return float(epsilon), float(delta)

    @property
    def remaining(self) -> tuple[float, float]:
        """The `(epsilon, delta)` that can still be spent."""
        return self._left_after(total_of(self._account.history()))

    @property
    def releases_left(self) -> int | None:
        """How many more releases there may be. None if the budget has no `releases`."""
        series = self._account.series
        if series is None or series.releases is None:
            return None
        return series.releases - count_draws(self._account.history())

    def _left_after(self, spent: tuple[Fraction, Fraction]) -> tuple[float, float]:
        return spendable(self._total[0] - spent[0]), spendable(self._total[1] - spent[1])

    def __repr__(self) -> str:
        epsilon, delta = map(float, self._total)
        series = self._account.series
        options = self._account.description + ("" if series is None else f", {series.options}")
        return f"PrivacyBudget(epsilon={epsilon}, delta={delta}{options})"

    def __str__(self) -> str:
        return as_text(self._report())

    def _repr_html_(self) -> str:
        return as_html(self._report())

    def _report(self) -> Report:
        history, loss = self._account.statement()
        heading = [repr(self)]
        if loss is not None:
            heading.append(f"  The figures below leave out some of the spending. {loss}")
        if self._account.series is not None:
            return [*heading, *_series_report(self._account.series, history)]
        spent = total_of(history)
        rows = [(c.name, float(c.epsilon), float(c.delta), c.time) for c in history]
        rows.append(("spent", float(spent[0]), float(spent[1]), ""))
        rows.append(("remaining", *self._left_after(spent), ""))
        return [*heading, Table(("release", "epsilon", "delta", "time"), rows)]


def _series_report(series: Series, history: Sequence[Charge]) -> Report:
    out_of = "" if series.releases is None else f" of {series.releases}"
    rows = [
        (
            charge.name,
            "free" if charge.turn is None else f"{charge.turn}{out_of}",
            "-" if charge.period is None else charge.period.label,
            charge.time,
        )
        for charge in history
    ]
    report: list[str | Table] = (
        [Table(("release", "number", "period", "time"), rows)] if rows else []
    )
    report.append(f"  Released: {count_draws(history)}{out_of}. {promise_of(series)}")
    if series.per_person is not None:
        report.append(
            "  Records.period enforces per_person, as long as no row is removed from the table. "
            "For other data, per_person is not checked."
        )
    return report


def terms_under(
    budget: PrivacyBudget | None, epsilon: Fraction, delta: Fraction, calibration: str
) -> Terms:
    """Of the budget's next release, if its total were this epsilon and delta."""
    if budget is None or (series := budget._account.series) is None:
        return Terms(epsilon, delta, calibration)
    composes = composition_of(budget._account.statement()[0])
    return Terms(epsilon, delta, calibration, parts=series.parts, composes=composes)


def account_of(budget: PrivacyBudget) -> Account:
    return budget._account
