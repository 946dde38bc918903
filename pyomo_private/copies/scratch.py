"""Scratch copies of a model, so that the caller's own is never touched."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from pyomo.core import Objective, Suffix

from pyomo_private.core.drawing import held_region
from pyomo_private.core.exemptions import named_rows
from pyomo_private.core.pipeline import read_model
from pyomo_private.core.safe_ends import SafeEnds
from pyomo_private.errors import EqualityError, PrivacyError, called
from pyomo_private.extensions import EXTENSIONS
from pyomo_private.modeling.copying import separate_copy
from pyomo_private.modeling.edits import make
from pyomo_private.modeling.footprints import Role, members_with
from pyomo_private.modeling.inventory import check_whole_model, take_inventory
from pyomo_private.options import Request
from pyomo_private.pyomo_api.paths import lies_in
from pyomo_private.recourse.extension import RecourseExtension
from pyomo_private.recourse.variables import recourse_variables
from pyomo_private.solver.classify import active
from pyomo_private.sums.credits import Credits
from pyomo_private.sums.extension import SumsExtension

_WITHOUT_RECOURSE = [kind for kind in EXTENSIONS if kind is not RecourseExtension]


def scratch_copy(
    model: Any,
    exempt: Iterable[Any] = (),
    prepare: Callable[[Any], None] = lambda copy: None,
    to_solve: bool = True,
) -> SafeEnds:
    """A copy whose uses each point at their safe end, ready for `write_values`.

    Each value in a sum uses its own safe end, until `give_credits` is called.
    """
    copy, own = clone_for(model, Request(exempt=tuple(exempt)), to_solve)
    prepare(copy)
    safe_ends = read_model(take_inventory(copy), own, _WITHOUT_RECOURSE)
    make(safe_ends.edits)
    for suffix in list(copy.component_objects(Suffix)):
        if suffix.import_enabled() and lies_in(suffix, copy):
            suffix.parent_block().del_component(suffix)
    return safe_ends


def give_credits(safe_ends: SafeEnds) -> Credits:
    """Give a scratch copy of a released model the credits of the intervals that it holds."""
    sums = SumsExtension.added_to(safe_ends)
    sums.asked_to_pool = members_with(Role.POOLED, safe_ends.inventory.owners)
    sums.add_edits(held_region(safe_ends))
    make(safe_ends.edits)
    return sums.loosening.credits


def scratch_copy_without_equalities(model: Any, tool: str, to_solve: bool) -> SafeEnds:
    refuse_recourse(model, tool)
    try:
        return scratch_copy(model, to_solve=to_solve)
    except EqualityError as error:
        raise PrivacyError(
            f"{tool}: {error.use}. Neither end of that value's interval is safe in an equality, so "
            "neither this tool nor certify_loss covers it. Write it as an inequality, or estimate "
            "with tradeoff(..., recourse=[...])."
        ) from None


def drop_objectives(model: Any) -> None:
    for objective in active(model, Objective):
        objective.deactivate()


def clone_for(model: Any, request: Request, to_solve: bool = False) -> tuple[Any, Request]:
    """A copy of the model, and the same request in terms of the copy's own rows and Vars."""
    check_whole_model(model)
    finders: dict[str, Callable[[Any, Any, str], Iterable[Any]]] = {
        "exempt": named_rows,
        "pool": named_rows,
        "recourse": recourse_variables,
        "plan": recourse_variables,
    }
    named = {
        option: find(model, given, option)
        for option, find in finders.items()
        if (given := getattr(request, option))
    }
    copies: dict[Any, Any] = {}
    copy = separate_copy(model, copies, to_solve)
    own: dict[str, Any] = {
        option: tuple(copies[id(member)] for member in members) for option, members in named.items()
    }
    return copy, replace(request, **own)


def refuse_recourse(model: Any, tool: str) -> None:
    if members_with(Role.RECOURSE, take_inventory(model).owners):
        raise PrivacyError(
            f"{tool} does not cover the model{called(model.name)}, which was released with "
            "recourse. The data's holder can estimate what it costs with tradeoff(..., "
            "recourse=[...])."
        )
