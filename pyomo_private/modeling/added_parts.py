"""What a release puts into constraints: credits, margins, and copies of named Expressions.

Each part knows what it stands for, so a constraint can be read as the user meant it even after
someone has rebuilt it. An end of an interval, which stands for its entry, is in entries.py.
"""

from __future__ import annotations

from collections.abc import Set
from itertools import chain
from typing import Any

from pyomo.common.modeling import NOTSET
from pyomo.core import Block, Constraint, Objective
from pyomo.core.base.expression import ExpressionData, IndexedExpression
from pyomo.core.base.param import IndexedParam, ParamData
from pyomo.core.base.set import Any as AnyIndex
from pyomo.core.base.set import Reals
from pyomo.gdp import Disjunct

from pyomo_private.errors import PrivacyError
from pyomo_private.modeling.entries import SealedError
from pyomo_private.pyomo_api import callers, internals
from pyomo_private.pyomo_api.exact_types import (
    FoundAsExpressionData,
    FoundAsParamData,
    NamedForXpress,
)
from pyomo_private.pyomo_api.walking import all_lie_in, named_below


class _WatchingData(ParamData, metaclass=FoundAsParamData):
    """A number that is right only while what it was computed from stays as it was."""

    # `home` is its Param. Pyomo's own link is weak, and a user's row may outlive the Param.
    __slots__ = ("home", "watches")

    def __init__(self, component: Any) -> None:
        super().__init__(component)
        self.home = component
        self.watches: list[tuple[Any, range]] = []

    def is_current(self) -> bool:
        return all(watch.is_unchanged(places) for watch, places in self.watches)


class AddedTerm(_WatchingData):
    """A term that a release adds to one of the user's constraints, which as written has 0 there."""

    __slots__ = ()


class CreditData(AddedTerm):
    """By how much a row with a sum is looser than its box. It is 0 once it is out of date."""

    __slots__ = ()

    def __call__(self, exception: Any = NOTSET) -> Any:
        return internals.stored_value(self) if self.is_current() else 0

    def set_value(self, value: Any, idx: Any = NOTSET) -> None:
        raise PrivacyError(f"'{self.name}' is set by core.private_rhs, and cannot be changed.")

    def __setstate__(self, state: list[Any]) -> None:
        if isinstance(state[-1], range):  # Version 0.2 kept one watch, or None, and its places.
            state = [*state[:-2], state[0], [] if state[-2] is None else [tuple(state[-2:])]]
        super().__setstate__(state)


class MarginData(_WatchingData):
    """The room that a row leaves for recourse. No value is safe once it is out of date."""

    # How far the data typically moves the row. The solver's check takes it for the row's shift.
    __slots__ = ("reach",)

    def __call__(self, exception: Any = NOTSET) -> Any:
        if self.is_current():
            return internals.stored_value(self)
        if not exception:  # NOTSET is true
            return None
        callers.reset_interrupted_solvers()
        raise SealedError(
            f"'{self.name}' was computed for an earlier release of a private Param. That Param has "
            "since been released again, in another model. Put this Block into the model that has "
            "that Param, and apply release=get_release(model)."
        )


class AddedParam(IndexedParam):
    """A Param whose entries a release adds one by one."""

    def __init__(self) -> None:
        super().__init__(AnyIndex, mutable=True, within=Reals)
        self.construct()

    def add(self, kind: type, index: int, value: float) -> Any:
        entry = internals.new_entry(kind, self, index)
        internals.store([entry], [value])
        internals.register(entry)
        return entry


class CreditParam(AddedParam):
    def withdraw(self, needed: Set[int]) -> bool:
        """Set credits to 0 for good, since the user may have built one into some other row.

        Those whose ids are `needed` keep their values. Returns whether there are any.
        """
        spare = [entry for entry in internals.members(self).values() if id(entry) not in needed]
        internals.store(spare, [0] * len(spare))
        for entry in spare:
            entry.watches = []
        return len(spare) < len(self)


class ExpressionCopy(ExpressionData, NamedForXpress, metaclass=FoundAsExpressionData):
    """A named Expression with other ends in it. It stands for its `original`."""

    __slots__ = ("copied", "home", "original")

    def __init__(self, contents: Any, original: Any) -> None:
        super().__init__(contents)
        self.original, self.copied = original, internals.named_contents(original)

    def __getstate__(self) -> list[Any]:
        """What the original held before an edit may since have been deleted, or moved."""
        if not self.is_current():
            self.copied = None
        return super().__getstate__()

    def is_current(self) -> bool:
        return internals.named_contents(self.original) is self.copied


class ConditionalTerm(internals.HookedExpression, NamedForXpress, metaclass=FoundAsExpressionData):
    """An amount that is 0 unless all that it rests on still holds.

    A solver reads a Param once for each coefficient that it multiplies, and a named Expression only
    once for the row. So this can afford to look at every Var of the row.
    """

    __slots__ = ("amount", "home", "watches")

    def __init__(self, amount: Any, watches: list[Any]) -> None:
        super().__init__()
        self.amount, self.watches = amount, watches

    def _contents(self) -> Any:
        return self.amount if all(watch.holds() for watch in self.watches) else 0

    def set_value(self, expr: Any) -> None:
        """A transformation that puts other Vars in it ends it, since those are not watched."""
        self.amount, self.watches = 0, []


class AddedExpression(IndexedExpression):
    """An Expression whose members a release adds one by one."""

    def __init__(self) -> None:
        super().__init__(AnyIndex)
        self.construct()

    def take(self, member: Any) -> Any:
        member.home = self  # As for an entry of an AddedParam.
        internals.add_member(self, len(self), member)
        return member

    def __getstate__(self) -> list[Any]:
        """A member that no row uses any longer must not take another model's data along."""
        state, model, own = super().__getstate__(), self.model(), internals.members(self)
        held = [
            (m.original, m) if isinstance(m, ExpressionCopy) else (m.amount,) for m in own.values()
        ]
        if model is not None and not all_lie_in(list(chain.from_iterable(held)), model):
            users = model.component_data_objects(
                (Constraint, Objective), descend_into=(Block, Disjunct)
            )
            used = set(map(id, named_below(map(internals.expression_of, users))))
            internals.set_members(state, {i: m for i, m in own.items() if id(m) in used})
        return state
