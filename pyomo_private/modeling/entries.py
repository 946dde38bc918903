"""The leaves that stand for a private value in an expression, and telling them from others."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from pyomo.common.modeling import NOTSET
from pyomo.core.base.param import IndexedParam, ParamData
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression, SumExpression

from pyomo_private.errors import PrivacyError
from pyomo_private.pyomo_api import callers, internals
from pyomo_private.pyomo_api.exact_types import PARAM_TYPES, FoundAsParamData
from pyomo_private.pyomo_api.internals import NO_VALUE
from pyomo_private.pyomo_api.walking import is_operation, leaves

_PUBLIC_LEAF_TYPES: set[type] = set()
"""Never the PARAM_TYPES, which a set cannot tell from the types of private entries."""
_SUM_TYPES = {LinearExpression, SumExpression}


class SealedError(PrivacyError):
    """Something read a private value before its release."""


class HoldsPrivateData:
    """Marks a private Param, whole. It is a leaf only where a Var is used as its index."""

    __slots__ = ()


class SealedEntry:
    """Holds a released value or nothing, and never a true one.

    It is a mixin without slots, so that `declare_private` can change the class of a plain entry
    where it stands: Python allows that only between classes with one memory layout.
    """

    __slots__ = ()

    @property
    def source(self) -> Any:
        """The entry of a PrivateParam that this one stands for."""
        return self

    def __call__(self, exception: Any = NOTSET) -> Any:
        released = internals.stored_value(self)
        if released is not NO_VALUE:
            return released
        if exception:  # NOTSET is true
            callers.reset_interrupted_solvers()
            raise self._sealed()
        return None

    def __deepcopy__(self: Any, memo: dict[Any, Any]) -> Any:
        """Pyomo fails on an entry whose Param is gone, and leaves its rows out of the clone."""
        return self if self.parent_component() is None else ParamData.__deepcopy__(self, memo)

    def __float__(self) -> float:
        self()
        return ParamData.__float__(self)

    def __int__(self) -> int:
        self()
        return ParamData.__int__(self)

    def __bool__(self) -> bool:
        self()
        return ParamData.__bool__(self)

    def to_string(self, *arguments: Any, **options: Any) -> str:
        if internals.stored_value(self) is NO_VALUE and callers.is_refusing_a_comparison():
            raise SealedError(
                f"'{self.source.name}' is private, so Python cannot compare it, as `if`, max(), "
                "min() and sorted() do. For a maximum or a minimum, write a constraint for each "
                "term. If no term has a Var, pass a tuple of the terms to NPV_MaxExpression or "
                "NPV_MinExpression, from pyomo.core.expr.numeric_expr. In an `if`, test a public "
                "fact."
            )
        return ParamData.to_string(self, *arguments, **options)

    def _sealed(self) -> SealedError:
        return SealedError(
            f"'{self.source.name}' is private, and cannot be read before it is released. Apply "
            "TransformationFactory('core.private_rhs').apply_to(model) before solving, writing "
            "or reformulating the model. A start value, a fixed value, an `if` or another Param "
            "cannot be computed from it: use a public bound, or an Expression. A Var with a "
            "private bound cannot take initialize=, which Pyomo compares with the bound: "
            "call var.set_value(start, skip_validation=True) instead."
        )


class PrivateEntry(SealedEntry):
    """One entry of a PrivateParam, scalar or indexed."""

    __slots__ = ()

    def set_value(self: Any, value: Any, idx: Any = NOTSET) -> None:
        self.parent_component()._seal({self.index(): value})


class PrivateParamData(PrivateEntry, ParamData, metaclass=FoundAsParamData):
    __slots__ = ()


class EndData(SealedEntry, ParamData, metaclass=FoundAsParamData):
    """One end of an entry's interval, for the rows that need another end than the entry holds."""

    __slots__ = ()

    @property
    def source(self) -> Any:
        return internals.members(self.parent_component().param)[self.index()]

    def set_value(self, value: Any, idx: Any = NOTSET) -> None:
        raise PrivacyError(
            f"'{self.name}' is set by core.private_rhs. Assign new data to '{self.source.name}'."
        )


class EndParam(IndexedParam):
    """The low or the high ends of `param`, as a component that persistent solvers can watch."""

    param: Any
    end: int


def is_private_leaf(node: Any) -> bool:
    return isinstance(node, (SealedEntry, HoldsPrivateData))


def owner_of(leaf: Any) -> Any:
    """The PrivateParam behind a private leaf, or None if it was deleted."""
    param = leaf.parent_component()
    return param.param if isinstance(param, EndParam) else param


def is_public_leaf(node: Any) -> bool:
    if type(node) in _PUBLIC_LEAF_TYPES:
        return True
    if is_operation(node) or is_private_leaf(node):
        return False
    if type(node) not in PARAM_TYPES:
        _PUBLIC_LEAF_TYPES.add(type(node))
    return True


def plainly_public(nodes: Sequence[Any], unwanted: type = SealedEntry) -> bool:
    """True only if nothing private is below. It looks at types alone, and only at linear sums.

    With another `unwanted` class of Param entries, True shows only that none of those is below.
    """
    if set(map(type, nodes)) <= _SUM_TYPES:
        return _public_terms(lambda: internals.summands_of(nodes), unwanted)
    return _public_terms(lambda: iter(nodes), unwanted)


def _public_terms(terms: Callable[[], Iterator[Any]], unwanted: type) -> bool:
    kinds = set(map(type, terms()))
    for kind in kinds - _PUBLIC_LEAF_TYPES - PARAM_TYPES - {MonomialTermExpression}:
        if not is_public_leaf(next(term for term in terms() if type(term) is kind)):
            return False
    if kinds & PARAM_TYPES and any(map(unwanted.__instancecheck__, terms())):
        return False
    if MonomialTermExpression not in kinds:
        return True
    is_monomial = MonomialTermExpression.__instancecheck__
    return _public_terms(lambda: map(internals.first_arg, filter(is_monomial, terms())), unwanted)


def first_private(roots: Iterable[Any]) -> Any:
    return next(filter(is_private_leaf, leaves(roots)), None)
