"""A release from start to finish: plan, check, charge, draw, write."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from pyomo.common.gc_manager import PauseGC

from pyomo_private.budget import account_of
from pyomo_private.errors import PrivacyError
from pyomo_private.facts.coverage import Coverage
from pyomo_private.facts.released import ReleasedParam, Terms
from pyomo_private.intake.leftovers import warn_of_leftovers
from pyomo_private.mechanisms.randomness import RandomBits
from pyomo_private.modeling.inventory import Inventory, take_inventory
from pyomo_private.modeling.state import (
    applied_release,
    current_exempt,
    is_own_release,
    recourse_in,
    sole_release,
)
from pyomo_private.planning.hopeless_equalities import refuse_hopeless_equalities
from pyomo_private.planning.plan import Plan
from pyomo_private.pyomo_api.paths import path_of
from pyomo_private.release import Release, contents_of, with_coverage
from pyomo_private.releasing import cautions, drawing
from pyomo_private.releasing.calibration import PrivateVector, calibrate, vectors_of
from pyomo_private.releasing.matching import GUARD_WITH_HELD_INTERVALS, match, match_param
from pyomo_private.releasing.options import Request
from pyomo_private.releasing.plans import plan_release
from pyomo_private.releasing.writing import Fitted, are_new, write_release
from pyomo_private.storage.accounts import FREE, Account, Books, Untracked
from pyomo_private.storage.index_keys import check_storable
from pyomo_private.version import PACKAGE_VERSION

logger = logging.getLogger("pyomo.private")


def release_model(model: Any, request: Request) -> Release:
    # Collections would scan the whole model again and again, and find nothing.
    with PauseGC():
        inventory = take_inventory(model)
        if request.release is not None and is_own_release(inventory.model, request.release):
            # A model's own release keeps the options that it was applied with.
            plan = plan_release(inventory, *_with_earlier(inventory, request))
        else:
            plan = plan_release(inventory, request.exempt or (), request.recourse or ())
        if request.release is None:
            fitted = _pay_for(plan, request, _account(inventory, request))
        else:
            fitted = _fitted(plan, request.release, same_declaration=False)
        write_release(plan, fitted)
    if request.insecure_seed is None and any(released.seeded for released in fitted.params):
        logger.warning("This release is NOT PRIVATE: it was first drawn with insecure_seed.")
    return fitted.release


def own_release(plan: Plan) -> Fitted:
    """The intervals that a released model holds, in line with a new plan for it."""
    carried, last = _carried(plan, []), applied_release(plan.model)
    if last is not None:
        with suppress(PrivacyError):  # Some other released model has become one of its Blocks.
            matched = match(plan, last, same_declaration=False)
            if not are_new(plan, matched):
                return Fitted(last, matched)
    return _fitted(plan, _in_order(plan, carried, Terms(*FREE, "tight")).release, False)


def _with_earlier(inventory: Inventory, request: Request) -> tuple[Sequence[Any], Sequence[Any]]:
    return (
        current_exempt(inventory.model) if request.exempt is None else request.exempt,
        recourse_in(inventory.blocks) if request.recourse is None else request.recourse,
    )


def _account(inventory: Inventory, request: Request) -> Account:
    account = Untracked() if inventory.budget is None else account_of(inventory.budget)
    if request.name is not None and not account.keeps_releases:
        raise PrivacyError(
            f"name='{request.name}' needs a ledger to keep the release in. Give model "
            f"'{inventory.model.name}' a PrivacyBudget(epsilon, delta, ledger='budget.db')."
        )
    return account


def _fitted(plan: Plan, release: Release, same_declaration: bool) -> Fitted:
    released_params = match(plan, release, same_declaration)
    if are_new(plan, released_params):
        plan.reformulations.refuse_new_intervals()
        _warn_before_new_intervals(plan)
    return Fitted(with_coverage(release, Coverage()), released_params)


def _pay_for(plan: Plan, request: Request, account: Account) -> Fitted:
    vectors = [vector for vector in vectors_of(plan) if vector.awaits_release]
    with account.open() as books:
        stored = None if request.name is None else books.find(request.name)
        if stored is not None:
            _check_same_terms(request, stored.terms)
            return _fitted(plan, Release(*stored), same_declaration=True)
        if not vectors:
            raise PrivacyError(
                f"Model '{plan.model.name}' is already released, and its true values are erased. "
                "Assign new data to release again. "
                + (
                    f"{GUARD_WITH_HELD_INTERVALS}."
                    if sole_release(plan.model) is None
                    else "To guard constraints added since, pass release=get_release(model), "
                    "which is free."
                )
            )
        plan.reformulations.refuse_new_intervals()
        if account.keeps_releases:
            for param_plan in plan.params:
                check_storable(
                    param_plan.param.name, [path_of(param_plan.param), *param_plan.indices]
                )
        terms = Terms(
            *books.price(request.epsilon, request.delta),
            request.calibration or "tight",
            PACKAGE_VERSION,
        )
        carried = _carried(plan, vectors)
        if terms.delta:
            cautions.warn_of_draws_in_parallel(plan, has_ledger=account.keeps_releases)
            new = _draw(plan, vectors, terms, request, books)
        else:
            new = drawing.worst_case(vectors)
            _warn_before_new_intervals(plan)
            if request.name is not None:
                books.charge(terms.epsilon, terms.delta, request.name)
        fitted = _in_order(plan, carried + new, terms)
        books.keep(contents_of(fitted.release))
        return fitted


def _draw(
    plan: Plan, vectors: list[PrivateVector], terms: Terms, request: Request, books: Books
) -> list[ReleasedParam]:
    calibrations = calibrate(vectors, terms.epsilon, terms.delta, terms.calibration)
    for vector in vectors:
        drawing.check_data(vector)
    refuse_hopeless_equalities(plan, [member for vector in vectors for member in vector.members])
    cautions.warn_of_weak_terms(terms)
    cautions.warn_of_unchecked_builds(vectors)
    cautions.warn_of_unchecked_groups(vectors)
    cautions.warn_of_unused(plan, vectors)
    _warn_before_new_intervals(plan)
    bits, seeded = RandomBits(request.insecure_seed), request.insecure_seed is not None
    books.charge(terms.epsilon, terms.delta, request.name)
    return [
        released
        for calibrated in calibrations
        for released in drawing.draw(calibrated, bits, seeded)
    ]


def _warn_before_new_intervals(plan: Plan) -> None:
    cautions.warn_of_lost_guards(plan)
    cautions.warn_of_rows_to_come(plan)
    cautions.warn_of_unpromised(plan)
    warn_of_leftovers(plan.inventory)


def _carried(plan: Plan, vectors: list[PrivateVector]) -> list[ReleasedParam]:
    """A Param without new data keeps its intervals at no cost, if they fit as `release=` must."""
    drawn = {id(param_plan) for vector in vectors for param_plan in vector.members}
    carried = []
    for param_plan in (param_plan for param_plan in plan.params if id(param_plan) not in drawn):
        param = param_plan.param
        if param.released is None or not param_plan.entries:
            carried.append(drawing.public_intervals(param_plan))
        else:
            kept = replace(param.released, path=path_of(param), name=param.name, carried=True)
            carried.append(match_param(param_plan, kept))
    return carried


def _in_order(plan: Plan, released_params: list[ReleasedParam], terms: Terms) -> Fitted:
    by_path = {released.path: released for released in released_params}
    return Fitted.whole([by_path[path_of(param_plan.param)] for param_plan in plan.params], terms)


def _check_same_terms(request: Request, terms: Terms) -> None:
    # With delta=0 nothing was spent, whatever epsilon was offered.
    differs = {
        "epsilon": terms.delta and request.epsilon not in (None, terms.epsilon),
        "delta": request.delta not in (None, terms.delta),
        "calibration": (request.calibration or "tight") != terms.calibration,
    }
    for option, different in differs.items():
        if different:
            raise PrivacyError(
                f"The ledger holds release '{request.name}' with another {option}: epsilon="
                f"{float(terms.epsilon)}, delta={float(terms.delta)}, calibration="
                f"'{terms.calibration}'. Pass those, or use a new name."
            )


def guard_new_rows(model: Any, request: Request) -> None:
    """Give rows added since the release their safe end. It draws and spends nothing."""
    inventory = take_inventory(model)
    plan = plan_release(inventory, *_with_earlier(inventory, request))
    write_release(plan, own_release(plan))
