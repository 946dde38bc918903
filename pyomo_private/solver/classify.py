"""What kind of problem a model is, and which of its parts a solver would not see.

This works on a sealed model too. HiGHS ignores a condition that is no algebraic row without a word.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import (
    Block,
    Constraint,
    LogicalConstraint,
    Objective,
    SOSConstraint,
    TransformationFactory,
    maximize,
)
from pyomo.core.expr.numvalue import NumericValue
from pyomo.gdp import Disjunct, Disjunction
from pyomo.mpec import Complementarity
from pyomo.network import Arc
from pyomo.repn import generate_standard_repn

from pyomo_private.errors import PrivacyError, called
from pyomo_private.modeling.entries import SealedError, is_private_leaf
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.walking import Fold, is_operation, is_variable, sides_of

NONLINEAR = 3
# A covariance matrix of low rank is off by rounding of this relative size, at most.
_TOLERANCE = 1e-10
# For each type: a word in the names of the solvers that take it, and what turns it into rows.
_TYPES = {
    LogicalConstraint: ("gdp", "core.logical_to_linear"),
    Disjunction: ("gdp", "gdp.bigm or gdp.hull"),
    Complementarity: ("mpec", "mpec.simple_disjunction or mpec.simple_nonlinear"),
    Arc: (None, "network.expand_arcs"),
}


@dataclass(frozen=True)
class ProblemClass:
    objective_degree: int
    row_degree: int
    convex_objective: bool
    """Linear, or quadratic and curved the right way for its sense."""
    integer: bool
    has_sos: bool

    @property
    def suits_highs(self) -> bool:
        if self.row_degree > 1 or self.has_sos:
            return False
        return self.objective_degree <= 1 or (self.convex_objective and not self.integer)


class Degrees(Fold["int | None"]):
    """Polynomial degrees, visiting a shared Expression once and reading no sealed value."""

    def __init__(self) -> None:
        super().__init__()
        self.free_variables: list[Any] = []
        self.unset: list[Any] = []

    def combine(self, node: Any, below: list[int | None]) -> int | None:
        if is_operation(node):
            return internals.degree_from(node, below)
        if is_variable(node) and not node.fixed:
            self.free_variables.append(node)
            return 1
        if isinstance(node, NumericValue) and not is_private_leaf(node):
            self.unset += [node] if node(exception=False) is None else []
        return 0

    def of(self, expression: Any) -> int:
        degree = self(expression)
        return NONLINEAR if degree is None else min(degree, NONLINEAR)


def active(model: Any, kind: type) -> list[Any]:
    return list(model.component_data_objects(kind, active=True, descend_into=(Block, Disjunct)))


@contextmanager
def deactivated(members: Sequence[Any], instead: Sequence[Any] = ()) -> Iterator[None]:
    """For a while, switch these active members off, and the inactive ones in `instead` on."""
    _switch(members, instead)
    try:
        yield
    finally:
        _switch(instead, members)


def _switch(off: Sequence[Any], on: Sequence[Any]) -> None:
    for member in off:
        member.deactivate()
    for member in on:
        member.activate()


def objective_of(model: Any) -> Any:
    objectives = active(model, Objective)
    if len(objectives) > 1:
        raise PrivacyError(
            f"The model{called(model.name)} has several active objectives. Deactivate all but one."
        )
    return objectives[0] if objectives else None


def classify(model: Any) -> ProblemClass:
    degrees, objective = Degrees(), objective_of(model)
    rows = active(model, Constraint)
    for row in rows:
        if len(sides_of(row)) == 3:
            bounded_form(row)  # Raises if a Var is in a bound, as any solver would.
    sides = (side for row in rows for side in sides_of(row))
    row_degree = max(map(degrees.of, sides), default=0)
    objective_degree = 0 if objective is None else degrees.of(objective.expr)
    for leaf in degrees.unset:
        raise PrivacyError(f"'{leaf.name}' has no value, so no solver can run. Give it one.")
    return ProblemClass(
        objective_degree=objective_degree,
        row_degree=row_degree,
        convex_objective=objective_degree <= 1 or (objective_degree == 2 and _is_convex(objective)),
        integer=not all(variable.is_continuous() for variable in degrees.free_variables),
        has_sos=bool(active(model, SOSConstraint)),
    )


def _is_convex(objective: Any) -> bool:
    try:
        form = generate_standard_repn(objective.expr, quadratic=True, compute_values=False)
        weights = [w() if isinstance(w, NumericValue) else w for w in form.quadratic_coefs]
    except SealedError:  # The curvature itself is private, so it is not known yet.
        return False
    sign = -1 if objective.sense == maximize else 1
    return is_positive_semidefinite(form.quadratic_vars, [sign * weight for weight in weights])


def is_positive_semidefinite(pairs: Sequence[tuple[Any, Any]], weights: Sequence[float]) -> bool:
    """For the sum of weight * first * second. It factors a sparse matrix, so any size will do."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    terms = [(pair, weight) for pair, weight in zip(pairs, weights) if weight]
    if not terms:
        return True
    numbers: dict[int, int] = {}
    places = np.array([[numbers.setdefault(id(v), len(numbers)) for v in p] for p, _ in terms])
    size = len(numbers)
    matrix = sparse.coo_matrix(([float(w) for _, w in terms], places.T), shape=(size, size))
    matrix = (matrix + matrix.T).tocsc()
    if np.any(matrix.diagonal() <= 0):
        return False
    # With a unit diagonal, the tolerance does not depend on the variables' scales.
    scale = sparse.diags(matrix.diagonal() ** -0.5)
    matrix = (scale @ matrix @ scale + _TOLERANCE * sparse.identity(size)).tocsc()
    try:
        factors = splu(
            matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
    except RuntimeError:  # Singular, so not positive definite.
        return False
    return bool(np.all(factors.perm_r == factors.perm_c) and np.all(factors.U.diagonal() > 0))


def bounded_form(row: Any, evaluate_bounds: bool = False) -> tuple[Any, Any, Any]:
    """Lower bound, body and upper bound. An absent bound is None."""
    if getattr(row, "expr", None) is None:
        return row.lower, row.body, row.upper
    return row.to_bounded_expression(evaluate_bounds=evaluate_bounds)


def describe(solver: Any) -> str:
    """Lower-case text in which to look for a solver's family."""
    name = solver if isinstance(solver, str) else getattr(solver, "name", "")
    return f"{name} {type(solver).__name__}".lower()


def first_non_algebraic(model: Any, solver: Any = None) -> Any:
    """An active component that this solver would not see, or None."""
    for kind, (family, _) in _TYPES.items():
        if family is None or family not in describe(solver):
            for component in active(model, kind):
                return component
    return None


def refuse_unseen(model: Any, solver: Any) -> None:
    component = first_non_algebraic(model, solver)
    if component is not None:
        raise PrivacyError(
            f"The solver cannot take {component.ctype.__name__} '{component.name}' as it is. Apply "
            f"core.private_rhs, then {_TYPES[component.ctype][1]}, and then solve."
        )


def reformulate_logic(model: Any, solver: Any) -> None:
    """Big-M values are computed from the values in the model, so write those first."""
    if "gdp" in describe(solver):
        return
    if active(model, LogicalConstraint):  # core.logical_to_linear would need SymPy.
        TransformationFactory("contrib.logical_to_disjunctive").apply_to(model)
    if active(model, Disjunction):
        TransformationFactory("gdp.bigm").apply_to(model)
