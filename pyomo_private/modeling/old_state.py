"""Reading pickles from before version 0.3, in which a model remembered for all of its Blocks."""

from __future__ import annotations

from collections.abc import Hashable
from itertools import chain
from typing import Any, NamedTuple

from pyomo_private.facts.coverage import Prices
from pyomo_private.modeling.footprints import Rewrite, Role, add_mirrors, footprint_of, give_role
from pyomo_private.pyomo_api import internals
from pyomo_private.release import released_params_of


class RewrittenRow(NamedTuple):
    written: Any
    rewritten: Any


class PlacedCredit(NamedTuple):
    owner: Any
    upper: bool
    entry: Any
    loosened: Any


_ROLES = {
    "guarded": Role.EVER_GUARDED,
    "unguarded": Role.UNGUARDED,
    "reformulated_when_drawn": Role.REFORMULATED_EARLY,
    "bounded_below": Role.BOUNDED_BELOW,
    "bounded_above": Role.BOUNDED_ABOVE,
    "recourse": Role.RECOURSE,
}
_WAITING: list[dict[str, Any]] = []


def upgraded(old: dict[str, Any]) -> dict[str, Any]:
    """The fields of today's State. The rest goes to the components' footprints."""
    _WAITING.append(waiting := dict(old))
    finish_upgrades()
    release, coverage = old.get("release"), old.get("coverage")
    params = () if release is None else released_params_of(release)
    return {
        "old": waiting,
        "release": release,
        "data_ids": {released.path: (released.path, released.draw) for released in params},
        "prices": getattr(coverage, "prices", Prices()),
    }


def data_id_from(attributes: dict[str, Any]) -> Hashable:
    """Take a Param's old flags out of its attributes, and return the `data_id` that they mean."""
    is_newcomer, had_data = attributes.pop("is_newcomer", False), attributes.pop("had_data", True)
    released = attributes.get("released")
    if released is None or not had_data:
        return None
    path = None if is_newcomer else attributes.get("released_at") or released.path
    return path, released.draw


def finish_upgrades() -> None:
    """A pickle can reach a Block's state before its components are whole. That state waits."""
    for old in list(_WAITING):
        if all(map(internals.is_unpickled, _members(old))):
            _WAITING[:] = [other for other in _WAITING if other is not old]
            _move_to_footprints(old)
            old.clear()


def _roles(old: dict[str, Any]) -> list[tuple[Role, Any]]:
    coverage = old.get("coverage")
    roles = [(role, old.get(name, ())) for name, role in _ROLES.items()]
    roles += [(Role.EVER_GUARDED, old.get(name, ())) for name in ("bounded_below", "bounded_above")]
    if coverage is not None:
        roles += [
            (Role.GUARDED, (*coverage.constraints, *coverage.variables)),
            (Role.EVER_GUARDED, coverage.variables),
            (Role.UNPROMISED, coverage.unpromised),
        ]
    return roles


def _members(old: dict[str, Any]) -> Any:
    return chain(
        *(members for _, members in _roles(old)),
        old.get("rows", ()),
        (mirror.member for mirror in old.get("mirrors", ())),
    )


def _move_to_footprints(old: dict[str, Any]) -> None:
    for role, members in _roles(old):
        give_role(role, members)
    rewrites = [Rewrite(row, None, *pair) for row, pair in old.get("rows", {}).items()]
    rewrites += [
        Rewrite(owner, upper, loosened.args[0], loosened)
        for owner, upper, _, loosened in old.get("credits", ())
        if loosened is not None
    ]
    for rewrite in rewrites:
        footprint_of(rewrite.owner.parent_component()).rewrites.append(rewrite)
    for row, drift in getattr(old.get("coverage"), "exempt", {}).items():
        footprint_of(row.parent_component()).exempt[row] = drift
    add_mirrors(old.get("mirrors", ()))
