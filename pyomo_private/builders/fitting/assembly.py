"""The steps from a builder to its model with the private Params in place."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from pyomo.common.collections import ComponentSet

from pyomo_private.arrays import Floats
from pyomo_private.builders.declare_private import disable_rule
from pyomo_private.builders.extension import refuse_uses_of_mirrors
from pyomo_private.builders.fitting.affine import Fit
from pyomo_private.builders.fitting.builds import Builds
from pyomo_private.builders.fitting.placing import Placer, sealed_expressions
from pyomo_private.builders.fitting.stand_ins import StandIns
from pyomo_private.builders.fitting.true_build import check_against_true_build
from pyomo_private.builders.mirrors import update_mirrors
from pyomo_private.checks.copies import warn_of_copies
from pyomo_private.errors import PrivacyError
from pyomo_private.modeling.footprints import add_mirrors
from pyomo_private.modeling.inventory import take_inventory
from pyomo_private.modeling.param import PrivateParam


def fit_and_place(
    build: Callable[..., Any], params: dict[str, PrivateParam], block: Any, block_name: str
) -> Any:
    """`block` holds the Params, and is added to the model that is returned."""
    stand_ins = StandIns(params)
    points = stand_ins.probes()
    builds = Builds(build, stand_ins, points[0])
    model = None
    try:
        model = _place(builds, points, block, block_name)
    finally:
        builds.discard_all_but(model)
    return model


def _place(builds: Builds, points: Floats, block: Any, block_name: str) -> Any:
    stand_ins, model = builds.stand_ins, builds.base.inventory.model
    params = stand_ins.params
    if hasattr(model, block_name):
        raise PrivacyError(
            f"the model already has a component named '{block_name}', and the private Params go "
            "in a Block of that name. Rename your component."
        )
    fit = Fit(builds, points)
    used = fit.used_entries()
    for name, place in stand_ins.places.items():
        if not used[place].any():
            raise PrivacyError(
                f"no constraint, bound or objective changes with '{name}'. The builder must take "
                "the data from that argument, and not from a file or a global, which would not be "
                "protected. Check too that the Param's bounds allow more than one value."
            )
    placer = Placer(builds.base, dict(zip(fit.keys, sealed_expressions(fit, stand_ins.entries))))
    mirrors = placer.place()
    for constraint in ComponentSet(row.parent_component() for row in placer.rows):
        disable_rule(constraint)
    model.add_component(block_name, block)
    add_mirrors(mirrors)
    update_mirrors(mirrors)
    inventory = take_inventory(model)
    refuse_uses_of_mirrors(inventory)
    is_checked = check_against_true_build(builds, fit)
    for param in params.values():
        param.fits_builder = is_checked
    warn_of_copies(inventory, list(params.values()))
    builds.attributes.warn_of_stand_ins()
    return model
