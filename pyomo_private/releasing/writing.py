"""Putting a release into a model, and taking the true values out."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_private.arrays import Floats
from pyomo_private.errors import PrivacyError
from pyomo_private.facts.declaration import DOWN, MIDDLE, UP
from pyomo_private.facts.region import Region
from pyomo_private.modeling.edits import make
from pyomo_private.modeling.footprints import footprints_in, mirrors_in
from pyomo_private.modeling.mirrors import Mirror, update_mirrors
from pyomo_private.modeling.private_leaves import is_private_leaf, owner_of
from pyomo_private.modeling.state import own_state
from pyomo_private.planning.interval_arithmetic import INF
from pyomo_private.planning.plan import ParamPlan, Plan
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.paths import path_of
from pyomo_private.pyomo_api.walking import leaves
from pyomo_private.release import Release
from pyomo_private.releasing.matching import has_new_intervals
from pyomo_private.releasing.recording import record
from pyomo_private.releasing.relief import Relief

if TYPE_CHECKING:
    from pyomo_private.recourse.margins import Margins


class NoCertificate(PrivacyError):
    def __init__(self, advice: str, release: Release) -> None:
        super().__init__()
        self.advice, self.release = "", release
        self.advise(advice)

    def advise(self, more: str) -> None:
        self.advice = f"{self.advice} {more.removesuffix('.')}.".lstrip()
        self.args = (
            f"No plan was found that leaves room for recourse under this release. {self.advice} "
            "The release is kept as error.release, and what it spent stays spent. After apply_to, "
            "the model has the release too. After a change, apply release=error.release with your "
            "plan= or recourse=, which spends nothing. For every limit and a best-effort plan, "
            "pass a model that has the release to pyomo_private.analysis.diagnose.",
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return NoCertificate, (self.advice, self.release)


def write_release(
    plan: Plan, release: Release, region: Region, search_seconds: float | None = None
) -> None:
    """`region` is the release's part for the plan's entries, in their order.

    It raises only if recourse finds no certificate, and the model then keeps the release.
    """
    margins = write_with_first_margins(plan, release, region, search_seconds)
    advice = None if margins is None else margins.improve()
    if advice is not None:
        raise NoCertificate(advice, release)


def write_with_first_margins(
    plan: Plan, release: Release, region: Region, search_seconds: float | None
) -> Margins | None:
    """All of `write_release` but the search for a better response."""
    is_new = has_new_intervals(plan, region)
    relief = Relief(plan, region)
    margins = None
    if plan.recourse is not None:
        from pyomo_private.recourse.margins import Margins  # It needs SciPy.

        margins = Margins(plan, region, search_seconds)

    centres = [None if margins is None else margins.centre[place] for place in region.places]
    _erase_data(plan, region, centres)
    make(plan.edits)
    for param_plan, released, centre in zip(plan.params, region.params, centres):
        write_values(param_plan, released.low, released.high, centre)
    _write_mirrors(plan)
    record(plan, release, region, relief, is_new)
    return margins


def _erase_data(plan: Plan, region: Region, centres: list[Floats | None]) -> None:
    for component in plan.inventory.components:
        internals.forget_sources_of_sets(component)
    state, data_ids = own_state(plan.model), {}
    for param_plan, released, centre in zip(plan.params, region.params, centres):
        param, path = param_plan.param, path_of(param_plan.param)
        is_new_data = param._accept_release(released, param_plan.held_ends.astype(np.int8), centre)
        data_ids[path] = param.data_id if is_new_data else state.data_ids.get(path)
    state.data_ids = data_ids


def _write_mirrors(plan: Plan) -> None:
    """A mirror lets go of another model's Param, whose data would get into this model's pickle."""
    own, components = set(map(id, plan.inventory.params)), plan.inventory.owners

    def is_foreign(mirrors: list[Mirror]) -> bool:
        private = filter(is_private_leaf, leaves(mirror.shown for mirror in mirrors))
        return not own.issuperset(map(id, map(owner_of, private)))

    for footprint in footprints_in(components):
        if is_foreign(footprint.mirrors):
            footprint.mirrors = [Mirror(mirror.member, None) for mirror in footprint.mirrors]
    update_mirrors(mirrors_in(components))


def write_values(
    param_plan: ParamPlan, low: Floats, high: Floats, centre: Floats | None = None
) -> None:
    """Give each entry the end that it holds. Where `centre` is not NaN, it is the middle."""
    integer, held_ends = param_plan.param.public_bounds.integer, param_plan.held_ends
    by_end = {DOWN: low, MIDDLE: _middle(low, high, centre, integer), UP: high}
    held = np.where(held_ends == UP, high, np.where(held_ends == DOWN, low, by_end[MIDDLE]))
    internals.store(param_plan.entries, _numbers(held, integer))
    for end, end_param in param_plan.param.ends.items():
        by_index = dict(zip(param_plan.indices, _numbers(by_end[end], integer)))
        table = internals.members(end_param)
        internals.store(
            table.values(), (by_index.get(index, internals.NO_VALUE) for index in table)
        )


def _middle(low: Floats, high: Floats, centre: Floats | None, integer: bool) -> Floats:
    with np.errstate(invalid="ignore", under="ignore"):
        middle = np.clip(low / 2 + high / 2, low, high)
    # Only delta=0 leaves an end infinite. An entry that nothing uses takes the finite one.
    middle = np.where(high == INF, low, np.where(low == -INF, high, middle))
    if centre is not None:
        middle = np.where(np.isnan(centre), middle, centre)
    return np.rint(middle) + 0.0 if integer else middle


def _numbers(values: Floats, integer: bool) -> list[Any]:
    if integer and np.all(np.abs(values) < 2**62):
        return values.astype(np.int64).tolist()
    floats = values.tolist()
    return [int(x) if x.is_integer() else x for x in floats] if integer else floats
