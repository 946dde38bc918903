"""A release from start to finish: plan, check, charge, draw, write."""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import Any

from pyomo.common.gc_manager import PauseGC

from pyomo_private.budget import account_of
from pyomo_private.errors import PrivacyError
from pyomo_private.mechanisms.randomness import RandomBits
from pyomo_private.modeling import drawing
from pyomo_private.modeling.drawing import Vector
from pyomo_private.modeling.inventory import Inventory, take_inventory
from pyomo_private.modeling.matching import match
from pyomo_private.modeling.plan import Plan, make_plan
from pyomo_private.modeling.request import Request
from pyomo_private.modeling.state import current_exempt, peek_state
from pyomo_private.modeling.writing import are_new, write_release
from pyomo_private.release import Release, ReleasedParam, Terms, parts_of, path_of, terms_of
from pyomo_private.storage.accounts import FREE, Account, Books, Untracked
from pyomo_private.storage.index_keys import check_storable

logger = logging.getLogger("pyomo.private")


def release_model(model: Any, request: Request) -> Release:
    # Collections would scan the whole model again and again, and find nothing.
    with PauseGC():
        found = take_inventory(model)
        plan = make_plan(found, _exempt(model, request))
        if request.release is None:
            release = _pay_for(plan, request, _account(found, request))
        else:
            release = _fitted(plan, request.release, same_declaration=False)
        write_release(plan, release)
    if request.insecure_seed is None and any(part.seeded for part in parts_of(release)):
        logger.warning("This release is NOT PRIVATE: it was first drawn with insecure_seed.")
    return release


def own_release(plan: Plan) -> Release:
    """The intervals that a released model holds, in line with a new plan for it."""
    last = peek_state(plan.model).release
    held = [member.param.released for member in plan.params]
    same_parts = last is not None and list(parts_of(last)) == held
    if last is not None and same_parts:
        match(plan, parts_of(last), same_declaration=False)
        return last
    # Released models that were put together as the Blocks of this one.
    combined = _assemble(plan, [], Terms(*FREE, "tight"))
    return _fitted(plan, combined, same_declaration=False)


def _exempt(model: Any, request: Request) -> tuple[Any, ...]:
    if request.exempt is not None:
        return request.exempt
    own = peek_state(model).release
    if own is None or request.release is None:
        return ()
    return current_exempt(model) if terms_of(own) is terms_of(request.release) else ()


def _account(found: Inventory, request: Request) -> Account:
    account = Untracked() if found.budget is None else account_of(found.budget)
    if request.name is not None and not account.keeps_releases:
        raise PrivacyError(
            f"name='{request.name}' needs a ledger to keep the release in. Give model "
            f"'{found.model.name}' a PrivacyBudget(epsilon, delta, ledger='budget.db')."
        )
    return account


def _fitted(plan: Plan, release: Release, same_declaration: bool) -> Release:
    parts = match(plan, parts_of(release), same_declaration)
    if are_new(plan, parts):
        plan.reformulations.refuse_new_intervals()
    return Release(tuple(parts), terms_of(release))


def _pay_for(plan: Plan, request: Request, account: Account) -> Release:
    vectors = [vector for vector in drawing.vectors_of(plan) if vector.awaits_release]
    with account.open() as books:
        kept = None if request.name is None else books.find(request.name)
        if kept is not None:
            _check_same_terms(request, terms_of(kept))
            return _fitted(plan, kept, same_declaration=True)
        if not vectors:
            raise PrivacyError(
                f"Model '{plan.model.name}' is already released, and its true values are erased. "
                "Assign new data to release again. To guard constraints added since, pass "
                "release=get_release(model), which is free."
            )
        plan.reformulations.refuse_new_intervals()
        if account.keeps_releases:
            for member in plan.params:
                check_storable(member.param.name, [path_of(member.param), *member.indices])
        terms = Terms(*books.price(request.epsilon, request.delta), request.calibration or "tight")
        if terms.delta:
            return _draw(plan, vectors, terms, request, books)
        release = _assemble(plan, drawing.worst_case(vectors), terms)
        if request.name is not None:
            books.charge(terms.epsilon, terms.delta, request.name)
            books.keep(release)
        return release


def _draw(
    plan: Plan, vectors: list[Vector], terms: Terms, request: Request, books: Books
) -> Release:
    laws = drawing.calibrate(vectors, terms.epsilon, terms.delta, terms.calibration)
    values = [list(map(drawing.true_values, vector.members)) for vector in vectors]
    bits, seeded = RandomBits(request.insecure_seed), request.insecure_seed is not None
    books.charge(terms.epsilon, terms.delta, request.name)
    parts = [
        part for law, own in zip(laws, values) for part in drawing.draw(law, own, bits, seeded)
    ]
    release = _assemble(plan, parts, terms)
    books.keep(release)
    return release


def _assemble(plan: Plan, new: list[ReleasedParam], terms: Terms) -> Release:
    """A Param without new data keeps the intervals that it has, at no cost."""
    by_path = {part.path: part for part in new}
    parts = []
    for member in plan.params:
        param, path = member.param, path_of(member.param)
        if path in by_path:
            parts.append(by_path[path])
        elif param.released is not None and member.entries:
            parts.append(replace(param.released, path=path, name=param.name, carried=True))
        else:
            parts.append(drawing.public_part(member))
    return Release(tuple(parts), terms)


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
