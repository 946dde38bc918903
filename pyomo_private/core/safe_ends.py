"""Deciding, from public facts alone, which end each entry holds and which uses are rewritten.

Start at `_EndFinder.find`, and skip the claims at first. If `d` holds its high end, a use that
needs the low one is rewritten to use a new Param, `d_low`. substitution.py builds that expression.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pyomo_private.arrays import Bools, Floats, Ints
from pyomo_private.core.exemptions import constrained_variables, named_rows
from pyomo_private.core.moved_rows import ends_used_elsewhere
from pyomo_private.core.reading.entry_table import EntryTable
from pyomo_private.core.reading.traces import NoSafeEnd
from pyomo_private.core.substitution import Substitution
from pyomo_private.core.uses import Use, Uses
from pyomo_private.errors import PrivacyError, called, naming
from pyomo_private.facts.declaration import DOWN, MIDDLE, UP, ParamFacts
from pyomo_private.modeling.edits import Edits
from pyomo_private.modeling.entries import is_private_leaf, owner_of
from pyomo_private.modeling.inventory import Inventory, refuse_unknown_uses, set_aside
from pyomo_private.modeling.param import PrivateParam
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.walking import leaves, sides_of

if TYPE_CHECKING:
    from pyomo_private.core.extension import Extension


@dataclass
class ParamEnds:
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
    """Rows and Vars that see the centre of the release, since an extension keeps them safe."""

    rows: Sequence[Any] = ()
    variables: Sequence[Any] = ()


@dataclass(frozen=True)
class Claim:
    """What an extension takes out of the core's hands."""

    centred: Centred = field(default_factory=Centred)
    frozen: Sequence[Any] = ()
    """Inactive rows that keep their earlier edits and ends, since copies of them rely on those."""
    skipped: Sequence[Any] = ()
    """Active rows that are safe for another reason, and are not read."""


@dataclass
class SafeEnds:
    """The end that each use of a private value needs, and the edits that give it that end."""

    inventory: Inventory
    params: list[ParamEnds]
    table: EntryTable
    uses: Uses
    exempt: dict[Any, Any]
    """Each exempt row that uses something private, and its expression as the user wrote it."""
    edits: Edits
    centred: Centred
    read_rows: list[Any]
    """The active rows that are neither exempt nor claimed, with the public ones."""
    extensions: list[Extension] = field(default_factory=list)
    """The features that take part in this release."""
    centre: Floats | None = None
    """The point that the centred rows see, once an extension has chosen it. NaN where unused."""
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

    @cached_property
    def unpromised(self) -> list[Any]:
        return constrained_variables(self.exempt, self.inventory.active_rows)


def find_safe_ends(
    inventory: Inventory, exempt: Iterable[Any], claims: Sequence[Claim]
) -> SafeEnds:
    """The constraints must be as the user wrote them."""
    if not any(map(len, (param.index_set() for param in inventory.params))):
        raise PrivacyError(
            f"The model{called(inventory.model.name)} has nothing private, so there is nothing to "
            "protect. Put the data in a PrivateParam, or pass the function that builds the model "
            "to build_private."
        )
    refuse_unknown_uses(inventory)
    return _EndFinder(inventory, named_rows(inventory.model, exempt), claims).find()


