"""Running the builder on stand-ins, and reading each build's numbers in the first one's order.

A builder also leaves things in the plain Python objects that its model can reach. `Attributes`
finds stand-ins there, and reads no true value. `SharedState` finds whether a later build changed
such an object, since a shared cache or history would bring true data into the model.
"""

from __future__ import annotations

import gc
import logging
import weakref
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import islice, repeat
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentSet
from pyomo.common.modeling import NOTSET, unique_component_name
from pyomo.core import Constraint, Objective
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.param import ScalarParam

from pyomo_private.arrays import Bools, Floats
from pyomo_private.builders.fitting.snapshot import (
    ATOM_BITS,
    ATOM_MASK,
    Snapshot,
    Tokens,
    is_value,
    owner_and_position,
)
from pyomo_private.builders.fitting.stand_ins import StandIns
from pyomo_private.errors import PrivacyError
from pyomo_private.modeling.attachments import (
    HOLD_NO_DATA,
    containers_in,
    contents_of_object,
    kept_objects,
    plain_attributes,
)
from pyomo_private.modeling.inventory import Inventory
from pyomo_private.progress import Progress
from pyomo_private.pyomo_api import callers, internals
from pyomo_private.pyomo_api.exact_types import FoundAsScalarParam
from pyomo_private.pyomo_api.paths import lies_in
from pyomo_private.pyomo_api.walking import is_number
from pyomo_private.tables import listing

logger = logging.getLogger("pyomo.private")

_MOST_VALUES, _MOST_ENTRIES = 200, 1000
_MOST_OBJECTS, _MOST_OBJECTS_IN_ALL = 5000, 30_000
_SIMPLE = {int, float, str, bytes, bool, type(None)}
_NOT_SEARCHED = (ComponentBase, *HOLD_NO_DATA)


