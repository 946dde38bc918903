"""A limit is an inequality or a Var bound with a public constant, such as a supply."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from pyomo.core import Constraint, Var
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from pyomo_private.core.reading.comparisons import equality_sides
from pyomo_private.core.safe_ends import SafeEnds
from pyomo_private.diagnosis.constant_terms import ConstantTerms, Parts
from pyomo_private.errors import PrivacyError
from pyomo_private.modeling.edits import as_written
from pyomo_private.modeling.inventory import Inventory
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.paths import is_conditional
from pyomo_private.pyomo_api.sides import sides_of
from pyomo_private.pyomo_api.walking import is_absent, is_number
from pyomo_private.recourse.variables import can_move, named_members
from pyomo_private.sums.extension import SumsExtension


class Limit(NamedTuple):
    position: int
    """Its row's or Var's place in `rows_and_variables`, which is the same in a clone."""
    upper: bool
    """Which side of a Var or of a ranged row. True for any other row."""
    level: float
    step: int
    """Whether loosening raises `level` (1) or lowers it (-1)."""
    most: float
    """How far it may be loosened."""


def rows_and_variables(inventory: Inventory) -> list[Any]:
    return [*inventory.active_rows, *inventory.variables]


def inequalities_of(owner: Any) -> dict[bool, tuple[Any, Any]]:
    """By `upper`, each lesser and greater side of a row or of a Var's bounds."""
    if not owner.is_variable_type() and (
        internals.is_matrix_row(owner) or equality_sides(owner.expr)
    ):
        return {}
    least, middle, greatest = (None, *sides_of(owner))[-3:]
    pairs = {False: (least, middle), True: (middle, greatest)}
    return {upper: pair for upper, pair in pairs.items() if not any(map(is_absent, pair))}


def named_positions(inventory: Inventory, named: Iterable[Any]) -> list[int]:
    """Of the rows and Vars that `loosen=` names. Inactive rows are left out."""
    kinds = Constraint, ConstraintData, Var, VarData, list
    advice = "inequalities and bounded Vars, their members or their names"
    found = named_members(inventory.model, named, "loosen", kinds, "a Constraint or a Var", advice)
    members = set(map(id, found))
    return [at for at, owner in enumerate(rows_and_variables(inventory)) if id(owner) in members]


def find_limits(safe_ends: SafeEnds, chosen: list[int] | None, is_linear: bool) -> list[Limit]:
    """All of them, or those at the `chosen` positions, whose constants may then be 0."""
    owners, terms, limits = rows_and_variables(safe_ends.inventory), ConstantTerms(), []
    # A Var's sign may be what makes a private term safe, or a function defined.
    keeps_signs = (
        bool(SumsExtension.added_to(safe_ends).picking or safe_ends.uses.traced) or not is_linear
    )
    with as_written(safe_ends.inventory.owners):
        for position in _candidates(owners) if chosen is None else chosen:
            owner = owners[position]
            for upper, pair in inequalities_of(owner).items():
                lesser, greater = map(terms, pair)
                room = terms.difference(pair[1], pair[0])
                if not room.public and (chosen is None or room.has_data_term):
                    continue
                rises = greater.is_number or (not lesser.is_number and room.public >= 0)
                level, step = (room.public, 1) if rises else (-room.public, -1)
                most = _most(owner, upper, room, keeps_signs)
                if most > 0:
                    limits.append(Limit(position, upper, level + 0.0, step, most))
    if chosen and not limits:
        raise PrivacyError(
            f"loosen: '{owners[chosen[0]].name}' has no limit to loosen. An equality or a Var's "
            "domain cannot be loosened. Nor can a private value, since the plan could then break "
            "the true constraint. Name inequalities or Var bounds with a public constant, or leave "
            "loosen= out."
        )
    return limits


def _candidates(owners: list[Any]) -> Iterator[int]:
    for position, owner in enumerate(owners):
        if not owner.is_variable_type():
            is_candidate = not is_conditional(owner)
        elif internals.upper_bound(owner) is None and internals.lower_bound(owner) is None:
            is_candidate = False
        else:
            is_candidate = can_move(owner)
        # The constants that a GDP reformulation writes are big Ms, and not the user's limits.
        if is_candidate and not _is_from_gdp(owner.parent_block()):
            yield position


def _is_from_gdp(block: Any) -> bool:
    while block.parent_block() is not None:
        if block.parent_component().local_name.startswith("_pyomo_gdp"):
            return True
        block = block.parent_block()
    return False


def _most(owner: Any, upper: bool, room: Parts, keeps_signs: bool) -> float:
    """The reserve in `x >= d + 10` can fall to 0. Any further would give up the promise."""
    is_variable = owner.is_variable_type()
    stops_at_zero = room.public < 0 and (room.has_data or (is_variable and keeps_signs))
    most = -room.public if stops_at_zero else math.inf
    end = owner.domain.bounds()[upper] if is_variable and not room.has_data else None
    return most if end is None else min(most, (end if upper else -end) - room.public)


def loosen_limits(inventory: Inventory, amounts: Mapping[Limit, float]) -> None:
    """Edit the rows and bounds as the user would."""
    owners = rows_and_variables(inventory)
    with as_written(inventory.owners):
        for limit, amount in amounts.items():
            owner = owners[limit.position]
            lesser, greater = inequalities_of(owner)[limit.upper]
            if owner.is_variable_type():
                bound = greater + amount if limit.upper else lesser - amount
                internals.set_bound(owner, limit.upper, bound)
                continue
            args = list(owner.expr.args)
            if not limit.upper or (len(args) == 2 and is_number(lesser)):
                args[0] = lesser - amount
            else:
                args[-1] = greater + amount
            owner.set_value(owner.expr.create_node_with_local_data(tuple(args)))
