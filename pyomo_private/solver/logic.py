"""Conditions that are not algebraic rows. HiGHS would ignore them without a word."""

from __future__ import annotations

from typing import Any

from pyomo.core import LogicalConstraint, TransformationFactory
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity
from pyomo.network import Arc

from pyomo_private.errors import PrivacyError
from pyomo_private.solver.classify import active

# For each type: a word in the names of the solvers that take it, and what turns it into rows.
_TYPES = {
    LogicalConstraint: ("gdp", "core.logical_to_linear"),
    Disjunction: ("gdp", "gdp.bigm or gdp.hull"),
    Complementarity: ("mpec", "mpec.simple_disjunction or mpec.simple_nonlinear"),
    Arc: (None, "network.expand_arcs"),
}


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
