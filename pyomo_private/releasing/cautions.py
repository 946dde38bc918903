"""Warnings about a release that is allowed, but that may not do what its caller thinks."""

from __future__ import annotations

import logging
import os
from collections import Counter
from collections.abc import Iterable
from fractions import Fraction
from itertools import chain, islice
from typing import Any

from pyomo.core import base as core

from pyomo_private.facts.declaration import DOWN, UP
from pyomo_private.facts.released import Terms
from pyomo_private.modeling.footprints import Role, members_with
from pyomo_private.modeling.inventory import take_inventory
from pyomo_private.modeling.private_leaves import is_private_leaf, owner_of
from pyomo_private.planning.plan import Plan
from pyomo_private.planning.reformulations import REFORMULATE_A_COPY
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.paths import path_of
from pyomo_private.pyomo_api.walking import leaves
from pyomo_private.recourse.variables import can_move
from pyomo_private.releasing.calibration import PrivateVector
from pyomo_private.releasing.options import Request
from pyomo_private.storage.accounts import Cost
from pyomo_private.tables import listing

logger = logging.getLogger("pyomo.private")

_MPI_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_LARGEST_USUAL_EPSILON, _LEAST_UNUSUAL_DELTA = 20, Fraction(1, 100)


def warn_of_weak_terms(terms: Terms) -> None:
    if terms.epsilon > _LARGEST_USUAL_EPSILON or terms.delta >= _LEAST_UNUSUAL_DELTA:
        logger.warning(
            "epsilon=%g with delta=%g protects next to nobody. Usual values are an epsilon near 1, "
            "and a delta well below 1 / (the number of people), such as 1e-6. Check that the two "
            "are not swapped.",
            terms.epsilon,
            terms.delta,
        )


def warn_of_stranded_budget(request: Request, stranded: Cost) -> None:
    for omitted, other, rest in (
        ("delta", "epsilon", request.delta is None and stranded[0]),
        ("epsilon", "delta", request.epsilon is None and stranded[1]),
    ):
        if rest:
            logger.warning(
                "This release has no %s=, so it spends all of the budget's %s, and the remaining "
                "%s=%g can never be spent. To release several times, pass both epsilon= and "
                "delta=, or use PrivacyBudget(epsilon, delta, releases=n) and pass neither.",
                omitted,
                omitted,
                other,
                rest,
            )


def warn_of_dropped_people(vectors: list[PrivateVector]) -> None:
    params = (param_plan.param for vector in vectors for param_plan in vector.members)
    names = [f"'{p.name}'" for p in params if p.table_read and p.table_read.drops_people]
    if names:
        logger.warning(
            "With clip=True, a person who has been in per_person periods is left out of %s from "
            "then on, so later plans can fall short for them. Add a fixed, public amount to the "
            "demand in your constraints, or choose a per_person that few people reach. Each "
            "release's printout repeats this.",
            listing(names),
        )


def clipping_remark(params: Iterable[Any]) -> str | None:
    """The package never sees what clipping cut off, so no tool can measure against it."""
    names = listing(f"'{param.name}'" for param in params if _is_clipped(param))
    if not names:
        return None
    return (
        f"The true values of {names} are taken to be the clipped totals. The full totals may be "
        "larger, and a shortfall against those is not counted here."
    )


def _is_clipped(param: Any) -> bool:
    """An analyst's Param has no data of its own, so only its release knows."""
    facts = param if param._awaits_release() else param.released.declared
    return bool(facts.declaration.clipped)


def warn_of_clipping(tool: str, model: Any) -> None:
    if remark := clipping_remark(take_inventory(model).params):
        logger.warning("%s: %s", tool, remark)


def warn_of_unused(plan: Plan, vectors: list[PrivateVector]) -> None:
    """A model with no rows is only a way to make a release, for others to apply."""
    inventory = plan.inventory
    unused = {
        id(param_plan.param): param_plan.param
        for vector in vectors
        for param_plan in vector.members
        if param_plan.entries and not (param_plan.wanted_low.any() or param_plan.wanted_high.any())
    }
    if not unused or not inventory.active_rows:
        return
    objectives = (c.values() for c in inventory.components if isinstance(c, core.Objective))
    rows = internals.expressions_of(inventory.inactive_rows)
    for leaf in filter(is_private_leaf, leaves(chain(plan.exempt.values(), rows, *objectives))):
        unused.pop(id(owner_of(leaf)), None)
    if unused:
        logger.warning(
            "This release spends budget on private %s, which no constraint, bound or objective "
            "uses. Constraints that are added or expanded later are not promised to hold for the "
            "true values until you apply release=get_release(model). If the data was copied in as "
            "numbers, those are not protected.",
            listing(f"'{param.name}'" for param in unused.values()),
        )


def warn_of_rows_to_come(plan: Plan) -> None:
    names = [f"'{c.name}'" for c in plan.inventory.components if _will_make_rows(c)]
    if names:
        logger.warning(
            "Discretising or expanding %s will add constraints, and this release does not promise "
            "that they hold for the true values. Do that before the release, or apply "
            "release=get_release(model) after it.",
            listing(names),
        )


