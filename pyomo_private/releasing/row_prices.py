"""What rows pay that do not hold one bare entry, for the printed release."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from pyomo_private.arrays import Floats
from pyomo_private.facts.coverage import Prices, RowPrice
from pyomo_private.facts.region import Region
from pyomo_private.facts.runs import entry_count, scaled
from pyomo_private.planning.linear_batches import LinearBatch
from pyomo_private.planning.linear_terms import joined
from pyomo_private.planning.plan import Plan
from pyomo_private.pyomo_api import internals
from pyomo_private.releasing.relief import Relief


def row_prices(plan: Plan, region: Region, relief: Relief) -> list[tuple[Any, RowPrice]]:
    """Each Constraint or Var that scales or adds up entries, and the price of its dearest row."""
    priced = [
        (component, RowPrice(shift, shift))
        for batch in plan.uses.batches
        for component, shift in _scaled_entries(batch, region.shifts)
    ]
    sizes = (entry_count(row_sum.runs) for row_sum in plan.row_sums.sums)
    prices = map(RowPrice, relief.limits.shifts.tolist(), relief.limits.box_shifts.tolist(), sizes)
    priced += [(row.parent_component(), price) for row, price in relief.prices]
    priced += [
        (row_sum.owner.parent_component(), price)
        for row_sum, price in zip(plan.row_sums.sums, prices)
        if row_sum.is_whole  # The price of any other term depends on the plan.
    ]
    cheapest_first = sorted(priced, key=lambda pair: pair[1])
    return list({id(component): (component, price) for component, price in cheapest_first}.values())


def remarks_on(plan: Plan, relief: Relief) -> Prices:
    """What the printout says of the model's sums as a whole."""
    only_totals = _only_totals(plan) if plan.row_sums.sums else ()
    could_pool = (component.name for component, _ in internals.by_component(relief.could_pool))
    is_complete = plan.row_sums.is_complete and relief.limits.are_complete
    return Prices({}, only_totals, is_complete, tuple(could_pool))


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


def _only_totals(plan: Plan) -> tuple[str, ...]:
    """Params that rows use only in sums that share no entry, which could be declared instead."""
    edges, alone = np.zeros(len(plan.table.entries) + 1), plan.row_sums.used_alone.copy()
    sums = (scaled(s.runs, 1 / s.runs[0][2]) for s in plan.row_sums.sums)
    for runs in set(map(tuple, sums)):
        alone[runs[0][0]] |= entry_count(runs) == 1
        for start, end, _ in runs:
            edges[start] += 1
            edges[end] -= 1
    uses = np.cumsum(edges)
    return tuple(
        param_plan.param.name
        for param_plan, place in zip(plan.params, plan.table.places)
        if len(param_plan.entries) > len(plan.row_sums.sums)
        and uses[place].max() == 1
        and not (alone[place].any() or plan.exempt)
    )
