"""Reading a constraint as comparisons that can each be made safe on their own."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from pyomo.core.base.expression import NamedExpressionData
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.compare import compare_expressions
from pyomo.core.expr.numvalue import is_potentially_variable
from pyomo.core.expr.relational_expr import (
    EqualityExpression,
    InequalityExpression,
    RangedExpression,
)

from pyomo_private.core.reading.traces import NoSafeEnd, Trace, Tracer, net_ends
from pyomo_private.facts.declaration import DOWN, UP
from pyomo_private.modeling.entries import SealedError
from pyomo_private.pyomo_api.walking import Fold, is_absent, is_operation, is_variable

WITHOUT_THE_PROMISE = " To go without the promise, "


class IsEquality(NoSafeEnd):
    """`sides` are those of a Constraint. For a Var's equal bounds, it has just the bound."""

    def __init__(self, sides: Sequence[Trace | None]) -> None:
        self.entry = next(filter(None, sides)).some_entry()
        as_row = "write the bounds as a Constraint, " if len(sides) == 1 else ""
        super().__init__(
            f"is an equality in private '{self.entry.name}', and a plan that equals a private "
            f"value would reveal it.{_as_inequality(self.entry, sides)}{WITHOUT_THE_PROMISE}"
            f"{as_row}pass exempt=[...] with this constraint and declare the Param with "
            'direction="up" or "down". The constraint then holds for the released value only. With '
            "the true value, the bounds and other constraints of its Vars may fail."
        )


def _as_inequality(entry: Any, sides: Sequence[Trace | None]) -> str:
    """By the entry's side and not by <= or >=, since Pyomo may swap the sides of an equality."""
    slopes = [net_ends([(side, UP)]).get(id(entry)) for side in sides if side is not None]
    slopes = [slope for slope in slopes if slope is not None]
    if len(slopes) != 1:
        return ""
    if len(sides) == 1:
        covering, staying = ("lower", "upper") if slopes[0] == UP else ("upper", "lower")
        fix, other_fix = f"keep only the {covering} bound", f"keep only the {staying} one"
    else:
        covering, staying = ("<=", ">=") if slopes[0] == UP else (">=", "<=")
        fix = f"(the side with '{entry.name}') {covering} (the other side)"
        other_fix = f"use {staying} there"
    return (
        f" If the value is a demand, and a surplus can be thrown away, write an inequality: {fix}. "
        f"If the value is a limit to stay within, {other_fix}."
    )


class Reading(NamedTuple):
    """A constraint's args, and for each comparison the position and safe side of its terms."""

    args: Sequence[Any]
    comparisons: list[list[tuple[int, int]]]
    rearranged: bool = False


_LEFT_BELOW_RIGHT = [[(0, UP), (1, DOWN)]]
_BOUNDS_APART = [[(0, UP)], [(2, DOWN)]]


class ComparisonReader:
    def __init__(self, tracer: Tracer) -> None:
        self._tracer = tracer
        self._split = _Splitter(tracer)

    def read(self, expression: Any) -> Reading | None:
        """None if the constraint uses nothing private."""
        args: Sequence[Any] = getattr(expression, "args", ())
        traces = [self._tracer(arg) for arg in args]
        private = next(filter(None, traces), None)
        if private is None:
            return None
        if isinstance(expression, InequalityExpression):
            return Reading(args, _LEFT_BELOW_RIGHT)
        ranged = isinstance(expression, RangedExpression)
        if isinstance(expression, EqualityExpression) or (ranged and same(args[0], args[2])):
            raise IsEquality(traces[:2])
        if not ranged:
            raise NoSafeEnd(
                f"uses private '{private.some_entry().name}' in a {type(expression).__name__}. "
                "Write it with <= or >=."
            )
        return self._read_range(args, private_body=traces[1] is not None)

    def _read_range(self, args: Sequence[Any], private_body: bool) -> Reading:
        lower, body, upper = args
        if is_absent(upper):
            return Reading(args, _LEFT_BELOW_RIGHT)
        if is_absent(lower):
            return Reading(args, [[(1, UP), (2, DOWN)]])
        if not private_body:
            return Reading(args, _BOUNDS_APART)
        # One body cannot take two ends, but an offset can move into both bounds.
        rest, offset = self._split(body)
        return Reading((lower - offset, rest, upper - offset), _BOUNDS_APART, rearranged=True)


