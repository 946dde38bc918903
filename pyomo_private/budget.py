"""PrivacyBudget: the total that all releases of some data may spend."""

from __future__ import annotations

import os
from fractions import Fraction
from typing import Any

from pyomo_private.errors import naming
from pyomo_private.exact import read_delta, read_epsilon
from pyomo_private.storage.accounts import Account, InMemory, spendable, total_of
from pyomo_private.tables import Report, Table, as_html, as_text


class PrivacyBudget:
    """Assign it to a model under any name. Clones of the model share it.

    Amounts add exactly, as the decimals that they print as. With a `ledger`, the path of a
    SQLite file, the spending and the releases outlive the process and are shared between
    processes. Without one, only the process that made the budget can spend it.
    """

    def __init__(
        self, epsilon: float, delta: float, ledger: str | os.PathLike[str] | None = None
    ) -> None:
        with naming("PrivacyBudget"):
            self._total = read_epsilon(epsilon), read_delta(delta)
        self._account: Account
        if ledger is None:
            self._account = InMemory(self._total)
        else:
            from pyomo_private.storage.ledger import Ledger

            self._account = Ledger(ledger, self._total)

    def __deepcopy__(self, memo: dict[Any, Any]) -> PrivacyBudget:
        return self

    @property
    def spent(self) -> tuple[float, float]:
        """(epsilon, delta) so far."""
        epsilon, delta = total_of(self._account.history())
        return float(epsilon), float(delta)

    @property
    def remaining(self) -> tuple[float, float]:
        """(epsilon, delta) that can still be spent."""
        return self._left_after(total_of(self._account.history()))

    def _left_after(self, spent: tuple[Fraction, Fraction]) -> tuple[float, float]:
        return spendable(self._total[0] - spent[0]), spendable(self._total[1] - spent[1])

    def __repr__(self) -> str:
        epsilon, delta = map(float, self._total)
        return f"PrivacyBudget(epsilon={epsilon}, delta={delta}{self._account.description})"

    def __str__(self) -> str:
        return as_text(self._report())

    def _repr_html_(self) -> str:
        return as_html(self._report())

    def _report(self) -> Report:
        history = self._account.history()
        spent = total_of(history)
        rows = [(c.name, float(c.epsilon), float(c.delta), c.time) for c in history]
        rows.append(("spent", float(spent[0]), float(spent[1]), ""))
        rows.append(("remaining", *self._left_after(spent), ""))
        return [repr(self), Table(("release", "epsilon", "delta", "time"), rows)]


def account_of(budget: PrivacyBudget) -> Account:
    return budget._account