class Builds:
    def __init__(self, build: Callable[..., Any], stand_ins: StandIns, base_point: Floats) -> None:
        self.stand_ins = stand_ins
        self.count = 0
        self._build = build
        self._tokens = Tokens()
        self._progress = Progress("build_private")
        self._base_point = base_point
        self._model: Any = None
        self._last: Callable[[], Any] = lambda: None
        self._made: list[weakref.ref[Any]] = []
        self.base = self._on_stand_ins(base_point)
        self._model = self.base.inventory.model
        self.shared_state = SharedState(self.base.inventory)
        self.attributes = Attributes(self.base.inventory)
        self.keys = list(self.base.numbers)
        self.base_numbers = self.ordered_numbers(self.base)

    def snapshot_of(self, arguments: dict[str, Any]) -> Snapshot:
        self._free_last_model()
        self.count += 1
        self._progress.note(
            f"build {self.count}. Most models need about 10, and some need one for each entry"
        )
        return self._read(self._build(**arguments))

    def numbers_at(self, point: Floats) -> Floats:
        snapshot = self._on_stand_ins(point)
        difference = self.structural_difference(snapshot)
        if difference is None:
            self.attributes.see_other_data(snapshot.inventory)
            return self.ordered_numbers(snapshot)
        del snapshot
        self.repeat()
        raise PrivacyError(
            f"{difference} depends on the data, which would show in the model's structure. Have "
            "the builder make the same Vars, constraints and terms for all data, or narrow the "
            "Param's bounds to a range in which the structure stays the same."
        )

    def repeat(self) -> Snapshot:
        """Build on the first stand-ins again, and refuse a builder that then does otherwise."""
        snapshot = self._on_stand_ins(self._base_point)
        difference = self.structural_difference(snapshot)
        same = np.isclose(
            self.ordered_numbers(snapshot), self.base_numbers, 1e-13, 0, equal_nan=True
        )
        for position in np.flatnonzero(~same & self.is_used)[:1]:
            difference = difference or self.base.describe(self.keys[position])
        if difference is not None:
            raise PrivacyError(
                f"the builder is not repeatable: {difference} differs between two builds on the "
                "same numbers. Seed its random numbers, and keep it from changing shared objects "
                "or reading the clock."
            )
        self.attributes.see_same_data(snapshot.inventory)
        return snapshot

    def ordered_numbers(self, snapshot: Snapshot) -> Floats:
        """Its numbers in the order of `keys`. A term that it lacks has the weight 0."""
        numbers = map(snapshot.numbers.get, self.keys, repeat(0.0))
        return np.fromiter(numbers, np.float64, len(self.keys))

    @cached_property
    def is_used(self) -> Bools:
        """All numbers but the values of those Params and fixed Vars that nothing uses."""
        keys = np.array(self.keys, dtype=np.int64)
        owners, _ = owner_and_position(keys >> ATOM_BITS)
        return ~is_value(keys) | np.isin(owners, keys & ATOM_MASK)

    def structural_difference(self, snapshot: Snapshot) -> str | None:
        base = self.base
        if snapshot.structure != base.structure:
            for first, second in ((base, snapshot), (snapshot, base)):
                for token, fact in first.structure.items():
                    if token not in second.structure:
                        return f"the presence of {first.label(token)}"
                    if second.structure[token] != fact:
                        return f"the form of {first.label(token)}"
        if snapshot.numbers.keys() <= base.numbers.keys():
            return None
        extra = (key for key in snapshot.numbers if key not in base.numbers and not is_value(key))
        return next((f"the presence of {snapshot.describe(key)}" for key in extra), None)

    def _on_stand_ins(self, point: Floats) -> Snapshot:
        try:
            return self.snapshot_of(self.stand_ins.arguments(point))
        except PrivacyError:
            raise
        except Exception as error:
            whole = self._need_whole_numbers(point) if self.count == 1 else []
            advice = (
                f"It works on whole numbers, so declare {listing(whole)} with within=Integers."
                if whole
                else (
                    "The builder gets a dict from index to number for each Param, or a number for "
                    "a scalar. It must work on any numbers within the bounds, so narrower bounds "
                    "may help."
                )
            )
            raise PrivacyError(
                "the builder failed on stand-in numbers, which are made up and take the data's "
                f"place. The error was {type(error).__name__}: {error}. {advice}"
            ) from error

    def _need_whole_numbers(self, point: Floats) -> list[str]:
        """The fewest Params whose stand-ins must be rounded for the builder to work, if any do."""
        stand_ins = self.stand_ins

        def works(names: list[str]) -> bool:
            try:
                self._build(**stand_ins.arguments(point, rounded=names))
            except Exception:
                return False
            return True

        names = stand_ins.could_be_whole()
        if not names or not works(names):
            return []
        for name in list(names):
            if (others := [other for other in names if other != name]) and works(others):
                names = others
        return [f"'{name}'" for name in names]

    def _read(self, model: Any) -> Snapshot:
        if not isinstance(model, BlockData) or model is self._model:
            if model is self._model is not None:
                self._made.clear()  # The builder keeps its models, so they may be the user's own.
            raise PrivacyError(
                "the builder must return a new, built Pyomo model each time. If it returns more, "
                "or an AbstractModel, wrap it in a function that returns the instance alone."
            )
        self._made.append(weakref.ref(model))
        self._last = self._made[-1] if self._model is not None else self._last
        try:
            return Snapshot(model, self._tokens)
        except RecursionError:
            raise PrivacyError(
                "an expression is nested too deeply to compare. Put each of its steps in a named "
                "Expression."
            ) from None

    def discard_all_but(self, kept: Any) -> None:
        """Only a second build shows that the builder makes new models, and returns no user's."""
        alive = {id(model): model for model in (made() for made in self._made)}
        for model in alive.values() if len(self._made) > 1 else ():
            if model is not None and model is not kept and model.is_constructed():
                _discard(model)

    def keep_last_model(self) -> None:
        """The caller still needs it, so there is no point in collecting."""
        self._last = lambda: None

    def _free_last_model(self) -> None:
        """Models have cycles. Young generations go first, since a full collection is slow."""
        for generation in range(3):
            if self._last() is not None:
                gc.collect(generation)


class Attributes:
    """A number comes from the stand-ins if other stand-ins change it, and the same ones do not."""

    def __init__(self, first: Inventory) -> None:
        self._candidates = _numbers_by_name(first)
        self._has_seen_other_data = False

    def see_other_data(self, inventory: Inventory) -> None:
        if not self._has_seen_other_data:  # The second build differs in every entry.
            self._has_seen_other_data = True
            other = _numbers_by_name(inventory)
            for name, own in self._candidates.items():
                own -= other.get(name, set())

    def see_same_data(self, inventory: Inventory) -> None:
        if any(self._candidates.values()):
            same = _numbers_by_name(inventory)
            for name, own in self._candidates.items():
                own &= same.get(name, set())

    def warn_of_stand_ins(self) -> None:
        names = [f"'{name}'" for name, numbers in self._candidates.items() if numbers]
        if names:
            logger.warning(
                "build_private: the model keeps stand-ins in the plain attribute%s %s. Those are "
                "made-up numbers that the builder got in place of the data, and a release does not "
                "replace them. To report released values, solve the model and run the report on "
                "analysis.for_reports(model, build).",
                "s" * (len(names) > 1),
                listing(names),
            )


