"""core.private_rhs"""

from __future__ import annotations

import difflib
import numbers
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from pyomo.common.config import ConfigDict, ConfigValue, document_kwargs_from_configdict
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.transformation import Transformation, TransformationFactory

from pyomo_private.errors import PrivacyError, naming
from pyomo_private.exact import read_delta, read_epsilon
from pyomo_private.mechanisms.choice import read_calibration
from pyomo_private.modeling.request import Request, clone_with_exempt
from pyomo_private.release import Release


def read_exempt(given: Any) -> tuple[Any, ...]:
    single = isinstance(given, (str, ComponentBase)) or not isinstance(given, Iterable)
    return (given,) if single else tuple(given)


def _read_release(given: Any) -> Release:
    if not isinstance(given, Release):
        raise PrivacyError("release must be a Release. Read a file with Release.load(path).")
    return given


def _read_name(given: Any) -> str:
    if not isinstance(given, str) or not given or not given.isprintable():
        raise PrivacyError("name must be one line of text, such as '2027-03'.")
    return given


def read_seed(given: Any) -> int:
    if isinstance(given, bool) or not isinstance(given, numbers.Integral) or given < 0:
        raise PrivacyError("insecure_seed must be a whole number, 0 or more.")
    return int(given)


_OPTIONS: dict[str, tuple[Callable[[Any], Any], str]] = {
    "epsilon": (read_epsilon, "What this release spends. Left out: all that the budget has."),
    "delta": (read_delta, "As epsilon. 0 plans for the public worst case, and spends nothing."),
    "calibration": (read_calibration, "'tight' (the default), or 'paper' for the paper's shift."),
    "exempt": (read_exempt, "Constraints that see released values, with no promise for true ones."),
    "release": (_read_release, "A Release to apply again. Draws and spends nothing."),
    "name": (_read_name, "With a ledger: draw the first time, and reuse that release after."),
    "insecure_seed": (read_seed, "For tests and figures. It voids privacy."),
}

CONFIG = ConfigDict("core.private_rhs")
for _option, (_domain, _description) in _OPTIONS.items():
    CONFIG.declare(_option, ConfigValue(default=None, domain=_domain, description=_description))


def read_request(options: dict[str, Any]) -> Request:
    """Each option goes through its own domain, as CONFIG(options) would bury the refusal."""
    with naming("core.private_rhs"):
        for option in options.keys() - _OPTIONS.keys():
            close = difflib.get_close_matches(option, _OPTIONS, n=1)
            hint = f"Did you mean '{close[0]}'?" if close else f"It takes {', '.join(_OPTIONS)}."
            raise PrivacyError(f"unknown option '{option}'. {hint}")
        given = {
            key: _OPTIONS[key][0](value) for key, value in options.items() if value is not None
        }
        conflicting = sorted(given.keys() - {"release", "exempt"}) if "release" in given else []
        if conflicting:
            raise PrivacyError(
                f"release= draws and spends nothing, so {conflicting[0]}= would have no effect. "
                "Leave one of them out."
            )
    return Request(**given)


def _release(model: Any, request: Request) -> Release:
    from pyomo_private.modeling.releasing import release_model  # Loaded on first use.

    return release_model(model, request)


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
        request = read_request(options)
        copy, exempt = clone_with_exempt(model, request.exempt or ())
        _release(copy, request if request.exempt is None else replace(request, exempt=exempt))
        return copy
