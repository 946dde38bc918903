"""For the data's holder: a plan on the true data. Its recourse there, and what it breaks."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from pyomo.common.collections import ComponentSet
from pyomo.core import LogicalConstraint, SOSConstraint
from pyomo.gdp import Disjunction

from pyomo_private.errors import FOR_THE_HOLDER, PrivacyError, called
from pyomo_private.holder.reveal import true_copy
from pyomo_private.modeling.copying import by_identity, unlisted_variables
from pyomo_private.modeling.footprints import Role, members_with, mirrors_in
from pyomo_private.modeling.inventory import set_aside, take_inventory
from pyomo_private.pyomo_api.internals import keeping_stale_flags
from pyomo_private.records.clipping import warn_of_clipping
from pyomo_private.recourse.variables import rows_with
from pyomo_private.solver.checking import solve_released
from pyomo_private.solver.classify import active, deactivated
from pyomo_private.solver.residuals import TOLERANCE, all_variables, plan_breaches
from pyomo_private.solver.runner import Runner


@keeping_stale_flags()
def settle(solved: Any, source: Any, solver: Any = None) -> Any:
    """NOT PRIVATE. Carry out a plan: fix it, and solve for the best recourse on the true data.

    Recourse means the Vars that the data holder sets in private. Their settled values, and the
    objective at those values, reveal the true data.

    Args:
        solved: A model that was released with `recourse=` or `plan=`, and then solved.
        source: The same model with the true data: not yet released, or with plain Params.
        solver: A name, or an object from `SolverFactory`. By default it is chosen as the
            `private_rhs` solver chooses.

    Returns:
        A copy of `source` with the true values readable, the plan fixed and the recourse solved.

    Examples:
        With the model in `help(pyomo_private)`:

        >>> m.spare = pyo.Var(within=pyo.NonNegativeReals)
        >>> m.meet.set_value(m.doses - m.spare == m.patients)
        >>> solved = private_rhs.create_using(m, epsilon=1, delta=1e-6, recourse=["spare"])
        >>> results = pyo.SolverFactory("private_rhs").solve(solved)
        >>> settled = analysis.settle(solved, source=m)
        >>> round(settled.doses.value - settled.spare.value)
        312
    """
    truth = true_copy(source, to_solve=True)
    if not Settler(truth, solver).settle(solved):
        raise PrivacyError(
            "settle: no values of the recourse Vars make the plan of the "
            f"model{called(solved.name)} feasible for this data. Check that the release was made "
            "from this data, that the model was solved after its last change and release, and that "
            f"no exempt constraint is the cause. {FOR_THE_HOLDER}"
        )
    warn_of_clipping("settle", source)
    return truth


class Settler:
    def __init__(self, truth: Any, solver: Any) -> None:
        self._truth, self._solver = truth, solver
        self._inventory = take_inventory(truth)
        self._variables = by_identity((v for v in self._inventory.variables if not v.fixed), truth)

    def settle(self, solved: Any) -> bool:
        inventory = take_inventory(solved)
        recourse = ComponentSet(members_with(Role.RECOURSE, inventory.owners))
        if not recourse:
            raise PrivacyError(
                f"settle: the model{called(solved.name)} was released with no recourse Var, so "
                "there is nothing to work out. Check its plan with violations."
            )
        solved_vars = by_identity(inventory.variables + unlisted_variables(inventory), solved)
        if all(variable.value is None for variable in solved_vars.values() if not variable.fixed):
            raise _no_solution("settle", solved)
        free = []
        for variable, planned in _paired("settle", self._variables, solved_vars):
            variable.set_value(planned.value, skip_validation=True)
            if planned in recourse:
                free.append(variable)
            elif variable.value is not None:
                variable.fix(variable.value, skip_validation=True)
        with deactivated(self._members_without(free)):
            return solve_released(Runner(self._truth, self._solver), self._truth).optimal

    def _members_without(self, recourse: list[Any]) -> list[Any]:
        """They are about the plan alone, and may be of a kind that the solver cannot take."""
        kept = rows_with(self._inventory, recourse, [])
        others = list(set_aside(self._inventory.active_rows, kept))
        for kind in (Disjunction, LogicalConstraint, SOSConstraint):
            others += active(self._truth, kind)
        return others


@keeping_stale_flags()
def violations(solved: Any, source: Any) -> dict[str, float]:
    """NOT PRIVATE. Check a plan against the true data.

    The tolerance is 1e-6, relative to a constraint's largest term.

    Args:
        solved: A solved model. If it has recourse, pass the result of `settle` in its place.
        source: The same model with the true data: not yet released, or with plain Params.

    Returns:
        A dict from the name of each broken constraint or Var to the amount by which it is broken. A
        Var's name stands for its bounds and its domain.

    Examples:
        With the model in `help(pyomo_private)`:

        >>> solved = m.clone()
        >>> results = pyo.SolverFactory("private_rhs").solve(solved, epsilon=1, delta=1e-6)
        >>> analysis.violations(solved, source=m)
        {}
    """
    inventory = take_inventory(solved)
    if members_with(Role.RECOURSE, inventory.owners):
        raise PrivacyError(
            f"violations: the recourse Vars of the model{called(solved.name)} were solved for the "
            "released values, and not for the true ones. Pass settle(solved, source) in place of "
            "that model."
        )
    truth = true_copy(source, to_solve=True)
    warn_of_clipping("violations", source)
    plan = by_identity(all_variables(solved) + unlisted_variables(inventory), solved)
    shown = (mirror.member for mirror in mirrors_in(inventory.owners))
    mirrors = by_identity((member for member in shown if member.is_variable_type()), solved)
    variables = {
        k: v for k, v in by_identity(all_variables(truth), truth).items() if k not in mirrors
    }
    if all(identity not in plan or plan[identity].value is None for identity in variables):
        raise _no_solution("violations", solved)
    moved = {}
    for variable, planned in _paired("violations", variables, plan):
        level, was_given = planned.value, variable.fixed and variable.value is not None
        if was_given and level is not None and abs(level - variable.value) > TOLERANCE:
            moved[variable.name] = abs(level - variable.value)
        variable.unfix()
        variable.set_value(level, skip_validation=True)
    breaches = plan_breaches(truth, list(variables.values()))
    return moved | {breach.component.name: float(breach.amount) for breach in breaches}


def _paired(tool: str, variables: dict[Any, Any], plan: dict[Any, Any]) -> Iterator[Any]:
    """Each Var of the true model, with that of the solved one. Both come `by_identity`."""
    for identity, variable in variables.items():
        if identity not in plan:
            raise PrivacyError(
                f"{tool}: Var '{variable.name}' is not in the solved model. Pass the model that it "
                "was released from."
            )
        yield variable, plan[identity]


def _no_solution(tool: str, solved: Any) -> PrivacyError:
    return PrivacyError(
        f"{tool}: the model{called(solved.name)} has no solution loaded. Solve it first."
    )
