"""Loosening the rows and bounds that hold a sum, by what the release knows of that sum."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from pyomo.core import Param, Var
from pyomo.core.expr.numeric_expr import NPV_SumExpression, SumExpression
from pyomo.core.expr.numvalue import is_potentially_variable

from pyomo_private.arrays import Ints
from pyomo_private.core.reading.linear_batches import GREATER
from pyomo_private.core.safe_ends import SafeEnds
from pyomo_private.facts.runs import RunArrays
from pyomo_private.modeling.added_parts import CreditData, CreditParam
from pyomo_private.modeling.watches import ExpressionWatch, RevisionWatch, attach_watches
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.walking import has_two_sides, units_of
from pyomo_private.sums.row_sums import RowSum

_NAME = "private_rhs_credit"


class Credits:
    """Adds a credit for each of these sums to the edits. It is 0 until it is written.

    Each credit is an entry of a Param on its row's own Block, and so goes where the row goes.
    """

    def __init__(self, safe_ends: SafeEnds, sums: list[RowSum], named: list[Any]) -> None:
        """A sum's `watched` has places in `named`."""
        self._safe_ends = safe_ends
        with_units = (c for c in safe_ends.inventory.components if isinstance(c, (Param, Var)))
        self.has_units = any(internals.has_units(component) for component in with_units)
        self._multipliers: list[Any] = []
        self._placed = [self._loosen(s.owner, s.side, self.without_units(s.factor)) for s in sums]
        entries = [entry for _, _, entry in self._placed]
        watched = [(e, s.watched.start, s.watched.stop) for e, s in zip(entries, sums) if s.watched]
        attach_watches(ExpressionWatch, named, watched)
        runs, owners = RunArrays.of([row_sum.runs for row_sum in sums]), safe_ends.table.owners
        spans = np.unique([runs.rows, owners[runs.starts], owners[runs.ends - 1] + 1], axis=1)
        drawn = ((entries[at], start, stop) for at, start, stop in spans.T.tolist())
        safe_ends.edits.watches += attach_watches(RevisionWatch, safe_ends.inventory.params, drawn)

    def write(self, credits: Iterable[float]) -> None:
        for (owner, sign, entry), credit in zip(self._placed, credits):
            # GLPK rejects a fraction as the bound of an integer Var.
            is_whole = owner.is_variable_type() and owner.is_integer()
            internals.store([entry], [sign * (math.floor(credit) if is_whole else credit)])

    def withdraw(self) -> None:
        """Set all credits to 0, so that each value uses its safe end."""
        entries = [*(entry for _, _, entry in self._placed), *self._multipliers]
        internals.store(entries, [0] * len(entries))

    def add_multiple(
        self, row: Any, side: int, amount: Any, named: list[Any], entries: Ints
    ) -> Any:
        """Loosen the row by an expression, times a credit of 1 that can fall to 0. Returns that.

        It falls if one of the `named` Expressions is edited, or the `entries` are released again.
        """
        safe_ends = self._safe_ends
        _, sign, multiplier = self._loosen(row, side, amount)
        internals.store([multiplier], [sign])
        self._multipliers.append(multiplier)
        if named:
            multiplier.watches.append((ExpressionWatch(named), range(len(named))))
        used = np.flatnonzero(np.bincount(safe_ends.table.owners[entries])).tolist()
        safe_ends.edits.watches.append(
            RevisionWatch([safe_ends.inventory.params[at] for at in used])
        )
        multiplier.watches.append((safe_ends.edits.watches[-1], range(len(used))))
        return multiplier

    def without_units(self, factor: Any) -> Any:
        unit = units_of(factor) if self.has_units and factor is not None else None
        return factor if unit is None else factor / unit

    def _new_entry(self, owner: Any) -> Any:
        block = self._safe_ends.inventory.home_of(owner)
        param = self._safe_ends.edits.component(block, _NAME, CreditParam)
        return param.add(CreditData, len(param), 0)

    def _loosen(self, owner: Any, side: int, factor: Any) -> tuple[Any, int, Any]:
        """Returns the owner, the sign that its credit needs where it stands, and the credit."""
        edits, entry, upper = self._safe_ends.edits, self._new_entry(owner), side == GREATER
        term = entry if factor is None else entry * factor
        if owner.is_variable_type():
            bound = edits.planned(owner, upper)
            edits.rewrite(owner, upper, self._plus(bound, term, bound))
            return owner, 1 if upper else -1, entry
        relation = edits.planned(owner)
        args = list(relation.args)
        # A constant joins the side that solvers take for the bound, and a Var joins the body.
        # Otherwise Pyomo could turn the row round, and the sign of its dual.
        if len(args) == 2:
            upper = is_potentially_variable(args[0]) or not is_potentially_variable(args[1])
        position = -1 if upper else 0
        if is_potentially_variable(term) and not has_two_sides(relation):
            position, upper = (1 if len(args) == 3 else position + 1), not upper
        args[position] = self._plus(args[position], term, args[1 if len(args) == 3 else position])
        edits.rewrite(owner, None, relation.create_node_with_local_data(tuple(args)))
        return owner, 1 if upper else -1, entry

    def _plus(self, side: Any, term: Any, measured: Any) -> Any:
        unit = units_of(measured) if self.has_units else None
        is_variable = is_potentially_variable(side) or is_potentially_variable(term)
        kind = SumExpression if is_variable else NPV_SumExpression
        return kind([side, term if unit is None else term * unit])
