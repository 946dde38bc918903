"""Deciding, from public facts alone, which end each entry holds and which uses are rewritten."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from pyomo_private.errors import PrivacyError
from pyomo_private.mechanisms.randomness import Bools, Ints
from pyomo_private.modeling import internals
from pyomo_private.modeling.declaration import DOWN, MIDDLE, UP
from pyomo_private.modeling.expressions import is_private_leaf, leaves, owner_of
from pyomo_private.modeling.inventory import Inventory, refuse_unknown_uses, set_aside
from pyomo_private.modeling.param import PrivateParam
from pyomo_private.modeling.reformulated import Reformulations
from pyomo_private.modeling.request import exempt_rows
from pyomo_private.modeling.rewriting import Rewriter
from pyomo_private.modeling.state import RewrittenRow, rewritten_rows
from pyomo_private.modeling.traces import NoSafeEnd
from pyomo_private.modeling.uses import Use, Uses


@dataclass
class ParamPlan:
    param: PrivateParam
    indices: list[Any]
    entries: list[Any]
    held: Ints
    """The end that each entry itself takes."""
    wanted_low: Bools
    wanted_high: Bools


@dataclass
class Plan:
    model: Any
    components: list[Any]
    reformulations: Reformulations
    params: list[ParamPlan]
    rows: list[Any]
    variables: list[Any]
    exempt: dict[Any, Any]
    """Each exempt row that uses something private, and its expression as the user wrote it."""
    rewriter: Rewriter
    new_rows: dict[Any, RewrittenRow] = field(default_factory=dict)
    new_bounds: list[tuple[Any, bool, Any]] = field(default_factory=list)


def make_plan(found: Inventory, exempt: Iterable[Any] = ()) -> Plan:
    if not any(map(len, (param.index_set() for param in found.params))):
        raise PrivacyError(
            f"Model '{found.model.name}' has nothing private, so there is nothing to protect. "
            "Declare the data with PrivateParam or declare_private."
        )
    refuse_unknown_uses(found)
    return _Planner(found, exempt_rows(found.model, exempt)).plan()


class _Planner:
    def __init__(self, found: Inventory, exempt: list[Any]) -> None:
        self._found = found
        self._exempt = exempt
        self._originals = rewritten_rows(found.model)
        self._uses = Uses(self._as_written)
        for param in found.params:
            param.complete()
        self._tables = [internals.members(param) for param in found.params]
        self._entries = list(chain.from_iterable(table.values() for table in self._tables))
        self._ids = _ids(self._entries)
        self._order = np.argsort(self._ids)
        self._reformulations = Reformulations(found)

    def plan(self) -> Plan:
        found, uses = self._found, self._uses
        uses.add_rows(self._not_exempt(self._reformulations.without_copies(found.active_rows)))
        # Their votes are not needed, but a sign that they relied on may have been lost since.
        Uses(self._as_written).add_rows(self._reformulations.guarded_originals())
        uses.add_variables(found.variables)
        self._refuse_strangers()
        high, low = self._votes(UP), self._votes(DOWN)
        self._held = np.where(low > high, DOWN, np.where(high > 0, UP, MIDDLE))
        params, start = [], 0
        for param, table in zip(found.params, self._tables):
            part = slice(start, start := start + len(table))
            if param.declaration.direction is not None:
                self._held[part] = param.declaration.end
            elif param.held is not None and not param.awaits_release():
                # What was built from the released model relies on the ends that it holds.
                self._held[part] = np.where(param.held == MIDDLE, self._held[part], param.held)
            entries, held = self._entries[part], self._held[part]
            params.append(
                ParamPlan(param, list(table), entries, held, low[part] > 0, high[part] > 0)
            )
        exempt = dict(zip(self._exempt, self._as_written(self._exempt)))
        exempt = {row: written for row, written in exempt.items() if self._is_private(written)}
        rewriter = Rewriter(uses.tracer, self._end_held_by)
        plan = Plan(
            found.model,
            found.components,
            self._reformulations,
            params,
            uses.rows,
            uses.variables,
            exempt,
            rewriter,
        )
        disputed = ((high > 0) & (self._held != UP)) | ((low > 0) & (self._held != DOWN))
        self._rewrite_active(plan, disputed.any() or uses.has_end_entries)
        self._rewrite_inactive(plan)
        return plan

    def _as_written(self, rows: list[Any]) -> list[Any]:
        """Plans start from what the user wrote, so a rewritten row follows its Expressions."""
        expressions = internals.expressions_of(rows)
        if not self._originals:
            return expressions
        return [self._originals.get(row, now) for row, now in zip(rows, expressions)]

    def _not_exempt(self, rows: list[Any]) -> list[Any]:
        return list(set_aside(rows, self._exempt)) if self._exempt else rows

    def _is_private(self, expression: Any) -> bool:
        return any(map(self._uses.tracer, expression.args))

    def _positions(self, entries: list[Any]) -> Ints:
        """Where each is among the model's entries. For a stranger, that of some other entry."""
        ranks = np.searchsorted(self._ids[self._order], _ids(entries))
        return self._order.take(ranks, mode="clip")

    def _votes(self, end: int) -> Ints:
        return np.bincount(self._positions(self._uses.wanted[end]), minlength=len(self._entries))

    def _refuse_strangers(self) -> None:
        """A deleted Param, or another model's, would keep its true values through the release."""
        found, tracer = self._found, self._uses.tracer
        unguarded = [*self._exempt, *found.inactive_rows, *found.named_expressions]
        for owner in unguarded:
            tracer(owner.expr)
        own = set(map(id, found.params))
        strangers = [param for key, param in tracer.params.items() if key not in own]
        for wanted in self._uses.wanted.values():
            known = self._ids[self._positions(wanted)] == _ids(wanted)
            strangers += [owner_of(wanted[at]) for at in np.flatnonzero(~known)[:1]]
        for param in strangers:
            owners = chain(self._uses.rows, unguarded)
            owner = next((o for o in owners if _mentions(o.expr, param)), None)
            subject = "A Var bound" if owner is None else f"{owner.ctype.__name__} '{owner.name}'"
            raise PrivacyError(
                f"{subject} uses a private Param that was deleted, or is not part of model "
                f"'{found.model.name}'. Build it again from this model's own Params."
            )

    @cached_property
    def _held_by_id(self) -> dict[int, int]:
        return dict(zip(map(id, self._entries), self._held.tolist()))

    def _end_held_by(self, entry: Any) -> int:
        return self._held_by_id[id(entry)]

    def _rewrite_active(self, plan: Plan, any_leaf_moves: bool) -> None:
        for use in self._uses.traced:
            if any_leaf_moves or use.reading.rearranged:
                self._rewrite(plan, use)
        if not any_leaf_moves:
            return
        runs = self._uses.runs
        moved = [
            owner
            for run in runs
            for owner, entry in zip(run.owners, run.entries)
            if self._end_held_by(entry) != run.end
        ]
        for owner in moved:
            self._rewrite(plan, self._use_of(owner))

    def _rewrite_inactive(self, plan: Plan) -> None:
        """They get no vote and cause no refusal, but are made safe to activate if they can be."""
        for row in self._not_exempt(self._found.inactive_rows):
            with suppress(NoSafeEnd):
                self._rewrite(plan, self._use_of(row))

    def _use_of(self, owner: Any) -> Use | None:
        if owner.is_variable_type():
            return self._uses.variable_use(owner)
        return self._uses.row_use(owner, *self._as_written([owner]))

    def _rewrite(self, plan: Plan, use: Use | None) -> None:
        if use is None:
            return
        owner, args = use.owner, list(use.reading.args)
        for position, goal, net in use.terms:
            args[position] = plan.rewriter.rewrite(goal, net)
        moved = [at for at, old in enumerate(use.reading.args) if args[at] is not old]
        if owner.is_variable_type():
            plan.new_bounds += [(owner, at == 1, args[at]) for at in moved]
        elif moved or use.reading.rearranged:
            (written,) = self._as_written([owner])
            rewritten = written.create_node_with_local_data(tuple(args))
            plan.new_rows[owner] = RewrittenRow(written, rewritten)


def _mentions(expression: Any, param: Any) -> bool:
    return any(is_private_leaf(leaf) and owner_of(leaf) is param for leaf in leaves([expression]))


def _ids(entries: list[Any]) -> Ints:
    return np.fromiter(map(id, entries), dtype=np.int64, count=len(entries))
