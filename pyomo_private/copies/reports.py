"""A plain model with the solution and the released values, for a framework's own reports.

A pickle of it must take along no other model, and no object of ours.
"""

from __future__ import annotations

import gc
import logging
import weakref
from collections.abc import Callable, Set
from contextlib import suppress
from copy import deepcopy
from itertools import chain
from math import isclose, isfinite
from types import BuiltinFunctionType, FunctionType, ModuleType
from typing import Any

from pyomo.common.gc_manager import PauseGC
from pyomo.contrib.appsi.base import Results
from pyomo.core import AbstractModel, Block, Objective, Suffix, value
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase, ComponentData
from pyomo.core.expr.numeric_expr import SumExpression
from pyomo.opt import SolverResults, SolverStatus, TerminationCondition

from pyomo_private.builders.build_private import BLOCK
from pyomo_private.errors import FOR_THE_HOLDER, PrivacyError, called, naming
from pyomo_private.modeling.attachments import (
    HOLD_NO_DATA,
    PYOMO_ATTRIBUTES,
    added_attributes,
    attribute_label,
    is_empty,
    is_written_by_hand,
    kept_objects,
    may_hold_data,
    plain_attributes,
)
from pyomo_private.modeling.copying import make_plain, own_inventory, separate_copy
from pyomo_private.modeling.inventory import Inventory, take_inventory
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.paths import identity_of, is_attached, lies_in
from pyomo_private.pyomo_api.walking import leaves
from pyomo_private.solver.results import imported_suffixes
from pyomo_private.tables import listing

logger = logging.getLogger("pyomo.private")

_STATUSES = {*TerminationCondition.__members__, *SolverStatus.__members__}
# oemof.solph copies these fields of APPSI's results into a dict.
_FIELDS = {*vars(Results()), "wallclock_time"}
# The plan's own objective comes before the bound on it.
_OBJECTIVE_FIELDS = (
    "best_feasible_objective",
    "incumbent_objective",
    "best_objective_bound",
    "objective_bound",
)

_CODE = (type, ModuleType, FunctionType, BuiltinFunctionType)
_DELETE = "Delete that attribute first. If the builder sets it, delete it in the builder."


def for_reports(solved: Any, build: Callable[..., Any] | None = None) -> Any:
    """Make a plain Pyomo model of a solved plan, for a framework's own reports.

    Args:
        solved: A model that was released and then solved. It is not changed.
        build: The function that you passed to `build_private`, if any. It is called on the released
            values, so that the framework's own attributes show those values and not made-up ones.
            The new model also gets the results that the framework's `solve` stored.

    Returns:
        A model with the solution and the released values, and with none of the components that the
        release added. It may be published.

    Examples:
        With the model in `help(pyomo_private)`:

        >>> results = pyo.SolverFactory("private_rhs").solve(m, epsilon=1, delta=1e-6)
        >>> analysis.for_reports(m).doses.value == m.doses.value
        True
    """
    with naming("for_reports"), PauseGC():
        inventory = take_inventory(solved)
        _check_solved(inventory)
        report = _plain_copy(inventory) if build is None else _new_build(inventory, build)
        _keep_apart(report, inventory.params)
        _warn_of_copies(report, inventory)
        return report


def _warn_of_copies(report: Any, solved: Inventory) -> None:
    """A builder may read the data's file too. Chance can also put a number in an interval."""
    blocks = list(report.block_data_objects())
    kept = kept_objects(report.component_objects(), blocks)
    places = [place for place, roots in kept if may_hold_data(roots, solved.params)]
    for block, name, content in plain_attributes(blocks):
        members = content.values() if type(content) is dict else content
        parts = [content, *members] if type(content) in (dict, list, tuple) else [content]
        if any(_is_of_another_plan(part, solved.model) for part in parts):
            places.append(attribute_label(block, name))
    if places:
        logger.warning(
            "DO NOT PUBLISH the model from for_reports before you check %s, which may hold the "
            "private data. If so, delete that from it. %s",
            listing(places),
            FOR_THE_HOLDER,
        )


