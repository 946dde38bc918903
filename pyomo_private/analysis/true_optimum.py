"""What privacy cost the plan that was found, from released values only."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core import Objective, TransformationFactory, minimize
from pyomo.core.base.constraint import Constraint
from pyomo.core.expr.relational_expr import InequalityExpression
from pyomo.opt import TerminationCondition

from pyomo_private.analysis.convexity import first_nonconvex
from pyomo_private.copies.scratch import give_credits, refuse_recourse, scratch_copy
from pyomo_private.core.drawing import held_region
from pyomo_private.core.reading.expansion import ExpandingTracer
from pyomo_private.core.reading.expression_ranges import Ranges
from pyomo_private.core.reading.traces import NoSafeEnd
from pyomo_private.core.safe_ends import SafeEnds
from pyomo_private.core.writing import write_values
from pyomo_private.errors import PrivacyError, called
from pyomo_private.facts.declaration import DOWN, UP
from pyomo_private.modeling.footprints import exempt_in
from pyomo_private.modeling.inventory import take_inventory
from pyomo_private.pyomo_api.internals import keeping_stale_flags
from pyomo_private.pyomo_api.walking import is_variable, leaves
from pyomo_private.records.clipping import warn_of_clipping
from pyomo_private.solver.classify import classify, objective_of, reformulate_logic
from pyomo_private.solver.residuals import plan_breaches, rows_in_force
from pyomo_private.solver.runner import Runner

_UNBOUNDED = (TerminationCondition.unbounded, TerminationCondition.infeasibleOrUnbounded)


@dataclass(frozen=True)
class LossBracket:
    bound: float
    """The most that the plan can have lost against the true optimum."""
    optimum: tuple[float, float]
    """(low, high), which holds the true optimum."""

    def __str__(self) -> str:
        low, high = self.optimum
        return (
            f"The true optimum is in [{low:.6g}, {high:.6g}], "
            f"so this plan lost at most {self.bound:.6g}."
        )


@keeping_stale_flags()
def certify_loss(model: Any, solver: Any = None) -> LossBracket:
    """Bound how much worse a solved plan is than the true optimum. The result may be published.

    The plan meets the true constraints. So the true optimum is at least as good as the plan's
    objective, with each private term at its worse end. A second solve puts every private value at
    its better end. That model is looser than the true one, so the true optimum is no better than
    its optimum. LP, MIP and convex models are covered, to the solver's tolerance.

    Args:
        model: A model that was released and then solved. It is not changed.
        solver: A name, or an object from `SolverFactory`. By default it is chosen as the
            `private_rhs` solver chooses.

    Returns:
        An object with `bound`, the most that the plan can have lost, and `optimum`, a pair
        `(low, high)` that contains the true optimum.

    Examples:
        With the model in `help(pyomo_private)`:

        >>> results = pyo.SolverFactory("private_rhs").solve(m, epsilon=1, delta=1e-6)
        >>> low, high = analysis.certify_loss(m).optimum
        >>> low <= 2 * 312 <= high
        True
    """
    _check_argument_applies(model)
    safe_ends = _with_worst_objective(model)
    released_params = held_region(safe_ends).params
    for param_ends, released in zip(safe_ends.params, released_params):
        write_values(param_ends, released.low, released.high)
    credits = give_credits(safe_ends)
    achieved = _value_of_plan(safe_ends.model)
    credits.withdraw()
    for param_ends, released in zip(safe_ends.params, released_params):
        if (param_ends.wanted_high & (released.low == -math.inf)).any() or (
            param_ends.wanted_low & (released.high == math.inf)
        ).any():
            raise _refusal(
                f"'{released.name}' has no bound on the side that loosens its constraints. Declare "
                "both bounds"
            )
        write_values(param_ends, low=released.high, high=released.low)
    minimizing = objective_of(model).sense == minimize
    best = _best_possible(safe_ends, solver, minimizing)
    optimum = (min(best, achieved), achieved) if minimizing else (achieved, max(best, achieved))
    warn_of_clipping("certify_loss", model)
    return LossBracket(optimum[1] - optimum[0], optimum)


def _with_worst_objective(model: Any) -> SafeEnds:
    """A scratch copy whose objective has each private term at its worse end, as a row would."""
    objective = objective_of(model)
    worse = UP if objective.sense == minimize else DOWN
    tracer = ExpandingTracer(Ranges())
    trace = tracer(objective.expr)
    if trace is None:
        return scratch_copy(model)
    try:
        list(tracer.leaf_goals([(trace, worse)], set()))
    except NoSafeEnd as trouble:
        raise _refusal(f"objective '{objective.name}' {str(trouble).rstrip('.')}") from None
    name = unique_component_name(model, "objective_as_row")

    def add_row(copy: Any) -> None:
        # Against 0, a cost is the lesser side and a gain the greater.
        sides = (objective_of(copy).expr, 0)[::worse]
        copy.add_component(name, Constraint(expr=InequalityExpression(sides, False)))

    safe_ends = scratch_copy(model, prepare=add_row)
    row = safe_ends.model.component(name)
    # A new Objective, since rows may use the old one as an Expression.
    objective_of(safe_ends.model).deactivate()
    worst = Objective(expr=row.expr.args[0 if worse == UP else 1], sense=objective.sense)
    safe_ends.model.add_component(
        unique_component_name(safe_ends.model, objective.local_name), worst
    )
    row.deactivate()
    return safe_ends


def _refusal(cause: str) -> PrivacyError:
    return PrivacyError(f"certify_loss cannot prove a bound: {cause}.")


def _check_argument_applies(model: Any) -> None:
    inventory, objective = take_inventory(model), objective_of(model)
    if not inventory.is_released:
        raise _refusal(
            f"the model{called(model.name)} is not released. Apply core.private_rhs, and solve"
        )
    refuse_recourse(model, "certify_loss")
    if objective is None:
        raise _refusal(f"the model{called(model.name)} has no objective. Activate one")
    for row in exempt_in(inventory.owners):
        raise _refusal(
            f"'{row.name}' is exempt, so the plan may not be feasible for the true values. "
            "Write it as an inequality"
        )
    if inventory.is_scaled or inventory.reformulated_disjuncts:
        raise _refusal(
            "the model was reformulated after its release, which can turn released values into "
            "plain numbers. Solve a reformulated copy, load its plan into the model, and pass that"
        )


def _value_of_plan(model: Any) -> float:
    achieved = objective_of(model)(exception=False)
    used = leaves([objective_of(model), *(row.expr for row in rows_in_force(model))])
    variables = (leaf for leaf in used if is_variable(leaf) and not leaf.fixed)
    breach = next(plan_breaches(model, variables), None)
    if achieved is None or breach is not None:
        broken = "" if achieved is None or breach is None else f" ('{breach.component.name}' fails)"
        raise _refusal(
            f"the Vars' values are not a plan for this release{broken}. Solve the model first"
        )
    return float(achieved)


def _best_possible(safe_ends: SafeEnds, solver: Any, minimizing: bool) -> float:
    """Return only the loosened model's bound, since its solution may break true constraints."""
    loose = safe_ends.model
    try:
        reformulate_logic(loose, None)
        nonconvex = first_nonconvex(loose)
    except (ArithmeticError, ValueError) as error:
        raise _refusal(
            "the model is not defined with each private value at the end of its interval that "
            f"loosens the constraints ({error})"
        ) from error
    if nonconvex is not None:
        raise _refusal(
            f"'{nonconvex.name}' is not provably convex, and a local optimum gives no bound on the "
            "true one. Bound its Vars, or write it from convex parts"
        )
    problem = classify(loose)
    if problem.integer and max(problem.row_degree, problem.objective_degree) > 1:
        # Still a bound, and one that needs no global solver.
        TransformationFactory("core.relax_integer_vars").apply_to(loose)
    runner = Runner(loose, solver)
    runner.rehearse()
    outcome = runner.run(loose)
    if outcome.condition in _UNBOUNDED:
        return -math.inf if minimizing else math.inf
    if runner.problem.integer or runner.problem.has_sos:
        reported = outcome.results.problem.lower_bound, outcome.results.problem.upper_bound
        if all(isinstance(bound, (int, float)) and math.isfinite(bound) for bound in reported):
            return _dual_bound(reported, objective_of(loose)(exception=False), minimizing)
    elif outcome.optimal:
        return float(objective_of(loose)())
    raise _refusal(
        f"solver '{runner.name}' ended with '{outcome.condition}' and no bound. Use another"
    )


def _dual_bound(reported: tuple[float, float], incumbent: float | None, minimizing: bool) -> float:
    """Interfaces disagree on the bounds' signs and on constants, but the gap means one thing."""
    if incumbent is None:
        raise _refusal("the solver found no solution, so its gap is unknown. Raise its limits")
    gap = abs(reported[1] - reported[0])
    return incumbent - gap if minimizing else incumbent + gap
