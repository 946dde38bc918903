"""A limit is an inequality or a Var bound with a public constant, such as a supply.

An inequality has one constant, or one for each state of a binary Var that switches it.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping, Sequence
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
from pyomo_private.pyomo_api.walking import is_absent, is_number, sides_of
from pyomo_private.recourse.variables import can_move, named_members
from pyomo_private.sums.extension import SumsExtension

# A limit's name: its row or Var, then perhaps its side, then perhaps the state of its switch.
_NAME = re.compile(r"(.*?)(?: \((lower|upper)\))?( when .* is [01])?", re.DOTALL)


class State(NamedTuple):
    position: int
    """The switch's place in `rows_and_variables`."""
    is_on: bool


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
    state: State | None
    """The one state of a switch that it is loosened for."""
    is_main: bool
    """Whether the row's name alone stands for it: the tightest constant, or a switch's capacity."""

    def factor(self, owners: list[Any]) -> Any:
        """It is 1 where this limit is in force, and 0 elsewhere."""
        if self.state is None:
            return 1
        switch = owners[self.state.position]
        return switch if self.state.is_on else 1 - switch

    def when(self, owners: list[Any]) -> str:
        if self.state is None:
            return ""
        return f" when {owners[self.state.position].name} is {self.state.is_on:d}"


class Choice(NamedTuple):
    """An item of `loosen=`. With no side or no state, it takes them all."""

    position: int
    side: str | None = None
    when: str | None = None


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


def named_limits(inventory: Inventory, named: Sequence[Any]) -> list[Choice]:
    """What `loosen=` names. Inactive rows are left out."""
    kinds = Constraint, ConstraintData, Var, VarData, list
    expected = (
        "a Constraint or a Var",
        "inequalities and bounded Vars, their members or their names",
    )
    owners, chosen = rows_and_variables(inventory), list[Choice]()
    positions = {id(owner): at for at, owner in enumerate(owners)}
    # Pyomo cannot find every name that it prints, such as one with a date for an index.
    by_name = {o.name: o for o in owners} if any(isinstance(n, str) for n in named) else {}
    for item in named:
        match = _NAME.fullmatch(item) if isinstance(item, str) else None
        target, *part = match.groups() if match else [item]
        if match and target in by_name:
            found: Any = [by_name[target]]
        else:
            found = named_members(inventory.model, [target], "loosen", kinds, *expected)
        chosen += [Choice(positions[id(each)], *part) for each in found if id(each) in positions]
    return chosen


def find_limits(safe_ends: SafeEnds, chosen: list[Choice] | None, is_linear: bool) -> list[Limit]:
    """All of them, or the `chosen` ones."""
    owners, limits = rows_and_variables(safe_ends.inventory), list[Limit]()
    whole = (o for o in enumerate(owners) if o[1].is_variable_type() and o[1].is_integer())
    terms = ConstantTerms(binaries={id(v): at for at, v in whole if v.bounds == (0, 1)})
    # A Var's sign may be what makes a private term safe, or a function defined.
    keeps_signs = (
        bool(SumsExtension.added_to(safe_ends).picking or safe_ends.uses.traced) or not is_linear
    )
    with as_written(safe_ends.inventory.owners):
        for at, side, when in map(Choice, _candidates(owners)) if chosen is None else chosen:
            limits += [
                limit
                for limit in _limits_of(owners[at], at, terms, chosen is not None, keeps_signs)
                if side in (None, "upper" if limit.upper else "lower")
                and (when is None or when == limit.when(owners))
            ]
    if chosen and not limits:
        raise PrivacyError(
            f"loosen: '{owners[chosen[0].position].name}' has no limit to loosen. An equality or a "
            "Var's domain cannot be loosened. Nor can a private value, since the plan could then "
            "break the true constraint. Name inequalities or Var bounds with a public constant, or "
            "leave loosen= out."
        )
    return list(dict.fromkeys(limits))


def _limits_of(
    owner: Any, position: int, terms: ConstantTerms, is_named: bool, keeps_signs: bool
) -> Iterator[Limit]:
    pairs = inequalities_of(owner)
    for upper, pair in pairs.items():
        lesser, greater = map(terms, pair)
        room = terms.difference(pair[1], pair[0])
        has_switches = room.binaries and not owner.is_variable_type()
        constants = _constants_of(room, len(pairs) > 1) if has_switches else {None: room.public}
        for rank, (state, constant) in enumerate(constants.items()):
            if not constant and (not is_named or room.has_data_term or len(constants) > 1):
                continue
            if rank and state and abs(room.binaries[state.position]) == 1 and not is_named:
                continue  # Nobody wrote the 1 in `x <= open`.
            rises = constant >= 0
            if len(constants) == 1:
                rises = greater.is_number or (rises and not lesser.is_number)
            level, step = (constant, 1) if rises else (-constant, -1)
            is_main = not (rank and (room.public or room.has_data_term))
            if (most := _most(owner, upper, room._replace(public=constant), keeps_signs)) > 0:
                yield Limit(position, upper, level + 0.0, step, most, state, is_main)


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
            args, room = list(owner.expr.args), amount * limit.factor(owners)
            if len(args) == 3 and limit.state is not None:  # The ends of a range take no Var.
                args[1] = args[1] + (-room if limit.upper else room)
            elif not limit.upper or (len(args) == 2 and is_number(lesser)):
                args[0] = lesser - room
            else:
                args[-1] = greater + room
            owner.set_value(owner.expr.create_node_with_local_data(tuple(args)))


def _constants_of(room: Parts, is_range: bool) -> dict[State | None, float]:
    """Of `room >= 0`, the tightest first. A constant that moves in every state is under None."""
    switches = _switches(room)
    tightest = _add(room.public, sum(min(weight, 0) for weight in switches.values()))
    state = None
    if len(switches) == 1 and not is_range:  # A range has no place for a Var on one side alone.
        ((position, weight),) = switches.items()
        state = State(position, weight < 0)
    wider = {State(at, weight > 0): _add(tightest, abs(weight)) for at, weight in switches.items()}
    return {state: tightest, **wider}  # type: ignore[dict-item]


def _switches(room: Parts) -> Mapping[int, float]:
    """Binary Vars that only use up room, as a knapsack's items do, are no switches."""
    weights = {at: weight for at, weight in room.binaries.items() if weight}
    users = sorted((at for at in weights if weights[at] < 0), key=weights.__getitem__)
    givers = {at: weight for at, weight in weights.items() if weight > 0}
    if not (room.has_other_variables or room.has_data):
        return givers if users and not room.public else {}
    if len(weights) == 1:
        return weights
    # In M * (2 - a - b), the Ms stand out from the other weights, and use up the constant.
    sizes, rest, big = [-weights[at] for at in users], room.public, 0
    for count, (size, following) in enumerate(zip(sizes, [*sizes[1:], 0]), start=1):
        rest -= size
        if -size < rest and max(rest, following) < size / 2:
            big = count
    return givers | {at: weights[at] for at in users[:big]}


def _add(first: float, second: float) -> float:
    """A big M must cancel itself, even after rounding."""
    return 0.0 if abs(first + second) <= 1e-14 * abs(first) else first + second
