"""Writing down what a release did, in the footprints of a model's components and in its state."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from pyomo.core import Objective

from pyomo_private.arrays import Floats
from pyomo_private.core.exemptions import exempt_drift
from pyomo_private.core.reading.linear_batches import LinearBatch
from pyomo_private.core.reading.linear_terms import joined
from pyomo_private.core.safe_ends import SafeEnds
from pyomo_private.facts.coverage import Prices, RowPrice
from pyomo_private.facts.declaration import DOWN, UP
from pyomo_private.facts.region import Region
from pyomo_private.modeling.applied import accounts_for, coverage_of
from pyomo_private.modeling.footprints import (
    Role,
    footprint_of,
    forget_last_release,
    give_role,
    members_with,
    raise_price,
)
from pyomo_private.modeling.state import own_state, peek_state
from pyomo_private.release import Release, is_same_draw, set_coverage


def record(safe_ends: SafeEnds, release: Release, region: Region, has_new_intervals: bool) -> None:
    inventory = safe_ends.inventory
    _record_roles(safe_ends, has_new_intervals)
    for row, drift in exempt_drift(safe_ends.exempt).items():
        footprint_of(row.parent_component()).exempt[row] = drift
    for batch in safe_ends.uses.batches:
        for component, shift in _scaled_entries(batch, region.shifts):
            raise_price(component, RowPrice(shift, shift))
    for block in inventory.blocks[1:]:
        earlier = peek_state(block).release
        # A Block's rows may use a new draw even where its own Params keep their intervals.
        if earlier is not None and (
            (has_new_intervals and not is_same_draw(earlier, release))
            or not accounts_for(earlier, block)
        ):
            own_state(block).release = None
    state = own_state(safe_ends.model)
    state.release, state.prices = release, Prices()
    for extension in safe_ends.extensions:
        extension.record(has_new_intervals)
    set_coverage(release, coverage_of(release, [safe_ends.model]))


def _record_roles(safe_ends: SafeEnds, has_new_intervals: bool) -> None:
    inventory, guarded = safe_ends.inventory, [*safe_ends.rows, *safe_ends.variables]
    goals = (named for named in inventory.named_expressions if named.ctype is Objective)
    roles: dict[Role, Any] = {
        Role.GUARDED: guarded,
        Role.EVER_GUARDED: guarded,
        Role.CENTRED: safe_ends.centred.rows,
        Role.UNPROMISED: safe_ends.unpromised,
        Role.UNGUARDED: [*safe_ends.exempt, *_unguarded_inactive_rows(safe_ends)],
        Role.NOISY: [goal for goal in goals if goal.active and safe_ends.uses.tracer(goal.expr)],
        Role.BOUNDED_BELOW: safe_ends.uses.bounded[UP],
        Role.BOUNDED_ABOVE: safe_ends.uses.bounded[DOWN],
    }
    forget_last_release(inventory.owners, has_new_intervals)
    for role, members in roles.items():
        give_role(role, members)


def _unguarded_inactive_rows(safe_ends: SafeEnds) -> list[Any]:
    """A frozen row that was guarded stays so."""
    inventory = safe_ends.inventory
    guarded = set(safe_ends.edits.frozen) - set(members_with(Role.UNGUARDED, inventory.owners))
    return [row for row in inventory.inactive_rows if row not in guarded]


def _scaled_entries(batch: LinearBatch, shifts: Floats) -> Iterator[tuple[Any, float]]:
    """For each component, the most that a row of it pays for one entry with a weight."""
    terms = joined([linear.terms for linear in batch.sides.values()])
    alone = np.bincount(terms.roots, minlength=len(batch.owners))[terms.roots] == 1
    alone &= ~batch.needs_rules[terms.roots]
    chosen = np.flatnonzero(
        alone & terms.constant & (np.abs(terms.weights) != 1) & (terms.weights != 0)
    )
    prices = np.abs(terms.weights[chosen]) * shifts[terms.entries[chosen]]
    order = np.argsort(prices)
    components = [batch.owners[at].parent_component() for at in terms.roots[chosen[order]].tolist()]
    yield from dict(zip(map(id, components), zip(components, prices[order].tolist()))).values()
