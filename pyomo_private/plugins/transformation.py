"""core.private_rhs"""

from __future__ import annotations

from typing import Any

from pyomo.common.config import document_kwargs_from_configdict
from pyomo.core.base.transformation import Transformation, TransformationFactory

from pyomo_private.errors import PrivacyError
from pyomo_private.release import Release
from pyomo_private.releasing.options import CONFIG, Request, read_request


def _release(model: Any, request: Request) -> Release:
    from pyomo_private.releasing.pipeline import release_model
    from pyomo_private.releasing.writing import NoCertificate

    try:
        return release_model(model, request)
    except NoCertificate as error:
        from pyomo_private.releasing.no_plan.messages import name_limits
        from pyomo_private.releasing.no_plan.trial import Solving

        name_limits(error, model, Solving(search_seconds=request.search_seconds))
        raise


@TransformationFactory.register(
    "core.private_rhs", doc="Replace private data by differentially private values that are safe."
)
@document_kwargs_from_configdict(CONFIG)
class PrivateRHS(Transformation):
    """Release a model's private Params, so that its plans are private and meet the true rows.

    `apply_to` returns the `Release`. A refusal leaves the model and the budget as they were.
    """

    CONFIG = CONFIG

    def __init__(self, **options: Any) -> None:
        super().__init__()
        for option in options.keys() - {"name"}:
            raise PrivacyError(f"core.private_rhs: pass '{option}' to apply_to or create_using.")

    def _apply_to(self, model: Any, **options: Any) -> Release:
        return _release(model, read_request(options))

    def _create_using(self, model: Any, **options: Any) -> Any:
        from pyomo_private.releasing.scratch_copies import clone_for

        copy, request = clone_for(model, read_request(options))
        _release(copy, request)
        return copy
