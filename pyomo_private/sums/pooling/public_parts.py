"""What is left of an expression when its private entries are 0, as weights on Vars and a rest."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as nodes

from pyomo_private.core.reading.expression_ranges import Ranges
from pyomo_private.core.reading.interval_arithmetic import ONE, ZERO, Interval
from pyomo_private.modeling.entries import PrivateParamData, is_private_leaf
from pyomo_private.pyomo_api.internals import first_arg
from pyomo_private.pyomo_api.walking import (
    Fold,
    is_number,
    is_operation,
    is_unit_type,
    is_variable,
    operands,
)


def is_plain_sum(node: Any) -> bool:
    """Of Vars, with no weights."""
    return type(node) is nodes.LinearExpression and set(map(type, node.args)) == {VarData}


class PublicPart(NamedTuple):
    weights: dict[int, float]
    """Of Vars, by id."""
    rest: Interval = ZERO
    changeable: frozenset[int | None] = frozenset()
    """The Vars whose weights hold a mutable Param, and None if the rest may hold one."""

    @property
    def is_linear(self) -> bool:
        """Whether it is numbers times Vars, plus a number, and will stay so."""
        return not self.changeable and self.rest.low == self.rest.high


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
        if is_plain_sum(node):
            return ()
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
        if is_plain_sum(node):
            self.variables.update(zip(map(id, node.args), node.args))
            return PublicPart(dict(Counter(map(id, node.args))))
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
