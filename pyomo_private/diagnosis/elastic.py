"""A trial with a slack Var for each limit, so that a solve finds how far to loosen it.

Pyomo's slack transformation does not serve here: it leaves Var bounds out, and gives each row a
slack of its own, where a limit and its copies in the certificate must share one.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.modeling import unique_component_name
from pyomo.core import Any as AnyIndex
from pyomo.core import Block, Constraint, Objective, Var, value
from pyomo.core.expr.numeric_expr import SumExpression
from pyomo.core.expr.relational_expr import InequalityExpression

from pyomo_private.copies.scratch import drop_objectives
from pyomo_private.diagnosis.constant_terms import ConstantTerms
from pyomo_private.diagnosis.limits import Limit, inequalities_of, rows_and_variables
from pyomo_private.diagnosis.trial import Trial
from pyomo_private.modeling.added_parts import ExpressionCopy
from pyomo_private.modeling.footprints import Rewrite, present
from pyomo_private.modeling.state import CertificateBlock, PoolBlock
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.walking import sides_of
from pyomo_private.solver.classify import active, deactivated, describe
from pyomo_private.solver.residuals import row_excess, row_size
from pyomo_private.solver.var_bounds import with_private_bounds

_NEGLIGIBLE = 1e-7
_WIDEST_WEIGHTS = 1e5
_NEARLY_WHOLE = 5e-7
_REACHES = 1e2, 1e4


class Elastic:
    """Each bound and each side of a range that can move becomes a row of its own."""

    def __init__(self, trial: Trial, limits: Sequence[Limit]) -> None:
        self.trial, self._limits = trial, limits
        self.block = block = Block(concrete=True)
        self._changes: list[Rewrite] = []
        self._split: list[Any] = []
        self._rows: dict[tuple[int, bool], list[Any]] = {}
        self._origins: dict[Any, Any] = {}
        self._owners = rows_and_variables(trial.safe_ends.inventory)
        drop_objectives(trial.model)
        trial.model.add_component(unique_component_name(trial.model, "private_rhs_elastic"), block)
        block.sides, block.slack = Constraint(AnyIndex), Var(range(len(limits)), initialize=0)
        block.only_in_state = Constraint(AnyIndex)
        block.goal = Objective(expr=0)
        self._keep_credits()
        self._find_rooms()
        for variable in with_private_bounds(trial.safe_ends.inventory.variables):
            for upper in inequalities_of(variable):
                self._rows_of(variable, upper)
        for limit, slack in zip(limits, block.slack.values()):
            owner = self._owners[limit.position]
            for row in self._rows_of(owner, limit.upper):
                self.add_room(row, slack)
            if owner.is_variable_type() and limit.most == abs(limit.level):
                internals.set_bound(owner, limit.upper, 0)  # Keeps a logarithm defined.
        self.set_goal(None)

    def least_loosening(self) -> dict[Limit, float] | None:
        """The exact amounts, or None if no loosening was found that gives a plan."""
        if not self._limits:
            return None
        sizes = np.array([abs(limit.level) or 1 for limit in self._limits])
        weights = (np.median(sizes) / sizes).clip(1 / _WIDEST_WEIGHTS, _WIDEST_WEIGHTS).tolist()
        slacks = list(self.block.slack.values())
        self.set_goal(
            sum(weight * slack for weight, slack in zip(weights, slacks)), allows_slack=True
        )
        if self.trial.margins is not None:
            self.trial.margins.improve(pools=False)
        if not (self.trial.find_point() and self._confine_to_states()):
            return None
        amounts = {}
        for limit, slack in zip(self._limits, slacks):
            # A slack can be larger than its rows need, as after an interior-point solve.
            slack.set_value(0)
            rows = self._rows[id(self._owners[limit.position]), limit.upper]
            excess = max(map(row_excess, rows)) if self._is_in_force(limit) else 0
            if self.trial.sums.picking:  # Pooled weights are rounded up, so 7 seats are 7.0000002.
                excess = _whole_if_close(excess)
            if _NEGLIGIBLE < excess < math.inf:
                if excess % 1 and "cbc" in describe(self.trial.runner.solver):
                    excess += 1e-7 * max(map(row_size, rows))  # CBC reports only 8 digits.
                amounts[limit] = excess
                slack.set_value(excess, skip_validation=True)
        return amounts

    def _confine_to_states(self) -> bool:
        """If a slack was used while its limit was switched off, solve again and forbid that.

        It takes a big M. The first solve gives its size, so that little leaks through it.
        """
        pairs = list(zip(self._limits, self.block.slack.values()))
        if all(self._is_in_force(limit) or slack.value <= _NEGLIGIBLE for limit, slack in pairs):
            return True
        size, links = max(1, sum(slack.value for _, slack in pairs)), self.block.only_in_state
        for reach in _REACHES:
            for at, (limit, slack) in enumerate(pairs):
                if limit.state is not None:
                    links[at] = slack <= min(limit.most, reach * size) * limit.factor(self._owners)
            if self.trial.find_point():
                return True
        return False

    def _is_in_force(self, limit: Limit) -> bool:
        return (value(limit.factor(self._owners), exception=False) or 0) > 0.5

    def set_goal(self, goal: Any, allows_slack: bool = False) -> None:
        """With no goal, any plan will do."""
        for limit, slack in zip(self._limits, self.block.slack.values()):
            most = limit.most if allows_slack else 0
            slack.bounds = 0, None if most == math.inf else most
        if goal is None:
            self.block.goal.deactivate()
        else:
            self.block.goal.set_value(goal)
            self.block.goal.activate()

    def add_room(self, row: Any, room: Any) -> None:
        """The search for a response needs a certificate's row to keep its orientation."""
        lesser, greater = row.expr.args
        # Pyomo extends a sum in place, which would leave our Vars in the user's own expression.
        sides = SumExpression([lesser]), SumExpression([greater, room])
        self._put(row, None, InequalityExpression(sides, False))

    def private_rows(self) -> list[PrivateRow]:
        """All rows that hold a released value, a credit or a margin. Their ranges get split."""
        terms, found = ConstantTerms(), []
        for row in active(self.trial.model, Constraint):
            parts = list(map(terms, sides_of(row)))
            if any(part.has_data for part in parts):
                sides = inequalities_of(row) if row.expr.nargs() == 3 else {}
                own = [self._rows_of(row, upper)[0] for upper in sides] or [row]
                is_mixed = any(part.is_mixed for part in parts)
                found += [PrivateRow(r, self._origins.get(r, r), is_mixed) for r in own]
        return found

    def has_plan_without(self, rows: Iterable[Any]) -> bool | None:
        with deactivated(list(rows)):
            return self.trial.find_point()

    def restore(self) -> None:
        """Leave the trial's model with its own rows, bounds and objective."""
        for change in reversed(self._changes):
            change.put(change.written)
        for component in (*self._split, *self.trial.objectives):
            component.activate()
        self.trial.model.del_component(self.block)

    def _rows_of(self, owner: Any, upper: bool) -> list[Any]:
        """The one-sided rows that stand for this side: its own, and then the certificate's."""
        key = id(owner), upper
        if key not in self._rows:
            is_variable, pairs = owner.is_variable_type(), inequalities_of(owner)
            if not is_variable and owner.expr.nargs() == 2:
                self._rows[key] = [owner, *self._rooms.get(key, ())]
                return self._rows[key]
            for side in [upper] if is_variable else pairs:
                pair = pairs[side]
                row = self.block.sides.add(len(self.block.sides), InequalityExpression(pair, False))
                self._rows[id(owner), side] = [row, *self._rooms.get((id(owner), side), ())]
                self._origins[row] = owner
            if is_variable:
                self._put(owner, upper, None)
            else:
                owner.deactivate()
                self._split.append(owner)
        return self._rows[key]

    def _put(self, owner: Any, upper: bool | None, new: Any) -> None:
        self._changes.append(Rewrite(owner, upper, present(owner, upper), new))
        self._changes[-1].put(new)

    def _keep_credits(self) -> None:
        """Loosening a limit would end the credits that rest on it. The advice is tried later."""
        for _, _, component in self.trial.safe_ends.edits.components:
            if isinstance(component, PoolBlock):
                component.within_limit.deactivate()  # They would hold back the row they repeat.
            for part in () if isinstance(component, Block) else component.values():
                if not isinstance(part, ExpressionCopy):
                    part.watches = []

    def _find_rooms(self) -> None:
        self._rooms: dict[tuple[int, bool], list[Any]] = {}
        recourse = self.trial.recourse
        sides = [] if recourse is None else recourse.margins.system.sides
        for certificate in self.trial.added(CertificateBlock):
            for at, row in certificate.room.items():
                side = sides[at]
                self._origins[row] = side.owner
                if side.domain_limit is None:
                    self._rooms.setdefault((id(side.owner), side.sign > 0), []).append(row)


class PrivateRow(NamedTuple):
    row: Any
    origin: Any
    """The user's row or Var that it stands for."""
    is_mixed: bool


def _whole_if_close(excess: float) -> float:
    whole = float(np.round(excess))
    return whole if abs(excess - whole) < _NEARLY_WHOLE else excess
