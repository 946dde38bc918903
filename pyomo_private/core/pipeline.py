"""A release from start to finish: find the safe ends, check, charge, draw, write."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from fractions import Fraction
from typing import Any

from pyomo.common.gc_manager import PauseGC

from pyomo_private.budget import account_of
from pyomo_private.core.calibration import vectors_of
from pyomo_private.core.drawing import Draw, held_region
from pyomo_private.core.extension import Extension
from pyomo_private.core.matching import (
    GUARD_WITH_HELD_INTERVALS,
    has_new_intervals,
    is_own_release,
    match,
)
from pyomo_private.core.safe_ends import SafeEnds, find_safe_ends
from pyomo_private.core.writing import finish_release, write_release
from pyomo_private.errors import PrivacyError, called
from pyomo_private.facts.region import Region
from pyomo_private.facts.released import Terms
from pyomo_private.mechanisms.randomness import RandomBits
from pyomo_private.modeling.applied import applied_release, sole_release
from pyomo_private.modeling.edits import as_written, note_rebuilt
from pyomo_private.modeling.inventory import Inventory, take_inventory
from pyomo_private.options import Request, with_earlier_options
from pyomo_private.pyomo_api.paths import path_of
from pyomo_private.release import (
    Release,
    contents_of,
    find_released,
    includes,
    released_params_of,
    twin_of,
)
from pyomo_private.storage.accounts import FREE, Account, InMemory, is_rounding_of
from pyomo_private.storage.index_keys import check_storable

logger = logging.getLogger("pyomo.private")
Extensions = Sequence[type[Extension]]


def release_model(model: Any, request: Request, extensions: Extensions) -> Release:
    # Collections would scan the whole model again and again, and find nothing.
    with PauseGC():
        safe_ends, release, region = prepare_release(model, request, extensions)
        with nullcontext() if request.release is not None else _keeping(release):
            write_release(safe_ends, release, region)
            finish_release(safe_ends, release)
    if request.insecure_seed is None and any(released.seeded for released in region.params):
        logger.warning("This release is NOT PRIVATE: it was made with insecure_seed.")
    return release


def prepare_release(
    model: Any, request: Request, extensions: Extensions, is_preview: bool = False
) -> tuple[SafeEnds, Release, Region]:
    """All but the writing. A preview checks no data, spends nothing, and has made-up intervals."""
    inventory = take_inventory(model)
    _show_draws_to_budgets(inventory, request)
    if request.release is not None and _holds(inventory, request.release):
        # A model's own release keeps the options that it was applied with.
        request = with_earlier_options(inventory, request)
    safe_ends = read_model(inventory, request, extensions)
    if request.release is not None:
        return safe_ends, *_reuse(safe_ends, request.release, same_declaration=False)
    return safe_ends, *_charge_and_draw(
        safe_ends, request, _account(inventory, request), is_preview
    )


def read_model(inventory: Inventory, request: Request, extensions: Extensions) -> SafeEnds:
    """Find the safe ends, and the features that the model uses. It reads no true value."""
    if any(param.released is not None for param in inventory.params):
        note_rebuilt(inventory.owners)
    with as_written(inventory.owners):
        try:
            claims = [kind.claim(inventory, request) for kind in extensions]
            safe_ends = find_safe_ends(inventory, request.exempt or (), list(filter(None, claims)))
            for kind, claim in zip(extensions, claims):
                if (extension := kind.join(safe_ends, request, claim)) is not None:
                    safe_ends.extensions.append(extension)
        except PrivacyError as refusal:
            for kind in extensions:
                kind.advise(refusal, inventory, request)
            raise
    return safe_ends


def _charge_and_draw(
    safe_ends: SafeEnds, request: Request, account: Account, is_preview: bool
) -> tuple[Release, Region]:
    vectors = [vector for vector in vectors_of(safe_ends) if vector.awaits_release]
    with account.open(to_read=is_preview) as books:
        stored = None if request.name is None else books.find(request.name)
        if stored is not None:
            _check_same_terms(request, stored.terms)
            return _reuse(safe_ends, Release(*stored), same_declaration=True)
        if not vectors:
            raise _already_released(safe_ends.model)
        for param_ends in safe_ends.params if account.keeps_releases else ():
            check_storable(param_ends.param.name, [path_of(param_ends.param), *param_ends.indices])
        terms = books.next_terms(request.epsilon, request.delta, request.calibration)
        if terms.delta:
            books.check_nothing_lost(request.name)
        draw = Draw(safe_ends, vectors, terms)
        for extension in safe_ends.extensions:
            extension.check_draw(draw.laws, books)
        if not is_preview:  # Last, so that a draw which cannot be made tells nothing of the data.
            draw.check_data()
        for extension in safe_ends.extensions if terms.delta else ():
            extension.warn_of_draw(draw.laws, terms, books)
        for extension in safe_ends.extensions:
            extension.warn_of_new_intervals()

        seeded = request.insecure_seed is not None
        if is_preview:
            safe_ends.has_made_up_values = True
            region = draw.without_data(seeded)
            return Release(region.params, terms), region
        if terms.delta or request.name is not None:
            composes = any(law.portion.composes for law in draw.laws)
            books.charge(terms.epsilon, terms.delta, request.name, composes)
        region = draw.run(RandomBits(request.insecure_seed), seeded)
        release = Release(region.params, terms)
        books.keep(contents_of(release))
        return release, region


def _reuse(safe_ends: SafeEnds, release: Release, same_declaration: bool) -> tuple[Release, Region]:
    region = match(safe_ends, release, same_declaration)
    for extension in safe_ends.extensions if has_new_intervals(safe_ends, region) else ():
        extension.warn_of_new_intervals()
    return twin_of(release), region


def guard_new_rows(model: Any, request: Request, extensions: Extensions) -> None:
    """Give rows added since the release their safe end. It draws and spends nothing."""
    inventory = take_inventory(model)
    safe_ends = read_model(inventory, with_earlier_options(inventory, request), extensions)
    region, last = held_region(safe_ends), applied_release(model)
    release = Release(region.params, Terms(*FREE, "tight"))
    if last is not None:
        with suppress(PrivacyError):  # Some other released model has become one of its Blocks.
            if not has_new_intervals(
                safe_ends, matched := match(safe_ends, last, same_declaration=False)
            ):
                release, region = last, matched
    write_release(safe_ends, release, region)
    finish_release(safe_ends, release)


def _holds(inventory: Inventory, release: Release) -> bool:
    """Whether it is the model's last release, or the one whose intervals all its Params have."""
    return is_own_release(inventory.model, release) or all(
        includes(find_released(release, param), param.released) for param in inventory.params
    )


