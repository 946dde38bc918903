"""The leaves by which a row with a sum of entries is looser than its box."""

from __future__ import annotations

from collections.abc import Collection
from operator import is_
from typing import Any

from pyomo.common.modeling import NOTSET
from pyomo.core.base.param import IndexedParam, ParamData
from pyomo.core.expr.numeric_expr import SumExpression

from pyomo_private.errors import PrivacyError
from pyomo_private.modeling.state import is_attached, rewritten_rows, states_in
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.walking import operands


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


Spares = dict[tuple[int, bool], Any]
"""Credits by their owner's id, and whether they are for its upper side."""


def withdraw_credits(model: Any, blocks: list[Any], copied: Collection[Any] = ()) -> Spares:
    """Zero every credit, wherever it stands. Returns those that are free to be used again.

    Rows in `copied` keep theirs: a reformulation's copy of the row relies on it.
    """
    spares: Spares = {}
    rewritten, kept_ids = rewritten_rows(model), set(map(id, copied))
    for state in states_in(blocks):
        kept = [credit for credit in state.credits if id(credit.owner) in kept_ids]
        for owner, upper, entry in (c for c in state.credits if id(c.owner) not in kept_ids):
            internals.store([entry], [0])
            entry.watch = None
            if _strip(owner, upper, entry) if owner.is_variable_type() else owner in rewritten:
                spares[id(owner), upper] = entry
        state.credits = kept
    return spares


def _strip(variable: Any, upper: bool, entry: Any) -> bool:
    bound = (internals.upper_bound if upper else internals.lower_bound)(variable)
    is_sum = isinstance(bound, SumExpression) and bound.nargs() == 2
    is_ours = is_sum and any(last is entry for last in (bound.args[1], *operands(bound.args[1])))
    if is_ours:
        internals.set_bound(variable, upper, bound.args[0])
    return is_ours
