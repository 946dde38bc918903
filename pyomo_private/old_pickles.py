"""Where the pickles of earlier versions look for classes that have moved or been renamed."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType

# For each old module and each name in it, the place of that class today.
_MOVED = {
    "release": {
        "Coverage": "facts.coverage.Coverage",
        "Declared": "facts.declaration.ParamFacts",
        "ReleasedParam": "facts.released.ReleasedParam",
        "Terms": "facts.released.Terms",
    },
    "analysis.certificate": {"Certificate": "analysis.true_optimum.LossBracket"},
    "analysis.diagnosis": {"Diagnosis": "diagnosis.diagnose.Diagnosis"},
    "analysis.report": {
        "Point": "holder.tradeoff.Point",
        "Tradeoff": "holder.tradeoff.Tradeoff",
    },
    "holder.tradeoff_report": {
        "Point": "holder.tradeoff.Point",
        "Tradeoff": "holder.tradeoff.Tradeoff",
    },
    "intake.no_more_rows": {"NoMoreRows": "builders.declare_private.NoMoreRows"},
    "intake.tables_of_people.groups": {"Origin": "records.groups.Origin"},
    "modeling.credit_entries": {
        "AddedParam": "modeling.added_parts.AddedParam",
        "CreditData": "modeling.added_parts.CreditData",
        "CreditParam": "modeling.added_parts.CreditParam",
        "MarginData": "modeling.added_parts.MarginData",
        "Watch": "modeling.watches.ExpressionWatch",
    },
    "modeling.declaration": {"Declaration": "facts.declaration.Declaration"},
    "modeling.limits": {"Limits": "modeling.public_bounds.PublicBounds"},
    "modeling.mirrors": {"Mirror": "builders.mirrors.Mirror"},
    "modeling.param": {"Vault": "modeling.vault.Vault"},
    "modeling.state": {
        "PlacedCredit": "modeling.old_state.PlacedCredit",
        "RewrittenRow": "modeling.old_state.RewrittenRow",
    },
    "modeling.uses": {"EqualityError": "errors.EqualityError"},
    "releasing.no_plan.inquiry": {
        "Cause": "diagnosis.inquiry.Cause",
        "Findings": "diagnosis.inquiry.Findings",
        "Loosening": "diagnosis.inquiry.Loosening",
    },
    "releasing.writing": {"NoCertificate": "recourse.extension.NoCertificate"},
}


def install() -> None:
    """Call it after the modules that still exist have been imported."""
    for path in _MOVED:
        name = f"pyomo_private.{path}"
        vars(sys.modules.setdefault(name, ModuleType(name)))["__getattr__"] = partial(_find, path)


def _find(path: str, name: str) -> object:
    """A class is imported only when a pickle asks for it."""
    if name not in _MOVED[path]:
        raise AttributeError(f"module 'pyomo_private.{path}' has no attribute '{name}'")
    module, _, name = _MOVED[path][name].rpartition(".")
    return getattr(import_module(f"pyomo_private.{module}"), name)
