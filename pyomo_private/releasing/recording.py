"""Writing down what a release did, in the footprints of a model's components and in its state."""

from __future__ import annotations

from typing import Any

from pyomo_private.facts.declaration import DOWN, UP
from pyomo_private.facts.region import Region
from pyomo_private.modeling.applied import accounts_for, coverage_of
from pyomo_private.modeling.footprints import Role, footprint_of, footprints_in, give_role
from pyomo_private.modeling.state import own_state, peek_state
from pyomo_private.planning.drift import Drift
from pyomo_private.planning.expression_ranges import Ranges
from pyomo_private.planning.interval_arithmetic import Interval
from pyomo_private.planning.plan import Plan
from pyomo_private.release import Release, is_same_draw, set_coverage
from pyomo_private.releasing.relief import Relief
from pyomo_private.releasing.row_prices import remarks_on, row_prices
from pyomo_private.solving.var_bounds import with_private_bounds

_UNTIL_NEW_INTERVALS = (Role.BOUNDED_BELOW, Role.BOUNDED_ABOVE, Role.REFORMULATED_EARLY)


def record(
    plan: Plan, release: Release, region: Region, relief: Relief, has_new_intervals: bool
) -> None:
    inventory = plan.inventory
    _record_roles(plan, has_new_intervals)
    for row, drift in _exempt_drift(plan).items():
        footprint_of(row.parent_component()).exempt[row] = drift
    for component, price in row_prices(plan, region, relief):
        footprint_of(component).price = price
    for block in inventory.blocks[1:]:
        earlier = peek_state(block).release
        # A Block's rows may use a new draw even where its own Params keep their intervals.
        if earlier is not None and (
            (has_new_intervals and not is_same_draw(earlier, release))
            or not accounts_for(earlier, block)
        ):
            own_state(block).release = None
    state = own_state(plan.model)
    state.release, state.prices = release, remarks_on(plan, relief)
    set_coverage(release, coverage_of(release, [plan.model]))


def _record_roles(plan: Plan, has_new_intervals: bool) -> None:
    inventory, guarded = plan.inventory, [*plan.rows, *plan.variables]
    roles: dict[Role, Any] = {
        Role.GUARDED: guarded,
        Role.EVER_GUARDED: guarded,
        Role.CENTRED: plan.centred.rows,
        Role.RECOURSE: () if plan.recourse is None else plan.recourse.declared,
        Role.CENTRED_BOUNDS: with_private_bounds(plan.centred.variables),
        Role.POOLED: plan.pooled,
        Role.UNPROMISED: plan.unpromised,
        Role.UNGUARDED: [*plan.exempt, *plan.reformulations.dormant_rows()],
        Role.BOUNDED_BELOW: plan.uses.bounded[UP],
        Role.BOUNDED_ABOVE: plan.uses.bounded[DOWN],
        Role.REFORMULATED_EARLY: inventory.reformulated_disjuncts if has_new_intervals else (),
    }
    lasting = {Role.EVER_GUARDED, *(() if has_new_intervals else _UNTIL_NEW_INTERVALS)}
    for footprint in footprints_in(inventory.owners):
        footprint.roles = {role: own for role, own in footprint.roles.items() if role in lasting}
        footprint.exempt, footprint.price = {}, None
    for role, members in roles.items():
        give_role(role, members)


def _exempt_drift(plan: Plan) -> dict[Any, float]:
    """For each exempt row, how far its two sides can be from where the true values put them."""

    def interval(entry: Any) -> Interval:
        return Interval(*map(float, entry.parent_component().released.interval(entry.index())))

    def error(entry: Any) -> float:
        held_value, (low, high) = entry(), interval(entry)
        return max(held_value - low, high - held_value)

    drift = Drift(Ranges(interval), error)

    def of_row(written: Any) -> float:
        sides = [drift.of(arg) for arg in written.args]
        return sum(sides) if len(sides) < 3 else sides[1] + max(sides[0], sides[2])

    return {row: of_row(written) for row, written in plan.exempt.items()}
