"""Models that were reformulated after a release.

A reformulation can copy released values into plain numbers. The copies are safe if their
originals were guarded at the time, but new intervals do not reach them.
"""

from __future__ import annotations

import logging
from typing import Any

from pyomo.common.collections import ComponentSet
from pyomo.core import Var

from pyomo_private.errors import PrivacyError, called
from pyomo_private.modeling.footprints import Role, members_with, present
from pyomo_private.modeling.inventory import Inventory
from pyomo_private.modeling.private_leaves import first_private
from pyomo_private.pyomo_api import internals

logger = logging.getLogger("pyomo.private")
REFORMULATE_A_COPY = (
    "Give new data to the model as it was written, and reformulate a copy with create_using."
)


class Reformulations:
    def __init__(self, inventory: Inventory) -> None:
        self._inventory = inventory
        early = set(members_with(Role.REFORMULATED_EARLY, inventory.owners))
        released = any(param.released is not None for param in inventory.params)
        self._late = set(inventory.reformulated_disjuncts) - early if released else set()
        self.originals = [
            row
            for row in (inventory.inactive_rows if self._late else ())
            if self._is_in_late_disjunct(row)
            and first_private(internals.expressions_of([row])) is not None
        ]
        """The private rows of Disjuncts that were reformulated since the draw."""

    def _is_in_late_disjunct(self, row: Any) -> bool:
        block = row.parent_block()
        while block is not None and block not in self._late:
            block = block.parent_block()
        return block is not None

    def without_copies(self, rows: list[Any]) -> list[Any]:
        """The copies rest on their originals, and may no longer show that they are safe."""
        homes = {disjunct.transformation_block for disjunct in self._late}
        return [row for row in rows if row.parent_block() not in homes] if homes else rows

    def guarded_originals(self) -> list[Any]:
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

    def check_centred_bounds(self) -> None:
        """A recourse Var's private bound that became a number is at the centre, with no margin."""
        variables = members_with(Role.CENTRED_BOUNDS, self._inventory.owners)
        for variable in variables:
            if first_private([present(variable, False), present(variable, True)]) is not None:
                continue
            if self._inventory.is_scaled:
                raise PrivacyError(
                    f"core.scale_model turned the private bound of recourse Var '{variable.name}' "
                    "into a number, so no release can be applied to this model again. Solve it "
                    "with a plain solver, or apply the release to the model as it was written and "
                    "scale a copy of that."
                )
            logger.warning(
                "Recourse Var '%s' had a private bound, and no longer has. If a reformulation "
                "replaced it by a number, the plan may break the true bound. Set it again.",
                variable.name,
            )
            break

    def refuse_new_intervals(self) -> None:
        if self.originals or self._has_copied_bounds():
            raise self._refusal("which a new release cannot update")

    def refuse_unchecked_sums(self) -> None:
        """For new data under an old release. A sum that became a number cannot be checked."""
        if self._has_copied_bounds():
            raise self._refusal("which cannot be checked against new data")

    def _has_copied_bounds(self) -> bool:
        if not (self._late or self._inventory.is_scaled):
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

    def dormant_rows(self) -> list[Any]:
        """The inactive rows, but for those that were guarded when a reformulation copied them."""
        copied = set(self.originals) - set(members_with(Role.UNGUARDED, self._inventory.owners))
        return [row for row in self._inventory.inactive_rows if row not in copied]
