"""Rows and bounds with recourse in which a transformation has turned private values into numbers.

Those numbers are the centre of the release. Only the certificate of the time keeps them safe, and
a new one would leave no room for data that it cannot see. A constraint that the user has replaced
by a public one must go on working, so each test looks for a sign that the numbers are ours.
"""

from __future__ import annotations

import logging
import math
from contextlib import suppress
from typing import Any

from pyomo.repn import generate_standard_repn

from pyomo_private.core.reading.expression_ranges import Ranges, released_range
from pyomo_private.errors import EDIT_THE_ORIGINAL, PrivacyError
from pyomo_private.modeling.added_parts import MarginData
from pyomo_private.modeling.entries import first_private, is_private_leaf
from pyomo_private.modeling.footprints import Rewrite, Role, footprints_in, members_with, present
from pyomo_private.modeling.inventory import Inventory
from pyomo_private.modeling.state import CertificateBlock
from pyomo_private.pyomo_api.paths import is_attached
from pyomo_private.pyomo_api.walking import is_number, leaves, sides_of

logger = logging.getLogger("pyomo.private")


def refuse_lost_data(inventory: Inventory) -> None:
    """The rows must be as the user wrote them. Deleting the certificate ends these refusals."""
    certificates = [part for part in inventory.added if isinstance(part, CertificateBlock)]
    rows = members_with(Role.CENTRED, inventory.owners)
    variables = members_with(Role.CENTRED_BOUNDS, inventory.owners)
    for variable in variables if inventory.is_scaled else ():
        if first_private(sides_of(variable)) is None:
            raise PrivacyError(
                f"core.scale_model turned the private bound of recourse Var '{variable.name}' into "
                "a number, so no release can be applied to this model again. Solve it with a plain "
                "solver, or apply the release to the model as it was written and scale a copy."
            )
    centred = set(map(id, (*rows, *variables)))
    rewrites = [r for own in footprints_in(inventory.owners) for r in own.rewrites]
    rewrites = [r for r in rewrites if id(r.owner) in centred and is_attached(r.owner)]
    changed = list(filter(_has_lost_entries, rewrites)) if certificates else []
    is_whole_model = (changed or not rewrites) and any(map(_was_transformed, certificates))
    lost = [r.owner for r in changed if (is_whole_model and r.upper is None) or _is_at_centre(r)]
    if is_whole_model and not rewrites:  # The pickles of version 0.3 have none.
        lost = rows
    if lost:
        raise PrivacyError(
            f"'{lost[0].name}' had recourse, and its private values have "
            "become numbers, as they do in fbbt and in Pyomo's preprocessing. The release cannot "
            "be applied to it again. If you have changed nothing else, a plain solver gives a safe "
            f"plan. Otherwise: {EDIT_THE_ORIGINAL} If those numbers are your own, delete the Block "
            f"'{certificates[0].name}' and try again."
        )
    for variable in [v for v in variables if first_private(sides_of(v)) is None][:1]:
        logger.warning(
            "Recourse Var '%s' had a private bound, and no longer has. If a reformulation "
            "replaced it by a number, the plan may break the true bound. Set it again.",
            variable.name,
        )


def _has_lost_entries(rewrite: Rewrite) -> bool:
    now = present(rewrite.owner, rewrite.upper)
    if rewrite.upper is None and not rewrite.owner.active:
        return True
    return now is not rewrite.written and not _entries(rewrite.written) <= _entries(now)


def _entries(expression: Any) -> set[int]:
    attached = (
        leaf for leaf in leaves([expression]) if is_private_leaf(leaf) and is_attached(leaf)
    )
    return {id(leaf.source) for leaf in attached}


def _was_transformed(certificate: Any) -> bool:
    """A transformation treats our rows as it does the user's. The user leaves them alone."""
    return any(
        not row.active or not any(isinstance(leaf, MarginData) for leaf in leaves([row.expr]))
        for row in certificate.room.values()
    )


def _is_at_centre(rewrite: Rewrite) -> bool:
    """Whether the number that has replaced the private values can have come from them."""
    now = present(rewrite.owner, rewrite.upper)
    if rewrite.upper is not None:
        low, high = Ranges(released_range)(rewrite.written)
        return is_number(now) and low <= now <= high
    with suppress(ValueError):  # There is new data, or a Param with no value.
        then = _linear_form(rewrite.rewritten)
        if rewrite.owner.active:
            return math.isclose(abs(then.constant), abs(_linear_form(now).constant))
        if len(then.linear_vars) == 1:  # The row may have become a bound of its Var.
            level = -then.constant / then.linear_coefs[0]
            return any(math.isclose(level, b) for b in then.linear_vars[0].bounds if b is not None)
        return not then.linear_vars and abs(then.constant) < 1e-9
    return False


def _linear_form(relation: Any) -> Any:
    sides = [side for side in relation.args if side is not None]
    return generate_standard_repn(sides[0] - sides[1], quadratic=False)
