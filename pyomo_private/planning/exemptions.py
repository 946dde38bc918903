"""The rows that the caller exempts from the promise."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from pyomo.core.base.constraint import Constraint, ConstraintData

from pyomo_private.errors import PrivacyError


def exempt_rows(model: Any, named: Iterable[Any]) -> list[Any]:
    rows: list[Any] = []
    for item in named:
        target = model.find_component(item) if isinstance(item, str) else item
        if not isinstance(target, (Constraint, ConstraintData)) or target.model() is not model:
            label = item if isinstance(item, str) else getattr(item, "name", type(item).__name__)
            raise PrivacyError(
                f"exempt: '{label}' is not a Constraint of model '{model.name}'. "
                "List this model's Constraints, their rows or their names."
            )
        rows += target.values() if isinstance(target, Constraint) else [target]
    return rows
