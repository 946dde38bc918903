"""A release from start to finish: plan, check, charge, draw, write."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from typing import Any

from pyomo.common.gc_manager import PauseGC

from pyomo_private.budget import account_of
from pyomo_private.errors import EqualityError, PrivacyError, called
from pyomo_private.facts.region import Region
from pyomo_private.facts.released import Terms
from pyomo_private.intake.leftovers import warn_of_leftovers
from pyomo_private.mechanisms.randomness import RandomBits
from pyomo_private.modeling.applied import applied_release, sole_release
from pyomo_private.modeling.edits import as_written
from pyomo_private.modeling.footprints import Role, exempt_in, members_with
from pyomo_private.modeling.inventory import Inventory, take_inventory
from pyomo_private.planning.comparisons import CANNOT_KNOW
from pyomo_private.planning.exemptions import named_rows
from pyomo_private.planning.hopeless_equalities import refuse_hopeless_equalities
from pyomo_private.planning.plan import Plan, make_plan
from pyomo_private.pyomo_api.paths import path_of
from pyomo_private.recourse.variables import RecourseFallsShort
from pyomo_private.release import Release, contents_of, find_released, includes, twin_of
from pyomo_private.releasing import cautions
from pyomo_private.releasing.calibration import PrivateVector, vectors_of
from pyomo_private.releasing.drawing import Draw, held_region
from pyomo_private.releasing.matching import (
    GUARD_WITH_HELD_INTERVALS,
    has_new_intervals,
    is_own_release,
    match,
)
from pyomo_private.releasing.options import Request
from pyomo_private.releasing.turns import NextTurn, check_same_period
from pyomo_private.releasing.writing import write_release
from pyomo_private.storage.accounts import FREE, Account, Untracked, is_rounding_of
from pyomo_private.storage.index_keys import check_storable

logger = logging.getLogger("pyomo.private")


def release_model(model: Any, request: Request) -> Release:
    # Collections would scan the whole model again and again, and find nothing.
    with PauseGC():
        plan, release, region = prepare_release(model, request)
        write_release(plan, release, region, request.search_seconds)
    if request.insecure_seed is None and any(released.seeded for released in region.params):
        logger.warning("This release is NOT PRIVATE: it was made with insecure_seed.")
    return release


def prepare_release(
    model: Any, request: Request, is_preview: bool = False
) -> tuple[Plan, Release, Region]:
    """All but the writing. A preview checks no data, spends nothing, and has made-up intervals."""
    inventory = take_inventory(model)
    if request.release is not None and _holds(inventory, request.release):
        # A model's own release keeps the options that it was applied with.
        request = with_earlier_options(inventory, request)
    plan = plan_release(inventory, request)
    if request.release is not None:
        return plan, *_reuse(plan, request.release, same_declaration=False)
    return plan, *_pay_for(plan, request, _account(inventory, request), is_preview)


def guard_new_rows(model: Any, request: Request) -> None:
    """Give rows added since the release their safe end. It draws and spends nothing."""
    inventory = take_inventory(model)
    plan = plan_release(inventory, with_earlier_options(inventory, request))
    region, last = held_region(plan), applied_release(model)
    if last is not None:
        with suppress(PrivacyError):  # Some other released model has become one of its Blocks.
            if not has_new_intervals(plan, matched := match(plan, last, same_declaration=False)):
                return write_release(plan, last, matched, request.search_seconds)
    write_release(
        plan, Release(region.params, Terms(*FREE, "tight")), region, request.search_seconds
    )


def plan_release(inventory: Inventory, request: Request) -> Plan:
    pooled = named_rows(inventory.model, request.pool or (), "pool")
    plan = _plan_rows(inventory, request)
    plan.pooled = pooled
    return plan


def _plan_rows(inventory: Inventory, request: Request) -> Plan:
    """Only a model with recourse, or with an equality that needs some, loads SciPy."""
    exempt, published = request.exempt or (), request.plan
    recourse: Sequence[Any] = request.recourse or ()
    with as_written(inventory.owners):
        try:
            if not recourse and published is None:
                return make_plan(inventory, exempt)
            from pyomo_private.recourse.preparation import all_but, plan_with_recourse

            if published is not None and not (recourse := all_but(inventory, exempt, published)):
                return make_plan(inventory, exempt)
            return plan_with_recourse(inventory, exempt, recourse)
        except (EqualityError, RecourseFallsShort) as error:
            from pyomo_private.recourse.suggestions import suggest_recourse

            cause, cannot_know, other_ways = str(error).partition(CANNOT_KNOW)
            advice = suggest_recourse(inventory, exempt, recourse, published)
            error.args = (f"{cause}{cannot_know} {advice}{other_ways}",)
            raise


def _holds(inventory: Inventory, release: Release) -> bool:
    """Whether it is the model's last release, or the one whose intervals all its Params have."""
    return is_own_release(inventory.model, release) or all(
        includes(find_released(release, param), param.released) for param in inventory.params
    )


