"""The transformation's options: declaring them, and reading what a caller asks of one release."""

from __future__ import annotations

import difflib
import numbers
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

from pyomo.common.config import ConfigDict, ConfigValue
from pyomo.common.flags import NOTSET
from pyomo.core.base.component import ComponentBase

from pyomo_private.errors import PrivacyError, naming
from pyomo_private.exact import read_delta, read_epsilon
from pyomo_private.mechanisms.choice import read_calibration
from pyomo_private.modeling.footprints import Role, exempt_in, members_with
from pyomo_private.modeling.inventory import Inventory
from pyomo_private.release import Release


@dataclass(frozen=True)
class Request:
    """The transformation's options, checked. None is an option that was left out."""

    epsilon: Fraction | None = None
    delta: Fraction | None = None
    calibration: str | None = None
    exempt: tuple[Any, ...] | None = None
    recourse: tuple[Any, ...] | None = None
    plan: tuple[Any, ...] | None = None
    search_seconds: float | None = None
    pool: tuple[Any, ...] | None = None
    release: Release | None = None
    name: str | None = None
    insecure_seed: int | None = None


def read_components(given: Any) -> tuple[Any, ...]:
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


def _read_seconds(given: Any) -> float:
    if isinstance(given, bool) or not isinstance(given, numbers.Real) or not float(given) >= 0:
        raise PrivacyError("search_seconds must be a number, 0 or more. math.inf sets no limit.")
    return float(given)


CONFIG = ConfigDict("core.private_rhs")
_OF_A_DRAW = {"epsilon", "delta", "calibration", "name", "insecure_seed"}


@dataclass(frozen=True)
class _Domain:
    """Pyomo shows `domain_name` as an option's type, in place of the name of its reader."""

    domain_name: str
    read: Callable[[Any], Any]

    def __call__(self, given: Any) -> Any:
        return self.read(given)


def _declare(option: str, kind: str, read: Callable[[Any], Any], description: str) -> None:
    """The description is a label. The transformation's docstring explains each option."""
    CONFIG.declare(option, ConfigValue(None, _Domain(kind, read), description))


_declare("epsilon", "float", read_epsilon, "The epsilon that this release spends.")
_declare("delta", "float", read_delta, "The delta that this release spends.")
_declare("calibration", "str", read_calibration, "'tight' (the default) or 'paper'.")
_declare("exempt", "list", read_components, "Constraints with no promise for the true values.")
_declare("recourse", "list", read_components, "Vars that the data holder sets in private.")
_declare("plan", "list", read_components, "Vars to publish. Other continuous Vars become recourse.")
_declare("search_seconds", "float", _read_seconds, "When to end the search for the best recourse.")
_declare(
    "pool", "list", read_components, "Constraints that may get new Vars, to need fewer spare units."
)
_declare("release", "Release", _read_release, "An existing release to apply. It spends nothing.")
_declare("name", "str", _read_name, "The release's name in the ledger, under which it is reused.")
_declare("insecure_seed", "int", read_seed, "For tests and figures. It voids privacy.")


def without_unset(options: dict[str, Any]) -> dict[str, Any]:
    """NOTSET is how Pyomo's own functions pass on an option that was left out."""
    return {option: value for option, value in options.items() if value is not NOTSET}


def read_request(options: dict[str, Any], caller: str = "core.private_rhs") -> Request:
    config = CONFIG()
    with naming(caller):
        for option in options.keys() - set(config):
            close = difflib.get_close_matches(option, list(config), n=1)
            hint = f"Did you mean '{close[0]}'?" if close else f"It takes {', '.join(config)}."
            raise PrivacyError(f"unknown option '{option}'. {hint}")
        _set_options(config, without_unset(options))
        given = {option: value for option, value in config.items() if value is not None}
        if {"plan", "recourse"} <= given.keys():
            raise PrivacyError(
                "plan= names the Vars to publish, and recourse= names the others. Pass only one."
            )
        conflicting = sorted(given.keys() & _OF_A_DRAW)
        if conflicting and "release" in given:
            raise PrivacyError(
                f"release= reuses a release and spends nothing, so {conflicting[0]}= would have no "
                "effect. Leave one of them out."
            )
    return Request(**given)


def _set_options(config: ConfigDict, options: dict[str, Any]) -> None:
    """Pyomo buries a domain's refusal in an error of its own, which quotes the value."""
    try:
        for option, value in options.items():
            config[option] = value
    except ValueError as wrapper:
        cause = wrapper.__context__ or wrapper
    else:
        return
    raise cause


def with_earlier_options(inventory: Inventory, request: Request) -> Request:
    """Fill in each option that was left out, as the model's last release had it."""
    components = inventory.components
    earlier: dict[str, Any] = {
        "exempt": exempt_in(components),
        "recourse": members_with(Role.RECOURSE, components),
        "pool": members_with(Role.POOLED, components),
    }
    left_out: dict[str, Any] = {
        option: tuple(own) for option, own in earlier.items() if getattr(request, option) is None
    }
    return replace(request, **left_out)
