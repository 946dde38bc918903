"""core.private_rhs"""

from __future__ import annotations

from typing import Any

from pyomo.core.base.transformation import Transformation, TransformationFactory

from pyomo_private.errors import PrivacyError
from pyomo_private.options import CONFIG, Request, read_request
from pyomo_private.release import Release


def _release(model: Any, request: Request) -> Release:
    from pyomo_private.core.pipeline import release_model
    from pyomo_private.extensions import EXTENSIONS
    from pyomo_private.recourse.extension import NoCertificate

    try:
        return release_model(model, request, EXTENSIONS)
    except NoCertificate as error:
        from pyomo_private.diagnosis.diagnose import name_limits
        from pyomo_private.diagnosis.trial import Solving

        name_limits(error, model, Solving(search_seconds=request.search_seconds))
        raise


@TransformationFactory.register(
    "core.private_rhs", doc="Replace private data by differentially private values that are safe."
)
class PrivateRHS(Transformation):
    """The transformation that `TransformationFactory("core.private_rhs")` returns.

    It replaces the values of a model's private Params by the safe ends of noisy intervals. Any plan
    of the released model is then private, and meets the true constraints. Pass the options below to
    `apply_to` or `create_using`.

    A refusal leaves the model and the budget as they were. An error after the charge, as when a
    release leaves no room for [recourse](recourse.md), has that release as `error.release`.
    Applying the transformation again without new data is refused.

    Keyword Args:
        epsilon (float): The epsilon that this release spends. Smaller is more private. If you omit
            `epsilon` or `delta`, all that remains of it in the budget is spent, with a warning if
            that leaves some of the other unusable. Without a budget, both are required.
        delta (float): The delta that this release spends. `delta=0` plans for the worst case within
            the public bounds. That needs no data and no epsilon, and spends nothing.
        calibration (str): How the noise is sized. "tight" is the default, for `delta` up to 1/2.
            "paper" uses the paper's distribution and shift.
        exempt (list): Constraints, their members or their names. They use released values, with no
            promise that they hold for the true values.
        recourse (list): Vars, entries, slices, Blocks or their names. The data holder
            [sets these in private](recourse.md), knowing the true values.
        plan (list): The Vars to publish, in the same forms as `recourse` and in place of it.
            [Other continuous Vars become recourse](recourse.md#choosing-the-recourse).
        search_seconds (float): When to end the search for the best recourse. By default the search
            ends after 120 seconds, once it has a plan.
        pool (list): Constraints, their members or their names. They may get new Vars, so that they
            [need fewer spare units](capacities.md#even-loads-and-other-constraints).
        release (Release): An existing release to apply, which adds no noise and spends nothing. It
            combines only with `exempt`, `recourse`, `plan`, `pool` and `search_seconds`.
        name (str): A name for the release in the budget's ledger. The first use of a name makes the
            release, and later uses get the same one.
        insecure_seed (int): Makes the noise repeatable, for tests and figures. It voids privacy,
            and the release says so.

    Examples:
        With the model in `help(pyomo_private)`:

        >>> private_rhs = pyo.TransformationFactory("core.private_rhs")
        >>> release = private_rhs.apply_to(m, epsilon=1, delta=1e-6)
        >>> pyo.value(m.patients) >= 312
        True
    """

    CONFIG = CONFIG

    def __init__(self, **options: Any) -> None:
        super().__init__()
        for option in options.keys() - {"name"}:
            raise PrivacyError(f"core.private_rhs: pass '{option}' to apply_to or create_using.")

    # These two are overridden only so that help() describes this transformation.
    def apply_to(self, model: Any, **options: Any) -> Release:
        """Release the model in place: overwrite its private Params, and erase their true values.

        Args:
            model: A model with private Params.
            **options: `epsilon`, `delta` and the other options that this class lists.

        Returns:
            The `Release`.

        Examples:
            With the model in `help(pyomo_private)`:

            >>> private_rhs.apply_to(m, epsilon=1, delta=1e-6).epsilon
            1.0
        """
        return super().apply_to(model, **options)

    def create_using(self, model: Any, **options: Any) -> Any:
        """Release a copy of the model. The original keeps its true values, still sealed.

        Args:
            model: A model with private Params.
            **options: `epsilon`, `delta` and the other options that this class lists.

        Returns:
            The released copy. `get_release` gives its `Release`.

        Examples:
            With the model in `help(pyomo_private)`:

            >>> released = private_rhs.create_using(m, epsilon=1, delta=1e-6)
            >>> pyo.value(released.patients) >= 312
            True
        """
        return super().create_using(model, **options)

    def _apply_to(self, model: Any, **options: Any) -> Release:
        return _release(model, read_request(options))

    def _create_using(self, model: Any, **options: Any) -> Any:
        from pyomo_private.copies.scratch import clone_for

        copy, request = clone_for(model, read_request(options))
        _release(copy, request)
        return copy
