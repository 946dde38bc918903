"""Making a build that was thrown away unsolvable, since an outer object may still hold it."""

from __future__ import annotations

from typing import Any

from pyomo.common.collections import ComponentSet
from pyomo.common.modeling import NOTSET, unique_component_name
from pyomo.core import Constraint, Objective
from pyomo.core.base.param import ScalarParam

from pyomo_private.errors import PrivacyError
from pyomo_private.pyomo_api import callers, internals
from pyomo_private.pyomo_api.exact_types import FoundAsScalarParam
from pyomo_private.pyomo_api.paths import lies_in


class Discarded(internals.HookedParam, ScalarParam, metaclass=FoundAsScalarParam):
    """A Param that raises an error when a solver or a writer reads it."""

    def __call__(self, exception: Any = NOTSET) -> None:
        if exception:  # NOTSET is true
            callers.reset_interrupted_solvers()
            raise PrivacyError(
                "build_private made this model as a trial and threw it away, so its plan would be "
                "wrong or not private. Release and solve the model that build_private returned. If "
                "an object of your framework solves its own model, give it that one, as in "
                "`study.model = build_private(...)`. See 'An object that owns the model' in the "
                "manual."
            )

    def _shown(self, entry: Any) -> str:
        return "thrown away by build_private"


def discard(model: Any) -> None:
    """Only add to it, since the user's own models may share its parts."""
    mark = Discarded(mutable=True)
    model.add_component(unique_component_name(model, "discarded_build"), mark)
    internals.register(internals.new_entry(Discarded, mark, None))
    # A Block with an objective can be solved on its own.
    goals = (goal for goal in model.component_objects(Objective) if lies_in(goal, model))
    for block in ComponentSet([model, *(goal.parent_block() for goal in goals)]):
        name = unique_component_name(block, "do_not_solve")
        block.add_component(name, Constraint(expr=mark >= 0))
