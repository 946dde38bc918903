"""Input validation: one build on the true data, compared with the prediction and thrown away.

Nothing from that build may reach a log, a message or an exception's chain.
"""

from __future__ import annotations

import io
import logging
import sys
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from pyomo.common.tee import capture_output

from pyomo_private.builders.fitting.affine import TOLERANCE, Fit
from pyomo_private.builders.fitting.builds import Builds
from pyomo_private.builders.fitting.implication import Implication
from pyomo_private.builders.fitting.placing import Placer
from pyomo_private.builders.fitting.snapshot import Snapshot
from pyomo_private.builders.mirrors import update_mirrors
from pyomo_private.errors import FOR_THE_HOLDER, PrivacyError
from pyomo_private.modeling import vault

Result = TypeVar("Result")


def check_against_true_build(builds: Builds, fit: Fit) -> bool:
    """Whether there was data to check with."""
    if not all(map(vault.is_complete, builds.stand_ins.params.values())):
        builds.repeat()
        return False
    if not _compare_builds(builds, fit):
        _silently(builds.repeat)  # The builder may keep its last model, which we filled in.
    place = builds.shared_state.first_change()
    if place is not None:
        raise _refusal(
            f"the builder changes an object that its models share, such as a cache or a history, "
            f"so the true data may have reached {place}. Have it make that object anew each time."
        )
    return True


def _compare_builds(builds: Builds, fit: Fit) -> bool:
    """Whether all numbers agreed outright. The last build overwrites what the builder kept."""
    stand_ins = builds.stand_ins
    params = stand_ins.params
    values = [x for n, p in params.items() for x in vault.read_for_holder(p, stand_ins.indices[n])]
    true, failure = _silently(lambda: builds.snapshot_of(stand_ins.as_arguments(values)))
    builds.keep_last_model()
    scratch, repeat_failure = _silently(builds.repeat)
    if true is None:
        raise _refusal(
            f"the builder failed on the true data, with {failure}. The details are withheld, since "
            "they may quote the data. To see them, call the builder on the data yourself."
        )
    if scratch is None:
        raise _refusal(
            "the builder is not repeatable: after the build on the true data, it fails or builds "
            f"another model on made-up numbers that it was given before ({repeat_failure}). Keep "
            "it from storing its argument in shared objects."
        )
    exact, failure = _silently(lambda: _numbers_unless_all_agree(builds, fit, values, true))
    mismatch = None
    if exact is not None:
        mismatch, failure = _silently(lambda: _first_mismatch(builds, exact, true, scratch))
    if mismatch is not None or failure:
        raise _refusal(
            f"on the true data the builder makes {mismatch or 'a model'} that its builds on "
            "made-up numbers did not predict, so a plan could break the true constraints. Look for "
            "a special case, such as an `if` on the data, and have the builder treat all data "
            "within the bounds alike. Very wide bounds can also hide a small constant: narrow them."
        )
    return exact is None


def _refusal(cause: str) -> PrivacyError:
    return PrivacyError(f"{cause} {FOR_THE_HOLDER}")


def _numbers_unless_all_agree(
    builds: Builds, fit: Fit, values: list[Any], true: Snapshot
) -> dict[int, float] | None:
    """The moving numbers that the fit predicts for the true data, by their keys."""
    numbers, predicted = builds.ordered_numbers(true), builds.base_numbers.copy()
    slack = TOLERANCE * np.abs(predicted)
    predicted[fit.positions], slack[fit.positions] = fit.predict(np.array(values, dtype=float))
    with np.errstate(invalid="ignore"):
        agree = (np.abs(numbers - predicted) <= slack) | (numbers == predicted) | ~builds.is_used
    if agree.all() and builds.structural_difference(true) is None:
        return None
    exact = np.where(agree, numbers, predicted)[fit.positions].tolist()
    return dict(zip(fit.keys, exact))


def _first_mismatch(
    builds: Builds, numbers: dict[int, float], true: Snapshot, scratch: Snapshot
) -> str | None:
    update_mirrors(Placer(scratch, numbers).place())
    token = Implication(scratch, true).first_failure()
    if token is None:
        return None
    # A name that only the true build has may be made from the data.
    return (
        f"a form of {builds.base.label(token)}"
        if token in builds.base.members
        else "a Var or a constraint"
    )


def _silently(action: Callable[[], Result]) -> tuple[Result | None, str]:
    """The result, or only the type of the error."""
    disabled = logging.root.manager.disable
    logging.disable(sys.maxsize)
    try:
        with capture_output(io.StringIO(), capture_fd=True), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                return action(), ""
            except BaseException as error:
                kind = type(error)
    finally:
        logging.disable(disabled)
    if kind is KeyboardInterrupt:
        raise KeyboardInterrupt
    return None, kind.__name__
