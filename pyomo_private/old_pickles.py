"""Where pickles that earlier releases of the package made look for classes that have moved."""

import sys
from types import ModuleType

from pyomo_private.errors import EqualityError
from pyomo_private.facts.coverage import Coverage
from pyomo_private.facts.declaration import Declaration, ParamFacts
from pyomo_private.facts.released import ReleasedParam, Terms
from pyomo_private.modeling.old_state import PlacedCredit, RewrittenRow
from pyomo_private.modeling.public_bounds import PublicBounds
from pyomo_private.modeling.vault import Vault

_MOVED: dict[str, dict[str, type]] = {
    "release": {
        "Coverage": Coverage,
        "Declared": ParamFacts,
        "ReleasedParam": ReleasedParam,
        "Terms": Terms,
    },
    "modeling.state": {"PlacedCredit": PlacedCredit, "RewrittenRow": RewrittenRow},
    "modeling.declaration": {"Declaration": Declaration},
    "modeling.limits": {"Limits": PublicBounds},
    "modeling.uses": {"EqualityError": EqualityError},
    "modeling.param": {"Vault": Vault},
}


def install() -> None:
    """Call it after the modules that still exist have been imported."""
    for path, classes in _MOVED.items():
        alias(path, classes)


def alias(path: str, classes: dict[str, type]) -> None:
    name = f"pyomo_private.{path}"
    vars(sys.modules.setdefault(name, ModuleType(name))).update(classes)
