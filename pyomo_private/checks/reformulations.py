"""Models that were reformulated after a release.

A reformulation can copy released values into plain numbers. The copies are safe if their
originals were guarded at the time, but new intervals do not reach them.
"""

from __future__ import annotations

from typing import Any

from pyomo.common.collections import ComponentSet
from pyomo.core import Var

from pyomo_private.core.calibration import Law
from pyomo_private.core.extension import Extension
from pyomo_private.core.matching import has_new_intervals
from pyomo_private.core.safe_ends import Claim, SafeEnds
from pyomo_private.core.uses import Uses, blaming
from pyomo_private.errors import EDIT_THE_ORIGINAL, PrivacyError, called
from pyomo_private.facts.region import Region
from pyomo_private.modeling.added_parts import ExpressionCopy
from pyomo_private.modeling.entries import EndData, first_private
from pyomo_private.modeling.footprints import Role, give_role, members_with
from pyomo_private.modeling.inventory import Inventory
from pyomo_private.options import Request
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.walking import named_below
from pyomo_private.storage.accounts import Books

REFORMULATE_A_COPY = (
    "Give new data to the model as it was written, and reformulate a copy with create_using."
)


class Reformulations(Extension):
    @classmethod
    def claim(cls, inventory: Inventory, request: Request) -> Claim | None:
        """The copies rest on their originals, and may no longer show that they are safe."""
        late = _reformulated_since_the_draw(inventory)
        if not late:
            return None
        homes = {disjunct.transformation_block for disjunct in late}
        originals = [
            row
            for row in inventory.inactive_rows
            if _lies_in_any(row, late)
            and first_private(internals.expressions_of([row])) is not None
        ]
        copies = [row for row in inventory.active_rows if row.parent_block() in homes]
        return Claim(frozen=originals, skipped=copies)

    @classmethod
    def join(
        cls, safe_ends: SafeEnds, request: Request, claim: Claim | None
    ) -> Reformulations | None:
        inventory = safe_ends.inventory
        return (
            cls(safe_ends, claim)
            if inventory.reformulated_disjuncts or inventory.is_scaled
            else None
        )

    def __init__(self, safe_ends: SafeEnds, claim: Claim | None) -> None:
        super().__init__(safe_ends)
        self._inventory, self._has_late_disjuncts = safe_ends.inventory, claim is not None
        self.originals = () if claim is None else claim.frozen
        """The private rows of Disjuncts that were reformulated since the draw."""
        self._check_again(self._guarded_originals())

    @property
    def has_copied_values(self) -> bool:
        """Whether released values may have become plain numbers."""
        return bool(self.originals) or self._has_copied_bounds()

    def check_draw(self, laws: list[Law], books: Books) -> None:
        if self.has_copied_values:
            raise self._refusal("which a new release cannot update")

    def check_reuse(self, region: Region) -> None:
        if has_new_intervals(self.safe_ends, region):
            if self.has_copied_values:
                raise self._refusal("which a new release cannot update")
            return
        has_sums = any(released.sums for released in region.params)
        if has_sums and not self._inventory.is_released and self._has_copied_bounds():
            raise self._refusal("which cannot be checked against new data")

    def record(self, has_new_intervals: bool) -> None:
        if has_new_intervals:
            give_role(Role.REFORMULATED_EARLY, self._inventory.reformulated_disjuncts)

    def _check_again(self, originals: list[Any]) -> None:
        """Their copies cannot be rewritten, so each value must still be at the right end."""
        safe_ends, uses = self.safe_ends, Uses(self.safe_ends.table)
        held: dict[int, int] = {}
        for param_ends in safe_ends.params if originals else ():
            held.update(zip(map(id, param_ends.entries), param_ends.held_ends.tolist()))

        def is_at_its_end(leaf: Any, end: int, net: dict[int, int]) -> bool:
            own = leaf.parent_component().end if isinstance(leaf, EndData) else held.get(id(leaf))
            return own in (end, net.get(id(leaf.source)))

        for row in originals:
            relation = safe_ends.edits.as_released(row)
            copies = (node for node in named_below([relation]) if isinstance(node, ExpressionCopy))
            with blaming(row):
                use = uses.row_use(row, relation)
                is_safe = all(copy.is_current() for copy in copies) and all(
                    is_at_its_end(trace.node, end, net)
                    for _, goal, net in (use.terms if use else ())
                    for trace, end in uses.tracer.leaf_goals([goal], set())
                )
            if not is_safe:
                raise PrivacyError(
                    f"Constraint '{row.name}' was reformulated, and a named Expression in it or "
                    "the sign of one of its terms has changed since. Its copy cannot follow that. "
                    f"{EDIT_THE_ORIGINAL}"
                )

    def _guarded_originals(self) -> list[Any]:
        """Refuses an original that no release had looked at when it was copied."""
        if not self.originals:
            return []
        guarded = ComponentSet(members_with(Role.EVER_GUARDED, self._inventory.owners))
        excused = set(members_with(Role.UNGUARDED, self._inventory.owners))
        for row in self.originals:
            if row not in guarded and row not in excused:
                raise PrivacyError(
                    f"Constraint '{row.name}' was added after the release and then reformulated, "
                    "so the unsafe end of a private value's interval may be fixed in it. Build the "
                    "model again, and apply release=get_release(model) before reformulating."
                )
        return [row for row in self.originals if row not in excused]

    def _has_copied_bounds(self) -> bool:
        if not (self._has_late_disjuncts or self._inventory.is_scaled):
            return False
        variables = (c for c in self._inventory.owners if isinstance(c, Var))
        return bool(members_with(Role.EVER_GUARDED, variables))

    def _refusal(self, consequence: str) -> PrivacyError:
        cause = (
            "core.scale_model turned the private bounds"
            if self._inventory.is_scaled and self._has_copied_bounds()
            else "A GDP reformulation may have turned the released values"
        )
        return PrivacyError(
            f"{cause} of the model{called(self._inventory.model.name)} into numbers, "
            f"{consequence}. {REFORMULATE_A_COPY}"
        )


def _reformulated_since_the_draw(inventory: Inventory) -> set[Any]:
    if not any(param.released is not None for param in inventory.params):
        return set()
    early = members_with(Role.REFORMULATED_EARLY, inventory.owners)
    return set(inventory.reformulated_disjuncts) - set(early)


def _lies_in_any(row: Any, blocks: set[Any]) -> bool:
    block = row.parent_block()
    while block is not None and block not in blocks:
        block = block.parent_block()
    return block is not None
