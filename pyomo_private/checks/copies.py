"""Looking for copies of newly declared data in the rest of a built model."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator
from typing import Any

from pyomo.core import base as core
from pyomo.core.expr.base import ExpressionBase
from pyomo.core.expr.numvalue import NumericValue

from pyomo_private.errors import FOR_THE_HOLDER
from pyomo_private.modeling import vault
from pyomo_private.modeling.entries import EndParam
from pyomo_private.modeling.inventory import Inventory
from pyomo_private.modeling.param import PrivateParam
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.walking import is_number
from pyomo_private.tables import listing

logger = logging.getLogger("pyomo.private")
Numbers = list[tuple[Any, Any]]


def warn_of_copies(inventory: Inventory, param: Any) -> None:
    looks_copied = vault.copy_test([param])
    places = [
        place
        for component in inventory.components
        for place, numbers in _numbers_in(component)
        if looks_copied(numbers)
    ]
    if places:
        logger.warning(
            "declare_private: the data of '%s', or its mean, total or maximum, seems to be written "
            "as plain numbers into %s too. A release does not protect those copies. Pass the "
            "function that builds the model to build_private, which leaves no copy. Or delete each "
            "copy, replace it by a public number, or write it in terms of '%s'. %s",
            param.name,
            listing(places),
            param.name,
            FOR_THE_HOLDER,
        )


def _start_values(component: Any) -> Numbers:
    rule, table = internals.start_rule(component), internals.members(component)
    if rule is None:
        return []
    indices = [i for i in rule.indices() if i in table] if rule.contains_indices() else list(table)
    try:
        starts = ((index, rule(component.parent_block(), index)) for index in indices)
        return _plain(
            (i, x(exception=False) if isinstance(x, NumericValue) else x) for i, x in starts
        )
    except Exception:  # It may read what has just been sealed, or a Var that has no value now.
        return []


def _numbers_in(component: Any) -> Iterator[tuple[str, Numbers]]:
    if isinstance(component, (PrivateParam, EndParam)) or component.is_reference():
        return
    label = f"{component.ctype.__name__} '{component.name}'"
    if isinstance(component, core.Param):
        yield label, _plain(internals.stored_values(component))
    elif isinstance(component, core.Var):
        table = internals.members(component)
        for bound in (internals.lower_bound, internals.upper_bound):
            yield f"the bounds of {label}", _literals((i, bound(v)) for i, v in table.items())
        yield f"fixed {label}", _plain((i, v.value) for i, v in table.items() if v.fixed)
        yield f"the initialize= of {label}", _start_values(component)
    elif isinstance(component, (core.Constraint, core.Expression, core.Objective)):
        yield label, _literals((i, internals.expression_of(row)) for i, row in component.items())


def _plain(pairs: Iterable[tuple[Any, Any]]) -> Numbers:
    return [(index, number) for index, number in pairs if is_number(number)]


def _literals(expressions: Iterable[tuple[Any, Any]]) -> Numbers:
    """A named Expression is left to its own component."""
    numbers = []
    for index, root in expressions:
        stack, seen = [root], set()
        while stack:
            node = stack.pop()
            if is_number(node):
                numbers.append((index, node))
            elif isinstance(node, ExpressionBase) and id(node) not in seen:
                seen.add(id(node))
                stack += node.args
            elif isinstance(node, NumericValue) and node.is_constant():
                numbers += _plain([(index, node(exception=False))])
    return numbers
