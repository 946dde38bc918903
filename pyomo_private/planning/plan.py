"""Deciding, from public facts alone, which end each entry holds and which uses are rewritten."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from pyomo_private.arrays import Bools, Floats, Ints
from pyomo_private.errors import PrivacyError, called, naming
from pyomo_private.facts.declaration import DOWN, MIDDLE, UP, ParamFacts
from pyomo_private.mechanisms.sums import Run
from pyomo_private.modeling.edits import Edits, as_written
from pyomo_private.modeling.inventory import (
    Inventory,
    refuse_unknown_uses,
    refuse_uses_of_mirrors,
    set_aside,
)
from pyomo_private.modeling.param import PrivateParam
from pyomo_private.modeling.private_leaves import is_private_leaf, owner_of
from pyomo_private.planning.borrowers import ends_used_elsewhere
from pyomo_private.planning.entry_table import EntryTable
from pyomo_private.planning.exemptions import constrained_variables, named_rows
from pyomo_private.planning.picking_rows import PickingRow, read_picking_rows
from pyomo_private.planning.reformulations import Reformulations
from pyomo_private.planning.row_sums import RowSums
from pyomo_private.planning.substitution import Substitution
from pyomo_private.planning.traces import NoSafeEnd
from pyomo_private.planning.uses import Use, Uses
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.walking import leaves


@dataclass
class ParamPlan:
    param: PrivateParam
    indices: list[Any]
    entries: list[Any]
    held_ends: Ints
    """The end that each entry itself takes."""
    wanted_low: Bools
    wanted_high: Bools

    @cached_property
    def facts(self) -> ParamFacts:
        param = self.param
        with naming(f"Private Param '{param.name}'"):
            floor, ceiling = param.public_bounds.arrays(self.indices)
        units = None if param.get_units() is None else str(param.get_units())
        return ParamFacts(param.declaration, floor, ceiling, param.public_bounds.integer, units)

    def lacking_end(self, low: Floats, high: Floats) -> str | None:
        """Names an end that the model needs and that is infinite, if there is one."""
        lacks = {
            "upper": (self.wanted_high | (self.held_ends == UP)) & np.isinf(high),
            "lower": (self.wanted_low | (self.held_ends == DOWN) | np.isinf(high)) & np.isinf(low),
        }
        for side, lacking in lacks.items():
            if lacking.any():
                return f"private '{self.entries[int(lacking.argmax())].name}' has no {side} bound"
        return None


class Centred(NamedTuple):
    """Rows and Vars that see the centre of the release, since recourse keeps their promise."""

    rows: Sequence[Any] = ()
    variables: Sequence[Any] = ()


_NOTHING_CENTRED = Centred()


@dataclass
class Plan:
    inventory: Inventory
    reformulations: Reformulations
    params: list[ParamPlan]
    table: EntryTable
    uses: Uses
    row_sums: RowSums
    exempt: dict[Any, Any]
    """Each exempt row that uses something private, and its expression as the user wrote it."""
    edits: Edits
    picking: list[PickingRow]
    centred: Centred
    recourse: Any = None
    """The recourse system and its least-squares response, or None."""
    pooled: Sequence[Any] = ()
    """The rows that may have new Vars for pooling."""
    has_made_up_values: bool = False
    """Whether it is a preview of a release that is yet to be made."""

    @property
    def model(self) -> Any:
        return self.inventory.model

    @property
    def rows(self) -> list[Any]:
        return self.uses.rows

    @property
    def variables(self) -> list[Any]:
        return self.uses.variables

    @property
    def sums(self) -> list[list[Run]]:
        """Every sum of entries that a row, a bound or a recourse margin needs bounded."""
        margins = () if self.recourse is None else self.recourse.sums.values()
        return [*(row_sum.runs for row_sum in self.row_sums.sums), *margins]

    def most_picked(self, vector_numbers: Ints, count: int) -> Ints:
        """For each vector, the most entries that one row could pool at the low and the high end."""
        most = np.zeros(2 * count + 2, dtype=np.int64)  # The last two are for no vector.
        for row in self.picking:
            groups = (2 * vector_numbers[row.entries] + (row.weights > 0)) % most.size
            most = np.maximum(most, np.bincount(groups, minlength=most.size))
        if self.recourse is not None:
            used = vector_numbers[self.recourse.system.uses_entry] % (count + 1)
            most = np.maximum(most, np.bincount(used, minlength=count + 1).repeat(2))
        return most[:-2].reshape(-1, 2)

    @cached_property
    def unpromised(self) -> list[Any]:
        return constrained_variables(self.exempt, self.inventory.active_rows)


def make_plan(
    inventory: Inventory, exempt: Iterable[Any] = (), centred: Centred = _NOTHING_CENTRED
) -> Plan:
    if not any(map(len, (param.index_set() for param in inventory.params))):
        raise PrivacyError(
            f"The model{called(inventory.model.name)} has nothing private, so there is nothing to "
            "protect. Put the data in a PrivateParam, or pass the function that builds the model "
            "to build_private."
        )
    with as_written(inventory.owners):
        refuse_unknown_uses(inventory)
        refuse_uses_of_mirrors(inventory)
        plan = _Planner(inventory, named_rows(inventory.model, exempt), centred).plan()
    return plan


class _Planner:
    def __init__(self, inventory: Inventory, exempt: list[Any], centred: Centred) -> None:
        self._inventory = inventory
        self._centred = centred
        self._exempt = exempt
        for param in inventory.params:
            param._complete()
        self._table = EntryTable(inventory.params)
        self._entries = self._table.entries
        self._uses = Uses(self._table)
        self._reformulations = Reformulations(inventory)
        self._edits = Edits(inventory, self._reformulations.originals)
        self._substitution = Substitution(self._uses.tracer, self._end_held_by, self._edits)

    def plan(self) -> Plan:
        inventory, uses = self._inventory, self._uses
        self._reformulations.check_centred_bounds()
        uses.add_rows(self._not_exempt(self._reformulations.without_copies(inventory.active_rows)))
        # Their votes are not needed, but a sign that they relied on may have been lost since.
        Uses(self._table).add_rows(self._reformulations.guarded_originals())
        uses.add_variables(self._not_centred(inventory.variables))
        self._refuse_strangers()
        self._refuse_foreign_credits()
        votes_high, votes_low = self._votes(UP), self._votes(DOWN)
        self._held_ends = np.where(
            votes_low > votes_high, DOWN, np.where(votes_high > 0, UP, MIDDLE)
        )
        for position, end in ends_used_elsewhere(inventory, self._table, self._held_ends):
            self._held_ends[position] = end
        params = []
        for param, place in zip(inventory.params, self._table.places):
            if param.declaration.direction is not None:
                self._held_ends[place] = param.declaration.end
            elif param.held_ends is not None and self._keeps_its_ends(param):
                # What was built from the released model relies on the ends that it holds.
                self._held_ends[place] = np.where(
                    param.held_ends == MIDDLE, self._held_ends[place], param.held_ends
                )
            entries, held_ends = self._entries[place], self._held_ends[place]
            params.append(
                ParamPlan(
                    param,
                    list(internals.members(param)),
                    entries,
                    held_ends,
                    votes_low[place] > 0,
                    votes_high[place] > 0,
                )
            )
        exempt = dict(zip(self._exempt, internals.expressions_of(self._exempt)))
        exempt = {row: written for row, written in exempt.items() if self._is_private(written)}
        row_sums = RowSums(uses, len(self._entries))
        plan = Plan(
            inventory,
            self._reformulations,
            params,
            self._table,
            uses,
            row_sums,
            exempt,
            self._edits,
            read_picking_rows(row_sums.picking, uses, self._not_exempt(inventory.active_rows)),
            self._centred,
        )
        disputed = ((votes_high > 0) & (self._held_ends != UP)) | (
            (votes_low > 0) & (self._held_ends != DOWN)
        )
        self._rewrite_active(disputed.any() or uses.has_end_entries)
        self._rewrite_inactive()
        self._rewrite_centred()
        return plan

    def _keeps_its_ends(self, param: Any) -> bool:
        """New data frees them, unless a reformulation has copied rows that rely on them."""
        if self._reformulations.originals:
            return param.released is not None and param.released.indices == list(
                internals.members(param)
            )
        return not param._awaits_release()

    def _not_exempt(self, rows: list[Any]) -> list[Any]:
        unguarded = [*self._exempt, *self._centred.rows]
        return list(set_aside(rows, unguarded)) if unguarded else rows

    def _not_centred(self, variables: list[Any]) -> list[Any]:
        centred = set(map(id, self._centred.variables))
        return [v for v in variables if id(v) not in centred] if centred else variables

    def _is_private(self, expression: Any) -> bool:
        return any(map(self._uses.tracer, expression.args))

    def _votes(self, end: int) -> Ints:
        wishes = (wish for batch in self._uses.batches for wish in batch.wishes())
        wanted = [entries[ends == end] for _, entries, ends in wishes]
        wanted.append(self._table.positions(self._uses.wanted[end]))
        return np.bincount(np.concatenate(wanted), minlength=len(self._entries))

    def _refuse_strangers(self) -> None:
        """A deleted Param, or another model's, would keep its true values through the release."""
        inventory, tracer = self._inventory, self._uses.tracer
        unguarded = [*self._exempt, *inventory.inactive_rows, *inventory.named_expressions]
        for owner in unguarded:
            tracer(internals.expression_of(owner))
        for side in self._centred_sides():
            tracer(side)
        model_params = set(map(id, inventory.params))
        strangers = [param for key, param in tracer.params.items() if key not in model_params]
        for wanted in self._uses.wanted.values():
            known = self._table.positions(wanted) >= 0
            strangers += [owner_of(wanted[at]) for at in np.flatnonzero(~known)[:1]]
        for param in strangers:
            owners = chain(self._uses.rows, self._centred.rows, unguarded)
            owner = next((o for o in owners if _mentions(internals.expression_of(o), param)), None)
            subject = "A Var bound" if owner is None else f"{owner.ctype.__name__} '{owner.name}'"
            raise PrivacyError(
                f"{subject} uses a private Param that was deleted, or is not part of the "
                f"model{called(inventory.model.name)}. Build it again from this model's own "
                "Params. To give a Param new data, call its store_values, and do not replace it."
            )

    def _refuse_foreign_credits(self) -> None:
        """Only this model's own credits can be withdrawn. Another's would be counted twice."""
        own = set(map(id, self._inventory.public_params))
        for credit in self._uses.linear_reader.credits:
            if id(credit.home) not in own and internals.stored_value(credit):
                raise PrivacyError(
                    f"A constraint or a bound of the model{called(self._inventory.model.name)} "
                    f"uses '{credit.name}', which a release added to another model. Build that "
                    "Block again, and apply the release to it."
                )

    @cached_property
    def _held_end_by_id(self) -> dict[int, int]:
        return dict(zip(map(id, self._entries), self._held_ends.tolist()))

    def _end_held_by(self, entry: Any) -> int:
        return self._held_end_by_id[id(entry)]

    def _rewrite_active(self, any_leaf_moves: bool) -> None:
        for use in self._uses.traced:
            if any_leaf_moves or use.reading.rearranged:
                self._rewrite(use)
        if not any_leaf_moves:
            return
        for batch in self._uses.batches:
            moved = [
                owners[self._held_ends[entries] != ends] for owners, entries, ends in batch.wishes()
            ]
            for at in np.unique(np.concatenate(moved)):
                self._rewrite(self._use_of(batch.owners[at]))

    def _rewrite_inactive(self) -> None:
        """Inactive rows get no vote and cause no refusal, but are made safe if they can be."""
        dormant = set_aside(self._inventory.inactive_rows, self._reformulations.originals)
        for row in self._not_exempt(list(dormant)):
            with suppress(NoSafeEnd):
                self._rewrite(self._use_of(row))

    def _centred_sides(self) -> Iterator[Any]:
        yield from internals.expressions_of(list(self._centred.rows))
        yield from map(internals.lower_bound, self._centred.variables)
        yield from map(internals.upper_bound, self._centred.variables)

    def _rewrite_centred(self) -> None:
        rows, tracer = list(self._centred.rows), self._uses.tracer
        for row, written in zip(rows, internals.expressions_of(rows)):
            args = [self._substitution.at_centre(arg) for arg in written.args]
            if any(new is not old for new, old in zip(args, written.args)):
                self._edits.rewrite(row, None, written.create_node_with_local_data(tuple(args)))
        for variable in self._centred.variables:
            for upper, bound in enumerate(
                (internals.lower_bound(variable), internals.upper_bound(variable))
            ):
                if tracer(bound) is not None:
                    self._edits.rewrite(variable, bool(upper), self._substitution.at_centre(bound))

    def _use_of(self, owner: Any) -> Use | None:
        if owner.is_variable_type():
            return self._uses.variable_use(owner)
        return self._uses.row_use(owner, internals.expression_of(owner))

    def _rewrite(self, use: Use | None) -> None:
        if use is None:
            return
        owner, args = use.owner, list(use.reading.args)
        for position, goal, net in use.terms:
            args[position] = self._substitution.rewrite(goal, net)
        moved = [at for at, old in enumerate(use.reading.args) if args[at] is not old]
        if owner.is_variable_type():
            for at in moved:
                self._edits.rewrite(owner, at == 1, args[at])
        elif moved or use.reading.rearranged:
            rewritten = internals.expression_of(owner).create_node_with_local_data(tuple(args))
            self._edits.rewrite(owner, None, rewritten)


def _mentions(expression: Any, param: Any) -> bool:
    return any(is_private_leaf(leaf) and owner_of(leaf) is param for leaf in leaves([expression]))
