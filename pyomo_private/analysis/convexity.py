"""Proving that a model is convex, by the composition rules. False means only "not proved"."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from pyomo.core import Constraint, maximize
from pyomo.core.expr import numeric_expr as nodes
from pyomo.repn import generate_standard_repn

from pyomo_private.core.reading.expression_ranges import Ranges
from pyomo_private.core.reading.interval_arithmetic import Interval
from pyomo_private.core.reading.slope_rules import rule_for
from pyomo_private.modeling.entries import is_private_leaf
from pyomo_private.pyomo_api.walking import Fold, is_operation
from pyomo_private.solver.classify import Degrees, active, is_positive_semidefinite, objective_of


class Curve(NamedTuple):
    convex: bool
    concave: bool

    def times(self, sign: int) -> Curve:
        return self if sign > 0 else Curve(self.concave, self.convex) if sign < 0 else UNKNOWN


AFFINE, UNKNOWN = Curve(True, True), Curve(False, False)
CONVEX, CONCAVE = Curve(True, False), Curve(False, True)
_FUNCTIONS = {
    **dict.fromkeys(("exp", "abs", "cosh"), CONVEX),
    **dict.fromkeys(("log", "log10", "sqrt"), CONCAVE),
}


def first_nonconvex(model: Any) -> Any:
    """The objective or a constraint that is not proved convex, or None. Integrality is ignored."""
    curve, objective = _Curves(), objective_of(model)
    if not curve(objective.expr).times(-1 if objective.sense == maximize else 1).convex:
        return objective
    for row in active(model, Constraint):
        lower, body, upper = row.to_bounded_expression(evaluate_bounds=True)
        shape = curve(body)
        if (upper is not None and not shape.convex) or (lower is not None and not shape.concave):
            return row
    return None


class _CurrentRanges(Ranges):
    """Each private leaf counts as the number that it holds, whichever end that is."""

    def combine(self, node: Any, below: list[Interval]) -> Interval:
        return Interval(node(), node()) if is_private_leaf(node) else super().combine(node, below)


class _Curves(Fold[Curve]):
    def __init__(self) -> None:
        super().__init__()
        self._degrees = Degrees()
        self._ranges = _CurrentRanges()

    def children(self, node: Any) -> Any:
        return node.args if is_operation(node) and self._degrees.of(node) > 2 else ()

    def combine(self, node: Any, below: list[Curve]) -> Curve:
        degree = self._degrees.of(node)
        if degree <= 2:
            return AFFINE if degree < 2 else _quadratic_curve(node)
        if isinstance(node, nodes.SumExpression):
            return self._sum(node, below)
        varying = [at for at, arg in enumerate(node.args) if self._degrees.of(arg)]
        if len(varying) != 1:
            return UNKNOWN
        (at,) = varying
        if self._is_norm(node):
            return CONVEX
        outer, inner = self._outer(node, at), below[at]
        if inner == AFFINE:
            return outer
        moved = inner.times(self._trend(node, at))
        return Curve(outer.convex and moved.convex, outer.concave and moved.concave)

    def _sum(self, node: Any, below: list[Curve]) -> Curve:
        """The quadratic terms are judged together: x*y alone is neither convex nor concave."""
        degrees = [self._degrees.of(arg) for arg in node.args]
        quadratic = [arg for arg, degree in zip(node.args, degrees) if degree == 2]
        curves = [curve for curve, degree in zip(below, degrees) if degree > 2]
        curves.append(_quadratic_curve(nodes.SumExpression(quadratic)))
        return Curve(*map(all, zip(*curves)))

    def _is_norm(self, node: Any) -> bool:
        """The square root of a convex quadratic with no linear term and no negative constant."""
        if node.getname() != "sqrt" or self._degrees.of(node.args[0]) != 2:
            return False
        terms = node.args[0].args if isinstance(node.args[0], nodes.SumExpression) else node.args
        if all(self._is_square(term) for term in terms):
            return True
        form = generate_standard_repn(node.args[0], quadratic=True)
        plain = not any(form.linear_coefs) and form.constant >= 0
        return plain and _quadratic_curve(node.args[0]).convex

    def _is_square(self, term: Any) -> bool:
        if self._degrees.of(term) == 0:
            return self._ranges(term).low >= 0
        return isinstance(term, nodes.PowExpression) and self._ranges(term.args[1]) == (2, 2)

    def _trend(self, node: Any, at: int) -> int:
        if (
            isinstance(node, nodes.UnaryFunctionExpression)
            and _FUNCTIONS.get(node.getname()) == CONCAVE
        ):
            return 1
        return rule_for(node).slope(node, at, self._ranges).interval.sign

    def _outer(self, node: Any, at: int) -> Curve:
        """The node's curve as a function of its one varying arg."""
        if node.is_named_expression_type() or isinstance(
            node, (nodes.NegationExpression, nodes.ProductExpression)
        ):
            return AFFINE
        if isinstance(node, nodes.UnaryFunctionExpression):
            return _FUNCTIONS.get(node.getname(), UNKNOWN)
        if not isinstance(node, (nodes.DivisionExpression, nodes.PowExpression)):
            return UNKNOWN
        first, second = map(self._ranges, node.args)
        if isinstance(node, nodes.DivisionExpression):
            return AFFINE if at == 0 else CONVEX.times(first.sign * second.sign)
        if at == 1:
            return CONVEX if first.low > 0 else UNKNOWN
        if second.low != second.high or not math.isfinite(second.low):
            return UNKNOWN
        power = second.low
        if first.low >= 0:
            return CONCAVE if 0 < power < 1 else CONVEX
        return CONVEX if power > 0 and power % 2 == 0 else UNKNOWN


def _quadratic_curve(expression: Any) -> Curve:
    form = generate_standard_repn(expression, quadratic=True)
    if form.nonlinear_expr is not None:
        return UNKNOWN
    pairs, weights = form.quadratic_vars, form.quadratic_coefs
    return Curve(*(is_positive_semidefinite(pairs, [s * w for w in weights]) for s in (1, -1)))
