"""Differentially private optimization in Pyomo, with plans that meet the true constraints.

Put data about people in a `PrivateParam`, and write the model as usual. The `core.private_rhs`
transformation then replaces each true value by a noisy interval that is certain to contain it.
Those intervals are called a release. Each constraint uses the end of the interval that is safe
for it, so a solution (a plan) meets the true constraints and may be published.

Importing the package registers that transformation and the `private_rhs` solver. The public API
is those two, the names in `__all__`, and the names in `pyomo_private.analysis`.

Examples:
    The examples of the other names start from this model, `m`, and from `private_rhs`.

    >>> import pyomo.environ as pyo
    >>> from pyomo_private import PrivateParam, analysis
    >>> m = pyo.ConcreteModel()
    >>> m.patients = PrivateParam(initialize=312, sensitivity=1, bounds=(0, 400))
    >>> m.doses = pyo.Var(bounds=(0, 500))
    >>> m.meet = pyo.Constraint(expr=m.doses >= m.patients)
    >>> m.cost = pyo.Objective(expr=2 * m.doses)
    >>> private_rhs = pyo.TransformationFactory("core.private_rhs")
"""

import typing as _typing
from importlib import import_module as _import_module

import pyomo.environ as _environ  # noqa: F401  (the plugins need Pyomo's own to be registered)

from pyomo_private import old_pickles as _old_pickles
from pyomo_private import plugins as _plugins  # noqa: F401
from pyomo_private.budget import PrivacyBudget
from pyomo_private.builders.build_private import build_private
from pyomo_private.builders.declare_private import declare_private
from pyomo_private.errors import BudgetError, PrivacyError
from pyomo_private.holder.reveal import reveal
from pyomo_private.mechanisms.sensitivity import Sensitivity
from pyomo_private.modeling import log_filter as _log_filter
from pyomo_private.modeling.applied import get_release
from pyomo_private.modeling.param import PrivateParam
from pyomo_private.records.records import Records
from pyomo_private.release import Release
from pyomo_private.version import PACKAGE_VERSION as _PACKAGE_VERSION

__version__ = _PACKAGE_VERSION
__all__ = [
    "BudgetError",
    "PrivacyBudget",
    "PrivacyError",
    "PrivateParam",
    "Records",
    "Release",
    "Sensitivity",
    "build_private",
    "declare_private",
    "get_release",
    "reveal",
]

_log_filter.install()
_old_pickles.install()


if _typing.TYPE_CHECKING:
    from pyomo_private import analysis as analysis
else:  # Type checkers would take a visible __getattr__ to mean that every name exists.

    def __getattr__(name: str) -> object:
        # The analysis needs SciPy, which takes longer to import than everything else here.
        if name == "analysis":
            return _import_module("pyomo_private.analysis")
        raise AttributeError(f"module 'pyomo_private' has no attribute '{name}'")