def _check_solved(inventory: Inventory) -> None:
    name = inventory.model.name
    if not inventory.params:
        raise PrivacyError(
            f"the model{called(name)} has no private Param. Pass the released model itself: a copy "
            "from reveal or settle contains true values."
        )
    for param in inventory.params:
        if param._awaits_release():
            state = "is not released" if param.released is None else "has new data or new entries"
            raise PrivacyError(
                f"private Param '{param.name}' {state}. Apply core.private_rhs and solve first."
            )
    free = [variable for variable in inventory.variables if not variable.fixed]
    if free and all(variable.value is None for variable in free):
        raise PrivacyError(f"the model{called(name)} has no solution loaded. Solve it first.")


def _plain_copy(solved: Inventory) -> Any:
    inventory = own_inventory(separate_copy(solved.model))
    ends = [end for param in inventory.params for end in param.ends.values()]
    make_plain(inventory)
    _delete_unused(ends, inventory)
    for suffix in (c for c in inventory.components if isinstance(c, Suffix)):
        for key in [k for k in suffix if k is not None and not lies_in(k, inventory.model)]:
            del suffix[key]
    # A builder saw only made-up values. Any other model's attributes may hold the true data.
    _strip(inventory, keep_attributes=all(p.fits_builder is not None for p in solved.params))
    return inventory.model


def _delete_unused(params: list[Any], inventory: Inventory) -> None:
    """The user's own rows may use a Param that holds the other ends of intervals."""
    used = set(map(id, leaves(inventory.expressions()))) if params else set()
    for param in params:
        if is_attached(param) and used.isdisjoint(map(id, internals.members(param).values())):
            param.parent_block().del_component(param)


def _new_build(solved: Inventory, build: Callable[..., Any]) -> Any:
    params = [p for p in solved.params if p.parent_block() is solved.model.component(BLOCK)]
    if not params:
        raise PrivacyError(
            f"the model{called(solved.model.name)} did not come from build_private, so there are "
            "no arguments for a builder. Leave build= out."
        )
    is_function = callable(build) and not isinstance(build, BlockData)
    model = build(**{p.local_name: _released_values(p) for p in params}) if is_function else None
    if not isinstance(model, BlockData) or (inventory := own_inventory(model)).params:
        raise PrivacyError(
            "build= must be the function that was passed to build_private, which returns a new, "
            "plain Pyomo model."
        )
    _copy_solution(solved, inventory)
    _copy_outcome(solved, inventory)
    _strip(inventory, keep_attributes=True)
    return model


def _released_values(param: Any) -> Any:
    values = {index: entry() for index, entry in internals.members(param).items()}
    return values if param.is_indexed() else values[None]


def _copy_solution(solved: Inventory, built: Inventory) -> None:
    values = {identity_of(variable): variable.value for variable in solved.variables}
    for variable in built.variables:
        identity = identity_of(variable)
        if identity not in values:
            raise PrivacyError(
                f"the builder made Var '{variable.name}', which is not in the solved model. Pass "
                "the builder that was passed to build_private, with the same public arguments."
            )
        if values[identity] is not None or not variable.fixed:
            variable.set_value(values[identity], skip_validation=True)
    suffixes = imported_suffixes(solved.model)
    members = chain(built.variables, built.active_rows, built.inactive_rows) if suffixes else ()
    built_members = {identity_of(member): member for member in members}
    for name, suffix in suffixes.items():
        if built.model.component(name) is None:
            vars(built.model).pop(name, None)  # oemof.solph sets `model.dual = None`.
            built.model.add_component(
                name, Suffix(direction=suffix.direction, datatype=suffix.datatype)
            )
        for member, entry in suffix.items():
            is_member = isinstance(member, ComponentData) and not isinstance(member, BlockData)
            if is_member and is_attached(member):
                counterpart = built_members.get(identity_of(member))
                if counterpart is not None:
                    built.model.component(name)[counterpart] = entry


