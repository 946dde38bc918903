"""The calls that the core makes on a feature. `pyomo_private/extensions.py` lists the features.

An extension adds to a release. It never charges the budget, and never draws.
"""

from __future__ import annotations

from typing import TypeVar

from pyomo_private.core.calibration import Law
from pyomo_private.core.safe_ends import Claim, SafeEnds
from pyomo_private.errors import PrivacyError
from pyomo_private.facts.region import Region
from pyomo_private.facts.released import Terms
from pyomo_private.modeling.inventory import Inventory
from pyomo_private.options import Request
from pyomo_private.release import Release
from pyomo_private.storage.accounts import Books

Kind = TypeVar("Kind", bound="Extension")


class Extension:
    """One feature's part in one release. Each call does nothing unless it is overridden."""

    def __init__(self, safe_ends: SafeEnds) -> None:
        self.safe_ends = safe_ends

    @classmethod
    def of(cls: type[Kind], safe_ends: SafeEnds) -> Kind | None:
        """This feature's part in that release, if it has one."""
        return next((own for own in safe_ends.extensions if isinstance(own, cls)), None)

    # Reading. The constraints are as the user wrote them.

    @classmethod
    def claim(cls, inventory: Inventory, request: Request) -> Claim | None:
        """Name the constraints that the core must not give their safe ends."""
        return None

    @classmethod
    def join(cls, safe_ends: SafeEnds, request: Request, claim: Claim | None) -> Extension | None:
        """None if the model has nothing for this feature, which then takes no further part."""
        return None

    @classmethod
    def advise(cls, refusal: PrivacyError, inventory: Inventory, request: Request) -> None:
        """Add this feature's fix to a refusal that was raised while reading."""

    # Before the charge for a new draw.

    def calibrated(self, law: Law) -> Law:
        """The law to draw from instead, such as one with conditions on the noise."""
        return law

    def check_draw(self, laws: list[Law], books: Books) -> None:
        """Refuse the draw, from public facts. With delta=0 there are no laws."""

    def check_data(self) -> None:
        """Refuse the draw for its data, in words that are for the holder."""

    def warn_of_draw(self, laws: list[Law], terms: Terms, books: Books) -> None:
        """Called for a draw that spends budget, once nothing can refuse it."""

    # Before an existing release is used again.

    def check_reuse(self, region: Region) -> None:
        """Refuse it, from public facts. It has not yet been compared with the model's data."""

    def checked_against_data(self, region: Region) -> Region:
        """Refuse it, or drop what cannot be checked. The data is known to lie in the intervals."""
        return region

    def warn_of_new_intervals(self) -> None:
        """Called before the model gets other intervals, by a draw or by reuse."""

    # After the draw.

    def stamped(self, region: Region) -> Region:
        """The new intervals, with what the release should record of this feature."""
        return region

    def add_edits(self, region: Region) -> None:
        """Add to the edits that the core is about to make. The model must stay as it is."""

    # After the writing.

    def record(self, has_new_intervals: bool) -> None:
        """Note on the model what this feature did there."""

    def finish(self, release: Release) -> None:
        """Do any work that needs the released model."""
