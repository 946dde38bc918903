"""Rows in which the solver picks the entries, such as `sum(d[i] * x[i]) <= cap`.

Each is read as `sum((weights of its entries + public) * factor) + rest <= 0`, from public facts.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce
from itertools import chain
from typing import Any

import numpy as np
from pyomo.core.base.var import VarData
from pyomo.core.expr.numeric_expr import LinearExpression

from pyomo_private.arrays import Floats, Ints
from pyomo_private.core.reading.expression_ranges import Ranges
from pyomo_private.core.reading.interval_arithmetic import INF, ZERO, Interval
from pyomo_private.core.reading.linear_batches import GREATER
from pyomo_private.core.uses import Uses
from pyomo_private.mechanisms.sums import Run
from pyomo_private.modeling.inventory import set_aside
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.walking import (
    has_two_sides,
    is_number,
    is_unit_type,
    is_variable,
    leaves,
)
from pyomo_private.sums.pooling.implied_bounds import Implied, Terms
from pyomo_private.sums.pooling.public_parts import PublicParts, is_plain_sum
from pyomo_private.sums.row_sums import Form


@dataclass
class PickingRow:
    owner: Any
    side: int
    named: list[Any]
    """All named Expressions in the row, the public ones too."""
    entries: Ints
    weights: Floats
    items: Ints
    """For each term, its factor's place in `factors`."""
    runs: list[Run]
    """The entries that have no factor."""
    factors: list[Any]
    limits: Floats
    """The most that each factor can be. Infinite if that rests on more than bounds and domains."""
    sources: Ints
    """For each factor, the place in `implied.reasons` of the row that gives its limit, or -1."""
    terms: Terms
    """Of the factors that are sums of Vars with positive weights, or single Vars."""
    variables: list[Any]
    bounds: Floats
    """Of the Vars in the factors, from which the other limits follow."""
    public: Floats
    rest: Interval
    switches: list[tuple[Any, float]] | None
    """The Vars of the rest with their weights, if it is certain to stay just those."""
    is_complete: bool
    implied: Implied | None = None


def read_picking_rows(
    picking: list[tuple[Any, int, Form]], uses: Uses, other_rows: list[Any]
) -> list[PickingRow]:
    """`other_rows` are active, and give bounds if they are not among the private ones."""
    rows = [
        _read(owner, side, form, uses)
        for owner, side, form in picking
        # A pooled form joins the row's body, and would move the other side too.
        if not has_two_sides(internals.expression_of(owner))
    ]
    # A public row may limit a sum as a whole, or several may limit its Vars one by one.
    readings = [
        [_joined(row), row] if np.bincount(row.entries).max() > 1 else [row] for row in rows
    ]
    if complete := [row for own in readings for row in own if row.is_complete]:
        _imply_limits(complete, list(set_aside(other_rows, uses.rows)))
    return [min(own, key=_reach) if len(own) > 1 else own[0] for own in readings]


def _reach(row: PickingRow) -> tuple[int, float]:
    """How many entries can be picked without limit, and how much of the others."""
    most = np.bincount(row.entries, row.limits[row.items])
    return int(np.isinf(most).sum()), float(most[np.isfinite(most)].sum())


def _imply_limits(complete: list[PickingRow], public_rows: list[Any]) -> None:
    starts = np.cumsum([0, *(row.limits.size for row in complete)]).tolist()
    terms = (row.terms._replace(sums=row.terms.sums + at) for row, at in zip(complete, starts))
    implied = Implied(
        list(chain.from_iterable(row.factors for row in complete)),
        Terms(*map(np.concatenate, zip(*terms))),
        np.concatenate([row.limits for row in complete]),
        public_rows,
    )
    for row, place in zip(complete, map(slice, starts, starts[1:])):
        row.limits, row.sources = implied.limits[place], implied.sources[place]
        row.implied = implied


