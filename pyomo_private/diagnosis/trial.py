"""A copy of a released model that gets its release again, perhaps with other limits or options."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from pyomo.common.tee import capture_output
from pyomo.core import Objective

from pyomo_private.copies.scratch import drop_objectives
from pyomo_private.core.drawing import held_region
from pyomo_private.core.exemptions import named_rows
from pyomo_private.core.pipeline import read_model
from pyomo_private.core.writing import write_release
from pyomo_private.diagnosis.limits import Limit, loosen_limits
from pyomo_private.extensions import EXTENSIONS
from pyomo_private.facts.released import Terms
from pyomo_private.modeling.copying import separate_copy
from pyomo_private.modeling.inventory import take_inventory
from pyomo_private.options import Request, with_earlier_options
from pyomo_private.recourse.extension import RecourseExtension
from pyomo_private.recourse.variables import recourse_variables
from pyomo_private.release import Release
from pyomo_private.solver.checking import solve_released
from pyomo_private.solver.classify import active, deactivated, objective_of, reformulate_logic
from pyomo_private.solver.coefficients import first_out_of_range
from pyomo_private.solver.results import imported_suffixes
from pyomo_private.solver.runner import Outcome, Runner
from pyomo_private.solver.threads import IN_PROCESS_SOLVE
from pyomo_private.solver.verdicts import verdict_on
from pyomo_private.storage.accounts import FREE
from pyomo_private.sums.extension import SumsExtension

_LEAST_MIP_SECONDS, _MIP_SECONDS_PER_COPY = 5, 20
_OUTPUT_OPTIONS = ("tee", "logfile", "solnfile", "keepfiles", "report_timing")


@dataclass
class Solving:
    """How the trials of one diagnosis are solved."""

    solver: Any = None
    options: dict[str, Any] = field(default_factory=dict)
    search_seconds: float | None = None
    was_cut_short: bool = False
    """Whether some solve ended with neither an optimum nor a proof that there is none."""
    doubt: str = ""
    """Why the latest solve settled nothing. It is empty if that solve did."""


class Trial:
    def __init__(
        self,
        model: Any,
        solving: Solving,
        loosened: Mapping[Limit, float] | None = None,
        pool: Sequence[str] = (),
        recourse: Sequence[str] = (),
    ) -> None:
        """`pool` and `recourse` are added to the options that the model was released with."""
        start, self._solving = time.perf_counter(), solving
        self.model = copy = separate_copy(model, to_solve=True)
        for suffix in imported_suffixes(copy).values():
            suffix.parent_block().del_component(suffix)
        inventory = take_inventory(copy)
        loosen_limits(inventory, loosened or {})
        request = with_earlier_options(inventory, Request(search_seconds=solving.search_seconds))
        request = replace(
            request,
            pool=(*(request.pool or ()), *named_rows(copy, pool, "pool")),
            recourse=(*(request.recourse or ()), *recourse_variables(copy, recourse)),
        )
        self.safe_ends = read_model(inventory, request, EXTENSIONS)
        self.region = held_region(self.safe_ends)
        release = Release(self.region.params, Terms(*FREE, "tight"))
        write_release(self.safe_ends, release, self.region)
        self.sums = SumsExtension.added_to(self.safe_ends)
        self.recourse = RecourseExtension.of(self.safe_ends)
        self.margins = None if self.recourse is None else self.recourse.margins
        self._seconds = time.perf_counter() - start
        self.objectives = active(copy, Objective)
        self._is_mip = not all(variable.is_continuous() for variable in inventory.variables)

    def added(self, kind: type) -> list[Any]:
        """The components of this class that the release put into the copy."""
        return [part for _, _, part in self.safe_ends.edits.components if isinstance(part, kind)]

    def has_plan(self) -> bool | None:
        """As the user would find on applying the release and solving. None if inconclusive."""
        if not self._is_mip:
            drop_objectives(self.model)  # Only with integers can it change what the search finds.
        if self.margins is not None and self.margins.improve() is not None:
            self._solving.doubt = first_out_of_range(self.model)
            return None if self._solving.doubt else False
        drop_objectives(self.model)
        reformulate_logic(self.model, self._solving.solver)
        return self.find_point(checks_shifts=True)

    @cached_property
    def runner(self) -> Runner:
        """Proving a MIP's least loosening can take for ever, so our own HiGHS gets a time limit."""
        solver, options = self._solving.solver, self._solving.options
        if self._is_mip and solver in (None, "highs", "appsi_highs") and not any(options.values()):
            seconds = max(_LEAST_MIP_SECONDS, _MIP_SECONDS_PER_COPY * self._seconds)
            options = options | {"timelimit": seconds}
        options = {name: given for name, given in options.items() if name not in _OUTPUT_OPTIONS}
        # The objective that comes back for the best effort decides which solver is the default.
        dropped = [objective for objective in self.objectives if not objective.active]
        with deactivated(active(self.model, Objective) if dropped else [], instead=dropped):
            return Runner(self.model, solver, options)

    def solve(self) -> Outcome:
        """A solve with an objective usually has a plan, which then loads the quick way."""
        runner, expects_plan = self.runner, objective_of(self.model) is not None
        # HiGHS prints a remark when Pyomo gives it another objective.
        with runner.leaving_no_trace(), IN_PROCESS_SOLVE, capture_output(capture_fd=True):
            if expects_plan and runner.problem.suits_highs and not runner.problem.integer:
                return runner.run_expecting_a_plan(self.model)
            return solve_released(runner, self.model)

    def find_point(self, checks_shifts: bool = False) -> bool | None:
        """Solve with an objective that is bounded, or with none."""
        outcome = self.solve()
        has_plan, self._solving.doubt = verdict_on(self.runner, self.model, outcome, checks_shifts)
        self._solving.was_cut_short |= has_plan is None or (has_plan and not outcome.optimal)
        return has_plan
