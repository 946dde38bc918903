"""SolverFactory("private_rhs")"""

from __future__ import annotations

import logging
from collections.abc import Mapping
from functools import partial
from typing import Any

from pyomo.common.collections import Bunch
from pyomo.common.flags import NOTSET
from pyomo.opt import SolverFactory

from pyomo_private.modeling.applied import applied_release
from pyomo_private.modeling.inventory import take_inventory
from pyomo_private.pyomo_api.internals import parse_options
from pyomo_private.release import contents_of
from pyomo_private.releasing.options import CONFIG, Request, read_request, without_unset

logger = logging.getLogger("pyomo.private")


@SolverFactory.register("private_rhs", doc="Release private data, solve, and check the plan.")
class PrivateSolver:
    """Applies core.private_rhs, solves with another solver, and checks that solver's answer.

    Options given to `SolverFactory` are defaults for `solve`. `options` go to the inner solver.
    """

    name = "private_rhs"

    def __init__(self, **defaults: Any) -> None:
        defaults = without_unset(defaults)
        self.options = Bunch(**(defaults.pop("options", None) or {}))
        self._defaults = defaults

    def __enter__(self) -> PrivateSolver:
        return self

    def __exit__(self, *exception: object) -> None:
        return None

    def available(self, exception_flag: bool = True) -> bool:
        """The inner solver depends on the model, so `solve` is what tries it."""
        return True

    def set_options(self, options: str | Mapping[str, Any]) -> None:
        """Options for the inner solver. SolverFactory also calls this, to name that solver."""
        given = dict(parse_options(options) if isinstance(options, str) else options)
        if "solver" in given:
            self._defaults["solver"] = given.pop("solver")
        self.options.update(given)

    def license_is_valid(self) -> bool:
        return True

    def solve(self, model: Any, solver: Any = None, **options: Any) -> Any:
        """Takes the transformation's options, and passes all others on to the inner solver.

        Args:
            solver: A name, or an object from `SolverFactory`. By default HiGHS for LP, MIP and
                convex QP, and Ipopt through cyipopt otherwise.
        """
        from pyomo_private.releasing.no_plan.messages import explain_infeasibility, name_limits
        from pyomo_private.releasing.no_plan.trial import Solving
        from pyomo_private.releasing.pipeline import guard_new_rows, release_model
        from pyomo_private.releasing.writing import NoCertificate
        from pyomo_private.solving.checking import solve_and_check
        from pyomo_private.solving.runner import Runner

        options = self._defaults | without_unset(options)
        default_solver = options.pop("solver", None)
        solver = default_solver if solver is None or solver is NOTSET else solver
        request = read_request({key: options.pop(key) for key in CONFIG if key in options})
        load_solutions = options.pop("load_solutions", True)
        options["options"] = {**self.options, **(options.get("options") or {})}
        only_solve = take_inventory(model).is_released
        only_solve &= request.release is None and request.name is None
        runner = Runner(model, solver, options)
        solving = Solving(solver, options, request.search_seconds)
        try:
            if only_solve:
                _warn_of_ignored_terms(model, request)
                guard_new_rows(model, request)
            else:
                runner.rehearse()
                release_model(model, request)
        except NoCertificate as error:
            name_limits(error, model, solving)
            raise
        explain = partial(explain_infeasibility, solving=solving)
        return solve_and_check(runner, model, load_solutions, explain)


def _warn_of_ignored_terms(model: Any, request: Request) -> None:
    release = applied_release(model)
    if release is None:
        return
    terms = contents_of(release).terms
    # With delta=0 nothing was spent, whatever epsilon was offered.
    differs = {
        "epsilon": terms.delta and request.epsilon not in (None, terms.epsilon),
        "delta": request.delta not in (None, terms.delta),
    }
    if any(differs.values()):
        logger.warning(
            "Model '%s' is already released with epsilon=%g and delta=%g, so the new %s ignored. "
            "To draw again, which spends more, assign the data again.",
            model.name,
            terms.epsilon,
            terms.delta,
            " and ".join(option for option, different in differs.items() if different)
            + (" are" if all(differs.values()) else " is"),
        )
