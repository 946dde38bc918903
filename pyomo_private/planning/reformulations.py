"""Models that were reformulated after a release.

A reformulation can copy released values into plain numbers. The copies are safe if their
originals were guarded at the time, but new intervals do not reach them.
"""

from __future__ import annotations

from typing import Any

from pyomo.common.collections import ComponentSet
from pyomo.core import Var

from pyomo_private.errors import PrivacyError
from pyomo_private.modeling.footprints import Role, members_with
from pyomo_private.modeling.inventory import Inventory
from pyomo_private.modeling.private_leaves import first_private
from pyomo_private.pyomo_api import internals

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
                    "so it may hold the wrong end for good. Build the model again, and apply "
                    "release=get_release(model) before reformulating."
                )
        return [row for row in self.originals if row not in excused]

    def refuse_scaled_recourse(self) -> None:
        """Scaling made such a bound a number at the centre. Only its old margin keeps it safe."""
        model = self._inventory.model
        if hasattr(model, "component_scaling_factor_map"):
            for variable in members_with(Role.CENTRED_BOUNDS, self._inventory.owners):
                raise PrivacyError(
                    f"core.scale_model turned the private bound of recourse Var '{variable.name}' "
                    "into a number, so no release can be applied to this model again. Solve it "
                    "with a plain solver, or apply the release to the model as it was written and "
                    "scale a copy of that."
                )

    def refuse_new_intervals(self) -> None:
        model = self._inventory.model
        variables = (c for c in self._inventory.owners if isinstance(c, Var))
        had_bounds = bool(members_with(Role.EVER_GUARDED, variables))
        if had_bounds and hasattr(model, "component_scaling_factor_map"):
            cause = "core.scale_model turned the private bounds"
        elif self.originals or (had_bounds and self._late):
            cause = "A GDP reformulation may have turned the released values"
        else:
            return
        raise PrivacyError(
            f"{cause} of model '{model.name}' into numbers, which a new release cannot "
            f"update. {REFORMULATE_A_COPY}"
        )

    def dormant_rows(self) -> list[Any]:
        """The inactive rows, but for those that were guarded when a reformulation copied them."""
        copied = set(self.originals) - set(members_with(Role.UNGUARDED, self._inventory.owners))
        return [row for row in self._inventory.inactive_rows if row not in copied]
