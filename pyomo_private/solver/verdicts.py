"""What a solve has shown: a plan that passed our check, a proof that there is none, or neither.

The ordinary check in residuals.py misses a breach that shows only with the integers rounded, or
against a row's shift. The true value can lie anywhere in its interval, so a breach that is small
against a row's numbers, but large against its shift, may well break the true row.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from pyomo.core.expr.numeric_expr import ProductExpression, SumExpression
from pyomo.core.expr.numvalue import NumericValue
from pyomo.opt import TerminationCondition
from pyomo.repn import generate_standard_repn

from pyomo_private.modeling.added_parts import CreditData, MarginData
from pyomo_private.modeling.entries import SealedEntry, first_private
from pyomo_private.modeling.footprints import exempt_in
from pyomo_private.modeling.inventory import take_inventory
from pyomo_private.modeling.state import CertificateBlock
from pyomo_private.pyomo_api.solver_internals import apply_operation
from pyomo_private.pyomo_api.walking import Fold, is_operation, is_variable, sides_of
from pyomo_private.solver.classify import bounded_form, describe
from pyomo_private.solver.residuals import (
    TOLERANCE,
    Breach,
    all_variables,
    plan_breaches,
    row_excess,
    row_size,
    rows_in_force,
    solved,
)
from pyomo_private.solver.results import SavedPoint
from pyomo_private.solver.runner import INFEASIBLE, Outcome, Runner
from pyomo_private.solver.var_bounds import with_private_bounds

_BIG_M = (
    "The constraint holds only while an integer Var is slightly off a whole number, which a large "
    "coefficient magnifies. Use a smaller big M, near the largest amount that the constraint must "
    "allow. A tighter integer tolerance in the solver may also be enough."
)
# The noise rarely leaves the true value this close to the end of its interval.
_SHARE_OF_SHIFT = 0.1
# Below this share of its usual shift, a row's private terms are multiplied by a solver's zero.
_SWITCHED_OFF = 1e-4
# An ordinary big M leaks less than these shares of the plan's and the row's largest amounts.
_SHARE_OF_PLAN = 1e-3
_SHARE_OF_ROW = 1e-4
_Fault = tuple[Breach, str]
"""A breach, and what to do about it."""


class Verdict(NamedTuple):
    has_plan: bool | None
    doubt: str = ""
    """If `has_plan` is None: sentences that say why, and what to do."""


def verdict_on(runner: Runner, model: Any, outcome: Outcome, checks_shifts: bool = True) -> Verdict:
    """'Unbounded' counts as no plan, so a caller whose objective may be unbounded looks first."""
    ended = f"Solver '{runner.name}' ended with '{outcome.condition}'"
    if outcome.loaded:
        for breach, advice in _faults(runner, model, checks_shifts):
            return Verdict(
                None,
                f"{ended}, and its answer breaks the released '{breach.component.name}' by "
                f"{breach.amount:.3g}, so it was discarded. {runner.out_of_range or advice}",
            )
        return Verdict(True)
    if outcome.is_our_proof:
        return Verdict(False)
    if runner.out_of_range:
        return Verdict(None, f"{ended}, which proves nothing here. {runner.out_of_range}")
    if outcome.condition not in (*INFEASIBLE, TerminationCondition.unbounded):
        limits = f" ({', '.join(runner.limits)})" if runner.limits else ""
        return Verdict(None, f"{ended}. Raise its limits{limits}, or pass another as solver=.")
    if runner.cutoff is not None:
        return Verdict(
            None,
            f"{ended}, so the model is infeasible, or has no plan as good as option "
            f"'{runner.cutoff}' demands. Loosen or drop that option.",
        )
    return Verdict(False)


def _faults(runner: Runner, model: Any, checks_shifts: bool) -> Iterator[_Fault]:
    """Take only the first, since each check is for a plan that has passed those before it."""
    variables = all_variables(model)
    for breach in plan_breaches(model, solved(variables)):
        yield breach, "Tighten the solver's tolerances, or use another."
    if checks_shifts:
        yield from _shift_faults(runner, model, variables)
    if runner.problem.integer:
        yield from ((breach, _BIG_M) for breach in _rounding_breaches(model, variables))


def _precision_advice(runner: Runner, amount: float, size: float) -> str:
    """`size` is the largest number in the row."""
    if "cbc" in describe(runner.solver) and amount > TOLERANCE:
        return (
            f"CBC reports only 8 digits, too few for numbers near {size:.0e}. "
            "Pass solver='highs', which reports them all."
        )
    if amount <= TOLERANCE:
        return (
            "The solver's absolute tolerance is too coarse for numbers this small. Multiply the "
            "constraint by a large constant and measure its Vars in smaller units."
        )
    return (
        "The solver's tolerance, or the digits that it reports, are too coarse for numbers near "
        f"{size:.0e}. Use a smaller big M if the constraint has one, tighten the "
        "tolerances, or use another solver."
    )


class _Shifted(NamedTuple):
    level: Any
    shift: float


class _Shifts(Fold[_Shifted]):
    """An expression's value at a point, and how far the shifts of its entries move it there."""

    def __init__(self, level_of: Callable[[Any], float]) -> None:
        super().__init__()
        self._level_of = level_of

    def combine(self, node: Any, below: list[_Shifted]) -> _Shifted:
        if is_variable(node):
            return _Shifted(self._level_of(node), 0.0)
        if not is_operation(node):
            level = node() if isinstance(node, NumericValue) else node
            if isinstance(node, CreditData):
                return _Shifted(level, -abs(level))
            if isinstance(node, MarginData):
                return _Shifted(level, node.reach)
            return _Shifted(level, _shift_of(node) if isinstance(node, SealedEntry) else 0.0)
        levels = [child.level for child in below]
        if isinstance(node, SumExpression):
            return _Shifted(sum(levels), sum(child.shift for child in below))
        level = _apply(node, levels)
        if isinstance(node, ProductExpression) and _starts_with_a_credit(node):
            return _Shifted(level, -abs(level))  # A credit times its factor or its unit.
        shift = 0.0
        for at, child in enumerate(below):
            if child.shift:
                ends = (child.level - child.shift, child.level + child.shift)
                moved = (_apply(node, [*levels[:at], end, *levels[at + 1 :]]) for end in ends)
                shift += max((abs(m - level) for m in moved if math.isfinite(m)), default=0.0)
        return _Shifted(level, shift)