def _strip(inventory: Inventory, keep_attributes: bool) -> None:
    """Remove the rules, which may close over the true data, and what solves and budgets left."""
    for component in (inventory.model, *inventory.components):
        internals.forget_rules(component)
    for component in () if keep_attributes else inventory.components:
        for name in added_attributes(component):
            del vars(component)[name]
        if is_written_by_hand(component):
            component.clear_all_values()
    for block in inventory.blocks:
        internals.forget_solves(block)
    for holder in (*inventory.blocks, *(c for c in inventory.components if isinstance(c, Block))):
        is_member = isinstance(holder, BlockData)
        for name, content in (
            internals.attributes_of(holder) if is_member else vars(holder).copy()
        ).items():
            is_link = content is None or isinstance(content, (bool, ComponentBase, weakref.ref))
            if _is_ours(content) or not (keep_attributes or is_link or name in PYOMO_ATTRIBUTES):
                del vars(holder)[name]


def _copy_outcome(solved: Inventory, built: Inventory) -> None:
    """Give a new build what a framework's `solve` stored on the solved model.

    That is Pyomo's results and statuses. Any other attribute may be computed from the data.
    """
    blocks = {identity_of(block): block for block in built.blocks[1:]}

    def carry(content: Any, holder: Any, name: str) -> bool:
        if _is_of_another_plan(content, solved.model):
            return False
        links = internals.links_to_solver(content) if _is_from_a_solver(content) else []
        copy = _copy_with(content, {id(solved.model): built.model, **dict.fromkeys(map(id, links))})
        is_safe = _first_danger([copy], {id(built.model)}) is None
        if is_safe:
            vars(holder)[name] = copy
        return is_safe

    left_out = []
    for block, name, content in plain_attributes(solved.blocks):
        own = built.model if block is solved.model else blocks.get(identity_of(block))
        if own is None or _is_ours(content) or is_empty(content):
            continue
        new = getattr(own, name, None)
        if _is_from_a_solver(content):
            is_done = carry(content, own, name)
        elif is_empty(new):
            is_done = name.startswith("_")  # Pyomo's writers and transformations leave such notes.
        else:  # The builder made it anew. oemof.solph stores its results in `model.es` too.
            fields = _fields(content) if type(new) is type(content) and new is not content else {}
            is_done = all(carry(x, new, key) for key, x in fields.items() if _is_from_a_solver(x))
        if not is_done:
            left_out.append(attribute_label(block, name))
    if left_out:
        logger.warning(
            "for_reports left out %s, which the builder did not fill in, and which may hold the "
            "private data. If your report needs one, and you know that it is public, set it on the "
            "model that for_reports returns. %s",
            listing(left_out),
            FOR_THE_HOLDER,
        )


def _fields(content: Any) -> dict[str, Any]:
    return {} if isinstance(content, HOLD_NO_DATA) else getattr(content, "__dict__", {})


def _is_from_a_solver(content: Any) -> bool:
    """A status, or the results object of any of Pyomo's solver interfaces."""
    kind = type(content)
    if str(kind.__module__).startswith("pyomo."):
        return kind.__name__.endswith(("Results", "TerminationCondition", "Status"))
    if kind is dict:
        return bool(content) and content.keys() <= _FIELDS
    return kind is str and content in _STATUSES


def _is_of_another_plan(content: Any, solved: Any) -> bool:
    """Results that report an objective other than this plan's, as a solve on the true data does."""
    if not _is_from_a_solver(content):
        return False
    objectives = list(solved.component_data_objects(Objective))
    plans = []
    for objective in objectives:  # A solve in stages leaves the earlier ones deactivated.
        with suppress(ArithmeticError, ValueError):
            plans += _sizes([value(objective, exception=False)])
    if not any(objective.active for objective in objectives):
        if isinstance(content, SolverResults) and any(own.variable for own in content.solution):
            return True  # It holds a plan, and no objective tells whose.
        plans += [0, 1]  # The constants that solvers' interfaces then make up.
    sizes = _reported_objective(content)
    return bool(sizes) and not any(
        isclose(size, plan, rel_tol=1e-6, abs_tol=1e-6) for size in sizes for plan in plans
    )


