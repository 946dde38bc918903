"""By how much the values in a model's Vars break its constraints and bounds."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from pyomo.core import Block, Constraint, Var
from pyomo.core.base.var import VarData
from pyomo.core.expr.numeric_expr import NegationExpression, SumExpression
from pyomo.core.expr.numvalue import NumericValue
from pyomo.gdp import Disjunct, Disjunction
from pyomo.repn import generate_standard_repn

from pyomo_private.pyomo_api.internals import lower_bound, upper_bound
from pyomo_private.pyomo_api.paths import disjunct_around
from pyomo_private.pyomo_api.solver_internals import was_assigned
from pyomo_private.solver.classify import active, bounded_form

TOLERANCE = 1e-6
_INTEGER_TOLERANCE = 1e-5


class Breach(NamedTuple):
    component: Any
    amount: float


def _is_chosen(disjunct: Any) -> bool:
    return (disjunct.binary_indicator_var.value or 0) > 0.5


def in_force(row: Any) -> bool:
    """A row in a Disjunct binds only if the plan chose that Disjunct."""
    disjunct = disjunct_around(row)
    return disjunct is None or (_is_chosen(disjunct) and in_force(disjunct))


def rows_in_force(model: Any) -> list[Any]:
    return list(filter(in_force, active(model, Constraint)))


def all_variables(model: Any) -> list[Any]:
    return list(model.component_data_objects(Var, descend_into=(Block, Disjunct)))


def solved(variables: list[Any]) -> list[Any]:
    """A Var that the solver never saw keeps its start value, and that is no part of the plan."""
    return [variable for variable in variables if was_assigned(variable) and not variable.fixed]


def plan_breaches(model: Any, variables: Iterable[Any]) -> Iterator[Breach]:
    """Everything that the plan in the model's Vars breaks, with the bounds of these Vars."""
    yield from _disjunction_breaches(model)
    yield from row_breaches(rows_in_force(model))
    yield from bound_breaches(variables)


def row_breaches(rows: Iterable[Any]) -> Iterator[Breach]:
    """The tolerance is relative to a row's largest number, as some solvers report 8 digits."""
    for row in rows:
        amount = row_excess(row)
        if amount > TOLERANCE and (amount == math.inf or amount > TOLERANCE * row_size(row)):
            yield Breach(row, amount)


def row_excess(row: Any) -> float:
    lower, body, upper = bounded_form(row, evaluate_bounds=True)
    return _excess(lower, _evaluate(body), upper)


def _disjunction_breaches(model: Any) -> Iterator[Breach]:
    """The amount is how many Disjuncts too few or too many were chosen."""
    for disjunction in filter(in_force, active(model, Disjunction)):
        chosen = sum(map(_is_chosen, disjunction.disjuncts))
        if chosen == 0 or (chosen > 1 and disjunction.xor):
            yield Breach(disjunction, abs(chosen - 1))


def bound_breaches(variables: Iterable[Any]) -> Iterator[Breach]:
    ranges: dict[tuple[int, int, int], Any] = {}  # Most Vars share theirs, and `lb` is slow.
    for variable in variables:
        level = variable.value
        if level is None:
            continue
        key = id(variable.domain), id(lower_bound(variable)), id(upper_bound(variable))
        if key not in ranges:
            ranges[key] = *variable.bounds, variable.is_integer()
        lower, upper, is_integer = ranges[key]
        amount = _excess(lower, level, upper)
        if amount and (amount > TOLERANCE * max(1, abs(level)) or amount == math.inf):
            yield Breach(variable, amount)
        elif is_integer and abs(level - round(level)) > _INTEGER_TOLERANCE:
            yield Breach(variable, abs(level - round(level)))


def _excess(lower: float | None, level: Any, upper: float | None) -> float:
    if not (isinstance(level, (int, float)) or hasattr(level, "dtype")) or not math.isfinite(level):
        return math.inf
    return max(
        0.0, 0.0 if lower is None else lower - level, 0.0 if upper is None else level - upper
    )


def _evaluate(body: Any) -> Any:
    if not isinstance(body, NumericValue):
        return body
    with suppress(TypeError, RecursionError):
        if (level := _quickly(body)) is not None:
            return level
    if (level := body(exception=False)) is not None:
        return level
    # A solver never sees a Var whose coefficients are all zero, and gives it no value.
    form = generate_standard_repn(body, quadratic=False).to_expression()
    return form(exception=False) if isinstance(form, NumericValue) else form


def _quickly(node: Any) -> Any:
    """Pyomo's own walker is slow on the long sums that are most of a model."""
    if isinstance(node, SumExpression):
        return sum([arg.value if type(arg) is VarData else _quickly(arg) for arg in node.args])
    if isinstance(node, NegationExpression):
        return -_quickly(node.arg(0))
    return node(exception=False) if isinstance(node, NumericValue) else node


def row_size(row: Any) -> float:
    """The largest of 1, the row's body and its linear terms."""
    body = bounded_form(row)[1]
    form = generate_standard_repn(body, quadratic=False)
    terms = (
        weight * variable.value for weight, variable in zip(form.linear_coefs, form.linear_vars)
    )
    return max(1, abs(_evaluate(body)), *map(abs, terms))
