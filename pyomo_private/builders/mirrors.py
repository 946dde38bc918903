"""Fixed Vars and Params in which a builder kept the data, and which now only show its release.

No row uses them. They are there so that a framework's own reports make sense.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from pyomo.core.expr.numeric_expr import SumExpression
from pyomo.core.expr.numvalue import NumericValue

from pyomo_private.errors import FOR_THE_HOLDER, PrivacyError
from pyomo_private.modeling import vault
from pyomo_private.modeling.entries import first_private
from pyomo_private.modeling.param import PrivateParam
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.walking import Fold, is_number


class _Pair(NamedTuple):
    member: Any
    shown: Any
    """An expression in private entries, or None if the builder's number was not affine."""


class Mirror(_Pair):
    written: tuple[Any, ...] = ()
    """Holds the value that it was last given. Empty in older pickles."""


class _Values(Fold[Any]):
    """The values of expressions, or None. Terms that running totals share are added once."""

    def __init__(self, read: Callable[[Any], Any] = lambda entry: entry(exception=False)) -> None:
        super().__init__()
        self._read = read

    def combine(self, node: Any, below: list[Any]) -> Any:
        if not below:
            return self._read(node) if isinstance(node, NumericValue) else node
        if None in below:
            return None
        if isinstance(node, SumExpression):
            return sum(below)
        return node.create_node_with_local_data(tuple(below))()


def update_mirrors(mirrors: Iterable[Mirror]) -> None:
    """Give each mirror its released value, or no value while its entries are sealed."""
    value_of = _Values()
    for mirror in mirrors:
        member, value = mirror.member, value_of(mirror.shown)
        mirror.written = (value,)
        if member.is_variable_type():
            member.set_value(value, skip_validation=True)
        else:
            internals.store([member], [internals.NO_VALUE if value is None else value])


def first_reassigned(mirrors: Sequence[Mirror], true_value: Callable[[Any], Any]) -> Any:
    """A member that the user gave a value which its private entries do not have, or None."""
    released, true = _Values(), _Values(true_value)
    for mirror in mirrors:
        member = mirror.member
        held = member.value if member.is_variable_type() else internals.stored_value(member)
        if held is None or held is internals.NO_VALUE:
            continue
        (written,) = mirror.written or (released(mirror.shown),)
        if written is None and not mirror.written:
            continue  # An older pickle with new data cannot tell what it showed.
        if not _agree(held, written) and not _agree(held, true(mirror.shown)):
            return member
    return None


def _agree(held: Any, value: Any) -> bool:
    return value is not None and is_number(held) and math.isclose(held, value, rel_tol=1e-11)


def refuse_data_in_mirrors(mirrors: list[Mirror], is_scaled: bool) -> None:
    """Data that the private Params have too is accepted, and the release overwrites it."""
    if is_scaled:  # core.scale_model changes the values of Vars.
        mirrors = [mirror for mirror in mirrors if not mirror.member.is_variable_type()]

    def true_value(entry: Any) -> Any:
        param = entry.parent_component()
        if isinstance(param, PrivateParam) and vault.is_complete(param):
            return vault.read_for_holder(param, [entry.index()])[0]
        return entry(exception=False)

    member = first_reassigned(mirrors, true_value)
    if member is not None:
        shown = next(mirror.shown for mirror in mirrors if mirror.member is member)
        entry = first_private([shown])
        param = None if entry is None else entry.parent_component()
        target = "the Params in m.private" if param is None else f"m.{param.name}"
        undo = ".set_value(None)" if member.is_variable_type() else ".clear()"
        raise PrivacyError(
            f"'{member.name}' was given a new value, but it only shows the released data, and no "
            f"constraint reads it. Nothing was spent. Give the new data to {target}, or call "
            f"build_private again. To drop the value, call {undo} on '{member.name}'. Until then "
            f"the value is in the model, unprotected. {FOR_THE_HOLDER}"
        )
