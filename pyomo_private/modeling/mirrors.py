"""Fixed Vars and Params in which a builder kept the data, and which now only show its release.

No row uses them. They are there so that a framework's own reports make sense.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

from pyomo.core.expr.numvalue import NumericValue

from pyomo_private.pyomo_api import internals


class Mirror(NamedTuple):
    member: Any
    shown: Any
    """An expression in private entries, or None if the builder's number was not affine."""


def update_mirrors(mirrors: Iterable[Mirror]) -> None:
    """Give each mirror its released value, or no value while its entries are sealed."""
    for member, shown in mirrors:
        level = shown(exception=False) if isinstance(shown, NumericValue) else shown
        if member.is_variable_type():
            member.set_value(level, skip_validation=True)
        else:
            internals.store([member], [internals.NO_VALUE if level is None else level])
