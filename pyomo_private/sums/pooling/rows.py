"""Rows in which the solver picks the entries, such as `sum(d[i] * x[i]) <= cap`.

Each is read as `sum((weights of its entries + public) * factor) + rest <= 0`, from public facts.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import chain, compress
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as nodes

from pyomo_private.arrays import Floats, Ints
from pyomo_private.core.reading.expression_ranges import Ranges
from pyomo_private.core.reading.interval_arithmetic import INF, ONE, ZERO, Interval
from pyomo_private.core.reading.linear_batches import GREATER
from pyomo_private.core.uses import Uses
from pyomo_private.mechanisms.sums import Run
from pyomo_private.modeling.entries import PrivateParamData, is_private_leaf
from pyomo_private.modeling.inventory import set_aside
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.internals import first_arg
from pyomo_private.pyomo_api.walking import (
    Fold,
    has_two_sides,
    is_number,
    is_operation,
    is_unit_type,
    is_variable,
    leaves,
    operands,
)
from pyomo_private.sums.pooling.implied_bounds import (
    ImpliedBound,
    implied_upper_bounds,
    is_constant,
)
from pyomo_private.sums.pooling.reasons import bounds_of
from pyomo_private.sums.row_sums import Form


@dataclass
class PickingRow:
    owner: Any
    side: int
    watched: range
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
    implied: dict[int, ImpliedBound]
    """By their place in `factors`, the limits that follow from another row."""
    variables: list[Any]
    bounds: Floats
    """Of the Vars in the factors, from which the other limits follow."""
    public: Floats
    rest: Interval
    switches: list[tuple[Any, float]] | None
    """The Vars of the rest with their weights, if it is certain to stay just those."""
    is_complete: bool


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
    loose = (compress(row.factors, (row.limits > 1).tolist()) for row in rows if row.is_complete)
    wanted = set(map(id, chain.from_iterable(loose)))
    implied = implied_upper_bounds(list(set_aside(other_rows, uses.rows)), wanted) if wanted else {}
    for row in rows if implied else ():
        for at, bound in enumerate(map(implied.get, map(id, row.factors))):
            if bound is not None and bound.limit < row.limits[at]:
                row.implied[at], row.limits[at] = bound, bound.limit
    return rows


def _read(owner: Any, side: int, form: Form, uses: Uses) -> PickingRow:
    table, ranges = uses.linear_reader.factors, uses.tracer.ranges
    entries, weights, numbers = form.products
    _, firsts, items = np.unique(table.identities(numbers), return_index=True, return_inverse=True)
    order = np.argsort(firsts)  # The row's own order, and not that of the addresses.
    factors = table.expressions(numbers[firsts[order]])
    parts, args = PublicParts(ranges), internals.expression_of(owner).args
    part = parts.difference(*(args[-2:] if side == GREATER else args[:2]))
    others, public = dict(part.weights), np.zeros(len(factors))
    if others:
        public[:] = [others.pop(id(factor), 0) for factor in factors]
    switches = [(parts.variables[key], weight) for key, weight in others.items() if weight]
    spans = (ranges(variable).times(Interval(weight, weight)) for variable, weight in switches)
    is_certain = (
        part.rest == ZERO and not form.runs and part.changeable <= {id(v) for v, _ in switches}
    )
    are_bare = set(map(type, factors)) == {VarData} and not any(internals.are_fixed(factors))
    variables = factors if are_bare else list(filter(is_variable, leaves(factors)))
    bounds = bounds_of(variables)
    return PickingRow(
        owner,
        side,
        form.watched,
        parts.named,
        entries,
        weights,
        np.argsort(order)[items],
        form.runs,
        factors,
        bounds[1].copy() if are_bare else np.array([_limit(factor, ranges) for factor in factors]),
        {},
        variables,
        bounds,
        public,
        reduce(Interval.plus, spans, part.rest),
        switches if is_certain else None,
        form.is_complete,
    )


def _limit(factor: Any, ranges: Ranges) -> float:
    def rests_on_bounds(leaf: Any) -> bool:
        if is_variable(leaf):  # A fixed value that its bounds do not hold may be changed freely.
            return not leaf.fixed or ranges(leaf).low < ranges(leaf).high
        return is_constant(leaf)

    return ranges(factor).high if all(map(rests_on_bounds, leaves([factor]))) else INF


class PublicPart(NamedTuple):
    weights: dict[int, float]
    """Of Vars, by id."""
    rest: Interval = ZERO
    changeable: frozenset[int | None] = frozenset()
    """The Vars whose weights hold a mutable Param, and None if the rest may hold one."""


_NOTHING = PublicPart({})


class PublicParts(Fold[PublicPart]):
    def __init__(self, ranges: Ranges) -> None:
        super().__init__()
        self._ranges = ranges
        self.variables: dict[int, Any] = {}
        self.named: list[Any] = []

    def difference(self, lesser: Any, greater: Any) -> PublicPart:
        return _added([self(lesser), _scaled(self(greater), PublicPart({}, ONE.negated()))])

    def children(self, node: Any) -> Sequence[Any]:
        if not isinstance(node, nodes.SumExpression):
            return operands(node)
        product = nodes.MonomialTermExpression  # An entry times a Var, which is most terms, is 0.
        terms = node.args
        return [
            t for t in terms if type(t) is not product or type(first_arg(t)) is not PrivateParamData
        ]

    def combine(self, node: Any, below: list[PublicPart]) -> PublicPart:
        if is_private_leaf(node):
            return _NOTHING
        if is_variable(node):
            self.variables[id(node)] = node
            return PublicPart({id(node): 1.0})
        if isinstance(node, nodes.SumExpression):
            return _added(below)
        if is_operation(node) and node.is_named_expression_type():
            self.named.append(node)
            return below[0]
        if isinstance(node, nodes.NegationExpression):
            return _scaled(below[0], PublicPart({}, ONE.negated()))
        if isinstance(node, nodes.DivisionExpression) and _is_a_point(below[1]):
            return _scaled(below[0], below[1]._replace(rest=below[1].rest.reciprocal()))
        if isinstance(node, nodes.ProductExpression):
            for part, factor in (below, below[::-1]):
                if _is_a_point(factor):
                    return _scaled(part, factor)
        is_unit = is_unit_type(type(node))
        changeable = frozenset(() if is_number(node) or is_unit else [None])
        return PublicPart({}, self._ranges(node), changeable)


def _is_a_point(part: PublicPart) -> bool:
    return not part.weights and part.rest.low == part.rest.high


def _scaled(part: PublicPart, factor: PublicPart) -> PublicPart:
    if _NOTHING in (part, factor):
        return _NOTHING
    changeable = part.changeable
    if factor.changeable:
        changeable |= {*part.weights, *([] if part.rest == ZERO else [None])}
    weights = {key: weight * factor.rest.low for key, weight in part.weights.items()}
    return PublicPart(weights, part.rest.times(factor.rest), changeable)


def _added(parts: list[PublicPart]) -> PublicPart:
    weights: dict[int, float] = defaultdict(float)
    rest, changeable = ZERO, set[int | None]()
    for part in (part for part in parts if part is not _NOTHING):
        for key, weight in part.weights.items():
            weights[key] += weight
        rest = rest.plus(part.rest)
        changeable |= part.changeable
    return PublicPart(dict(weights), rest, frozenset(changeable))
