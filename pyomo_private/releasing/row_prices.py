"""What rows pay that do not hold one bare entry, for the printed release."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pyomo_private.arrays import Floats
from pyomo_private.facts.coverage import Prices, RowPrice
from pyomo_private.facts.released import ReleasedParam
from pyomo_private.planning.linear_batches import LinearBatch
from pyomo_private.planning.linear_terms import joined
from pyomo_private.planning.plan import Plan
from pyomo_private.planning.runs import entry_count, scaled
from pyomo_private.releasing.sum_keys import SumKeys, bounds_for


def prices_of(plan: Plan, released_params: Sequence[ReleasedParam], keys: SumKeys) -> Prices:
    shifts = np.repeat(
        [r.shift for r in released_params], [len(r.indices) for r in released_params]
    )
    rows: dict[str, RowPrice] = {}

    def note(component: Any, shift: float, box: float) -> None:
        rows[component.name] = max(rows.get(component.name, RowPrice(0, 0)), RowPrice(shift, box))

    for batch in plan.uses.batches:
        for component, shift in _scaled_entries(batch, shifts):
            note(component, shift, shift)
    if not plan.row_sums.sums:
        return Prices(rows, are_sums_complete=plan.row_sums.is_complete)
    running = np.cumsum([0.0, *np.where(np.isfinite(shifts), shifts, 0).tolist()]).tolist()
    for row_sum, of_sum in zip(plan.row_sums.sums, keys.of_sums):
        box = sum(
            abs(weight) * (running[end] - running[start]) for start, end, weight in row_sum.runs
        )
        saved = 0.0
        for key, bound in bounds_for(of_sum, released_params):
            weights = sum(abs(weight) * (end - start) for start, end, weight in key.runs)
            saved += key.scale * max(0, weights * released_params[key.vector].shift - bound.shift)
        if row_sum.is_whole:  # The price of any other term depends on the plan.
            note(row_sum.owner.parent_component(), box - saved, box)
    return Prices(rows, _only_totals(plan), plan.row_sums.is_complete)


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
