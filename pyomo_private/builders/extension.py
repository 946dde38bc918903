"""The part in a release of a model that `build_private` made."""

from __future__ import annotations

import logging
from itertools import chain

from pyomo_private.builders.mirrors import Mirror, refuse_data_in_mirrors, update_mirrors
from pyomo_private.core.calibration import Law
from pyomo_private.core.extension import Extension
from pyomo_private.core.safe_ends import Claim, SafeEnds
from pyomo_private.errors import PrivacyError
from pyomo_private.facts.released import Terms
from pyomo_private.modeling.entries import is_private_leaf, owner_of
from pyomo_private.modeling.footprints import footprints_in, mirrors_in
from pyomo_private.modeling.inventory import Inventory, is_inert, leaf_held_by
from pyomo_private.options import Request
from pyomo_private.pyomo_api.paths import is_attached
from pyomo_private.pyomo_api.walking import leaves
from pyomo_private.storage.accounts import Books
from pyomo_private.tables import listing

logger = logging.getLogger("pyomo.private")


class BuilderExtension(Extension):
    @classmethod
    def claim(cls, inventory: Inventory, request: Request) -> None:
        refuse_uses_of_mirrors(inventory)

    @classmethod
    def join(
        cls, safe_ends: SafeEnds, request: Request, claim: Claim | None
    ) -> BuilderExtension | None:
        is_built = any(param.fits_builder is not None for param in safe_ends.inventory.params)
        return cls(safe_ends) if is_built or mirrors_in(safe_ends.inventory.owners) else None

    def warn_of_draw(self, laws: list[Law], terms: Terms, books: Books) -> None:
        params = (param_ends.param for law in laws for param_ends in law.vector.members)
        names = [f"'{param.name}'" for param in params if param.fits_builder is False]
        if names:
            logger.warning(
                "%s got data after build_private, so the model was checked against its builder on "
                "made-up numbers only. If the builder has a special case for this data, the plan "
                "may break a true constraint. To be certain, call build_private again with the new "
                "data.",
                listing(names),
            )

    def record(self, has_new_intervals: bool) -> None:
        """Unlink a mirror from another model's Param, whose data would get into our pickle."""
        inventory = self.safe_ends.inventory
        own = set(map(id, inventory.params))
        for footprint in footprints_in(inventory.owners):
            private = filter(is_private_leaf, leaves(mirror.shown for mirror in footprint.mirrors))
            if not own.issuperset(map(id, map(owner_of, private))):
                footprint.mirrors = [Mirror(mirror.member, None) for mirror in footprint.mirrors]
        update_mirrors(mirrors_in(inventory.owners))


def refuse_uses_of_mirrors(inventory: Inventory) -> None:
    """A mirror shows one end of an interval, which need not be the safe one. It takes no data."""
    mirrors = {id(mirror.member): mirror for mirror in mirrors_in(inventory.owners)}
    if not mirrors:
        return
    refuse_data_in_mirrors(
        [m for m in mirrors.values() if is_attached(m.member)], inventory.is_scaled
    )
    unknown = (c for c in inventory.unknown if not is_inert(c, inventory))
    held = (leaf_held_by(c, lambda leaf: id(leaf) in mirrors) for c in unknown)
    for leaf in chain(leaves(inventory.expressions()), held):
        if id(leaf) in mirrors:
            raise PrivacyError(
                f"The model uses '{leaf.name}', in which the builder kept the data. That component "
                "only shows the released value, and a constraint that uses it may fail for the "
                "true one. Use the Params in the Block 'private' instead. Expand any Arcs, and "
                "reformulate any logic, inside the builder."
            )
