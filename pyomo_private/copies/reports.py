"""A plain model with the solution and the released values, for a framework's own reports."""

from __future__ import annotations

import logging
import weakref
from collections.abc import Callable
from itertools import chain
from typing import Any

from pyomo.common.gc_manager import PauseGC
from pyomo.core import Block, Suffix
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase, ComponentData

from pyomo_private.builders.build_private import BLOCK
from pyomo_private.copies.isolation import is_ours, keep_apart
from pyomo_private.copies.outcome import copy_outcome
from pyomo_private.errors import FOR_THE_HOLDER, PrivacyError, called, naming
from pyomo_private.modeling.attachments import (
    PYOMO_ATTRIBUTES,
    added_attributes,
    is_written_by_hand,
    kept_objects,
    may_hold_data,
)
from pyomo_private.modeling.copying import make_plain, own_inventory, separate_copy
from pyomo_private.modeling.inventory import Inventory, take_inventory
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.paths import identity_of, is_attached, lies_in
from pyomo_private.pyomo_api.walking import leaves
from pyomo_private.solver.results import imported_suffixes
from pyomo_private.tables import listing

logger = logging.getLogger("pyomo.private")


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
        keep_apart(report, inventory.params)
        _warn_of_copies(report, inventory.params)
        return report


def _warn_of_copies(report: Any, params: list[Any]) -> None:
    """A builder may read the data's file too. Chance can also put a number in an interval."""
    kept = kept_objects(report.component_objects(), list(report.block_data_objects()))
    if places := [place for place, roots in kept if may_hold_data(roots, params)]:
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
    copy_outcome(solved, inventory)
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
            if is_ours(content) or not (keep_attributes or is_link or name in PYOMO_ATTRIBUTES):
                del vars(holder)[name]
