"""New intervals for a model that was reformulated after its last release.

A reformulation can copy released values into plain numbers, which new intervals do not reach.
"""

from __future__ import annotations

import logging

from pyomo_private.errors import PrivacyError
from pyomo_private.modeling.plan import Plan
from pyomo_private.modeling.state import own_state, peek_state

logger = logging.getLogger("pyomo.private")
_FIX = "Give new data to the model as it was written, and reformulate a copy with create_using."


def refuse_scaled_bounds(plan: Plan) -> None:
    scaled = hasattr(plan.model, "component_scaling_factor_map")
    if scaled and peek_state(plan.model).had_private_bounds:
        raise PrivacyError(
            f"core.scale_model turned the private bounds of model '{plan.model.name}' into "
            f"numbers, which a new release cannot update. {_FIX}"
        )


def note_new_intervals(plan: Plan) -> None:
    """Only a warning: a replaced row looks just like one that a rolling horizon has dropped."""
    state = own_state(plan.model)
    dropped = next((row for row in state.rows_at_last_draw if not row.active), None)
    if dropped is not None:
        logger.warning(
            "Constraint '%s' was guarded by the last release, and is now inactive. If a "
            "reformulation replaced it, the replacement may hold the old values as plain numbers, "
            "and the plan may break the true constraint. %s",
            dropped.name,
            _FIX,
        )
    state.rows_at_last_draw = () if state.coverage is None else state.coverage.constraints
    state.had_private_bounds |= bool(plan.variables)
