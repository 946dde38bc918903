"""PrivateParam: a mutable Param whose true values cannot be read."""

from __future__ import annotations

import inspect
import os
from collections.abc import Collection, Hashable
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.base.indexed_component import UnindexedComponent_set
from pyomo.core.base.param import IndexedParam, ScalarParam
from pyomo.core.expr.numvalue import NumericValue

from pyomo_private.arrays import Floats, Ints
from pyomo_private.errors import PrivacyError, naming
from pyomo_private.facts.declaration import Declaration, Direction
from pyomo_private.facts.released import ReleasedParam
from pyomo_private.mechanisms.sensitivity import Sensitivity
from pyomo_private.modeling import vault
from pyomo_private.modeling.entries import (
    EndParam,
    HoldsPrivateData,
    PrivateEntry,
    PrivateParamData,
)
from pyomo_private.modeling.old_state import data_id_from
from pyomo_private.modeling.public_bounds import PublicBounds
from pyomo_private.modeling.sources import Source, as_source
from pyomo_private.modeling.table_reads import TableRead
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.internals import NO_VALUE, members
from pyomo_private.pyomo_api.paths import path_of
from pyomo_private.release import includes

_PARAM_OPTIONS = {
    *("initialize", "rule", "default", "domain", "within", "validate", "units"),
    *("mutable", "initialize_as_dense", "name", "doc", "ctype"),
}


# The attributes' names in older pickles.
_RENAMED = {"vault": "_vault", "limits": "public_bounds", "held": "held_ends"}


