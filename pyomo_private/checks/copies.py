"""Looking for the data among a model's plain numbers, where a release does not protect it.

It reads a sample of limited size, so that a large release takes little longer.
"""

from __future__ import annotations

import logging
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import numpy as np
from pyomo.core import base as core
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.var import VarData
from pyomo.core.expr.base import ExpressionBase
from pyomo.core.expr.numeric_expr import DivisionExpression, ProductExpression, SumExpression
from pyomo.core.expr.numvalue import NumericConstant

from pyomo_private.errors import FOR_THE_HOLDER
from pyomo_private.modeling import vault
from pyomo_private.modeling.entries import EndParam
from pyomo_private.modeling.footprints import mirrors_in
from pyomo_private.modeling.inventory import Inventory
from pyomo_private.modeling.param import PrivateParam
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.walking import is_number
from pyomo_private.tables import listing

logger = logging.getLogger("pyomo.private")

_MOST_MEMBERS, _MOST_MEMBERS_IN_ALL = 1000, 10_000
_MOST_FAMILIES, _MOST_PARAMS, _MOST_SERIES = 500, 10, 20
_MOST_TERMS = 4  # For each member, on average. A lone long sum gets those of all members.
_SEARCHED = (core.Constraint, core.Objective, core.Expression, core.Param, core.Var)
_PLACES = {"lower": "the bounds of ", "upper": "the bounds of ", "value": "the values of "}


def warn_of_copies(inventory: Inventory, params: list[Any]) -> None:
    families = _families([param for param in params if vault.has_data(param)])[:_MOST_PARAMS]
    found = _series_in(inventory) if families else []
    if not found:
        return
    series = [([x[1] for x in own], np.array([x[2] for x in own])) for own in found]
    matches = sorted(vault.find_copies(families, series), key=lambda match: match[0])
    owners = (found[at][i][0] for at, positions in matches for i in positions)
    places = {(part, id(owner)): (part, owner) for part, owner in owners}.values()
    if places:
        logger.warning(
            "DO NOT PUBLISH the plan: the private data, a scaled or shifted copy, or its total, "
            "mean or maximum, seems to be written as plain numbers into %s. A release does not "
            "protect those. Build the model again, with public numbers or the private Param in "
            "their place. Or pass the function that builds it to build_private, and have it take "
            "the data from its argument alone. If they are public limits that the data reaches, "
            "declare them as the private Param's bounds. %s",
            listing(f"{part}{c.ctype.__name__} '{c.name}'" for part, c in places),
            FOR_THE_HOLDER,
        )


def _families(components: list[Any]) -> list[list[Any]]:
    """What one loop may have made: namesakes on several Blocks, or a kind's other scalars."""
    names = Counter(component.local_name for component in components)
    families = defaultdict(list)
    for component in components:
        name = component.local_name
        is_alone = names[name] == 1 and not component.is_indexed()
        families[component.ctype, None if is_alone else name].append(component)
    return list(families.values())


def _series_in(inventory: Inventory) -> list[list[tuple[Any, Any, float]]]:
    """Each number with its place and key, among those that have the same role in their members."""
    searched = [
        component
        for component in inventory.components
        if isinstance(component, _SEARCHED)
        and not (isinstance(component, (PrivateParam, EndParam)) or component.is_reference())
    ]
    families = _families(searched)[:_MOST_FAMILIES]
    # A copy in another order shows only when it is read whole. If it cannot be, fewer will do.
    is_large = all(len(internals.members(param)) > _MOST_MEMBERS for param in inventory.params)
    most = _MOST_MEMBERS // 4 if is_large else _MOST_MEMBERS
    most = min(most, _MOST_MEMBERS_IN_ALL // max(len(families), 1))
    # The plan of an earlier release is public, and close to the data.
    has_plan = any(param.released is not None for param in inventory.params)
    mirrored = {id(m.member.parent_component()) for m in mirrors_in(inventory.components)}
    found = []
    for family in families:
        members = list(islice(chain.from_iterable(map(_members, family)), most))
        by_role, by_name = defaultdict(list), defaultdict(list)
        for component, index, member in members:
            numbers = _numbers_of(component, member, _MOST_TERMS * most // len(members), has_plan)
            for role, beside, number in numbers:
                is_overwritten = role in ("entry", "value") and id(component) in mirrored
                if not is_overwritten and (size := _as_float(number)) is not None:
                    # A coefficient has its Var's key, and so has a row that a loop added.
                    is_keyed = beside is None or (index is not None and role != "factor")
                    key = index if is_keyed else beside.index()
                    entry = (_PLACES.get(role, ""), component), key, size
                    by_role[role].append(entry)
                    if beside is not None:
                        by_name[role, id(beside.parent_component())].append(entry)
        named = (own for (role, _), own in by_name.items() if 2 < len(own) < len(by_role[role]))
        found += [*by_role.values(), *islice(named, _MOST_SERIES)]
    return found


def _members(component: Any) -> Iterator[tuple[Any, Any, Any]]:
    if isinstance(component, core.Param):
        return ((component, *pair) for pair in internals.stored_values(component))
    table = internals.members(component)
    pairs = table.items() if type(table) is dict else component.items()
    is_list = isinstance(component, core.ConstraintList)
    return ((component, None if is_list else index, member) for index, member in pairs)


def _numbers_of(component: Any, member: Any, most: int, has_plan: bool) -> Iterator[Any]:
    """Each number's role, the Var that it goes with, and the number."""
    if isinstance(component, core.Param):
        yield "entry", None, member
    elif isinstance(component, core.Var):
        if member.fixed or not has_plan:
            yield "value", None, member.value
        for role, bound in (("lower", internals.lower_bound), ("upper", internals.upper_bound)):
            yield from ((role, None, x) for _, _, x in _literals(bound(member), most))
    else:
        yield from _literals(internals.expression_of(member), most)


def _literals(root: Any, most: int) -> list[tuple[str, Any, Any]]:
    """Of a long sum, the first terms and the last. A named Expression is read on its own."""
    if not isinstance(root, ExpressionBase):
        return [("constant", None, root)]
    found: list[tuple[str, Any, Any]] = []
    nodes, first = [root], None
    for node in islice(nodes, 2 * most):  # The list grows as it is read.
        args = node.args
        args = args if len(args) <= most else [*args[: most - 1], args[-1]]
        leaf = next((arg for arg in args if isinstance(arg, VarData)), None)
        first = leaf if first is None else first
        nodes += (arg for arg in args if isinstance(arg, ExpressionBase))
        plain = {at: x for at, arg in enumerate(args) if (x := _as_float(arg)) is not None}
        if isinstance(node, (ProductExpression, DivisionExpression)):
            found += (("factor", leaf, number) for number in plain.values())
        elif not isinstance(node, SumExpression):
            found += ((f"{type(node).__name__} {at}", leaf, number) for at, number in plain.items())
        elif plain:  # Pyomo drops a term of 0, so only their total has a steady role.
            found.append(("term", leaf, sum(plain.values())))
    return [(role, first if leaf is None else leaf, arg) for role, leaf, arg in found]


def _as_float(number: Any) -> float | None:
    """None for all that is no number, or is so large that it stands for no limit."""
    if isinstance(number, (ExpressionBase, ComponentBase)):  # The quickest way out.
        return None
    number = number.value if type(number) is NumericConstant else number
    try:
        return float(number) if is_number(number) and abs(float(number)) < 1e20 else None
    except (OverflowError, ValueError):
        return None