def _reported_objective(results: Any) -> list[float]:
    if isinstance(results, SolverResults):  # Which bound is the plan's depends on the solver.
        return _sizes([x for own in results.problem for x in (own.lower_bound, own.upper_bound)])
    if isinstance(results, dict):
        return _sizes([results.get(name) for name in _OBJECTIVE_FIELDS])[:1]
    return _sizes([getattr(results, name, None) for name in _OBJECTIVE_FIELDS])[:1]


def _sizes(numbers: list[Any]) -> list[float]:
    """Some solvers report a maximum with its sign turned."""
    return [abs(x) for x in numbers if isinstance(x, (int, float)) and isfinite(x)]


def _keep_apart(report: Any, params: list[Any]) -> None:
    """Cut its attributes loose from any AbstractModel, and refuse any other way to the data."""
    if _first_danger(gc.get_referents(report), {id(report)}) is None:
        return
    inventory = own_inventory(report)
    parts = set(map(id, (*inventory.blocks, *inventory.components)))
    for component in inventory.components:
        if not isinstance(component, BlockData):
            danger = _first_danger(gc.get_referents(component), parts)
            _refuse(danger, f"{component.ctype.__name__} '{component.name}'")
    for block, name, content in plain_attributes(inventory.blocks):
        danger = _first_danger([content], parts)
        if isinstance(danger, AbstractModel):  # As behind a DataPortal. Its rules may hold data.
            vars(block)[name] = _copy_with(content, {id(danger): None})
            danger = _first_danger([vars(block)[name]], parts)
            if may_hold_data([[vars(block)[name]]], params):
                raise PrivacyError(
                    f"{attribute_label(block, name)} seems to hold the private data, as a "
                    f"DataPortal does that loaded its file. {_DELETE} {FOR_THE_HOLDER}"
                )
        _refuse(danger, attribute_label(block, name), _DELETE)
    _refuse(_first_danger(gc.get_referents(report), {id(report)}), "what a Block keeps for Pyomo")


def _refuse(danger: Any, place: str, fix: str = "") -> None:
    if danger is None:
        return
    if _is_ours(danger):
        found, general_fix = f"a {type(danger).__name__}", "Remove that object from it."
    else:
        found, general_fix = "another model", "Use no Set, Param, Var or Block of another model."
    raise PrivacyError(
        f"through {place}, the copy would still refer to {found}, which may contain true values. "
        f"{fix or general_fix}"
    )


def _first_danger(roots: list[Any], own: Set[int]) -> Any:
    """The nearest model or object of ours that the roots lead to, without passing through `own`.

    Each sum on the way loses the terms that it keeps for longer sums, which may be true values.
    """
    seen: set[int] = set()
    while roots:
        new = {id(c): c for c in roots if id(c) not in seen and id(c) not in own}
        seen.update(new)
        layer = [content for content in new.values() if not isinstance(content, _CODE)]
        for content in {id(type(content)): content for content in layer}.values():
            if _is_ours(content):
                return content
        for content in layer:
            if isinstance(content, SumExpression):
                internals.drop_foreign_terms(content)
            elif isinstance(content, BlockData) and _is_a_model(content):
                return content
        roots = gc.get_referents(*layer) + [r() for r in layer if type(r) is weakref.ref]
    return None


def _is_ours(content: Any) -> bool:
    return str(type(content).__module__).partition(".")[0] == "pyomo_private"


def _is_a_model(block: Any) -> bool:
    return block.parent_component() is not None and block.parent_block() is None


def _copy_with(content: Any, swaps: dict[int, Any]) -> Any:
    """A deep copy in which the objects with these ids are replaced, and components are shared.

    What Python cannot copy is returned as it is.
    """
    memo: dict[Any, Any] = {"__block_scope__": {id(None): False}, **swaps}
    try:
        return deepcopy(content, memo)
    except Exception:
        return content
