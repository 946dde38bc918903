"""SolverFactory("private_rhs")"""

from __future__ import annotations

import logging
from collections.abc import Mapping
from functools import partial
from typing import Any

from pyomo.common.collections import Bunch
from pyomo.common.flags import NOTSET
from pyomo.opt import SolverFactory

from pyomo_private.errors import called
from pyomo_private.modeling.applied import applied_release
from pyomo_private.modeling.inventory import take_inventory
from pyomo_private.options import CONFIG, Request, read_request, without_unset
from pyomo_private.pyomo_api.internals import parse_options
from pyomo_private.release import contents_of

logger = logging.getLogger("pyomo.private")


@SolverFactory.register("private_rhs", doc="Release private data, solve, and check the plan.")
class PrivateSolver:
    """The solver that `SolverFactory("private_rhs")` returns.

    It applies `core.private_rhs`, solves with an inner solver, and
    [checks that solver's answer](solvers.md#the-private_rhs-solver).

    Args:
        **defaults: Defaults for the arguments of `solve`. Pass them to `SolverFactory`.

    Examples:
        With the model in `help(pyomo_private)`:

        >>> results = pyo.SolverFactory("private_rhs", epsilon=1, delta=1e-6).solve(m)
        >>> pyo.check_optimal_termination(results)
        True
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
        """Tell Pyomo that this solver can be used.

        Args:
            exception_flag: Ignored. Pyomo passes it to every solver.

        Returns:
            Always True. The inner solver depends on the model, so only `solve` can try it.

        Examples:
            >>> pyo.SolverFactory("private_rhs").available()
            True
        """
        return True

    def set_options(self, options: str | Mapping[str, Any]) -> None:
        """Set options for the inner solver.

        Args:
            options: A mapping, or text such as "time_limit=60". The key `solver` names the inner
                solver itself, which is how `SolverFactory` passes that name.

        Examples:
            >>> solver = pyo.SolverFactory("private_rhs")
            >>> solver.set_options({"time_limit": 60})
            >>> solver.options.time_limit
            60
        """
        given = dict(parse_options(options) if isinstance(options, str) else options)
        if "solver" in given:
            self._defaults["solver"] = given.pop("solver")
        self.options.update(given)

    def license_is_valid(self) -> bool:
        """Tell Pyomo that this solver needs no license.

        Returns:
            Always True. The inner solver's license is not checked.

        Examples:
            >>> pyo.SolverFactory("private_rhs").license_is_valid()
            True
        """
        return True

    def solve(self, model: Any, solver: Any = None, **options: Any) -> Any:
        """Release the model in place, solve it, and check the plan.

        A model that is already released is solved with the release that it has, which spends
        nothing.

        Args:
            model: A model with private Params.
            solver: The inner solver: a name, or an object from `SolverFactory`. The default is
                HiGHS for LP, MIP and convex QP, and otherwise Ipopt through cyipopt.
            **options: The options of `core.private_rhs`, such as `epsilon` and `delta`. All others,
                such as `tee` and `options`, go to the inner solver.

        Returns:
            Pyomo's results object. The plan is in the model's Vars, and `get_release` gives the
            release.

        Examples:
            With the model in `help(pyomo_private)`:

            >>> results = pyo.SolverFactory("private_rhs").solve(m, epsilon=1, delta=1e-6)
            >>> m.doses.value >= 312
            True
        """
        from pyomo_private.core.pipeline import guard_new_rows, release_model
        from pyomo_private.diagnosis.diagnose import explain_infeasibility, name_limits
        from pyomo_private.diagnosis.trial import Solving
        from pyomo_private.extensions import EXTENSIONS
        from pyomo_private.recourse.extension import NoCertificate
        from pyomo_private.solver.checking import solve_and_check
        from pyomo_private.solver.runner import Runner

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
                guard_new_rows(model, request, EXTENSIONS)
            else:
                runner.rehearse()
                release_model(model, request, EXTENSIONS)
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
            "The model%s is already released with epsilon=%g and delta=%g, so the new %s ignored. "
            "To make a new release, which spends more budget, assign the data again.",
            called(model.name),
            terms.epsilon,
            terms.delta,
            " and ".join(option for option, different in differs.items() if different)
            + (" are" if all(differs.values()) else " is"),
        )
