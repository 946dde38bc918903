"""declare_private: making data private in a model whose source stays as it is.

The data is a Param, or the plain numbers on one side of a Constraint.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain
from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core import base as core
from pyomo.core import value
from pyomo.core.base.expression import NamedExpressionData
from pyomo.core.base.initializer import InitializerBase
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.param import IndexedParam, ParamData, ScalarParam
from pyomo.core.base.set import SetData
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import NumericValue

from pyomo_private.errors import FOR_THE_HOLDER, PrivacyError, naming
from pyomo_private.facts.declaration import Declaration, Direction
from pyomo_private.mechanisms.sensitivity import Sensitivity
from pyomo_private.modeling import vault
from pyomo_private.modeling.entries import EndParam, PrivateParamData
from pyomo_private.modeling.inventory import Inventory, take_inventory
from pyomo_private.modeling.param import (
    IndexedPrivateParam,
    PrivateParam,
    ScalarPrivateParam,
    public_indices,
)
from pyomo_private.modeling.public_bounds import PublicBounds
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.walking import Fold, is_absent, is_variable, leaves, operands, sides_of
from pyomo_private.tables import listing

logger = logging.getLogger("pyomo.private")
_PRIVATE_CLASSES = {ScalarParam: ScalarPrivateParam, IndexedParam: IndexedPrivateParam}


def declare_private(
    component: Any,
    sensitivity: float | Sensitivity | None = None,
    bounds: Any = None,
    direction: Direction | None = None,
    group: str | None = None,
    share: float = 1,
    within: Any = None,
) -> PrivateParam:
    """Make the data of [an existing component](existing-models.md#declare_private) private.

    A built model may have been solved on the true data, so the values of its Vars are cleared.
    Other copies of the data stay as they are. You get a warning for those that can be recognised.

    Args:
        component: A Param of an abstract model, a mutable Param of a built model, or a Constraint
            whose right-hand sides are plain numbers.
        sensitivity: Required. The most that one person can change the data, as for `PrivateParam`.
        bounds: Public limits that hold for all possible data, as for `PrivateParam`.
        direction: "up" or "down", as for `PrivateParam`.
        group: A name for Params that are released as one vector, as for `PrivateParam`.
        share: The Param's weight in a release, as for `PrivateParam`.
        within: A domain for the data, such as `Integers` for counts.

    Returns:
        The `PrivateParam` that now has the data.

    Examples:
        >>> import pyomo.environ as pyo
        >>> m = pyo.ConcreteModel()
        >>> m.demand = pyo.Param(initialize=312, mutable=True)
        >>> m.make = pyo.Var()
        >>> m.meet = pyo.Constraint(expr=m.make >= m.demand)
        >>> demand = declare_private(m.demand, sensitivity=1, bounds=(0, 400))
        >>> isinstance(m.demand, PrivateParam)
        True
    """
    from pyomo_private.checks.copies import warn_of_copies  # Loaded on first use.

    _check_kind(component)
    with naming(f"declare_private('{component.name}')"):
        declaration = Declaration.read(sensitivity, direction, group, share)
        public_bounds = PublicBounds(bounds, component)
        if not (within is None or isinstance(within, SetData)):
            raise PrivacyError("within must be a Pyomo Set, such as NonNegativeIntegers.")
    if not component.is_constructed():
        with _domain(component, within):
            return _convert(component, declaration, public_bounds)
    inventory = take_inventory(component.model())
    if isinstance(component, core.Param):
        with _domain(component, within):
            param = _declare_built_param(inventory, component, declaration, public_bounds)
    else:
        param = _make_right_hand_sides_private(component, declaration, public_bounds, within)
    _clear_start_values(inventory)
    _forget_results(inventory)
    warn_of_copies(inventory, [param])
    return param


@contextmanager
def _domain(param: Any, within: Any) -> Iterator[None]:
    """Give the Param this domain, unless the declaration is refused."""
    before = param.domain
    param.domain = before if within is None else within
    try:
        yield
    except PrivacyError:
        param.domain = before
        raise


def _check_kind(component: Any) -> None:
    label = getattr(component, "name", None) if hasattr(component, "ctype") else None
    if isinstance(component, (PrivateParam, EndParam)):
        raise PrivacyError(f"Param '{label}' is private already. Declare it once.")
    if isinstance(component, core.Param) and type(component) not in _PRIVATE_CLASSES:
        raise PrivacyError(
            f"Param '{label}' is a {type(component).__name__}, a subclass whose own behaviour "
            "would be lost. Put its data in a plain Param or a PrivateParam."
        )
    known = type(component) in _PRIVATE_CLASSES or isinstance(component, core.Constraint)
    if not known or component.is_reference():
        subject = f"'{label}'" if label else f"a {type(component).__name__}"
        raise PrivacyError(
            f"declare_private cannot take {subject}. Pass a whole Param or a whole Constraint, "
            "and not a Reference or a single entry. For data in fixed Vars, use build_private."
        )
    if not component.is_constructed():
        if isinstance(component, core.Constraint):
            raise PrivacyError(
                f"Constraint '{label}' is not built yet, so it has no numbers. Declare the Param "
                "that it uses, or call create_instance() first."
            )
    elif component.parent_block() is None:
        raise PrivacyError(f"'{label}' is not part of a model. Add it to one first.")
    elif isinstance(component, core.Param) and not component.mutable:
        raise PrivacyError(
            f"Param '{label}' is immutable and the model is built, so its values are already "
            "plain numbers in the constraints. Pass the function that builds the model to "
            "build_private, which leaves no copy of the data. Or declare the Param on the "
            "AbstractModel, before create_instance(), or build it with mutable=True. As a last "
            "resort, call declare_private on the Constraint and delete every other copy."
        )


def _convert(param: Any, declaration: Declaration, public_bounds: PublicBounds) -> PrivateParam:
    """In place, since expressions and the user's own variables point at these very objects."""
    param.__class__ = _PRIVATE_CLASSES[type(param)]
    param._adopt(declaration, public_bounds)
    return param


def _declare_built_param(
    inventory: Inventory, param: Any, declaration: Declaration, public_bounds: PublicBounds
) -> PrivateParam:
    indices, entries = public_indices(param), internals.members(param)
    leaf_ids = {id(param), *map(id, entries.values())}
    # A named Expression counts only where something uses it.
    objectives = [e for e in inventory.named_expressions if isinstance(e, ObjectiveData)]
    used = replace(inventory, named_expressions=objectives).expressions()
    if leaf_ids.isdisjoint(map(id, leaves(used))):
        raise PrivacyError(
            f"No constraint, objective or Var bound uses Param '{param.name}'. If its values were "
            "copied into the model as numbers, pass the function that builds it to build_private."
        )
    with naming(f"declare_private('{param.name}')"):
        public_bounds.construct(param, indices)

    def make_private() -> None:
        ordered = {
            i: entries[i] if i in entries else internals.new_entry(ParamData, param, i)
            for i in chain(indices, entries)
        }
        internals.reorder(param, ordered)
        internals.store(ordered.values(), [internals.NO_VALUE] * len(ordered))
        if param.is_indexed():
            for entry in ordered.values():
                entry.__class__ = PrivateParamData
        _convert(param, declaration, public_bounds)

    vault.seal_plain_values(param, indices, public_bounds, make_private)
    return param


def _forget_results(inventory: Inventory) -> None:
    for component in inventory.components:
        if isinstance(component, core.Suffix) and component.import_enabled():
            component.clear_all_values()
    for block in inventory.blocks:
        internals.forget_solves(block)


def _clear_start_values(inventory: Inventory) -> None:
    """Any of them may be a solution for the true data, or be computed from it."""
    initialized = []
    for component in inventory.components:
        if isinstance(component, (core.Var, core.BooleanVar)):
            free = [v for v in internals.members(component).values() if not v.fixed]
            if internals.start_rule(component) and any(v.value is not None for v in free):
                initialized.append(f"'{component.name}'")
            for variable in free:
                variable.set_value(None)
    if initialized and _is_nonlinear(inventory):
        logger.warning(
            "declare_private cleared the start values of %s, since they may reveal the data. A "
            "nonlinear solver may need some: set them again, from public numbers only.",
            listing(initialized),
        )


def _is_nonlinear(inventory: Inventory) -> bool:
    from pyomo_private.solver.classify import Degrees  # Loaded on first use.

    sides = chain(*map(sides_of, inventory.active_rows), inventory.named_expressions)
    return max(map(Degrees().of, sides), default=0) > 1


def _make_right_hand_sides_private(
    constraint: Any, declaration: Declaration, public_bounds: PublicBounds, within: Any
) -> PrivateParam:
    from pyomo_private.modeling.edits import as_written  # Loaded on first use.

    block, rows = constraint.parent_block(), dict(constraint.items())
    if not rows:
        raise PrivacyError(f"Constraint '{constraint.name}' is empty. Add its members first.")
    offsets = _Offsets()
    with as_written([constraint]):
        written = {index: row.expr for index, row in rows.items()}
    sides = {index: _number_side(rows[index], written[index], offsets) for index in rows}
    numbers = {index: written[index].args[at[0]] for index, at in sides.items()}
    index_sets = [core.Set(initialize=list(rows), dimen=None)] if constraint.is_indexed() else []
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
            return core.Constraint.Skip
        raise PrivacyError(
            f"Constraint '{self._name}' cannot be extended to new indices, since its rule would "
            "put in plain numbers for private data. Build the model again, and discretise it or "
            "extend its Sets before you call declare_private, or inside build_private's builder."
        )


def disable_rule(constraint: Any) -> None:
    on_demand = internals.builds_rows_on_demand(constraint)
    internals.replace_rule(constraint, NoMoreRows(constraint) if on_demand else None)
