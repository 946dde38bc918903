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
from pyomo_private.pyomo_api.exact_types import FoundAsScalarParam
from pyomo_private.pyomo_api.internals import NO_VALUE, members
from pyomo_private.pyomo_api.paths import path_of
from pyomo_private.release import includes

_PARAM_OPTIONS = {
    *("initialize", "rule", "default", "domain", "within", "validate", "units"),
    *("mutable", "initialize_as_dense", "name", "doc", "ctype"),
}


# The attributes' names in older pickles.
_RENAMED = {"vault": "_vault", "limits": "public_bounds", "held": "held_ends"}
# Older pickles lack these. As defaults on the class, help() would list them.
_ADDED = {"released_at": None, "revision": 0, "centre": None, "origin": None, "fits_builder": None}


@ModelComponentFactory.register("Private data, sealed until core.private_rhs releases it.")
class PrivateParam(internals.HookedParam, HoldsPrivateData):
    """A mutable Param for data about people.

    Use it in constraints, bounds and objectives as you would any mutable Param. It is sealed until
    `core.private_rhs` releases it: reading a value, solving the model or writing the model raises a
    `PrivacyError`. If you have a table of people, `Records` makes the PrivateParam for you, and
    enforces its sensitivity.

    Values are checked when you give them, and a repeated key is refused. A missing value is refused
    at the release. To give new data, assign to an entry or call `store_values`. While the Param is
    sealed, `pprint` shows `None` throughout the line of any Var that it bounds.

    Args:
        *indexes: The index sets, which must be finite and public. Every index is released.
        sensitivity: Required. The most that one person can change the whole Param, in the Param's
            units. Add up the sizes of the changes over all entries (the l1 norm). For a person who
            is in many entries, pass a `Sensitivity`.
        bounds: Public limits that hold for all possible data: a pair, a mapping or a rule, as for a
            Var. The Param's domain narrows them.
        direction: "up" or "down". After a release, the Param's value is then the high or the low
            end of its interval. By default each entry takes the end that most of its uses need, or
            the middle if no constraint uses it.
        group: A name. Params with the same name are released as one vector. Each of them must state
            the `sensitivity` and the `share` of that whole vector.
        share: The weight of this Param, or of its group, when several divide the epsilon and delta
            of one release.
        **options: Param's own arguments, such as `initialize`, `default`, `within`, `validate` and
            `units`. Give counts `within=Integers`: they are then released as integers, which costs
            less.

    Examples:
        >>> import pyomo.environ as pyo
        >>> m = pyo.ConcreteModel()
        >>> m.J = pyo.Set(initialize=["North", "South"])
        >>> m.patients = PrivateParam(m.J, initialize={"North": 312, "South": 254}, sensitivity=1)
        >>> m.doses = pyo.Var(m.J)
        >>> m.meet = pyo.Constraint(m.J, rule=lambda m, j: m.doses[j] >= m.patients[j])
    """

    declaration: Declaration
    public_bounds: PublicBounds
    _vault: vault.Vault
    released: ReleasedParam | None
    released_at: tuple[Any, ...] | None
    """Its path when its data was erased, under which another process's release may know it."""
    data_id: Hashable
    """A random name for the data that a release erased. None if it never had any.

    The model records it by path. If the two differ, the Param has moved since.
    """
    revision: int
    """It rises with new intervals, new data or a new centre, which end its credits and margins."""
    centre: Floats | None
    """With recourse, the point that the margins are measured from. NaN for an unused entry."""
    held_ends: Ints | None
    ends: dict[int, EndParam]
    declared_from: Any
    grown: bool
    origin: Any
    """For a Param from Records, the `Origin` of its totals. Older pickles hold a pair."""
    table_read: TableRead | None
    """How Records read the data that is sealed now. It is erased with that data."""
    fits_builder: bool | None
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
            self._adopt(declaration, PublicBounds(bounds, self))

    def __reduce_ex__(self, protocol: Any) -> Any:
        """Only a pickle comes this way: `clone` and `deepcopy` use Pyomo's `__deepcopy__`."""
        from pyomo_private.modeling.attachments import note_copies_in_pickle  # Loaded on first use.

        if self.data_id is not None:
            note_copies_in_pickle(self)
        return super().__reduce_ex__(protocol)

    def __setstate__(self, state: list[Any]) -> None:
        attributes = state[-1]
        for old_name in _RENAMED.keys() & attributes.keys():
            attributes[_RENAMED[old_name]] = attributes.pop(old_name)
        for name, start in _ADDED.items():
            attributes.setdefault(name, start)
        if "data_id" not in attributes:
            attributes["data_id"] = data_id_from(attributes)
        if "table_read" not in attributes:
            is_from_records = attributes.get("origin") and attributes.get("released") is None
            attributes["table_read"] = TableRead() if is_from_records else None
        super().__setstate__(state)

    def _adopt(self, declaration: Declaration, public_bounds: PublicBounds) -> None:
        self.declaration = declaration
        self.public_bounds = public_bounds
        vault.take_over_sources(self)
        self.released = self.held_ends = self.data_id = self.table_read = None
        self.__dict__.update(_ADDED)
        self.ends = {}
        self.declared_from = None
        self.grown = False

    def construct(self, data: Any = None) -> None:
        """Build the Param and seal its data. Pyomo calls this for you.

        Args:
            data: A dict from index to true value, as `create_instance` passes it.

        Examples:
            >>> patients = PrivateParam(["North"], sensitivity=1)
            >>> patients.construct({"North": 312})
        """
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

    def _seal(self, given: dict[Any, Any]) -> None:
        """Store true values: all of them, or none."""
        vault.seal(self, given.items())

    def _forget_released_values(self, indices: Collection[Any]) -> None:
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

    def _accept_release(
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
        """Give the Param new true values. They are sealed until the next release.

        Args:
            new_values: A mapping from index to value, an array, or one value for all entries. Or an
                unreleased PrivateParam with the same indices, sensitivity and group, such as
                `Records` makes.
            check: Ignored, because private values are always checked.

        Examples:
            With the model in `help(pyomo_private)`:

            >>> m.patients.store_values(330)
            >>> reveal(m).patients.value == 330
            True
        """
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
            self._seal(dict.fromkeys(self.index_set(), new_values))

    def _take_data_of(self, other: PrivateParam) -> None:
        theirs = other.declaration
        if other.released is not None or (theirs.influence, theirs.group) != (
            self.declaration.influence,
            self.declaration.group,
        ):
            raise PrivacyError(
                f"Private Param '{self.name}' can take data only from an unreleased PrivateParam "
                "with the same sensitivity and group. Give Records the same per_person= and group= "
                "as before."
            )
        self._complete()
        if other.is_constructed() and members(other).keys() != members(self).keys():
            raise PrivacyError(
                f"Private Param '{self.name}' can take data only from a PrivateParam with the same "
                "indices, since old and new totals would otherwise mix. Give both the same index "
                "sets."
            )
        table_read = other.table_read
        vault.seal_from(self, other)
        self.declaration = replace(self.declaration, clipped=theirs.clipped)
        self.origin, self.table_read = other.origin, table_read

    def set_default(self, val: Any) -> None:
        """Set the true value of the entries that are given none. It is sealed like the others.

        Args:
            val: The default, as for a Param.

        Examples:
            With the model in `help(pyomo_private)`:

            >>> m.visits = PrivateParam(["North", "South"], initialize={"North": 9}, sensitivity=1)
            >>> m.visits.set_default(0)
            >>> reveal(m).visits["South"].value == 0
            True
        """
        vault.set_default(self, val)
        if self.is_constructed():
            vault.fill_from_default(self, list(members(self)))

    def _entry_at(self, index: Any) -> Any:
        """The entry for an index that joined the index set after the Param was built."""
        if index not in members(self):
            with naming(f"Private Param '{self.name}'"):
                self.public_bounds.construct(self, [index])
            members(self)[index] = internals.new_entry(PrivateParamData, self, index)
            self.grown = True
            vault.fill_from_default(self, [index])
        return members(self)[index]

    def _complete(self) -> None:
        """Catch up with a grown index set, in its order and not in that of the assignments."""
        if self.is_indexed() and (self.grown or len(members(self)) != len(self.index_set())):
            ordered = {index: self._entry_at(index) for index in self.index_set()} | members(self)
            internals.reorder(self, ordered)
            self.grown = False

    def _drop_data(self) -> None:
        """Leave it as an analyst's Param, unless it holds a release and no newer data."""
        if self._awaits_release():
            self.released = None
        vault.erase(self)

    def _awaits_release(self) -> bool:
        """Whether it has data, or entries, that its last release does not cover."""
        if self.released is None or vault.has_data(self):
            return True
        return self.released.indices != list(members(self))

    def _shown(self, entry: Any) -> Any:
        released = internals.stored_value(entry)
        return "sealed" if released is NO_VALUE else released


# help() would show the signature of __new__, which names no argument.
_parameters = list(inspect.signature(PrivateParam.__init__).parameters.values())[1:]
PrivateParam.__signature__ = inspect.Signature([p.replace(annotation=p.empty) for p in _parameters])


class ScalarPrivateParam(PrivateEntry, PrivateParam, ScalarParam, metaclass=FoundAsScalarParam):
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