class _EndFinder:
    def __init__(self, inventory: Inventory, exempt: list[Any], claims: Sequence[Claim]) -> None:
        self._inventory = inventory
        self._exempt = exempt
        self._centred = Centred(
            [row for claim in claims for row in claim.centred.rows],
            [variable for claim in claims for variable in claim.centred.variables],
        )
        self._skipped = [row for claim in claims for row in claim.skipped]
        for param in inventory.params:
            param._complete()
        self._table = EntryTable(inventory.params)
        self._entries = self._table.entries
        self._uses = Uses(self._table)
        self._edits = Edits(
            inventory, [row for claim in claims for row in claim.frozen], self._skipped
        )
        self._substitution = Substitution(self._uses.tracer, self._end_held_by, self._edits)

    def find(self) -> SafeEnds:
        inventory, uses = self._inventory, self._uses
        uses.add_rows(rows := self._to_guard(inventory.active_rows))
        uses.add_variables(self._not_centred(inventory.variables))
        self._refuse_foreign_params()
        uses_high, uses_low = self._count_uses(UP), self._count_uses(DOWN)
        self._held_ends = ends = self._choose_held_ends(uses_high, uses_low)
        params = [
            ParamEnds(
                param,
                list(internals.members(param)),
                self._entries[place],
                ends[place],
                uses_low[place] > 0,
                uses_high[place] > 0,
            )
            for param, place in zip(inventory.params, self._table.places)
        ]
        needs_other_end = ((uses_high > 0) & (ends != UP)) | ((uses_low > 0) & (ends != DOWN))
        self._rewrite_active(needs_other_end.any() or uses.has_end_entries)
        self._rewrite_inactive()
        self._rewrite_centred()
        exempt = dict(zip(self._exempt, internals.expressions_of(self._exempt)))
        exempt = {row: written for row, written in exempt.items() if self._is_private(written)}
        return SafeEnds(
            inventory, params, self._table, uses, exempt, self._edits, self._centred, rows
        )

    def _choose_held_ends(self, uses_high: Ints, uses_low: Ints) -> Ints:
        """Each entry holds the end that most of its uses need. The other uses are rewritten."""
        ends = np.where(uses_low > uses_high, DOWN, np.where(uses_high > 0, UP, MIDDLE))
        for position, end in ends_used_elsewhere(self._inventory, self._table, ends):
            ends[position] = end
        for param, place in zip(self._inventory.params, self._table.places):
            if param.declaration.direction is not None:
                ends[place] = param.declaration.end
            elif param.held_ends is not None and self._keeps_its_ends(param):
                # What was built from the released model relies on the ends that it holds.
                ends[place] = np.where(param.held_ends == MIDDLE, ends[place], param.held_ends)
        return ends

    def _keeps_its_ends(self, param: Any) -> bool:
        """New data frees them, unless frozen rows rely on them."""
        if self._edits.frozen:
            return param.released is not None and param.released.indices == list(
                internals.members(param)
            )
        return not param._awaits_release()

    def _to_guard(self, rows: list[Any]) -> list[Any]:
        unguarded = [*self._exempt, *self._centred.rows, *self._skipped]
        return list(set_aside(rows, unguarded)) if unguarded else rows

    def _not_centred(self, variables: list[Any]) -> list[Any]:
        centred = set(map(id, self._centred.variables))
        return [v for v in variables if id(v) not in centred] if centred else variables

    def _is_private(self, expression: Any) -> bool:
        return any(map(self._uses.tracer, expression.args))

    def _count_uses(self, end: int) -> Ints:
        """For each entry, how many of its uses need this end."""
        required = (own for batch in self._uses.batches for own in batch.required_ends())
        wanted = [entries[ends == end] for _, entries, ends in required]
        wanted.append(self._table.positions(self._uses.wanted[end]))
        return np.bincount(np.concatenate(wanted), minlength=len(self._entries))

    def _refuse_foreign_params(self) -> None:
        """A deleted Param, or another model's, would keep its true values through the release."""
        inventory, tracer = self._inventory, self._uses.tracer
        unguarded = [*self._exempt, *inventory.inactive_rows, *inventory.named_expressions]
        for owner in unguarded:
            tracer(internals.expression_of(owner))
        for side in chain.from_iterable(map(sides_of, chain(*self._centred))):
            tracer(side)
        model_params = set(map(id, inventory.params))
        foreign = [param for key, param in tracer.params.items() if key not in model_params]
        for wanted in self._uses.wanted.values():
            known = self._table.positions(wanted) >= 0
            foreign += [owner_of(wanted[at]) for at in np.flatnonzero(~known)[:1]]
        for param in foreign:
            owners = chain(self._uses.rows, self._centred.rows, unguarded)
            owner = next((o for o in owners if _mentions(internals.expression_of(o), param)), None)
            subject = "A Var bound" if owner is None else f"{owner.ctype.__name__} '{owner.name}'"
            raise PrivacyError(
                f"{subject} uses a private Param that was deleted, or is not part of the "
                f"model{called(inventory.model.name)}. Build it again from this model's own "
                "Params. To give a Param new data, call its store_values, and do not replace it."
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
                owners[self._held_ends[entries] != ends]
                for owners, entries, ends in batch.required_ends()
            ]
            for at in np.unique(np.concatenate(moved)):
                self._rewrite(self._uses.use_of(batch.owners[at]))

    def _rewrite_inactive(self) -> None:
        """Inactive rows are made safe if they can be. They decide no end, and refuse nothing."""
        dormant = set_aside(self._inventory.inactive_rows, self._edits.frozen)
        for row in self._to_guard(list(dormant)):
            with suppress(NoSafeEnd):
                self._rewrite(self._uses.use_of(row))

    def _rewrite_centred(self) -> None:
        rows, tracer = list(self._centred.rows), self._uses.tracer
        for row, written in zip(rows, internals.expressions_of(rows)):
            args = [self._substitution.at_centre(arg) for arg in written.args]
            if any(new is not old for new, old in zip(args, written.args)):
                self._edits.rewrite(row, None, written.create_node_with_local_data(tuple(args)))
            elif self._is_private(written):  # The next release can then tell what it has lost.
                self._edits.rewrite(row, None, written)
        for variable in self._centred.variables:
            for upper, bound in enumerate(
                (internals.lower_bound(variable), internals.upper_bound(variable))
            ):
                if tracer(bound) is not None:
                    self._edits.rewrite(variable, bool(upper), self._substitution.at_centre(bound))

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
