"""All that a release changes in a model's structure: worked out first, then made, or undone.

Every release starts from the rows as the user wrote them, whichever model last rewrote them. So a
released model depends on those rows and on the release, and not on its history.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from pyomo.common.modeling import unique_component_name

from pyomo_private.facts.declaration import DOWN, MIDDLE, UP
from pyomo_private.modeling.added_entries import CreditParam
from pyomo_private.modeling.entries import EndParam
from pyomo_private.modeling.footprints import Rewrite, footprint_of, footprints_in, present
from pyomo_private.modeling.inventory import Inventory
from pyomo_private.modeling.state import PoolBlock
from pyomo_private.modeling.watches import RevisionWatch
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.paths import is_attached
from pyomo_private.pyomo_api.walking import leaves

_SUFFIXES = {DOWN: "low", MIDDLE: "centre", UP: "high"}


class Edits:
    """The changes that one release will make. Collecting them leaves the model alone."""

    def __init__(self, inventory: Inventory, frozen: list[Any]) -> None:
        """`frozen` rows keep their earlier edits, since a reformulation's copies rely on those."""
        self.inventory = inventory
        self.frozen = frozen
        self.end_params: list[EndParam] = []
        self.end_entries: list[Any] = []
        self.components: list[tuple[Any, str, Any]] = []
        """For each new component: its Block, the name that it would like, and itself."""
        self.watches: list[RevisionWatch] = []
        self.rewrites: dict[tuple[int, bool | None], Rewrite] = {}
        earlier = (r for own in footprints_in(inventory.owners) for r in own.rewrites)
        self._earlier = {(id(r.owner), r.upper): r for r in earlier}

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
    undo(edits.inventory, edits.frozen)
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


def undo(inventory: Inventory, frozen: Collection[Any] = ()) -> None:
    """Give rows and bounds back what the user wrote, and remove our Blocks and credits.

    The Params that hold the other ends of intervals stay, since the user's own rows may use them.
    """
    kept = set(map(id, frozen))
    for footprint in footprints_in(inventory.owners):
        in_force = [r for r in footprint.rewrites if is_attached(r.owner) and r.is_in_force]
        footprint.rewrites = [rewrite for rewrite in in_force if id(rewrite.owner) in kept]
        for rewrite in in_force:
            if id(rewrite.owner) not in kept:
                rewrite.put(rewrite.written)
    needed = set(map(id, leaves(internals.expressions_of(list(frozen)))))
    credits = (param for param in inventory.public_params if isinstance(param, CreditParam))
    blocks = (b for b in inventory.added_blocks if needed.isdisjoint(map(id, _pool_vars(b))))
    for component in (*blocks, *(p for p in credits if not p.withdraw(needed))):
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


def _pool_vars(block: Any) -> Iterable[Any]:
    return block.z.values() if isinstance(block, PoolBlock) else ()


def _add(block: Any, name: str, component: Any) -> None:
    if component.parent_block() is None:  # A scratch copy's edits are made twice.
        block.add_component(unique_component_name(block, name), component)