def same(first: Any, second: Any) -> bool:
    if first is second:
        return True
    alike = type(first) is type(second) and is_operation(first)
    try:
        return alike and compare_expressions(first, second, include_named_exprs=False)
    except SealedError:  # Pyomo compares two leaves only if they are different objects.
        return False


class _Constant(Fold[Any]):
    """The same value with no named Expression in it, which makes it fit for a bound.

    None if it depends on a Var.
    """

    def combine(self, node: Any, below: list[Any]) -> Any:
        if not is_operation(node):
            return None if is_variable(node) else node
        if any(arg is None for arg in below):
            return None
        if isinstance(node, NamedExpressionData):
            return below[0]
        if not is_potentially_variable(node):
            return node
        if isinstance(node, nodes.SumExpression):
            return nodes.NPV_SumExpression(below)
        if isinstance(node, nodes.UnaryFunctionExpression):
            return _reapplied(node, below)
        kind = _NPV_TYPES.get(type(node))
        return None if kind is None else kind(tuple(below))


_NPV_TYPES = {
    nodes.NegationExpression: nodes.NPV_NegationExpression,
    nodes.ProductExpression: nodes.NPV_ProductExpression,
    nodes.DivisionExpression: nodes.NPV_DivisionExpression,
    nodes.PowExpression: nodes.NPV_PowExpression,
    nodes.MaxExpression: nodes.NPV_MaxExpression,
    nodes.MinExpression: nodes.NPV_MinExpression,
}


def _reapplied(node: Any, args: list[Any]) -> Any:
    name = node.getname()
    return abs(args[0]) if name == "abs" else getattr(nodes, name)(args[0])


class _Splitter(Fold[tuple[Any, Any]]):
    """Writes a node as `rest + offset`, where only the offset is private and it has no Var."""

    def __init__(self, tracer: Tracer) -> None:
        super().__init__()
        self._tracer = tracer
        self._constant = _Constant()

    def children(self, node: Any) -> Sequence[Any]:
        trace = self._tracer(node)
        if trace is None or self._constant(node) is not None:
            return ()
        return [child.node for _, _, child in trace.links]

    def combine(self, node: Any, below: list[tuple[Any, Any]]) -> tuple[Any, Any]:
        trace = self._tracer(node)
        assert trace is not None
        if not below:
            return 0, self._constant(node)
        if isinstance(node, NamedExpressionData):
            return below[0]
        if isinstance(node, nodes.SumExpression):
            terms = list(node.args)
            for (position, _, _), (rest, _) in zip(trace.links, below):
                terms[position] = rest
            kept = [term for term in terms if not (type(term) is int and term == 0)]
            return nodes.SumExpression(kept), nodes.NPV_SumExpression([part for _, part in below])
        scale = self._scaling(trace)
        return scale(below[0][0]), scale(below[0][1])

    def _scaling(self, trace: Trace) -> Callable[[Any], Any]:
        node, (position, _, child) = trace.node, trace.links[0]
        if isinstance(node, nodes.NegationExpression):
            return lambda part: -part
        if len(trace.links) == 1 and node.nargs() == 2:
            factor = self._constant(node.args[1 - position])
            if factor is not None and isinstance(node, nodes.ProductExpression):
                return lambda part: factor * part
            if factor is not None and isinstance(node, nodes.DivisionExpression) and position == 0:
                return lambda part: part / factor
        raise NoSafeEnd(
            f"has two sides, and its body combines private '{child.some_entry().name}' with a Var. "
            "Each side needs a different end of that value's interval. Write it as two "
            "constraints."
        )


def equality_sides(expression: Any) -> Sequence[Any]:
    """The two sides of an equality, and none of anything else."""
    args = expression.args
    is_equality = isinstance(expression, EqualityExpression)
    return args[:2] if is_equality or (len(args) == 3 and same(args[0], args[2])) else ()
