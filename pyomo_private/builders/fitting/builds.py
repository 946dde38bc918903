"""Running the builder on stand-ins, and reading each build's numbers in the first one's order."""

from __future__ import annotations

import gc
import weakref
from collections.abc import Callable
from functools import cached_property
from itertools import repeat
from typing import Any

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_private.arrays import Bools, Floats
from pyomo_private.builders.fitting.attributes import Attributes, SharedState
from pyomo_private.builders.fitting.discarding import discard
from pyomo_private.builders.fitting.forms import Tokens
from pyomo_private.builders.fitting.snapshot import (
    ATOM_BITS,
    ATOM_MASK,
    Snapshot,
    is_value,
    owner_and_position,
)
from pyomo_private.builders.fitting.stand_ins import StandIns
from pyomo_private.errors import PrivacyError
from pyomo_private.progress import Progress
from pyomo_private.tables import listing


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
                discard(model)

    def keep_last_model(self) -> None:
        """The caller still needs it, so there is no point in collecting."""
        self._last = lambda: None

    def _free_last_model(self) -> None:
        """Models have cycles. Young generations go first, since a full collection is slow."""
        for generation in range(3):
            if self._last() is not None:
                gc.collect(generation)
