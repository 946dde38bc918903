"""The rows that the caller exempts from the promise."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from pyomo.core.base.constraint import Constraint, ConstraintData

from pyomo_private.errors import PrivacyError, called
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.walking import comparisons_of, is_absent, is_variable, leaves


def named_rows(model: Any, named: Iterable[Any], option: str = "exempt") -> list[Any]:
    rows: list[Any] = []
    for item in named:
        target = model.find_component(item) if isinstance(item, str) else item
        if not isinstance(target, (Constraint, ConstraintData)) or target.model() is not model:
            label = item if isinstance(item, str) else getattr(item, "name", type(item).__name__)
            raise PrivacyError(
                f"{option}: '{label}' is not a Constraint of the model{called(model.name)}. List "
                "this model's Constraints, their members or their names."
            )
        rows += target.values() if isinstance(target, Constraint) else [target]
    return rows


def constrained_variables(exempt: dict[Any, Any], active_rows: list[Any]) -> list[Any]:
    """The Vars of exempt rows that have a bound or another row, which the truth may then break."""
    free = (leaf for leaf in leaves(exempt.values()) if is_variable(leaf) and not leaf.fixed)
    variables = {id(variable): variable for variable in free}
    unbounded = {key for key, variable in variables.items() if not _has_bound(variable)}
    if unbounded:
        others = internals.expressions_of([row for row in active_rows if row not in exempt])
        unbounded -= set(map(id, leaves(others)))
    return [variable for key, variable in variables.items() if key not in unbounded]


def _has_bound(variable: Any) -> bool:
    return any(comparisons_of(variable)) or not all(map(is_absent, variable.domain.bounds()))
