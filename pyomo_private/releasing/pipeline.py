"""A release from start to finish: plan, check, charge, draw, write."""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import Any

from pyomo.common.gc_manager import PauseGC

from pyomo_private.budget import account_of
from pyomo_private.errors import PrivacyError
from pyomo_private.facts.released import ReleasedParam, Terms
from pyomo_private.mechanisms.randomness import RandomBits
from pyomo_private.modeling.inventory import Inventory, take_inventory
from pyomo_private.modeling.state import current_exempt, peek_state
from pyomo_private.planning.plan import Plan, make_plan
from pyomo_private.pyomo_api.paths import path_of
from pyomo_private.release import Release, contents_of, released_params_of, terms_of
from pyomo_private.releasing import drawing
from pyomo_private.releasing.calibration import PrivateVector, calibrate, vectors_of
from pyomo_private.releasing.matching import match
from pyomo_private.releasing.options import Request
from pyomo_private.releasing.writing import are_new, write_release
from pyomo_private.storage.accounts import FREE, Account, Books, Untracked
from pyomo_private.storage.index_keys import check_storable

logger = logging.getLogger("pyomo.private")


def release_model(model: Any, request: Request) -> Release:
    # Collections would scan the whole model again and again, and find nothing.
    with PauseGC():
        inventory = take_inventory(model)
        plan = make_plan(inventory, _exempt(model, request))
        if request.release is None:
            release = _pay_for(plan, request, _account(inventory, request))
        else:
            release = _fitted(plan, request.release, same_declaration=False)
        write_release(plan, release)
    if request.insecure_seed is None and any(
        released.seeded for released in released_params_of(release)
    ):
        logger.warning("This release is NOT PRIVATE: it was first drawn with insecure_seed.")
    return release


def own_release(plan: Plan) -> Release:
    """The intervals that a released model holds, in line with a new plan for it."""
    last = peek_state(plan.model).release
    current = [param_plan.param.released for param_plan in plan.params]
    is_whole = last is not None and list(released_params_of(last)) == current
    if last is not None and is_whole:
        match(plan, released_params_of(last), same_declaration=False)
        return last
    # Released models that were put together as the Blocks of this one.
    combined = _assemble(plan, [], Terms(*FREE, "tight"))
    return _fitted(plan, combined, same_declaration=False)


def _exempt(model: Any, request: Request) -> tuple[Any, ...]:
    if request.exempt is not None:
        return request.exempt
    last = peek_state(model).release
    if last is None or request.release is None:
        return ()
    return current_exempt(model) if terms_of(last) is terms_of(request.release) else ()


def _account(inventory: Inventory, request: Request) -> Account:
    account = Untracked() if inventory.budget is None else account_of(inventory.budget)
    if request.name is not None and not account.keeps_releases:
        raise PrivacyError(
            f"name='{request.name}' needs a ledger to keep the release in. Give model "
            f"'{inventory.model.name}' a PrivacyBudget(epsilon, delta, ledger='budget.db')."
        )
    return account


def _fitted(plan: Plan, release: Release, same_declaration: bool) -> Release:
    released_params = match(plan, released_params_of(release), same_declaration)
    if are_new(plan, released_params):
        plan.reformulations.refuse_new_intervals()
    return Release(tuple(released_params), terms_of(release))


def _pay_for(plan: Plan, request: Request, account: Account) -> Release:
    vectors = [vector for vector in vectors_of(plan) if vector.awaits_release]
    with account.open() as books:
        stored = None if request.name is None else books.find(request.name)
        if stored is not None:
            _check_same_terms(request, stored.terms)
            return _fitted(plan, Release(*stored), same_declaration=True)
        if not vectors:
            raise PrivacyError(
                f"Model '{plan.model.name}' is already released, and its true values are erased. "
                "Assign new data to release again. To guard constraints added since, pass "
                "release=get_release(model), which is free."
            )
        plan.reformulations.refuse_new_intervals()
        if account.keeps_releases:
            for param_plan in plan.params:
                check_storable(
                    param_plan.param.name, [path_of(param_plan.param), *param_plan.indices]
                )
        terms = Terms(*books.price(request.epsilon, request.delta), request.calibration or "tight")
        if terms.delta:
            return _draw(plan, vectors, terms, request, books)
        release = _assemble(plan, drawing.worst_case(vectors), terms)
        if request.name is not None:
            books.charge(terms.epsilon, terms.delta, request.name)
            books.keep(contents_of(release))
        return release


def _draw(
    plan: Plan, vectors: list[PrivateVector], terms: Terms, request: Request, books: Books
) -> Release:
    calibrations = calibrate(vectors, terms.epsilon, terms.delta, terms.calibration)
    for vector in vectors:
        drawing.check_data(vector)
    bits, seeded = RandomBits(request.insecure_seed), request.insecure_seed is not None
    books.charge(terms.epsilon, terms.delta, request.name)
    released_params = [
        released
        for calibrated in calibrations
        for released in drawing.draw(calibrated, bits, seeded)
    ]
    release = _assemble(plan, released_params, terms)
    books.keep(contents_of(release))
    return release


def _assemble(plan: Plan, new: list[ReleasedParam], terms: Terms) -> Release:
    """A Param without new data keeps the intervals that it has, at no cost."""
    by_path = {released.path: released for released in new}
    released_params = []
    for param_plan in plan.params:
        param, path = param_plan.param, path_of(param_plan.param)
        if path in by_path:
            released_params.append(by_path[path])
        elif param.released is not None and param_plan.entries:
            released_params.append(
                replace(param.released, path=path, name=param.name, carried=True)
            )
        else:
            released_params.append(drawing.public_intervals(param_plan))
    return Release(tuple(released_params), terms)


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


def guard_new_rows(model: Any, exempt: tuple[Any, ...] | None) -> None:
    """Give rows added since the release their safe end. It draws and spends nothing."""
    plan = make_plan(take_inventory(model), current_exempt(model) if exempt is None else exempt)
    write_release(plan, own_release(plan))
