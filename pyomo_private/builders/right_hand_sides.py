"""Turning the plain numbers on one side of a Constraint into a PrivateParam."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core import value
from pyomo.core.base.constraint import Constraint
from pyomo.core.base.expression import NamedExpressionData
from pyomo.core.base.initializer import InitializerBase
from pyomo.core.base.set import Set
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import NumericValue

from pyomo_private.errors import FOR_THE_HOLDER, PrivacyError
from pyomo_private.facts.declaration import Declaration
from pyomo_private.modeling.edits import as_written
from pyomo_private.modeling.param import PrivateParam
from pyomo_private.modeling.public_bounds import PublicBounds
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.walking import Fold, is_absent, is_variable, leaves, operands
from pyomo_private.tables import listing

logger = logging.getLogger("pyomo.private")


def make_right_hand_sides_private(
    constraint: Any, declaration: Declaration, public_bounds: PublicBounds, within: Any
) -> PrivateParam:
    block, rows = constraint.parent_block(), dict(constraint.items())
    if not rows:
        raise PrivacyError(f"Constraint '{constraint.name}' is empty. Add its members first.")
    offsets = _Offsets()
    with as_written([constraint]):
        written = {index: row.expr for index, row in rows.items()}
    sides = {index: _number_side(rows[index], written[index], offsets) for index in rows}
    numbers = {index: written[index].args[at[0]] for index, at in sides.items()}
    index_sets = [Set(initialize=list(rows), dimen=None)] if constraint.is_indexed() else []
    param = PrivateParam(*index_sets, sensitivity=1, within=within)
    param._adopt(declaration, public_bounds)
    try:
        block.add_component(unique_component_name(block, f"{constraint.local_name}_rhs"), param)
        param._seal(numbers)
    except PrivacyError:
        block.del_component(param)
        raise
    for index, row in rows.items():
        args = [
            param[index] if at in sides[index] else arg
            for at, arg in enumerate(written[index].args)
        ]
        row.set_value(written[index].create_node_with_local_data(tuple(args)))
    disable_rule(constraint)
    _warn_of_fixed_variables(constraint, [written[i] for i in rows if value(numbers[i]) == 0])
    param.declared_from = constraint
    return param


def _warn_of_fixed_variables(constraint: Any, rows_of_zero: list[Any]) -> None:
    fixed = (leaf for leaf in leaves(rows_of_zero) if is_variable(leaf) and leaf.fixed)
    names = listing(f"'{variable.parent_component().name}'" for variable in fixed)
    if names:
        logger.warning(
            "declare_private took the number 0 from a member of '%s' that has fixed Var %s. If the "
            "data is in that Var, it is not protected, and the plan reveals it. Pass the function "
            "that builds the model to build_private instead. %s",
            constraint.name,
            names,
            FOR_THE_HOLDER,
        )


def _is_number(node: Any) -> bool:
    return node is not None and (not isinstance(node, NumericValue) or node.is_constant())


def _number_side(row: Any, expression: Any, offsets: _Offsets) -> tuple[int, ...]:
    """The position of the row's right-hand side: both outer ones for `(b, body, b)`."""
    args = expression.args
    present = [at for at, arg in enumerate(args) if len(args) == 2 or not is_absent(arg)]
    sides = tuple(at for at in present if _is_number(args[at]))
    if len(sides) == 2 and len(present) == 3 and args[0] is args[2]:
        cause = "" if not offsets(args[1]) else "has a number on both sides"
    elif not sides:
        cause = "has no side that is a plain number"
    elif len(sides) > 1:
        cause = "has a number at each end"
    else:
        others = (args[at] for at in present if at not in sides)
        cause = "has a number on both sides" if any(map(offsets, others)) else ""
    if cause:
        raise PrivacyError(
            f"Constraint '{row.name}' {cause}, so it is unclear which number is private. Pass the "
            "function that builds the model to build_private. Or write the constraint as `terms <= "
            "number` or `terms >= number`, and a range as two Constraints."
        )
    return sides


class _Offsets(Fold[bool]):
    """Whether an expression adds a plain number to its other terms."""

    def children(self, node: Any) -> Sequence[Any]:
        if isinstance(node, (nodes.SumExpression, nodes.NegationExpression, NamedExpressionData)):
            return operands(node)
        if isinstance(node, nodes.ProductExpression):
            return [arg for arg in node.args if not _is_number(arg)]
        return node.args[:1] if isinstance(node, nodes.DivisionExpression) else ()

    def combine(self, node: Any, below: list[bool]) -> bool:
        if isinstance(node, nodes.ProductExpression):
            return bool(below) and all(below)
        if isinstance(node, nodes.DivisionExpression):
            return below[0] and _is_number(node.args[1])
        return any(below) or (_is_number(node) and (node() if callable(node) else node) != 0)


class NoMoreRows(InitializerBase):
    """With no rule at all, a grown index set would silently lack its new rows."""

    __slots__ = ("_indices", "_name")

    def __init__(self, constraint: Any) -> None:
        self._name = constraint.local_name
        self._indices = set(constraint.index_set())

    def __call__(self, block: Any, index: Any) -> Any:
        if index in self._indices:  # The old rule skipped it, or the row was deleted since.
            return Constraint.Skip
        raise PrivacyError(
            f"Constraint '{self._name}' cannot be extended to new indices, since its rule would "
            "put in plain numbers for private data. Build the model again, and discretise it or "
            "extend its Sets before you call declare_private, or inside build_private's builder."
        )


def disable_rule(constraint: Any) -> None:
    on_demand = internals.builds_rows_on_demand(constraint)
    internals.replace_rule(constraint, NoMoreRows(constraint) if on_demand else None)