def _numbers_by_name(inventory: Inventory) -> dict[str, set[tuple[int, str]]]:
    """A sample of each attribute's numbers, each with its position in its container."""
    found: dict[str, set[tuple[int, str]]] = {}
    allowance = _MOST_OBJECTS_IN_ALL
    for _, name, content in plain_attributes(inventory.blocks[:_MOST_ENTRIES]):
        numbers = found.setdefault(name, set())
        for contents in containers_in([[content]], _MOST_VALUES, min(_MOST_OBJECTS, allowance)):
            numbers.update((at, repr(x)) for at, (_, x) in enumerate(contents) if is_number(x))
            allowance -= 1
    return found


class SharedState:
    def __init__(self, inventory: Inventory) -> None:
        self._places = [
            (f"Param '{p.name}'", [dict(islice(internals.stored_values(p), _MOST_ENTRIES))])
            for p in inventory.public_params
        ]
        self._places += kept_objects(inventory.components, inventory.blocks)
        # `m.cost` in a rule uses no global named cost.
        self._not_globals = {component.local_name for component in inventory.components}
        self._fingerprints = list(self._take_fingerprints())

    def first_change(self) -> str | None:
        """Call it after a build on the first build's numbers, which undoes plain overwriting."""
        pairs = zip(self._places, self._fingerprints, self._take_fingerprints())
        return next((place for (place, _), then, now in pairs if then != now), None)

    def _take_fingerprints(self) -> Iterator[int]:
        seen: dict[int, Any] = {}
        for _, roots in self._places:
            stack, fingerprint = list(roots), 0
            while stack:
                container = stack.pop()
                if id(container) not in seen and not isinstance(container, _NOT_SEARCHED):
                    seen[id(container)] = container
                    contents = _all_contents(container, self._not_globals)
                    simple = tuple([x for x in contents if type(x) in _SIMPLE and x == x])
                    fingerprint = hash((fingerprint, len(contents), simple))
                    stack += [x for x in contents if type(x) not in _SIMPLE]
            yield fingerprint


def _all_contents(container: Any, not_globals: set[str]) -> list[Any]:
    if isinstance(container, dict):
        return [*dict.keys(container), *dict.values(container)]
    if isinstance(container, (np.ndarray, np.generic)) and container.dtype != object:
        return [container.tobytes()]
    if is_number(container):
        return [repr(container)]
    kind = type(container)  # Reading a pandas object changes its caches, so those are left out.
    if kind.__module__.partition(".")[0] == "pandas" and hasattr(kind, "to_numpy"):
        return [container.to_numpy(), *getattr(container, "axes", ())]
    return [content for _, content in contents_of_object(container, None, not_globals)]


class Discarded(internals.HookedParam, ScalarParam, metaclass=FoundAsScalarParam):
    """A Param that raises an error when a solver or a writer reads it."""

    def __call__(self, exception: Any = NOTSET) -> None:
        if exception:  # NOTSET is true
            callers.reset_interrupted_solvers()
            raise PrivacyError(
                "build_private made this model as a trial and threw it away, so its plan would be "
                "wrong or not private. Release and solve the model that build_private returned. If "
                "an object of your framework solves its own model, give it that one, as in "
                "`study.model = build_private(...)`. See 'An object that owns the model' in the "
                "manual."
            )

    def _shown(self, entry: Any) -> str:
        return "thrown away by build_private"


def _discard(model: Any) -> None:
    """Make a build that was thrown away unsolvable, since an outer object may still hold it.

    Only add to it, since the user's own models may share its parts.
    """
    mark = Discarded(mutable=True)
    model.add_component(unique_component_name(model, "discarded_build"), mark)
    internals.register(internals.new_entry(Discarded, mark, None))
    # A Block with an objective can be solved on its own.
    goals = (goal for goal in model.component_objects(Objective) if lies_in(goal, model))
    for block in ComponentSet([model, *(goal.parent_block() for goal in goals)]):
        name = unique_component_name(block, "do_not_solve")
        block.add_component(name, Constraint(expr=mark >= 0))
