"""The rule that a Constraint gets once its right-hand sides are private."""

from __future__ import annotations

from typing import Any

from pyomo.core.base.constraint import Constraint
from pyomo.core.base.initializer import InitializerBase

from pyomo_private.errors import PrivacyError
from pyomo_private.pyomo_api import internals


class NoMoreRows(InitializerBase):
    """With no rule at all, a grown index set would lack its new rows without a word."""

    __slots__ = ("_indices", "_name")

    def __init__(self, constraint: Any) -> None:
        self._name = constraint.local_name
        self._indices = set(constraint.index_set())

    def __call__(self, block: Any, index: Any) -> Any:
        if index in self._indices:  # The old rule skipped it, or the row was deleted since.
            return Constraint.Skip
        raise PrivacyError(
            f"Constraint '{self._name}' cannot be extended to new indices, since its rule would "
            "put in plain numbers for private data. Build the model again, and discretise it or "
            "extend its Sets before you call declare_private, or inside build_private's builder."
        )


def retire_rule(constraint: Any) -> None:
    on_demand = internals.builds_rows_on_demand(constraint)
    internals.replace_rule(constraint, NoMoreRows(constraint) if on_demand else None)