@ModelComponentFactory.register("Private data, sealed until core.private_rhs releases it.")
class PrivateParam(internals.HookedParam, HoldsPrivateData):
    """A Param for data about people, which stays sealed until `core.private_rhs` releases it.

        m.patients = PrivateParam(m.J, initialize=counts, sensitivity=1, bounds=(0, 500))
        m.meet = Constraint(m.J, rule=lambda m, j: m.doses[j] >= m.patients[j])
        TransformationFactory("core.private_rhs").apply_to(m, epsilon=1, delta=1e-6)

    Use it in rows, bounds and objectives as you would a mutable Param. Its index sets must be
    public. If you have a table of people, `Records` makes one and enforces its sensitivity.

    Args:
        sensitivity: Required. The most that one person can change all entries together, with the
            sizes of the changes added up. Or a `Sensitivity`, for a person in many entries.
        bounds: Public limits over all possible data: a pair, a mapping or a rule, as for a Var.
        direction: "up" or "down", the end of its interval that the Param holds after a release.
            By default each entry holds the end that most of its uses need, or else the middle.
        group: Params that name one group are one vector under one sensitivity.
        share: Its weight, or its group's, when a release is split between several.
        options: Param's own, such as `initialize`, `default` and `units`. Give counts
            `within=Integers`, which costs less.
    """

    declaration: Declaration
    public_bounds: PublicBounds
    _vault: vault.Vault
    released: ReleasedParam | None
    released_at: tuple[Any, ...] | None = None
    """Its path when its data was erased, under which another process's release may know it."""
    data_id: Hashable = None
    """A random name for the data that a release erased. None if it never had any.

    The model records it by path. If the two differ, the Param has moved since.
    """
    revision: int = 0
    """It rises with new intervals, new data or a new centre, which end its credits and margins."""
    centre: Floats | None = None
    """With recourse, the point that the margins are measured from. NaN for an unused entry."""
    held_ends: Ints | None
    ends: dict[int, EndParam]
    declared_from: Any
    grown: bool
    origin: Any = None
    """For a Param from Records, the `Origin` of its totals. Older pickles hold a pair."""
    table_read: TableRead | None
    """How Records read the data that is sealed now. It is erased with that data."""
    fits_builder: bool | None = None
    """For a Param of build_private, whether a build on its present data has checked the model."""

    def __new__(cls, *indexes: Any, **options: Any) -> PrivateParam:
        if cls is not PrivateParam:
            return super().__new__(cls)
        scalar = not indexes or (len(indexes) == 1 and indexes[0] is UnindexedComponent_set)
        return super().__new__(ScalarPrivateParam if scalar else IndexedPrivateParam)

    def __init__(
        self,
        *indexes: Any,
        sensitivity: float | Sensitivity | None = None,
        bounds: Any = None,
        direction: Direction | None = None,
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
            if "initialize" in options:
                options["initialize"] = as_source(options["initialize"])
            super().__init__(*indexes, **options)
            if not self.is_indexed() and not isinstance(self, PrivateEntry):
                raise PrivacyError(
                    f"its subclass {type(self).__name__} cannot be a scalar, which has a class of "
                    "its own. Write a function that returns a PrivateParam instead."
                )
            self.adopt(declaration, PublicBounds(bounds, self))

    def __setstate__(self, state: list[Any]) -> None:
        attributes = state[-1]
        for old_name in _RENAMED.keys() & attributes.keys():
            attributes[_RENAMED[old_name]] = attributes.pop(old_name)
        if "data_id" not in attributes:
            attributes["data_id"] = data_id_from(attributes)
        if "table_read" not in attributes:
            is_from_records = attributes.get("origin") and attributes.get("released") is None
            attributes["table_read"] = TableRead() if is_from_records else None
        super().__setstate__(state)

    def adopt(self, declaration: Declaration, public_bounds: PublicBounds) -> None:
        self.declaration = declaration
        self.public_bounds = public_bounds
        vault.take_over_sources(self)
        self.released = self.held_ends = self.data_id = self.table_read = None
        self.ends = {}
        self.declared_from = None
        self.grown = False

    def construct(self, data: Any = None) -> None:
        if self.is_constructed():
            return
        super().construct()
        try:
            indices = public_indices(self)
            with naming(f"Private Param '{self.name}'"):
                self.public_bounds.construct(self, indices)
        except BaseException:
            vault.erase(self)  # Pyomo leaves a component that failed to build on its model.
            raise
        # Every index gets its entry, in the set's order: which ones have data is private.
        members(self).update(
            (index, internals.new_entry(PrivateParamData, self, index)) for index in indices
        )
        table_read = self.table_read
        vault.seal_initial_data(self, data)
        self.table_read = table_read and table_read.edited() if data else table_read

    def seal(self, given: dict[Any, Any]) -> None:
        """Store true values: all of them, or none."""
        vault.seal(self, given.items())

    def forget_released_values(self, indices: Collection[Any]) -> None:
        """What was released says nothing about new values, so solving must fail again."""
        if self.fits_builder and indices:
            self.fits_builder = False
        if self.table_read is not None and indices:
            is_replaced = len(indices) == len(members(self))
            self.table_read = None if is_replaced else self.table_read.edited()
        if self.released is not None:
            for table in map(members, (self, *self.ends.values())):
                stale = [table[index] for index in indices if index in table]
                internals.store(stale, [NO_VALUE] * len(stale))

    def accept_release(
        self, released: ReleasedParam, held_ends: Ints, centre: Floats | None
    ) -> bool:
        """Erase the true values, and remember the intervals that stand for them.

        Returns whether the Param got a new `data_id`.
        """
        had_data = vault.has_data(self)
        is_new_data = self.released is None or vault.is_complete(self)
        if is_new_data:
            self.released_at = path_of(self)
            self.data_id = os.urandom(16).hex() if had_data else None
        elif self.released_at is None and self.released is not None:
            self.released_at = self.released.path
        has_new_centre = self.centre is not None and not (
            centre is not None
            and np.array_equal(centre, self.centre, equal_nan=True)
            and np.array_equal(held_ends, np.asarray(self.held_ends))
        )
        self.revision += had_data or has_new_centre or not includes(released, self.released)
        vault.erase(self)
        self.table_read = None
        self.released, self.held_ends, self.centre = released, held_ends, centre
        return is_new_data

    def store_values(self, new_values: Any, check: bool = True) -> None:
        """As Param's, but always checked. It also takes a new PrivateParam, as `Records` makes."""
        if isinstance(new_values, PrivateParam):
            self._take_data_of(new_values)
        elif isinstance(source := as_source(new_values), Source):
            vault.seal_source(self, source)
        elif (
            isinstance(new_values, (list, np.ndarray)) and np.ndim(new_values) and self.is_indexed()
        ):
            vault.seal_source(self, Source(np.asanyarray(new_values, dtype=object)))
        elif hasattr(new_values, "items") and not isinstance(new_values, NumericValue):
            vault.seal(self, list(new_values.items()))
        else:
            self.seal(dict.fromkeys(self.index_set(), new_values))

    def _take_data_of(self, other: PrivateParam) -> None:
        theirs = other.declaration
        if other.released is not None or (theirs.influence, theirs.group) != (
            self.declaration.influence,
            self.declaration.group,
        ):
            raise PrivacyError(
                f"Private Param '{self.name}' takes the data only of an unreleased PrivateParam "
                "with its own sensitivity and group. Give Records the same per_person= and group= "
                "as before."
            )
        self.complete()
        if other.is_constructed() and members(other).keys() != members(self).keys():
            raise PrivacyError(
                f"Private Param '{self.name}' takes the data only of a PrivateParam with the same "
                "indices, or old and new totals would mix. Give both the same index sets."
            )
        table_read = other.table_read
        vault.seal_from(self, other)
        self.declaration = replace(self.declaration, clipped=theirs.clipped)
        self.origin, self.table_read = other.origin, table_read

    def set_default(self, val: Any) -> None:
        vault.set_default(self, val)
        if self.is_constructed():
            vault.fill_from_default(self, list(members(self)))

    def entry_at(self, index: Any) -> Any:
        """The entry for an index that joined the index set after the Param was built."""
        if index not in members(self):
            with naming(f"Private Param '{self.name}'"):
                self.public_bounds.construct(self, [index])
            members(self)[index] = internals.new_entry(PrivateParamData, self, index)
            self.grown = True
            vault.fill_from_default(self, [index])
        return members(self)[index]

    def complete(self) -> None:
        """Catch up with a grown index set, in its order and not in that of the assignments."""
        if self.is_indexed() and (self.grown or len(members(self)) != len(self.index_set())):
            ordered = {index: self.entry_at(index) for index in self.index_set()} | members(self)
            internals.reorder(self, ordered)
            self.grown = False

    def drop_data(self) -> None:
        """Leave it as an analyst's Param, unless it holds a release and no newer data."""
        if self.awaits_release():
            self.released = None
        vault.erase(self)

    def awaits_release(self) -> bool:
        """Whether it has data, or entries, that its last release does not cover."""
        if self.released is None or vault.has_data(self):
            return True
        return self.released.indices != list(members(self))

    def shown(self, entry: Any) -> Any:
        released = internals.stored_value(entry)
        return "sealed" if released is NO_VALUE else released


# help() would show the signature of __new__, which names no argument.
_parameters = list(inspect.signature(PrivateParam.__init__).parameters.values())[1:]
PrivateParam.__signature__ = inspect.Signature([p.replace(annotation=p.empty) for p in _parameters])


class ScalarPrivateParam(PrivateEntry, PrivateParam, ScalarParam):
    def clear(self) -> None:
        vault.erase(self)
        self.released = self.table_read = None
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
