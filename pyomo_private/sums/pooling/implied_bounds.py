"""Upper bounds on Vars that follow from one public row, as from shares that add up to 1."""

from __future__ import annotations

from collections.abc import Sequence, Set
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.base.var import VarData
from pyomo.core.expr.numeric_expr import LinearExpression

from pyomo_private.arrays import Floats
from pyomo_private.core.reading.row_matrices import RowReader
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.paths import is_conditional
from pyomo_private.pyomo_api.sides import comparisons_of
from pyomo_private.pyomo_api.walking import (
    is_number,
    is_unit_type,
    is_variable,
    leaves,
    named_below,
)
from pyomo_private.sums.pooling.reasons import bounds_of

# Where we repeat the bound as a row, one that is reached would take a part of the other's dual.
_LOOSER = 1 + 5e-7


class ImpliedBound(NamedTuple):
    limit: float
    row: Any
    variables: Sequence[Any]
    bounds: Floats
    """Of the row's Vars. The limit rests on these too."""
    named: Sequence[Any]


def implied_upper_bounds(rows: list[Any], wanted: Set[int]) -> dict[int, ImpliedBound]:
    """By id, for the wanted Vars. The rows must be public, and active."""
    found: dict[int, ImpliedBound] = {}
    for row in rows:
        for lesser, greater in comparisons_of(row):
            variables, weights, limit = _read(lesser, greater, wanted)
            if not variables or is_conditional(row):
                continue
            is_bare = is_number(greater) and type(lesser) is LinearExpression
            named = () if is_bare else list(named_below([lesser, greater]))
            lower, upper = own = bounds_of(variables)
            with np.errstate(invalid="ignore"):
                least = weights * np.where(weights > 0, lower, upper)
                bounds = (lower + (limit - least.sum()) / weights) * _LOOSER
            chosen = ((weights > 0) & (bounds > 0) & (bounds < upper)).tolist()
            for variable, bound in compress(zip(variables, bounds.tolist()), chosen):
                if id(variable) not in found or bound < found[id(variable)].limit:
                    found[id(variable)] = ImpliedBound(bound, row, variables, own, named)
    return found


def _read(lesser: Any, greater: Any, wanted: Set[int]) -> tuple[Sequence[Any], Floats, float]:
    """`weights * variables <= limit`. No Vars if it is not linear, or has no wanted Var."""
    nothing: tuple[Sequence[Any], Floats, float] = (), np.empty(0), 0.0
    if is_number(lesser) and type(greater) is LinearExpression and _are_bare(greater.args):
        return nothing
    if is_number(greater) and type(lesser) is LinearExpression and _are_bare(lesser.args):
        is_wanted = not wanted.isdisjoint(map(id, lesser.args))
        return (lesser.args, np.ones(lesser.nargs()), greater) if is_wanted else nothing
    used = [leaf for leaf in leaves([lesser, greater]) if not is_constant(leaf)]
    # A bound would not follow a mutable Param or a fixed Var when that changes.
    can_change = not all(map(is_variable, used)) or any(internals.are_fixed(used))
    if can_change or wanted.isdisjoint(map(id, used)):
        return nothing
    reader = RowReader(held_values=True)
    row = reader.read(lesser - greater)
    if row.nonlinear is not None:
        return nothing
    variables = [reader.variables[column] for column in row.variables]
    return variables, np.array(list(row.variables.values()), dtype=float), -row.constant


def is_constant(leaf: Any) -> bool:
    return leaf is None or is_number(leaf) or is_unit_type(type(leaf))


def _are_bare(terms: Sequence[Any]) -> bool:
    return set(map(type, terms)) == {VarData} and not any(internals.are_fixed(terms))
