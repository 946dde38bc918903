"""Adding pooled forms to a release's edits."""

from __future__ import annotations

from itertools import chain, compress
from typing import Any

import numpy as np
from pyomo.core import Any as AnyIndex
from pyomo.core import Constraint, NonNegativeReals, Var, value
from pyomo.core.base.var import VarData
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression, SumExpression
from pyomo.core.expr.relational_expr import InequalityExpression
from pyomo.core.expr.visitor import replace_expressions

from pyomo_private.arrays import Bools, Floats, Ints
from pyomo_private.core.safe_ends import SafeEnds
from pyomo_private.modeling.added_parts import AddedExpression, ConditionalTerm
from pyomo_private.modeling.state import PoolBlock
from pyomo_private.sums.credits import Credits
from pyomo_private.sums.pooling.forms import Choice, Group, InPlace, Room
from pyomo_private.sums.pooling.implied_bounds import Implied
from pyomo_private.sums.pooling.reasons import (
    ImplyingWatch,
    LimitWatch,
    PooledRow,
    RebuiltRowWatch,
    SwitchWatch,
)
from pyomo_private.sums.pooling.rows import PickingRow

_BLOCK, _TERMS = "private_rhs_pool", "private_rhs_pooled"


class PoolWriter:
    def __init__(self, safe_ends: SafeEnds, credits: Credits) -> None:
        self._safe_ends, self._credits, self._edits = safe_ends, credits, safe_ends.edits
        self._implying: dict[tuple[int, bytes], ImplyingWatch] = {}
        self._repeated: set[tuple[int, int]] = set()
        self.in_place: list[PooledRow] = []

    def add(self, row: PickingRow, choice: Choice) -> None:
        if choice.levels is not None:
            self._add_general(row, choice.levels)
        elif choice.form is not None and choice.room is not None:
            self._add_in_place(row, choice.form, choice.room)

    def _loosen(self, row: PickingRow, credit: Any) -> Any:
        return self._credits.add_multiple(row.owner, row.side, credit, row.named, row.entries)

    def _add_in_place(self, row: PickingRow, form: InPlace, room: Room) -> None:
        used, bare = form.unit_credits > 0, self._credits.without_units
        pairs = zip(form.unit_credits[used].tolist(), compress(row.factors, used.tolist()))
        reserve = -form.reserve if room.switch is None else -form.reserve * bare(room.switch)
        if set(map(type, row.factors)) == {VarData} and not self._credits.has_units:
            credit = LinearExpression([*map(MonomialTermExpression, pairs), reserve])
        else:
            credit = SumExpression([*(amount * bare(factor) for amount, factor in pairs), reserve])
        watches = self._watches(row, used, room.switch)
        multiplier = self._loosen(row, self._terms_for(row).take(ConditionalTerm(credit, watches)))
        self._edits.watches.append(RebuiltRowWatch(row.owner, watches))
        multiplier.watches.append((self._edits.watches[-1], range(0)))
        pooled = np.abs(room.loads - room.sign * form.unit_credits)[used]
        self.in_place.append(PooledRow(row.owner, watches, pooled, np.abs(room.loads)))

    def _add_general(self, row: PickingRow, levels: list[tuple[Group, int]]) -> None:
        block, terms = self._block_for(row.owner), []
        for group, level in levels:
            unit_credits = group.pool.unit_credits(group.positions)[level]
            allowance = group.pool.allowances[level]
            sizes = np.abs(row.weights[group.terms])
            weights: list[Any] = [0] * group.positions.size
            for slot, size, item in zip(
                group.slots.tolist(), sizes.tolist(), row.items[group.terms]
            ):
                weights[slot] = weights[slot] + size * self._credits.without_units(
                    row.factors[item]
                )
            most = np.bincount(group.slots, sizes * row.limits[row.items[group.terms]]).max()
            z, shares = _add_shares(block, weights, most, unit_credits, allowance)
            terms += [
                *map(MonomialTermExpression, zip(unit_credits.tolist(), shares)),
                MonomialTermExpression((-float(allowance), z)),
            ]
        self._loosen(row, LinearExpression(terms))

    def _watches(self, row: PickingRow, used: Bools, switch: Any) -> list[Any]:
        home = row.owner.parent_component()
        watches: list[Any] = [] if switch is None else [SwitchWatch(home, [switch])]
        watches.append(LimitWatch(home, row.variables, row.bounds))
        sources = np.where(used, row.sources, -1)
        places = np.flatnonzero(np.bincount(sources[sources >= 0]))
        if row.implied is not None and places.size:
            watches.append(watch := self._watch_on(home, row.implied, places))
            block = self._safe_ends.inventory.nearest_solved(row.owner)
            if not watch.lies_on(block):
                for at in np.flatnonzero(sources >= 0).tolist():
                    if row.implied.reasons[sources[at]].row.parent_block() is not block:
                        self._repeat(row, at, self._watch_on(home, row.implied, sources[[at]]))
        return watches

    def _watch_on(self, home: Any, implied: Implied, places: Ints) -> ImplyingWatch:
        """Rows that rest on the same others, as all capacities of an assignment do, share it."""
        key = id(home), places.tobytes()
        if key not in self._implying:
            reasons = [implied.reasons[at] for at in places.tolist()]
            variables = list(chain.from_iterable(reason.variables for reason in reasons))
            bounds = np.hstack([implied.bounds[at] for at in places.tolist()])
            self._implying[key] = ImplyingWatch(
                home,
                [reason.row for reason in reasons],
                LimitWatch(home, variables, bounds),
                list(chain.from_iterable(reason.named for reason in reasons)),
            )
        return self._implying[key]

    def _repeat(self, row: PickingRow, at: int, watch: ImplyingWatch) -> None:
        """State a limit that another Block's row implies, since this one may be solved alone."""
        block, factor = self._block_for(row.owner), row.factors[at]
        if (id(block), id(factor)) not in self._repeated:
            self._repeated.add((id(block), id(factor)))
            # Written out, since the limit is not implied for a named Expression that was edited.
            plain = replace_expressions(factor, {}) if row.named else factor
            term = ConditionalTerm(self._credits.without_units(plain), [watch])
            sides = self._terms_for(row).take(term), float(row.limits[at])
            block.within_limit[len(self._repeated)] = InequalityExpression(sides, False)

    def _terms_for(self, row: PickingRow) -> AddedExpression:
        home = self._safe_ends.inventory.nearest_solved(row.owner)
        return self._edits.component(home, _TERMS, AddedExpression)

    def _block_for(self, owner: Any) -> Any:
        return self._edits.component(self._safe_ends.inventory.nearest_solved(owner), _BLOCK, _pool)


