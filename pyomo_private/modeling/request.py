"""What a caller asks of one release."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from pyomo.core.base.constraint import Constraint, ConstraintData

from pyomo_private.errors import PrivacyError
from pyomo_private.modeling.inventory import check_whole_model
from pyomo_private.release import Release


@dataclass(frozen=True)
class Request:
    """The transformation's options, checked. None is an option that was left out."""

    epsilon: Fraction | None = None
    delta: Fraction | None = None
    calibration: str | None = None
    exempt: tuple[Any, ...] | None = None
    release: Release | None = None
    name: str | None = None
    insecure_seed: int | None = None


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


def clone_with_exempt(model: Any, named: Iterable[Any]) -> tuple[Any, tuple[Any, ...]]:
    """A copy of the model, and its own rows for those that are named in the original."""
    check_whole_model(model)
    rows, copies = exempt_rows(model, named), dict[Any, Any]()
    copy = model.clone(copies)
    return copy, tuple(copies[id(row)] for row in rows)