def _starts_with_a_credit(node: Any) -> bool:
    while isinstance(node, ProductExpression):
        node = node.args[0]
    return isinstance(node, CreditData)


def _apply(node: Any, levels: list[Any]) -> float:
    with suppress(ArithmeticError, ValueError, TypeError):
        return float(apply_operation(node, levels))
    return math.nan


def _shift_of(leaf: Any) -> float:
    released = leaf.source.parent_component().released
    if released.delta:
        return released.shift
    low, high = released.interval(leaf.index())  # With delta=0 these are the declared bounds.
    return (high - low) / 2


def _as_reported(variable: Any) -> float:
    return variable.value or 0.0


def _as_used(variable: Any) -> float:
    """A binary of 0.999999 counts as 1, and a big M turns the difference into a breach."""
    level = _as_reported(variable)
    return round(level) if variable.is_integer() and not variable.fixed else level


def _shift_faults(runner: Runner, model: Any, variables: list[Any]) -> Iterator[_Fault]:
    """For a released model whose plan has passed the ordinary check."""
    reported, used = _Shifts(_as_reported), _Shifts(_as_used)
    nearby = _Shifts(lambda variable: _as_used(variable) + 1)
    needs_rounding = any(_as_used(v) != _as_reported(v) for v in variables)
    for owner, lesser, greater in _comparisons(model, variables, needs_rounding):
        as_reported, as_used = (at(lesser).level - at(greater).level for at in (reported, used))
        amount, shift = max(as_reported, as_used), used(lesser).shift + used(greater).shift
        if not amount > 0:
            continue
        size = abs(owner.value) if is_variable(owner) else row_size(owner)
        allowed, usual_shift = _SHARE_OF_SHIFT * shift, nearby(lesser).shift + nearby(greater).shift
        if shift <= _SWITCHED_OFF * usual_shift:
            shift = usual_shift
            allowed = max(_SHARE_OF_SHIFT * shift, TOLERANCE * size)
        if shift and amount > allowed:
            cause = _BIG_M if as_reported <= allowed else _precision_advice(runner, amount, size)
            risk = f"The shift there is only {shift:.3g}, so the true constraint may be broken too."
            yield Breach(owner, amount), f"{risk} {cause}"


def _comparisons(
    model: Any, variables: list[Any], needs_rounding: bool
) -> Iterator[tuple[Any, Any, Any]]:
    """Each guarded `lesser <= greater` that the plan may break, after its row or Var."""
    exempt = set(exempt_in(take_inventory(model).owners))
    chains = [
        (row, *bounded_form(row))
        for row in rows_in_force(model)
        if (needs_rounding or row_excess(row) > 0)
        and row not in exempt
        and (
            isinstance(row.parent_block(), CertificateBlock)
            or first_private(sides_of(row)) is not None
        )
    ]
    chains += [(v, *sides_of(v)) for v in with_private_bounds(variables) if v.value is not None]
    for owner, lower, body, upper in chains:
        if lower is not None:
            yield owner, lower, body
        if upper is not None:
            yield owner, body, upper


def _rounding_breaches(model: Any, variables: list[Any]) -> list[Breach]:
    """For a plan that has passed the ordinary check."""
    plan = [variable for variable in solved(variables) if variable.value is not None]
    inexact = [v for v in plan if v.is_integer() and v.value != round(v.value)]
    if not inexact:
        return []
    # Never more than one unit, or a Var that holds the total cost would hide every leak.
    leak = min(1, _SHARE_OF_PLAN * max(1, *(abs(variable.value) for variable in plan)))
    reported, broken = SavedPoint(model, inexact), []
    try:
        for variable in inexact:
            variable.set_value(round(variable.value), skip_validation=True)
        for row in rows_in_force(model):
            with suppress(ArithmeticError, ValueError):
                if 0 < (amount := row_excess(row)) < math.inf:
                    broken.append(Breach(row, amount))
    finally:
        reported.put_back()
    return [b for b in broken if b.amount - row_excess(b.component) > _allowed(b.component, leak)]


def _allowed(row: Any, leak: float) -> float:
    """`leak` is in the units of the Vars that a big M switches, however the row is scaled."""
    form = generate_standard_repn(bounded_form(row)[1], quadratic=False)
    terms = [(abs(weight), v) for weight, v in zip(form.linear_coefs, form.linear_vars)]
    continuous = [weight for weight, variable in terms if not variable.is_integer()]
    unit = max(continuous, default=min((weight for weight, _ in terms), default=1))
    sizes = [weight * abs(v.value) for weight, v in terms if weight <= unit]
    if form.nonlinear_expr is not None:
        sizes.append(abs(form.nonlinear_expr()))
    return max(leak * unit, _SHARE_OF_ROW * max(sizes, default=0))
