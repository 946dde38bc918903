"""PrivateParam: a mutable Param whose true values cannot be read."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.base.indexed_component import UnindexedComponent_set
from pyomo.core.base.param import IndexedParam, ScalarParam
from pyomo.core.expr.numvalue import NumericValue

from pyomo_private.errors import PrivacyError, naming
from pyomo_private.mechanisms.grid import Number
from pyomo_private.mechanisms.randomness import Ints
from pyomo_private.mechanisms.sensitivity import Sensitivity
from pyomo_private.modeling import internals
from pyomo_private.modeling.declaration import Declaration
from pyomo_private.modeling.entries import (
    EndParam,
    HoldsPrivateData,
    PrivateEntry,
    PrivateParamData,
)
from pyomo_private.modeling.internals import NO_VALUE, members
from pyomo_private.modeling.limits import Limits
from pyomo_private.modeling.validation import checked, discreetly

if TYPE_CHECKING:
    from pyomo_private.release import ReleasedParam

_PARAM_OPTIONS = {
    *("initialize", "rule", "default", "domain", "within", "validate", "units"),
    *("mutable", "initialize_as_dense", "name", "doc", "ctype"),
}


class Vault:
    """The true values, and where they come from. A release replaces it with an empty one."""

    __slots__ = ("default", "initial", "values")

    def __init__(self, initial: Any = None, default: Any = None) -> None:
        self.initial = initial
        self.default = default
        self.values: dict[Any, Number] = {}


@ModelComponentFactory.register("Private data, sealed until core.private_rhs releases it.")
class PrivateParam(internals.HookedParam, HoldsPrivateData):
    """A Param that holds private data. It takes Param's arguments too, and is always mutable.

    Args:
        sensitivity: The most that one person can change the whole Param, in l1 norm,
            or a `Sensitivity`.
        bounds: Public limits over all possible data: a pair, a mapping or a rule, as for a Var.
        direction: "up" or "down", the end of its interval that the Param holds after a release.
            By default each entry holds the end that most of its uses need, or else the middle.
        group: Params that name one group are one vector under one sensitivity.
        share: Its weight, or its group's, when a release is split between several.
    """

    declaration: Declaration
    limits: Limits
    vault: Vault
    released: ReleasedParam | None
    held: Ints | None
    ends: dict[int, EndParam]
    declared_from: Any
    grown: bool

    def __new__(cls, *indexes: Any, **options: Any) -> Any:
        if cls is not PrivateParam:
            return super().__new__(cls)
        scalar = not indexes or (len(indexes) == 1 and indexes[0] is UnindexedComponent_set)
        return super().__new__(ScalarPrivateParam if scalar else IndexedPrivateParam)

    def __init__(
        self,
        *indexes: Any,
        sensitivity: float | Sensitivity | None = None,
        bounds: Any = None,
        direction: str | None = None,
        group: str | None = None,
        share: float = 1,
        **options: Any,
    ) -> None:
        with naming("PrivateParam"):
            unknown = sorted(options.keys() - _PARAM_OPTIONS)
            if unknown:
                raise PrivacyError(
                    f"unknown option '{unknown[0]}'. It takes sensitivity, bounds, direction, "
                    "group, share, and Param's own options."
                )
            declaration = Declaration.read(sensitivity, direction, group, share)
            super().__init__(*indexes, **options)
            self.adopt(declaration, Limits(bounds, self))

    def adopt(self, declaration: Declaration, limits: Limits) -> None:
        """Take the data's sources away from Param, which would show and keep them."""
        self.declaration = declaration
        self.limits = limits
        self.vault = Vault(*internals.take_sources(self))
        self.released = self.held = None
        self.ends = {}
        self.declared_from = None
        self.grown = False

    def construct(self, data: Any = None) -> None:
        if self.is_constructed():
            return
        super().construct()
        initial, self.vault.initial = self.vault.initial, None
        indices = public_indices(self)
        with naming(f"Private Param '{self.name}'"):
            self.limits.construct(self, indices)
        # Every index gets its entry, in the set's order: which ones have data is private.
        members(self).update(
            (index, internals.new_entry(PrivateParamData, self, index)) for index in indices
        )
        given = discreetly(self, "reading its data", lambda: dict(_pairs(self, initial, data)))
        self.seal(given)
        self._fill_from_default(indices)

    def seal(self, given: dict[Any, Any]) -> None:
        """Store true values: all of them, or none."""
        if not self.is_constructed():
            raise PrivacyError(f"Private Param '{self.name}' is not built yet. Use initialize=.")
        by_index = {self._own(index): value for index, value in given.items()}
        accepted = checked(self, self.limits, by_index)
        self.vault.values.update(accepted)
        if self.released is not None:
            # What was released says nothing about the new value, so solving must fail again.
            for table in map(members, (self, *self.ends.values())):
                stale = [table[index] for index in accepted if index in table]
                internals.store(stale, [NO_VALUE] * len(stale))

    def store_values(self, new_values: Any, check: bool = True) -> None:
        """As Param's, but the values are always checked."""
        if hasattr(new_values, "items") and not isinstance(new_values, NumericValue):
            self.seal(dict(new_values.items()))
        else:
            self.seal(dict.fromkeys(self.index_set(), new_values))

    def set_default(self, val: Any) -> None:
        self.vault.default = internals.as_initializer(val)
        if self.is_constructed():
            self._fill_from_default(list(members(self)))

    def entry_at(self, index: Any) -> Any:
        """The entry for an index that joined the index set after the Param was built."""
        if index not in members(self):
            with naming(f"Private Param '{self.name}'"):
                self.limits.construct(self, [index])
            members(self)[index] = internals.new_entry(PrivateParamData, self, index)
            self.grown = True
            self._fill_from_default([index])
        return members(self)[index]

    def complete(self) -> None:
        """Catch up with a grown index set, in its order and not in that of the assignments."""
        if self.is_indexed() and (self.grown or len(members(self)) != len(self.index_set())):
            ordered = {index: self.entry_at(index) for index in self.index_set()} | members(self)
            internals.reorder(self, ordered)
            self.grown = False

    def awaits_release(self) -> bool:
        """Whether it has data, or entries, that its last release does not cover."""
        if self.released is None or self.vault.values:
            return True
        return self.released.indices != list(members(self))

    def shown(self, entry: Any) -> Any:
        released = internals.stored_value(entry)
        return "sealed" if released is NO_VALUE else released

    def _fill_from_default(self, indices: list[Any]) -> None:
        default, block = self.vault.default, self.parent_block()
        if default is None:
            return
        unset = [index for index in indices if index not in self.vault.values]
        if default.contains_indices():
            known = set(default.indices())
            unset = [index for index in unset if index in known]
        self.seal(discreetly(self, "its default", lambda: {i: default(block, i) for i in unset}))

    def _own(self, index: Any) -> Any:
        if index in members(self):
            return index
        try:
            own = internals.own_index(self, index)
        except KeyError:
            pass
        else:
            self.entry_at(own)
            return own
        # When a table's columns slip, its values end up as indices.
        raise PrivacyError(
            f"The data of private Param '{self.name}' has an index that is not in its index set. "
            "It is not shown, since it may be data. Check the data's keys against the set."
        )


class ScalarPrivateParam(PrivateEntry, PrivateParam, ScalarParam):
    def clear(self) -> None:
        self.vault, self.released = Vault(), None
        for table in map(members, (self, *self.ends.values())):
            internals.store(table.values(), [NO_VALUE])


class IndexedPrivateParam(PrivateParam, IndexedParam):
    pass


def public_indices(param: Any) -> list[Any]:
    if not param.index_set().isfinite():
        raise PrivacyError(
            f"Private Param '{param.name}' has no finite index set, so its indices would come "
            "from the data and reveal it. Index it by a public Set."
        )
    return list(param.index_set())


def _pairs(param: Any, initial: Any, data: Any) -> Iterator[tuple[Any, Any]]:
    """Indices and values, read as Param reads them: `initialize` first, then the loaded data."""
    block = param.parent_block()
    if initial is not None and initial.constant() and param.is_indexed():
        initial = internals.as_initializer(initial(block, None))
    if initial is not None:
        indices = initial.indices() if initial.contains_indices() else list(members(param))
        yield from ((index, initial(block, index)) for index in indices)
    if data is not None:
        yield from data.items()
