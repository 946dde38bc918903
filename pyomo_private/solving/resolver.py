"""Solving one model many times, when only its mutable Params change."""

from __future__ import annotations

from typing import Any

from pyomo.contrib.appsi.base import LegacySolverInterface
from pyomo.contrib.solver.common.base import LegacySolverWrapper

from pyomo_private.solving.checking import has_crossed_bounds, ranged_parts
from pyomo_private.solving.runner import OPTIMAL, Runner

_STRUCTURE_CHECKS = (
    "check_for_new_or_removed_constraints",
    "check_for_new_or_removed_vars",
    "check_for_new_or_removed_params",
    "check_for_new_objective",
    "update_constraints",
    "update_vars",
    "update_named_expressions",
    "update_objective",
)


class Resolver:
    def __init__(self, runner: Runner, model: Any) -> None:
        runner.rehearse()
        self._runner = runner
        self._model = model
        self._ranged = ranged_parts(model)
        # A solver object belongs to the caller, who expects it to go on noticing changes.
        if runner.owns_solver:
            _skip_structure_checks(runner.solver)

    def solve(self) -> bool:
        """Whether there is an optimum. If so, it is in the model's Vars."""
        if has_crossed_bounds(self._ranged):
            return False
        outcome = self._runner.run_expecting_a_plan(self._model)
        return outcome.loaded and outcome.condition in OPTIMAL


def _skip_structure_checks(solver: Any) -> None:
    """Looking for new rows and Vars takes a persistent solver longer than the solve does."""
    checks = None
    if isinstance(solver, LegacySolverInterface):
        checks = getattr(solver, "update_config", None)
    elif isinstance(solver, LegacySolverWrapper):
        checks = getattr(solver.config, "auto_updates", None)
    for check in _STRUCTURE_CHECKS:
        if checks is not None and check in checks:
            checks[check] = False
