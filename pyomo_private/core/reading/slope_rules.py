"""One rule for each type of expression node: the range of its value, and its slope in each arg.

An arg whose slope has one sign has a safe end. To accept a new type of node, add a rule here.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.base.expression import NamedExpressionData
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import is_potentially_variable

from pyomo_private.core.reading.interval_arithmetic import (
    ANY,
    FALLING,
    INF,
    MINUS_ONE,
    ONE,
    RISING,
    Interval,
    hull,
)
from pyomo_private.facts.declaration import DOWN, UP
from pyomo_private.pyomo_api.walking import named_below

IntervalOf = Callable[[Any], Interval]


class Slope(NamedTuple):
    interval: Interval
    trouble: str = ""
    """Where the arg stands and what to change, for when it has no safe end."""
    culprit: Any = None
    """The operand whose range is too wide."""
    poles: tuple[int, ...] = ()
    """The ends at which the node may be undefined."""


class Rule(NamedTuple):
    interval: Callable[[Any, list[Interval]], Interval]
    slope: Callable[[Any, int, IntervalOf], Slope]


_SAME, _OPPOSITE = Slope(ONE), Slope(MINUS_ONE)
_SOMETIMES = Slope(Interval(0.0, 1.0))
_GIVE_A_SIGN = (
    "Give that term a known sign through bounds or a domain, or split a free Var into two "
    "nonnegative ones."
)
_KEEP_FROM_ZERO = "Give bounds that keep the whole {} on one side of zero, and away from it."
_BOUND_THE_SIZE = (
    "If it is the size of that expression e that must stay small, add a Var u with the constraints "
    "e <= u and -e <= u, and put u in its place."
)


def _product_slope(node: Any, position: int, interval_of: IntervalOf) -> Slope:
    other = node.args[1 - position]
    fix = _GIVE_A_SIGN
    if not interval_of(other).sign and (named := next(named_below([other]), None)) is not None:
        fix = f"Write out '{named.name}' there, which is enough if each term has a sign. {fix}"
    return Slope(interval_of(other), f"times a factor of unknown sign{{}}. {fix}", other)


def _quotient_slope(node: Any, position: int, interval_of: IntervalOf) -> Slope:
    numerator, denominator = node.args
    below = interval_of(denominator)
    inverse = below.reciprocal()
    if position == 0:
        return Slope(inverse, f"over a divisor of unknown sign{{}}. {_GIVE_A_SIGN}", denominator)
    above = interval_of(numerator)
    if above.sign == 0:
        return Slope(ANY, f"under a numerator of unknown sign{{}}. {_GIVE_A_SIGN}", numerator)
    slope = above.times(inverse).times(inverse).negated()
    trouble = f"in a divisor that may be zero. {_KEEP_FROM_ZERO.format('divisor')}"
    return Slope(slope if below.sign else ANY, trouble, poles=_ends_at(below, 0))


def _power_slope(node: Any, position: int, interval_of: IntervalOf) -> Slope:
    base, exponent = map(interval_of, node.args)
    if position == 1:
        slope = base.power(exponent).times(base.through(_log)) if base.low > 0 else ANY
        return Slope(slope, "in an exponent. Bound the base above 1, or between 0 and 1.")
    if base.sign == 0 and exponent.low == exponent.high > 0 and exponent.low % 2 == 0:
        cause = "in an even power, which is not monotone, as its base may have either sign."
        return Slope(ANY, f"{cause} {_BOUND_THE_SIZE}")
    fix = _KEEP_FROM_ZERO.format("base")
    trouble = f"in a power that is not monotone, or not defined, over its range. {fix}"
    if exponent.low < 0 and base.sign == 0:
        return Slope(ANY, trouble)
    slope = exponent.times(base.power(exponent.plus(MINUS_ONE)))
    return Slope(slope, trouble, poles=_ends_at(base, 0) if exponent.low < 0 else ())


def _ends_at(interval: Interval, *points: float) -> tuple[int, ...]:
    return tuple(end for end, at in ((DOWN, interval.low), (UP, interval.high)) if at in points)


def _quietly(function: Any) -> Callable[[float], float]:
    """NumPy's functions return their limit at a pole or on overflow, where math's raise."""

    def call(argument: float) -> float:
        with np.errstate(all="ignore"):
            return float(function(argument))

    return call


_log = _quietly(np.log)


class _Function(NamedTuple):
    evaluate: Any
    pieces: dict[Interval, Interval]
    """Its slope on each range where it is monotone."""
    image: Interval = ANY
    poles: tuple[float, ...] = ()


_UNIT, _QUARTER_TURNS = Interval(-1.0, 1.0), Interval(-math.pi / 2, math.pi / 2)
_FUNCTIONS = {
    "exp": _Function(np.exp, {ANY: RISING}),
    "log": _Function(np.log, {RISING: RISING}, poles=(0,)),
    "log10": _Function(np.log10, {RISING: RISING}, poles=(0,)),
    "sqrt": _Function(np.sqrt, {RISING: RISING}, RISING),
    "abs": _Function(np.abs, {RISING: ONE, FALLING: MINUS_ONE}, RISING),
    "ceil": _Function(np.ceil, {ANY: RISING}),
    "floor": _Function(np.floor, {ANY: RISING}),
    "sin": _Function(np.sin, {_QUARTER_TURNS: RISING}, _UNIT),
    "cos": _Function(np.cos, {Interval(0, math.pi): FALLING, Interval(-math.pi, 0): RISING}, _UNIT),
    "tan": _Function(np.tan, {_QUARTER_TURNS: RISING}, poles=_QUARTER_TURNS),
    "asin": _Function(np.arcsin, {_UNIT: RISING}, _QUARTER_TURNS),
    "acos": _Function(np.arccos, {_UNIT: FALLING}, Interval(0, math.pi)),
    "atan": _Function(np.arctan, {ANY: RISING}),
    "sinh": _Function(np.sinh, {ANY: RISING}),
    "cosh": _Function(np.cosh, {RISING: RISING, FALLING: FALLING}, Interval(1, INF)),
    "tanh": _Function(np.tanh, {ANY: RISING}),
    "asinh": _Function(np.arcsinh, {ANY: RISING}),
    "acosh": _Function(np.arccosh, {Interval(1, INF): RISING}, RISING),
    "atanh": _Function(np.arctanh, {_UNIT: RISING}, poles=_UNIT),
}
_UNKNOWN_FUNCTION = _Function(None, {})


def _slope_within(function: _Function, argument: Interval) -> Interval:
    for piece, slope in function.pieces.items():
        if piece.low <= argument.low and argument.high <= piece.high:
            return slope
    return ANY


def _function_interval(node: Any, args: list[Interval]) -> Interval:
    function = _FUNCTIONS.get(node.getname(), _UNKNOWN_FUNCTION)
    if _slope_within(function, args[0]).sign == 0:
        return function.image
    return args[0].through(_quietly(function.evaluate))


def _function_slope(node: Any, position: int, interval_of: IntervalOf) -> Slope:
    name = node.getname()
    function, argument = _FUNCTIONS.get(name, _UNKNOWN_FUNCTION), interval_of(node.args[0])
    fix = (
        "Write abs(e) <= t as the two constraints e <= t and -e <= t."
        if name == "abs"
        else _BOUND_THE_SIZE
        if name == "cosh"
        else "Give bounds that keep its whole argument in a range where the function is both."
    )
    trouble = f"inside {name}(), which is not monotone and finite over the whole range. {fix}"
    slope = _slope_within(function, argument)
    return Slope(slope, trouble, poles=_ends_at(argument, *function.poles))


def _branch_slope(node: Any, position: int, interval_of: IntervalOf) -> Slope:
    trouble = "in the condition of an Expr_if. Model the choice with a Disjunction."
    return _SOMETIMES if position else Slope(ANY, trouble)


def _no_slope(node: Any, position: int, interval_of: IntervalOf) -> Slope:
    return Slope(
        ANY,
        f"inside {type(node).__name__}, which is not known to rise or fall with its argument. Move "
        "the private value out of it, or declare the result private with its own sensitivity.",
    )


def _extreme_slope(node: Any, position: int, interval_of: IntervalOf) -> Slope:
    if not node.is_potentially_variable() and any(map(is_potentially_variable, node.args)):
        trouble = f"beside a Var in {type(node).__name__}, which solvers take for a constant."
        return Slope(ANY, f"{trouble} Write a constraint for each term.")
    return _SOMETIMES


def _extreme(choose: Callable[..., float]) -> Rule:
    return Rule(lambda _, args: Interval(*map(choose, zip(*args))), _extreme_slope)


_RULES: dict[type, Rule] = {
    NamedExpressionData: Rule(lambda _, args: args[0], lambda *_: _SAME),
    nodes.SumExpression: Rule(
        lambda _, args: reduce(Interval.plus, args, Interval(0, 0)), lambda *_: _SAME
    ),
    nodes.NegationExpression: Rule(lambda _, args: args[0].negated(), lambda *_: _OPPOSITE),
    nodes.ProductExpression: Rule(lambda _, args: args[0].times(args[1]), _product_slope),
    nodes.DivisionExpression: Rule(
        lambda _, args: args[0].times(args[1].reciprocal()), _quotient_slope
    ),
    nodes.PowExpression: Rule(lambda _, args: args[0].power(args[1]), _power_slope),
    nodes.UnaryFunctionExpression: Rule(_function_interval, _function_slope),
    nodes.MaxExpression: _extreme(max),
    nodes.MinExpression: _extreme(min),
    nodes.Expr_ifExpression: Rule(lambda _, args: hull((*args[1], *args[2])), _branch_slope),
}
_NO_RULE = Rule(lambda *_: ANY, _no_slope)


def rule_for(node: Any) -> Rule:
    kind = type(node)
    if kind not in _RULES:
        _RULES[kind] = next((_RULES[base] for base in kind.__mro__ if base in _RULES), _NO_RULE)
    return _RULES[kind]