def _will_make_rows(component: Any) -> bool:
    kind = component.ctype.__name__
    if kind == "ContinuousSet":
        return "scheme" not in component.get_discretization_info()
    if kind != "Connector":
        return False
    block = component.parent_block()
    return any(
        block.component(f"{connector.local_name}.{name}.aggregate") is None
        for connector in component.values()
        for name in connector.aggregators
    )


def warn_of_lost_guards(plan: Plan) -> None:
    """Only warnings: what a reformulation replaced looks just like what the user dropped."""
    owners = plan.inventory.owners
    for side, bounded_then, bounded_now in (
        ("lower", members_with(Role.BOUNDED_BELOW, owners), plan.uses.bounded[UP]),
        ("upper", members_with(Role.BOUNDED_ABOVE, owners), plan.uses.bounded[DOWN]),
    ):
        still = set(map(id, chain(bounded_now, plan.centred.variables)))
        lost = (v.name for v in bounded_then if id(v) not in still)
        for name in islice(lost, 1):
            logger.warning(
                "The %s bound of Var '%s' was private, and no longer is. If fbbt, a relaxation or "
                "a solver replaced it by a number, the new data does not reach it, and the plan "
                "may break the true bound. Set the private bound again, and apply "
                "release=get_release(model).",
                side,
                name,
            )
    guarded = members_with(Role.EVER_GUARDED, (c for c in owners if isinstance(c, core.Constraint)))
    in_use = {*plan.rows, *plan.exempt, *plan.centred.rows} if guarded else set()
    for row in islice((row for row in guarded if row not in in_use), 1):
        logger.warning(
            "Constraint '%s' used private data in an earlier release, and %s. If a reformulation "
            "replaced it, the replacement may have the old values as plain numbers, and the plan "
            "may break the true constraint. %s If you dropped the constraint yourself, deleting it "
            "ends this warning.",
            row.name,
            "no longer does" if row.active else "is now inactive",
            REFORMULATE_A_COPY,
        )


def warn_of_unpromised(plan: Plan) -> None:
    if plan.unpromised:
        logger.warning(
            "Exempt constraints hold for the released values only. With the true ones, some of %s "
            "must take other values, so the bounds and the other constraints of those Vars may "
            "fail too.",
            listing(f"'{variable.parent_component().name}'" for variable in plan.unpromised),
        )


def warn_of_empty_plan(plan: Plan) -> None:
    recourse = set(map(id, plan.centred.variables))
    if recourse and not any(
        id(v) not in recourse and can_move(v) for v in plan.inventory.variables
    ):
        logger.warning(
            "The plan is empty: every Var is recourse or fixed, so solving gives no decision to "
            "publish, only a forecast. Name the Vars that you mean to publish in plan=, or leave "
            "them out of recourse=."
        )


def warn_of_unchecked_builds(vectors: list[PrivateVector]) -> None:
    params = (param_plan.param for vector in vectors for param_plan in vector.members)
    names = [f"'{param.name}'" for param in params if param.fits_builder is False]
    if names:
        logger.warning(
            "%s got data after build_private, so the model was checked against its builder on "
            "made-up numbers only. If the builder has a special case for this data, the plan may "
            "break a true constraint. To be certain, call build_private again with the new data.",
            listing(names),
        )


def warn_of_unchecked_groups(vectors: list[PrivateVector]) -> None:
    for vector in vectors:
        tables = {p.param.origin and p.param.origin[0] for p in vector.members}
        if len(tables) > 1:
            logger.warning(
                "%s has members from several sources, or that were not in use at the same time, so "
                "Records could not check that each person stays within per_person over all of them "
                "together. Ask one Records for all of them again. If they come from several "
                "tables, and one person can be in two, leave out group=.",
                vector.label,
            )


def warn_of_draws_in_parallel(plan: Plan, has_ledger: bool) -> None:
    fix = "Make one release, save it, and apply it to each scenario with release=."
    if not has_ledger and _mpi_ranks() > 1:
        logger.warning(
            "This release is made on one of %d MPI ranks, and has no ledger to count it. Every "
            "rank and scenario that makes a release spends epsilon and delta again. %s",
            _mpi_ranks(),
            fix,
        )
    # This is how mpi-sppy marks an extensive form.
    if len(getattr(plan.model, "_ef_scenario_names", ())) > 1:
        copies = Counter(path_of(param_plan.param)[2:] for param_plan in plan.params)
        if max(copies.values()) > 1:
            logger.warning(
                "The scenarios of this extensive form each have a private Param of one name. If "
                "those Params are about the same people, each gets only a share of epsilon. Giving "
                "them one group= understates the sensitivity by the number of scenarios. %s",
                fix,
            )


def _mpi_ranks() -> int:
    """From what the launchers set. Importing MPI would start it."""
    sizes = (os.environ.get(name, "") for name in _MPI_SIZES)
    return max((int(size) for size in sizes if size.isdecimal()), default=1)