def with_earlier_options(inventory: Inventory, request: Request) -> Request:
    components = inventory.components
    earlier: dict[str, Any] = {
        "exempt": exempt_in(components),
        "recourse": members_with(Role.RECOURSE, components),
        "pool": members_with(Role.POOLED, components),
    }
    left_out: dict[str, Any] = {
        option: tuple(own) for option, own in earlier.items() if getattr(request, option) is None
    }
    return replace(request, **left_out)


def _account(inventory: Inventory, request: Request) -> Account:
    account = Untracked() if inventory.budget is None else account_of(inventory.budget)
    if request.name is not None and not account.keeps_releases:
        raise PrivacyError(
            f"name='{request.name}' needs a ledger to keep the release in. Give the "
            f"model{called(inventory.model.name)} a PrivacyBudget(epsilon, delta, "
            "ledger='budget.db')."
        )
    return account


def _reuse(plan: Plan, release: Release, same_declaration: bool) -> tuple[Release, Region]:
    check_same_period(plan, release)
    region = match(plan, release, same_declaration)
    if has_new_intervals(plan, region):
        plan.reformulations.refuse_new_intervals()
        _warn_before_new_intervals(plan)
    elif not plan.inventory.is_released and any(released.sums for released in region.params):
        plan.reformulations.refuse_unchecked_sums()
    return twin_of(release), region


def _pay_for(
    plan: Plan, request: Request, account: Account, is_preview: bool
) -> tuple[Release, Region]:
    vectors = [vector for vector in vectors_of(plan) if vector.awaits_release]
    with account.open(to_read=is_preview) as books:
        stored = None if request.name is None else books.find(request.name)
        if stored is not None:
            _check_same_terms(request, stored.terms)
            return _reuse(plan, Release(*stored), same_declaration=True)
        if not vectors:
            raise PrivacyError(
                f"The model{called(plan.model.name)} is already released, and its true values are "
                "erased. Assign new data to release again. "
                + (
                    f"{GUARD_WITH_HELD_INTERVALS}."
                    if sole_release(plan.model) is None
                    else (
                        "If you have added or changed constraints since, pass "
                        "release=get_release(model), which spends nothing."
                    )
                )
            )
        plan.reformulations.refuse_new_intervals()
        if account.keeps_releases:
            for param_plan in plan.params:
                check_storable(
                    param_plan.param.name, [path_of(param_plan.param), *param_plan.indices]
                )
        terms = books.next_terms(request.epsilon, request.delta, request.calibration)
        draw = Draw(plan, vectors, terms)
        turns = NextTurn(books, vectors if terms.delta else [])
        if not is_preview:
            draw.check_data()
            turns.check_data()
        if terms.delta:
            refuse_hopeless_equalities(plan, [p for vector in vectors for p in vector.members])
            _warn_before_draw(plan, vectors, terms, has_ledger=account.keeps_releases)
            cautions.warn_of_stranded_budget(
                request, books.stranded_by((terms.epsilon, terms.delta))
            )
            if turns.period is not None and not books.periods:
                cautions.warn_of_dropped_people(vectors)
        _warn_before_new_intervals(plan)
        seeded = request.insecure_seed is not None
        if is_preview:
            plan.has_made_up_values = True
            region = turns.marked(draw.without_data(seeded))
            return Release(region.params, terms), region
        if terms.delta or request.name is not None:
            books.charge(terms.epsilon, terms.delta, request.name, turns.period)
        region = turns.marked(draw.run(RandomBits(request.insecure_seed), seeded))
        release = Release(region.params, terms)
        books.keep(contents_of(release))
        return release, region


def _warn_before_draw(
    plan: Plan, vectors: list[PrivateVector], terms: Terms, has_ledger: bool
) -> None:
    cautions.warn_of_draws_in_parallel(plan, has_ledger)
    cautions.warn_of_weak_terms(terms)
    cautions.warn_of_unchecked_builds(vectors)
    cautions.warn_of_unchecked_groups(vectors)
    cautions.warn_of_unused(plan, vectors)


def _warn_before_new_intervals(plan: Plan) -> None:
    cautions.warn_of_lost_guards(plan)
    cautions.warn_of_rows_to_come(plan)
    cautions.warn_of_unpromised(plan)
    cautions.warn_of_empty_plan(plan)
    warn_of_leftovers(plan.inventory)


def _differs(asked: Fraction | None, paid: Fraction) -> bool:
    return asked is not None and not is_rounding_of(asked, paid)


def _check_same_terms(request: Request, terms: Terms) -> None:
    # With delta=0 nothing was spent, whatever epsilon was offered.
    differs = {
        "epsilon": terms.delta and _differs(request.epsilon, terms.epsilon),
        "delta": _differs(request.delta, terms.delta),
        "calibration": (request.calibration or "tight") != terms.calibration,
    }
    for option, different in differs.items():
        if different:
            raise PrivacyError(
                f"The ledger has release '{request.name}' with another {option}: "
                f"epsilon={float(terms.epsilon)}, delta={float(terms.delta)}, "
                f"calibration='{terms.calibration}'. Pass those, or use a new name."
            )
