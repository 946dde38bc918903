"""For the data's holder: checking a plan against the true constraints."""

from __future__ import annotations

from typing import Any

from pyomo_private.errors import PrivacyError, called
from pyomo_private.holder.reveal import true_copy
from pyomo_private.modeling.copying import by_identity, unlisted_variables
from pyomo_private.modeling.footprints import Role, members_with, mirrors_in
from pyomo_private.modeling.inventory import take_inventory
from pyomo_private.pyomo_api.internals import keeping_stale_flags
from pyomo_private.records.clipping import warn_of_clipping
from pyomo_private.solver.residuals import TOLERANCE, all_variables, plan_breaches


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
        raise PrivacyError(
            f"violations: the model{called(solved.name)} has no solution loaded. Solve it first."
        )
    moved = {}
    for identity, variable in variables.items():
        if identity not in plan:
            raise PrivacyError(
                f"violations: Var '{variable.name}' is not in the solved model. "
                "Pass the model that it was released from."
            )
        level = plan[identity].value
        if (
            variable.fixed
            and None not in (level, variable.value)
            and abs(level - variable.value) > TOLERANCE
        ):
            moved[variable.name] = abs(level - variable.value)
        variable.unfix()
        variable.set_value(level, skip_validation=True)
    breaches = plan_breaches(truth, list(variables.values()))
    return moved | {breach.component.name: float(breach.amount) for breach in breaches}
