"""Warnings about a release that is allowed, but that may not do what its caller thinks."""

from __future__ import annotations

import logging
import os
from collections import Counter
from fractions import Fraction
from itertools import chain, islice
from typing import Any

from pyomo.core import base as core

from pyomo_private.budget import account_of
from pyomo_private.checks.copies import warn_of_copies
from pyomo_private.checks.reformulations import REFORMULATE_A_COPY
from pyomo_private.core.calibration import Law, PrivateVector
from pyomo_private.core.extension import Extension
from pyomo_private.core.safe_ends import Claim, SafeEnds
from pyomo_private.facts.declaration import DOWN, UP
from pyomo_private.facts.released import Terms
from pyomo_private.modeling.entries import is_private_leaf, owner_of
from pyomo_private.modeling.footprints import Role, members_with
from pyomo_private.options import Request
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.paths import path_of
from pyomo_private.pyomo_api.walking import leaves
from pyomo_private.storage.accounts import Books, Cost
from pyomo_private.tables import listing

logger = logging.getLogger("pyomo.private")

_MPI_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_LARGEST_USUAL_EPSILON, _LEAST_UNUSUAL_DELTA = 20, Fraction(1, 100)


class Cautions(Extension):
    """It takes part in every release."""

    def __init__(self, safe_ends: SafeEnds, request: Request) -> None:
        super().__init__(safe_ends)
        self._request = request

    @classmethod
    def join(cls, safe_ends: SafeEnds, request: Request, claim: Claim | None) -> Cautions:
        return cls(safe_ends, request)

    def check_draw(self, laws: list[Law], books: Books) -> None:
        if laws and self.safe_ends.exempt:
            from pyomo_private.checks.hopeless_equalities import refuse_hopeless_equalities

            refuse_hopeless_equalities(
                self.safe_ends, [p for law in laws for p in law.vector.members]
            )

    def warn_of_draw(self, laws: list[Law], terms: Terms, books: Books) -> None:
        budget = self.safe_ends.inventory.budget
        _warn_of_draws_in_parallel(
            self.safe_ends, bool(budget and account_of(budget).keeps_releases)
        )
        _warn_of_weak_terms(terms)
        _warn_of_unused(self.safe_ends, [law.vector for law in laws])
        _warn_of_stranded_budget(self._request, books.stranded_by((terms.epsilon, terms.delta)))

    def warn_of_new_intervals(self) -> None:
        _warn_of_lost_guards(self.safe_ends)
        _warn_of_rows_to_come(self.safe_ends)
        _warn_of_unpromised(self.safe_ends)
        warn_of_copies(self.safe_ends.inventory, self.safe_ends.inventory.params)


def _warn_of_weak_terms(terms: Terms) -> None:
    if terms.epsilon > _LARGEST_USUAL_EPSILON or terms.delta >= _LEAST_UNUSUAL_DELTA:
        logger.warning(
            "epsilon=%g with delta=%g protects next to nobody. Usual values are an epsilon near 1, "
            "and a delta well below 1 / (the number of people), such as 1e-6. Check that the two "
            "are not swapped.",
            terms.epsilon,
            terms.delta,
        )


def _warn_of_stranded_budget(request: Request, stranded: Cost) -> None:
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


def _warn_of_unused(safe_ends: SafeEnds, vectors: list[PrivateVector]) -> None:
    """A model with no rows is only a way to make a release, for others to apply."""
    inventory = safe_ends.inventory
    unused = {
        id(param_ends.param): param_ends.param
        for vector in vectors
        for param_ends in vector.members
        if param_ends.entries and not (param_ends.wanted_low.any() or param_ends.wanted_high.any())
    }
    if not unused or not inventory.active_rows:
        return
    objectives = (c.values() for c in inventory.components if isinstance(c, core.Objective))
    rows = internals.expressions_of(inventory.inactive_rows)
    for leaf in filter(
        is_private_leaf, leaves(chain(safe_ends.exempt.values(), rows, *objectives))
    ):
        unused.pop(id(owner_of(leaf)), None)
    if unused:
        logger.warning(
            "This release spends budget on private %s, which no constraint, bound or objective "
            "uses. Constraints that are added or expanded later are not promised to hold for the "
            "true values until you apply release=get_release(model). If the data was copied in as "
            "numbers, those are not protected.",
            listing(f"'{param.name}'" for param in unused.values()),
        )


def _warn_of_rows_to_come(safe_ends: SafeEnds) -> None:
    names = [f"'{c.name}'" for c in safe_ends.inventory.components if _will_make_rows(c)]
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


def _warn_of_lost_guards(safe_ends: SafeEnds) -> None:
    """Only warnings: what a reformulation replaced looks just like what the user dropped."""
    owners = safe_ends.inventory.owners
    for side, bounded_then, bounded_now in (
        ("lower", members_with(Role.BOUNDED_BELOW, owners), safe_ends.uses.bounded[UP]),
        ("upper", members_with(Role.BOUNDED_ABOVE, owners), safe_ends.uses.bounded[DOWN]),
    ):
        still = set(map(id, chain(bounded_now, safe_ends.centred.variables)))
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
    in_use = {*safe_ends.rows, *safe_ends.exempt, *safe_ends.centred.rows} if guarded else set()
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


def _warn_of_unpromised(safe_ends: SafeEnds) -> None:
    if safe_ends.unpromised:
        logger.warning(
            "Exempt constraints hold for the released values only. With the true ones, some of %s "
            "must take other values, so the bounds and the other constraints of those Vars may "
            "fail too.",
            listing(f"'{variable.parent_component().name}'" for variable in safe_ends.unpromised),
        )


def _warn_of_draws_in_parallel(safe_ends: SafeEnds, has_ledger: bool) -> None:
    fix = "Make one release, save it, and apply it to each scenario with release=."
    if not has_ledger and _mpi_ranks() > 1:
        logger.warning(
            "This release is made on one of %d MPI ranks, and has no ledger to count it. Every "
            "rank and scenario that makes a release spends epsilon and delta again. %s",
            _mpi_ranks(),
            fix,
        )
    # This is how mpi-sppy marks an extensive form.
    if len(getattr(safe_ends.model, "_ef_scenario_names", ())) > 1:
        copies = Counter(path_of(param_ends.param)[2:] for param_ends in safe_ends.params)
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