def _read(owner: Any, side: int, form: Form, uses: Uses) -> PickingRow:
    table, ranges = uses.linear_reader.factors, uses.tracer.ranges
    entries, weights, numbers = form.products
    ids, firsts, items = _in_order(table.identities(numbers))
    factors = table.expressions(numbers[firsts])
    parts, args = PublicParts(ranges), internals.expression_of(owner).args
    part = parts.difference(*(args[-2:] if side == GREATER else args[:2]))
    others, public = dict(part.weights), np.zeros(len(factors))
    are_bare = set(map(type, factors)) == {VarData} and not any(internals.are_fixed(factors))
    variables = factors if are_bare else list(filter(is_variable, leaves(factors)))
    bounds = ranges.of_variables(variables)
    if are_bare:
        limits = bounds[1]
        terms = Terms(np.arange(ids.size), ids, np.ones(ids.size))
        shared = np.isin(ids, np.fromiter(others, np.int64))
        public[shared] = list(map(others.pop, ids[shared].tolist()))
    else:
        limits = np.array([_limit(factor, ranges) for factor in factors], dtype=float)
        sums = [_positive_weights(factor, parts) for factor in factors]
        terms = Terms(
            np.repeat(np.arange(len(sums)), list(map(len, sums))),
            np.fromiter(chain.from_iterable(sums), np.int64),
            np.fromiter(chain.from_iterable(own.values() for own in sums), float),
        )
        public[:] = [_take_multiple(own, others) for own in sums]
    switches = [(parts.variables[key], weight) for key, weight in others.items() if weight]
    spans = (ranges(variable).times(Interval(weight, weight)) for variable, weight in switches)
    is_certain = (
        part.rest == ZERO and not form.runs and part.changeable <= {id(v) for v, _ in switches}
    )
    return PickingRow(
        owner,
        side,
        parts.named,
        entries,
        weights,
        items,
        form.runs,
        factors,
        limits,
        np.full(len(factors), -1),
        terms,
        variables,
        bounds,
        public,
        reduce(Interval.plus, spans, part.rest),
        switches if is_certain else None,
        form.is_complete,
    )


def _in_order(keys: Ints) -> tuple[Ints, Ints, Ints]:
    """The different keys as they first come, where they do, and each key's place among them."""
    if np.diff(np.sort(keys)).all():  # As in most rows, and quicker to tell.
        return keys, np.arange(keys.size), np.arange(keys.size)
    different, firsts, places = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(firsts)
    return different[order], firsts[order], np.argsort(order)[places]


def _joined(row: PickingRow) -> PickingRow:
    """Read `d * x + d * y` as `d * (x + y)`, since that sum may have a limit of its own."""
    is_alone = np.bincount(row.items)[row.items] == 1
    is_alone &= np.isin(row.items, row.terms.sums)
    columns = [row.entries, row.weights, row.public[row.items]]
    kinds = np.unique(columns, axis=1, return_inverse=True)[1].ravel()
    _, kept, joined = _in_order(np.where(is_alone, kinds, -1 - np.arange(kinds.size)))
    place = np.empty(len(row.factors), np.int64)  # Of each factor, among the new ones.
    place[row.items] = row.items[kept][joined]
    _, firsts, place = _in_order(place)
    members: list[list[Any]] = [[] for _ in firsts]
    for factor, at in zip(row.factors, place.tolist()):
        members[at].append(factor)
    factors = [own[0] if len(own) == 1 else _sum_of(own) for own in members]
    row = replace(row, factors=factors)
    row.entries, row.weights = row.entries[kept], row.weights[kept]
    row.items = place[row.items[kept]]
    row.limits = np.bincount(place, row.limits).astype(float)
    row.public, row.sources = row.public[firsts], row.sources[firsts]
    row.terms = row.terms._replace(sums=place[row.terms.sums]).merged()
    return row


def _sum_of(factors: list[Any]) -> Any:
    return plain if is_plain_sum(plain := LinearExpression(factors)) else sum(factors)


def _positive_weights(factor: Any, parts: PublicParts) -> dict[int, float]:
    """By the ids of its Vars. Empty unless the factor is just their weighted sum."""
    part = parts(factor)
    is_sum = part.is_linear and part.rest == ZERO and min(part.weights.values(), default=0) > 0
    return part.weights if is_sum else {}


def _take_multiple(weights: dict[int, float], others: dict[int, float]) -> float:
    """If `others` has a multiple of this sum, take that out. Returns the multiple."""
    multiples = {others.get(key, 0) / weight for key, weight in weights.items()}
    for key in weights if len(multiples) == 1 else ():
        others.pop(key, None)
    return multiples.pop() if len(multiples) == 1 else 0


def _limit(factor: Any, ranges: Ranges) -> float:
    def rests_on_bounds(leaf: Any) -> bool:
        if is_variable(leaf):  # A fixed value that its bounds do not hold may be changed freely.
            return not leaf.fixed or ranges(leaf).low < ranges(leaf).high
        return leaf is None or is_number(leaf) or is_unit_type(type(leaf))

    return ranges(factor).high if all(map(rests_on_bounds, leaves([factor]))) else INF
