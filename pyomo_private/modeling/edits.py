"""All that a release changes in a model's structure: worked out first, then made, or undone.

Every release starts from the rows as the user wrote them, whichever model last rewrote them. So a
released model depends on those rows and on the release, and not on its history. A constraint that
was rebuilt with our parts in it is read as the user meant it.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from operator import is_not
from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core import Constraint, Expression, Objective, Var
from pyomo.core.expr import numeric_expr as nodes

from pyomo_private.facts.declaration import DOWN, MIDDLE, UP
from pyomo_private.modeling.added_parts import (
    AddedExpression,
    AddedTerm,
    CreditParam,
    ExpressionCopy,
)
from pyomo_private.modeling.entries import EndParam, plainly_public
from pyomo_private.modeling.footprints import Rewrite, footprint_of, footprints_in, present
from pyomo_private.modeling.inventory import Inventory
from pyomo_private.modeling.state import AddedBlock, PoolBlock
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.paths import is_attached
from pyomo_private.pyomo_api.walking import Fold, is_operation, leaves, named_below

_SUFFIXES = {DOWN: "low", MIDDLE: "centre", UP: "high"}

_NOTHING = object()


class Edits:
    """The changes that one release will make. Collecting them leaves the model alone."""

    def __init__(self, inventory: Inventory, frozen: list[Any], skipped: list[Any]) -> None:
        """The rows in `frozen` and `skipped` keep their earlier edits. See `Claim`."""
        self.inventory = inventory
        self.frozen, self.skipped = frozen, skipped
        self.end_params: list[EndParam] = []
        self.end_entries: list[Any] = []
        self.components: list[tuple[Any, str, Any]] = []
        """For each new component: its Block, the name that it would like, and itself."""
        self.watches: list[Any] = []
        """These begin to watch once the edits are made."""
        self._added: dict[tuple[int, str], Any] = {}
        self.rewrites: dict[tuple[int, bool | None], Rewrite] = {}
        earlier = (r for own in footprints_in(inventory.owners) for r in own.rewrites)
        self._earlier = {(id(r.owner), r.upper): r for r in earlier}

    def component(self, block: Any, name: str, build: Callable[[], Any]) -> Any:
        """The new component of this name for the Block, which is built on first use."""
        if (id(block), name) not in self._added:
            self._added[id(block), name] = build()
            self.components.append((block, name, self._added[id(block), name]))
        return self._added[id(block), name]

    def as_released(self, row: Any) -> Any:
        """The row's expression with its earlier edits, even while it is shown as written."""
        earlier, now = self._earlier.get((id(row), None)), present(row, None)
        return earlier.rewritten if earlier and earlier.written is now else now

    def planned(self, owner: Any, upper: bool | None = None) -> Any:
        """The row's expression, or the Var's bound, as the edits so far will leave it."""
        so_far = self.rewrites.get((id(owner), upper))
        return self._written(owner, upper) if so_far is None else so_far.rewritten

    def rewrite(self, owner: Any, upper: bool | None, expression: Any) -> None:
        written = self._written(owner, upper)
        self.rewrites[id(owner), upper] = Rewrite(owner, upper, written, expression)

    def _written(self, owner: Any, upper: bool | None) -> Any:
        earlier = self._earlier.get((id(owner), upper))
        return earlier.written if earlier and earlier.is_in_force else present(owner, upper)


def make(edits: Edits) -> None:
    """Undo all earlier edits in the model, and make these."""
    undo(edits.inventory, [*edits.frozen, *edits.skipped])
    for ends in edits.end_params:
        _add(ends.param.parent_block(), f"{ends.param.local_name}_{_SUFFIXES[ends.end]}", ends)
        ends.param.ends[ends.end] = ends
    for entry in edits.end_entries:
        internals.register(entry)
    for block, name, component in edits.components:
        _add(block, name, component)
    for rewrite in edits.rewrites.values():
        rewrite.put(rewrite.rewritten)
        footprint_of(rewrite.owner.parent_component()).rewrites.append(rewrite)
    for watch in edits.watches:
        watch.begin()


def undo(inventory: Inventory, kept_rows: Collection[Any] = ()) -> None:
    """Give rows and bounds back what the user wrote, and remove the parts that nothing uses.

    The Params that hold the other ends of intervals stay, since the user's own rows may use them.
    """
    kept = set(map(id, kept_rows))
    for footprint in footprints_in(inventory.owners):
        in_force = [r for r in footprint.rewrites if is_attached(r.owner) and r.is_in_force]
        footprint.rewrites = [rewrite for rewrite in in_force if id(rewrite.owner) in kept]
        for rewrite in in_force:
            if id(rewrite.owner) not in kept:
                rewrite.put(rewrite.written)
    in_use = internals.expressions_of(list(kept_rows))
    if any(isinstance(part, PoolBlock) for part in inventory.added):
        in_use += inventory.expressions()  # A row may have numbers, beside the Vars of that Block.
    needed = set(map(id, chain(leaves(in_use), named_below(in_use))))
    spare = [p for p in inventory.public_params if isinstance(p, CreditParam)]
    spare = [param for param in spare if not param.withdraw(needed)]
    for part in inventory.added:
        if needed.isdisjoint(map(id, _used_in_rows(part))):
            spare.append(part)
        elif isinstance(part, PoolBlock):
            part.activate()
    blocks = (part for part in spare if isinstance(part, AddedBlock))
    gone = {id(m) for block in blocks for m in block.component_data_objects((Var, Constraint))}
    for block in inventory.blocks if gone else ():
        internals.forget_solved(block, gone)
    for component in spare:
        if component.parent_block() is not None:
            component.parent_block().del_component(component)


@contextmanager
def as_written(components: Iterable[Any]) -> Iterator[None]:
    """Show these components as the user wrote them, and then put their edits back."""
    rewrites = _in_force(components)
    try:
        for rewrite in rewrites:
            rewrite.put(rewrite.written)
        yield
    finally:
        for rewrite in rewrites:
            if present(rewrite.owner, rewrite.upper) is rewrite.written:
                rewrite.put(rewrite.rewritten)


def _in_force(components: Iterable[Any]) -> list[Rewrite]:
    rewrites = (rewrite for own in footprints_in(components) for rewrite in own.rewrites)
    return [rewrite for rewrite in rewrites if is_attached(rewrite.owner) and rewrite.is_in_force]


def _used_in_rows(part: Any) -> Iterable[Any]:
    """Those of its members that we put into the user's rows."""
    if isinstance(part, PoolBlock):
        return part.z.values()
    return part.values() if isinstance(part, AddedExpression) else ()


def _add(block: Any, name: str, component: Any) -> None:
    if component.parent_block() is None:  # A scratch copy's edits are made twice.
        block.add_component(unique_component_name(block, name), component)


def note_rebuilt(components: list[Any]) -> None:
    """Record what each row, bound or named Expression that holds our parts stands for.

    It can then be undone like one of our own edits. The model itself stays as it is.
    """
    restored = _Restored()
    ours = {(id(rewrite.owner), rewrite.upper) for rewrite in _in_force(components)}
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
