"""Reading a constraint as the user meant it, when it was rebuilt with our parts in it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from operator import is_not
from typing import Any

from pyomo.core import Constraint, Expression, Objective, Var
from pyomo.core.expr import numeric_expr as nodes

from pyomo_private.modeling.added_parts import AddedTerm, ExpressionCopy
from pyomo_private.modeling.entries import plainly_public
from pyomo_private.modeling.footprints import Rewrite, footprint_of, footprints_in, present
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.paths import is_attached
from pyomo_private.pyomo_api.walking import Fold, is_operation

_NOTHING = object()


def note_rebuilt(components: list[Any]) -> None:
    """Record what each row, bound or named Expression that holds our parts stands for.

    It can then be undone like one of our own edits. The model itself stays as it is.
    """
    restored = _Restored()
    rewrites = (rewrite for own in footprints_in(components) for rewrite in own.rewrites)
    ours = {(id(r.owner), r.upper) for r in rewrites if is_attached(r.owner) and r.is_in_force}
    for component in components:
        for owner, upper in _places_in(component):
            if (id(owner), upper) not in ours:
                found = present(owner, upper)
                if (meant := restored(found)) is not found:
                    rewrite = Rewrite(owner, upper, 0 if meant is _NOTHING else meant, found)
                    footprint_of(component).rewrites.append(rewrite)


def _places_in(component: Any) -> Iterator[tuple[Any, bool | None]]:
    if not isinstance(component, (Constraint, Expression, Objective, Var)):
        return
    members = [] if component.is_reference() else list(component.values())
    if isinstance(component, Var):
        for upper, bound in ((False, internals.lower_bound), (True, internals.upper_bound)):
            if not plainly_public(list(map(bound, members)), AddedTerm):
                yield from ((variable, upper) for variable in members)
    elif members and not internals.is_matrix_row(members[0]):
        yield from ((member, None) for member in members)


class _Restored(Fold[Any]):
    """An added term becomes nothing, and a copy its original. Other named Expressions stay."""

    def children(self, node: Any) -> Sequence[Any]:
        if not is_operation(node) or node.is_named_expression_type():
            return ()
        is_plain = isinstance(node, nodes.SumExpression) and plainly_public([node], AddedTerm)
        return () if is_plain else node.args

    def combine(self, node: Any, below: list[Any]) -> Any:
        if isinstance(node, AddedTerm):
            return _NOTHING
        if isinstance(node, ExpressionCopy):
            return node.original
        if not below or not any(map(is_not, below, node.args)):
            return node
        kept = [arg for arg in below if arg is not _NOTHING]
        if isinstance(node, nodes.SumExpression):
            if len(kept) < 2:
                return kept[0] if kept else _NOTHING
            return node.create_node_with_local_data(tuple(kept))
        is_product = isinstance(node, (nodes.ProductExpression, nodes.NegationExpression))
        is_quotient = isinstance(node, nodes.DivisionExpression)
        if (is_product and len(kept) < len(below)) or (is_quotient and below[0] is _NOTHING):
            return _NOTHING
        return node.create_node_with_local_data(tuple(0 if a is _NOTHING else a for a in below))
