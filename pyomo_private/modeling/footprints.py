"""What releases have done to each component, kept on that component. All of it is public.

A footprint goes wherever its component goes. A Block's `private_data()` would be left behind by
`transfer_attributes_from`, which is how Pyomo takes in a Block that a rule returns.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

from pyomo_private.facts.coverage import RowPrice
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.paths import is_attached
from pyomo_private.pyomo_api.walking import all_lie_in

_ATTRIBUTE = "_private_rhs"


class Role(Enum):
    """A set of a component's members. Pickles hold these values, so they must not change."""

    # In the last release that was applied:
    GUARDED = "rows and Vars whose private values are at their safe ends"
    CENTRED = "rows that hold recourse"
    RECOURSE = "Vars that were named as recourse"
    CENTRED_BOUNDS = "recourse Vars with a private bound"
    POOLED = "rows that were named in pool="
    UNPROMISED = "Vars of exempt rows that have bounds or other rows"
    UNGUARDED = "rows that were exempt or inactive"
    NOISY = "active objectives that use released values"
    # Since the intervals last changed:
    BOUNDED_BELOW = "Vars with a private lower bound"
    BOUNDED_ABOVE = "Vars with a private upper bound"
    REFORMULATED_EARLY = "Disjuncts that were reformulated before the draw"
    # In any release:
    EVER_GUARDED = "rows and Vars that have been guarded"


class Rewrite(NamedTuple):
    """A row's expression, or one of a Var's bounds, before and after a release changed it."""

    owner: Any
    upper: bool | None
    """Which bound of a Var. None for a row."""
    written: Any
    rewritten: Any

    @property
    def is_in_force(self) -> bool:
        """False once the user has set the row or the bound again."""
        return present(self.owner, self.upper) is self.rewritten

    def put(self, expression: Any) -> None:
        if self.written is self.rewritten:
            return
        if self.upper is None:
            self.owner.set_value(expression)
        else:
            internals.set_bound(self.owner, self.upper, expression)


def present(owner: Any, upper: bool | None) -> Any:
    """The row's expression, or the Var's bound, as it stands."""
    if upper is None:
        return internals.expression_of(owner)
    return internals.upper_bound(owner) if upper else internals.lower_bound(owner)


@dataclass(eq=False)
class Footprint:
    roles: dict[Role, tuple[Any, ...]] = field(default_factory=dict)
    rewrites: list[Rewrite] = field(default_factory=list)
    exempt: dict[Any, float] = field(default_factory=dict)
    """Each exempt row, and the most by which it can be off for the true values."""
    price: RowPrice | None = None
    mirrors: list[Any] = field(default_factory=list)
    pooled: list[Any] = field(default_factory=list)
    """Each row that is pooled in place, and the watches on what that rests on."""

    def __post_init__(self) -> None:
        _LIVING[id(self)] = self

    def __getstate__(self) -> dict[str, Any]:
        """Pyomo cannot clone a member that was deleted, so those are left out."""
        return vars(self) | {
            "roles": {role: tuple(filter(is_attached, own)) for role, own in self.roles.items()},
            "rewrites": [rewrite for rewrite in self.rewrites if _can_be_copied(rewrite)],
            "exempt": {row: drift for row, drift in self.exempt.items() if is_attached(row)},
            "mirrors": [mirror for mirror in self.mirrors if is_attached(mirror.member)],
            "pooled": [form for form in self.pooled if is_attached(form.row)],
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"pooled": []} | state)
        self.__post_init__()


def _can_be_copied(rewrite: Rewrite) -> bool:
    """One that is no longer in force may use what has since been deleted, or has left the model."""
    if not is_attached(rewrite.owner):
        return False
    if rewrite.is_in_force:
        return True
    return all_lie_in([rewrite.written, rewrite.rewritten], rewrite.owner.model())


_LIVING: WeakValueDictionary[int, Footprint] = WeakValueDictionary()


def footprint_of(component: Any) -> Footprint:
    """The component's footprint, which it gets now if it has none."""
    if _ATTRIBUTE not in vars(component):
        vars(component)[_ATTRIBUTE] = Footprint()
    return vars(component)[_ATTRIBUTE]


def with_footprints(components: Iterable[Any]) -> Iterator[tuple[Any, Footprint]]:
    return ((c, vars(c)[_ATTRIBUTE]) for c in components if _ATTRIBUTE in vars(c))


def footprints_in(components: Iterable[Any]) -> list[Footprint]:
    return [footprint for _, footprint in with_footprints(components)]


def erase_footprints(components: Iterable[Any]) -> None:
    for component in components:
        vars(component).pop(_ATTRIBUTE, None)


def members_with(role: Role, components: Iterable[Any]) -> list[Any]:
    """Those that still exist."""
    own = (footprint.roles.get(role, ()) for footprint in footprints_in(components))
    return [member for members in own for member in members if is_attached(member)]


def exempt_in(components: Iterable[Any]) -> list[Any]:
    return [row for own in footprints_in(components) for row in own.exempt if is_attached(row)]


def mirrors_in(components: Iterable[Any]) -> list[Any]:
    return [mirror for own in footprints_in(components) for mirror in own.mirrors]


def add_mirrors(mirrors: Iterable[Any]) -> None:
    for mirror in mirrors:
        footprint_of(mirror.member.parent_component()).mirrors.append(mirror)


def give_role(role: Role, members: Sequence[Any]) -> None:
    """Add these members to those that have the role already."""
    for component, own in internals.by_component(members):
        roles = footprint_of(component).roles
        if role in roles:
            both = (*filter(is_attached, roles[role]), *own)
            own = list(dict(zip(map(id, both), both)).values())
        roles[role] = tuple(own)


def raise_price(component: Any, price: RowPrice) -> None:
    """A component's price is that of its dearest row."""
    footprint = footprint_of(component)
    footprint.price = max(price, footprint.price or price)


def forget_last_release(components: Iterable[Any], has_new_intervals: bool) -> None:
    """Keep only the roles that outlast it."""
    lasting = {Role.EVER_GUARDED}
    if not has_new_intervals:
        lasting |= {Role.BOUNDED_BELOW, Role.BOUNDED_ABOVE, Role.REFORMULATED_EARLY}
    for footprint in footprints_in(components):
        footprint.roles = {role: own for role, own in footprint.roles.items() if role in lasting}
        footprint.exempt, footprint.price = {}, None


def guarded_elsewhere(components: Iterable[Any]) -> list[Any]:
    """Guarded rows and Vars of all other models in this process.

    A Block that is moved or cloned out of a model goes on using the Params that it left there.
    """
    here = set(map(id, footprints_in(components)))
    others = (reference() for reference in _LIVING.valuerefs())
    return [
        member
        for footprint in others
        if footprint is not None and id(footprint) not in here
        for member in footprint.roles.get(Role.GUARDED, ())
        if is_attached(member)
    ]
