"""From a builder and its Params to a sealed model."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from pyomo.common.collections import ComponentSet
from pyomo.core import base as core

from pyomo_private.builders.extension import refuse_uses_of_mirrors
from pyomo_private.builders.fitting.affine import Fit
from pyomo_private.builders.fitting.builds import Builds
from pyomo_private.builders.fitting.placing import Placer, sealed_expressions
from pyomo_private.builders.fitting.stand_ins import StandIns
from pyomo_private.builders.fitting.true_build import check_against_true_build
from pyomo_private.builders.fitting.undeclared_data import warn_of_other_roads
from pyomo_private.builders.mirrors import update_mirrors
from pyomo_private.builders.no_more_rows import retire_rule
from pyomo_private.errors import PrivacyError
from pyomo_private.modeling.footprints import add_mirrors
from pyomo_private.modeling.inventory import take_inventory
from pyomo_private.modeling.param import PrivateParam
from pyomo_private.pyomo_api import internals

BLOCK = "private"


def assemble(build: Callable[..., Any], params: dict[str, PrivateParam]) -> Any:
    """After a refusal the Params are free again, to be passed to a corrected builder."""
    block = core.Block(concrete=True)
    try:
        for name, param in params.items():
            if hasattr(block, name):
                raise PrivacyError(
                    f"'{name}' is a name that Pyomo keeps for every Block. Pass the Param under "
                    f"another name, as in build_private(lambda my_{name}: build({name}=my_{name}), "
                    "...)."
                )
            block.add_component(name, param)
            param._complete()
            internals.own_index_set(param)
        return _fit_and_place(build, params, block)
    except BaseException:
        for name, param in params.items():
            if block.component(name) is param:
                block.del_component(param)
        raise


def _fit_and_place(build: Callable[..., Any], params: dict[str, PrivateParam], block: Any) -> Any:
    stand_ins = StandIns(params)
    points = stand_ins.probes()
    builds = Builds(build, stand_ins, points[0])
    model = builds.base.inventory.model
    if hasattr(model, BLOCK):
        raise PrivacyError(
            f"the model already has a component named '{BLOCK}', and the private Params go in a "
            "Block of that name. Rename your component."
        )
    fit = Fit(builds, points)
    used = fit.entries_that_matter()
    for name, place in stand_ins.places.items():
        if not used[place].any():
            raise PrivacyError(
                f"no constraint, bound or objective changes with '{name}'. The builder must take "
                "the data from that argument, and not from a file or a global, which would not be "
                "protected. Check too that the Param's bounds allow more than one value."
            )
    keys = [builds.keys[position] for position in fit.positions]
    placer = Placer(builds.base, dict(zip(keys, sealed_expressions(fit, stand_ins.entries))))
    mirrors = placer.place()
    for constraint in ComponentSet(row.parent_component() for row in placer.rows):
        retire_rule(constraint)
    model.add_component(BLOCK, block)
    add_mirrors(mirrors)
    update_mirrors(mirrors)
    refuse_uses_of_mirrors(take_inventory(model))
    is_checked = check_against_true_build(builds, fit)
    for param in params.values():
        param.fits_builder = is_checked
    warn_of_other_roads(builds, fit)
    builds.attributes.warn_of_stand_ins()
    return model