def _show_draws_to_budgets(inventory: Inventory, request: Request) -> None:
    """A ledger that was restored from a backup may lack them."""
    for budget in inventory.budgets:
        account_of(budget).notice(param.released for param in inventory.params)
        for release in filter(None, (request.release, applied_release(inventory.model))):
            account_of(budget).notice(released_params_of(release))


def _account(inventory: Inventory, request: Request) -> Account:
    account = InMemory(None) if inventory.budget is None else account_of(inventory.budget)
    if request.name is not None and not account.keeps_releases:
        raise PrivacyError(
            f"name='{request.name}' needs a ledger to keep the release in. Give the "
            f"model{called(inventory.model.name)} a PrivacyBudget(epsilon, delta, "
            "ledger='budget.db')."
        )
    return account


@contextmanager
def _keeping(release: Release) -> Iterator[None]:
    """The release is paid for, so whatever goes wrong must hand it over."""
    advice = (
        "The release is kept as error.release, and what it spent stays spent. Save it with "
        "error.release.save(path). To use it, apply release=error.release with any other options "
        "that name constraints or Vars, which spends nothing. Do not solve before that succeeds."
    )
    try:
        yield
    except Exception as error:
        if hasattr(error, "release"):
            raise
        failure = PrivacyError(
            f"Writing the release into the model failed with {type(error).__name__}: "
            f"{str(error).rstrip('.')}. {advice}"
        )
        vars(failure)["release"] = release
        raise failure from error
    except BaseException as interruption:  # Such as Ctrl-C, which must stay what it is.
        vars(interruption)["release"] = release
        logger.warning("Interrupted. %s At a prompt, the error is sys.last_value.", advice)
        raise


def _already_released(model: Any) -> PrivacyError:
    fix = (
        f"{GUARD_WITH_HELD_INTERVALS}."
        if sole_release(model) is None
        else "If you have added or changed constraints since, pass release=get_release(model), "
        "which spends nothing."
    )
    return PrivacyError(
        f"The model{called(model.name)} is already released, and its true values are erased. "
        f"Assign new data to release again. {fix}"
    )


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
