"""The rows that make a plan leave room for recourse.

The user's own rows hold at the centre, and price the plan. A second copy of the recourse Vars, the
`base`, meets the same equalities, and every inequality with a `margin` to spare.

Each Block gets the part for its own rows, and for the bounds of the Vars that those rows use. So a
Block is safe by itself, wherever it is solved.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from operator import is_not
from typing import Any

import numpy as np
from pyomo.core import Any as AnyIndex
from pyomo.core import Constraint, Integers, Var
from pyomo.core.expr.numeric_expr import SumExpression
from pyomo.core.expr.relational_expr import EqualityExpression, InequalityExpression

from pyomo_private.arrays import Floats
from pyomo_private.core.safe_ends import SafeEnds
from pyomo_private.modeling.added_parts import AddedParam, MarginData
from pyomo_private.modeling.state import CertificateBlock
from pyomo_private.modeling.watches import RevisionWatch, attach_watches
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.walking import Fold, is_number, units_of
from pyomo_private.recourse.least_squares import LeastSquares
from pyomo_private.recourse.system import Side

_NAME = "private_rhs_certificate"


class Certificate:
    """Making one adds its Blocks to the release's edits, and leaves the model alone."""

    def __init__(
        self, safe_ends: SafeEnds, least_squares: LeastSquares, margins: Floats, reaches: Floats
    ) -> None:
        """`reaches` says how far the data typically moves each side, for the solver's check."""
        self._safe_ends = safe_ends
        self._system = system = least_squares.system
        self._margins: list[tuple[int, Any]] = []
        self.balances: list[Any] = []
        self.rooms: list[Any] = []
        """A row for each of the system's sides. Other Blocks may have copies of it."""

        self._has_units = any(variable.get_units() is not None for variable in system.variables)
        free = np.flatnonzero(~least_squares.is_determined).tolist()
        self._bases = {column: self._add_base(column) for column in free}
        self._at_bases = _Substitution(
            {id(v := system.variables[at]): _in_units(b, v) for at, b in self._bases.items()}
        )
        of_equalities = list(map(self._part_for, system.equality_rows))
        for at, (row, part) in enumerate(zip(system.equality_rows, of_equalities)):
            if row.is_variable_type():  # Its two bounds get room, as any others do.
                continue
            sides = tuple(safe_ends.edits.planned(row).args[:2])
            swapped = tuple(map(self._at_bases, sides))
            if any(map(is_not, swapped, sides)):
                self.balances.append(part.balance.add(at, EqualityExpression(swapped)))
        of_sides = self._parts_for_sides(of_equalities)
        for at, (parts, margin, reach) in enumerate(
            zip(of_sides, margins.tolist(), reaches.tolist())
        ):
            self.rooms += [self._add_room(part, at, margin, reach) for part in parts][:1]
        self._watch_params(of_equalities, of_sides)

    def with_bases(self, sizes: list[float]) -> list[tuple[Any, float]]:
        """Each recourse Var and its base, with that Var's size."""
        bases = [(base, sizes[column]) for column, base in self._bases.items()]
        return [*zip(self._system.variables, sizes), *bases]

    def set_margins(self, margins: Floats) -> None:
        sides, entries = zip(*self._margins)
        internals.store(entries, margins[list(sides)].tolist())

    def tightest_range(self, margins: Floats) -> tuple[Any, float, float] | None:
        """A Var or a ranged row that is narrower than its two margins: their total, its width."""
        system = self._system
        needs = np.zeros((2, system.functions.recourse.shape[0]))
        needs[(system.signs > 0).astype(int), system.function_of] = margins
        totals = needs.sum(axis=0).tolist()
        limits: dict[tuple[int, int], float] = {}
        worst = None
        for side in system.sides:
            bound = self._lesser_and_greater(side)[side.sign > 0]
            if is_number(bound):
                limits[side.function, side.sign] = bound
            if (side.function, 1) in limits and (side.function, -1) in limits:
                width = limits[side.function, 1] - limits[side.function, -1]
                if totals[side.function] - width > max(
                    1e-9 * abs(width), 0 if worst is None else worst[1] - worst[2]
                ):
                    worst = side.owner, totals[side.function], width
        return worst

    def _part_for(self, member: Any) -> Any:
        """The certificate on the member's Block, or on the nearest one that solvers will enter."""
        home = self._safe_ends.inventory.nearest_solved(member)
        return self._safe_ends.edits.component(home, _NAME, _new_part)

    def _add_base(self, column: int) -> Any:
        variable = self._system.variables[column]
        base = self._part_for(variable).base[column]
        base.set_value(variable.value or 0, skip_validation=True)
        if not variable.is_continuous():
            base.domain = Integers
        return base

    def _parts_for_sides(self, of_equalities: list[Any]) -> list[list[Any]]:
        system = self._system
        own = [self._part_for(side.owner) for side in system.sides]
        if len(set(map(id, [*own, *of_equalities]))) == 1:
            return [[part] for part in own]
        in_functions, has_data = map(_columns, system.functions)
        uses = list(zip(of_equalities, _columns(system.equalities.recourse)))
        uses += [
            (part, in_functions[side.function])
            for side, part in zip(system.sides, own)
            if not side.owner.is_variable_type() or has_data[side.function]
        ]
        users: dict[int, dict[int, Any]] = defaultdict(dict)
        for part, columns in uses:
            for column in columns:
                users[id(system.variables[column])][id(part)] = part
        return [list(users[id(s.owner)].values()) or [part] for s, part in zip(system.sides, own)]

    def _add_room(self, part: Any, at: int, amount: float, reach: float) -> Any:
        side, margin = self._system.sides[at], part.margin.add(MarginData, at, amount)
        margin.reach = reach
        self._margins.append((at, margin))
        lesser, greater = map(self._at_bases, self._lesser_and_greater(side))
        unit = units_of(lesser if side.sign > 0 else greater) if self._has_units else None
        if unit is not None:
            lesser, greater = (end * unit if is_number(end) else end for end in (lesser, greater))
            margin = margin * unit
        sides = SumExpression([lesser, margin]), SumExpression([greater])
        return part.room.add(at, InequalityExpression(sides, False))

    def _lesser_and_greater(self, side: Side) -> Sequence[Any]:
        owner, limit, planned = side.owner, side.domain_limit, self._safe_ends.edits.planned
        if not owner.is_variable_type():
            ascending = planned(owner).args
        elif limit is None:
            ascending = planned(owner, False), owner, planned(owner, True)
        else:
            ascending = limit, owner, limit
        return ascending[-2:] if side.sign > 0 else ascending[:2]

    def _watch_params(self, of_equalities: list[Any], of_sides: list[list[Any]]) -> None:
        """One margin of each part watches the Params that the part's rows use."""
        system, safe_ends = self._system, self._safe_ends
        in_functions = _columns(system.functions.data)
        uses = list(zip(of_equalities, _columns(system.equalities.data)))
        uses += [(p, in_functions[s.function]) for s, ps in zip(system.sides, of_sides) for p in ps]
        owner_of = safe_ends.table.owners.tolist()
        first_margins = {id(entry.home.parent_block()): entry for _, entry in self._margins[::-1]}
        pairs = {(id(part), owner_of[at]) for part, positions in uses for at in positions}
        spans = ((first_margins[key], at, at + 1) for key, at in pairs if key in first_margins)
        safe_ends.edits.watches += attach_watches(RevisionWatch, safe_ends.inventory.params, spans)


def _new_part() -> CertificateBlock:
    part = CertificateBlock(concrete=True)
    part.base, part.margin = Var(AnyIndex, dense=False), AddedParam()
    part.balance, part.room = Constraint(AnyIndex), Constraint(AnyIndex)
    return part


def _columns(matrix: Any) -> list[list[int]]:
    columns = matrix.indices.tolist()
    return [columns[start:end] for start, end in pairwise(matrix.indptr.tolist())]


def _in_units(base: Any, variable: Any) -> Any:
    return base if variable.get_units() is None else base * variable.get_units()


class _Substitution(Fold[Any]):
    """An expression with some Vars replaced. What holds none of them stays the same object."""

    def __init__(self, replacements: dict[int, Any]) -> None:
        super().__init__()
        self.results.update(replacements)

    def combine(self, node: Any, below: list[Any]) -> Any:
        if not below or not any(map(is_not, below, node.args)):
            return node
        if node.is_named_expression_type():
            return below[0]
        if isinstance(node, SumExpression):  # A LinearExpression takes no Var times its unit.
            return SumExpression(below)
        return node.create_node_with_local_data(tuple(below))
