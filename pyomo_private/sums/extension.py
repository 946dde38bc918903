"""The part of sums and of pooling in a release. The rest of this folder loads only if needed."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_private.arrays import Bools, Ints
from pyomo_private.core.calibration import Law
from pyomo_private.core.exemptions import named_rows
from pyomo_private.core.extension import Extension
from pyomo_private.core.safe_ends import Claim, SafeEnds
from pyomo_private.errors import PrivacyError, called
from pyomo_private.facts.region import Region
from pyomo_private.mechanisms.sums import Runs
from pyomo_private.modeling.footprints import Role, footprint_of, footprints_in, give_role
from pyomo_private.options import Request
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.paths import is_attached

if TYPE_CHECKING:
    from pyomo_private.sums.conditions import Needs
    from pyomo_private.sums.loosening import Loosening
    from pyomo_private.sums.pooling.rows import PickingRow


class SumsExtension(Extension):
    loosening: Loosening
    """Set by `add_edits`."""

    def __init__(self, safe_ends: SafeEnds) -> None:
        from pyomo_private.sums.row_sums import RowSums

        super().__init__(safe_ends)
        self.row_sums = RowSums(safe_ends.uses, len(safe_ends.table.entries))
        _refuse_foreign_credits(safe_ends)
        self.needed: list[Runs] = [row_sum.runs for row_sum in self.row_sums.sums]
        """Every sum of entries that the noise should bound. Other extensions may add to it."""
        self.also_pooled: Bools | None = None
        """Entries that another extension may pool, at either end."""
        self.asked_to_pool: list[Any] = []
        """The rows in `pool=`, which may get new Vars."""
        self._fixed_forms: list[Any] = []
        earlier = (form for own in footprints_in(safe_ends.inventory.owners) for form in own.pooled)
        if pooled := [form for form in earlier if is_attached(form.row)]:
            from pyomo_private.sums.pooling.reasons import forms_that_stay

            self._fixed_forms = list(forms_that_stay(safe_ends, pooled))
        self.picking: list[PickingRow] = []
        if self.row_sums.picking:
            from pyomo_private.sums.pooling.rows import read_picking_rows

            others = safe_ends.read_rows
            self.picking = read_picking_rows(self.row_sums.picking, safe_ends.uses, others)

    @classmethod
    def join(
        cls, safe_ends: SafeEnds, request: Request, claim: Claim | None
    ) -> SumsExtension | None:
        asked = named_rows(safe_ends.model, request.pool or (), "pool")
        # A release that is used again may have bounds on sums, which must be checked or dropped.
        may_reuse = request.release is not None or request.name is not None
        may_reuse |= any(param.released is not None for param in safe_ends.inventory.params)
        if not (
            asked or may_reuse or any(b.has_several_terms().any() for b in safe_ends.uses.batches)
        ):
            return None
        extension = cls(safe_ends)
        extension.asked_to_pool = asked
        return extension

    @classmethod
    def added_to(cls, safe_ends: SafeEnds) -> SumsExtension:
        """As `of`, but it joins a model that has no sum of its own, too."""
        if (extension := cls.of(safe_ends)) is None:
            safe_ends.extensions.append(extension := cls(safe_ends))
        return extension

    def calibrated(self, law: Law) -> Law:
        from pyomo_private.sums.conditions import with_conditions

        return with_conditions(law, self._needs[id(law.vector.members[0])])

    def check_reuse(self, region: Region) -> None:
        damaged = region.contradiction(self.needed)
        if damaged is not None:
            raise PrivacyError(
                f"The release is damaged: its bound for a sum of '{damaged.name}' contradicts "
                "that Param's intervals. Get a new copy of it."
            )

    def checked_against_data(self, region: Region) -> Region:
        from pyomo_private.sums.reuse import with_checked_bounds

        return with_checked_bounds(self.safe_ends, region, self.needed, self._most_picked)

    def add_edits(self, region: Region) -> None:
        from pyomo_private.sums.loosening import Loosening

        asked = set(self.asked_to_pool)
        self.loosening = Loosening(self.safe_ends, self.row_sums, self.picking, asked, region)

    def record(self, has_new_intervals: bool) -> None:
        give_role(Role.POOLED, self.asked_to_pool)
        self.loosening.record_prices()
        for footprint in footprints_in(self.safe_ends.inventory.owners):
            footprint.pooled = []
        for form in (*self._fixed_forms, *self.loosening.in_place):
            footprint_of(form.row.parent_component()).pooled.append(form)

    @cached_property
    def _needs(self) -> dict[int, Needs]:
        from pyomo_private.sums.conditions import needs_of

        return needs_of(self.safe_ends, self.needed, self._most_picked)

    def _most_picked(self, vector_numbers: Ints, count: int) -> Ints:
        """For each vector, the most entries that one row could pool at the low and the high end."""
        most = np.zeros(2 * count + 2, dtype=np.int64)  # The last two are for no vector.
        for row in self.picking:
            groups = (2 * vector_numbers[row.entries] + (row.weights > 0)) % most.size
            most = np.maximum(most, np.bincount(groups, minlength=most.size))
        if self.also_pooled is not None:
            used = vector_numbers[self.also_pooled] % (count + 1)
            most = np.maximum(most, np.bincount(used, minlength=count + 1).repeat(2))
        return most[:-2].reshape(-1, 2)


def _refuse_foreign_credits(safe_ends: SafeEnds) -> None:
    """One in another model's Expression can be neither taken out nor set to 0."""
    for credit in safe_ends.uses.linear_reader.added_terms:
        if credit.home.model() is not safe_ends.model and internals.stored_value(credit):
            raise PrivacyError(
                f"A constraint or a bound of the model{called(safe_ends.model.name)} uses "
                f"'{credit.name}', which a release added to another model. Build that Block again, "
                "and apply the release to it."
            )