def _pool() -> PoolBlock:
    block = PoolBlock(concrete=True)
    block.z, block.q = (Var(AnyIndex, dense=False, within=NonNegativeReals) for _ in "zq")
    block.within_weight, block.within_z = Constraint(AnyIndex), Constraint(AnyIndex)
    block.within_limit = Constraint(AnyIndex)
    return block


def _present_value(weight: Any) -> float:
    try:
        level = float(value(weight, exception=False) or 0)
    except (ArithmeticError, TypeError, ValueError):  # A Var may hold a value outside its bounds.
        return 0.0
    return level if np.isfinite(level) else 0.0


def _add_shares(
    block: Any, weights: list[Any], most: float, unit_credits: Floats, allowance: float
) -> tuple[Any, list[Any]]:
    """z, and for each weight a q that is at most both. They start at their best values."""
    now = np.array(list(map(_present_value, weights))).clip(0)
    order = np.argsort(-now)
    start = float(now[order][np.cumsum(unit_credits[order]) >= allowance].max(initial=0))
    z, shares = block.z[len(block.z)], []
    for weight, level in zip(weights, np.minimum(now, start).tolist()):
        index = len(block.q)
        shares.append(block.q[index])
        shares[-1].set_value(level, skip_validation=True)
        block.within_weight[index] = InequalityExpression((shares[-1], weight), False)
        block.within_z[index] = InequalityExpression((shares[-1], z), False)
    z.set_value(start, skip_validation=True)
    for variable in (z, *shares) if most < np.inf else ():
        variable.setub(most)  # A big M needs bounds.
    return z, shares
