"""Will every release have a plan?"""

from __future__ import annotations

import logging
from typing import Any

import numpy as np

from pyomo_private.copies.scratch import drop_objectives, scratch_copy_without_equalities
from pyomo_private.core.writing import write_values
from pyomo_private.errors import PrivacyError, called
from pyomo_private.pyomo_api.internals import keeping_stale_flags
from pyomo_private.solver.checking import solve_released
from pyomo_private.solver.classify import reformulate_logic
from pyomo_private.solver.runner import Runner
from pyomo_private.solver.verdicts import verdict_on

logger = logging.getLogger("pyomo.private")


@keeping_stale_flags()
def always_feasible(model: Any, solver: Any = None) -> bool:
    """Find out whether every possible release of the model has a plan.

    It solves a copy with each private value at the worst end of its public bounds. It needs no
    data, so the answer may be published.

    If an entry lacks the bound that a constraint needs, there is no worst case, and the answer is
    False. Each release may still have a plan, as with `x >= d` and no limit on `x`, but no one plan
    serves all data. A local solver's False on a nonconvex model is no proof either.

    Args:
        model: A model with private Params.
        solver: A name, or an object from `SolverFactory`. By default it is chosen as the
            `private_rhs` solver chooses.

    Returns:
        True if the worst case has a plan, so that every release has one. This is the paper's
        Assumption 1. After False, a given release may still have a plan.

    Examples:
        With the model in `help(pyomo_private)`:

        >>> analysis.always_feasible(m)
        True
    """
    safe_ends = scratch_copy_without_equalities(model, "always_feasible", to_solve=True)
    for param_ends in safe_ends.params:
        facts = param_ends.facts
        unbounded = (param_ends.wanted_high & np.isinf(facts.ceiling)) | (
            param_ends.wanted_low & np.isinf(facts.floor)
        )
        if unbounded.any():
            logger.warning(
                "always_feasible: private '%s' has no public bound on the side that tightens its "
                "constraints, so no single plan is feasible for all possible data. Declare it with "
                "bounds= to test those constraints.",
                param_ends.entries[int(unbounded.argmax())].name,
            )
            return False
        write_values(param_ends, facts.floor, facts.ceiling)
    worst = safe_ends.model
    drop_objectives(worst)
    reformulate_logic(worst, solver)
    runner = Runner(worst, solver)
    runner.rehearse()
    # An unreleased copy has no shifts to check.
    verdict = verdict_on(runner, worst, solve_released(runner, worst), checks_shifts=False)
    if verdict.has_plan is None:
        raise PrivacyError(
            f"always_feasible: it is unknown whether the model{called(model.name)} is always "
            f"feasible. {verdict.doubt}"
        )
    return verdict.has_plan
