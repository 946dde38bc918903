"""Finding every use of a private value in constraints and Var bounds, and the end that it needs.

Take `x >= 2 * d`, which Pyomo keeps as `2 * d <= x`. Its `Reading` says that the first side may err
upwards and the second downwards. Only the first is private, so the `Goal` is (2 * d, UP). That side
rises with `d`, so `d` needs its high end.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from pyomo_private.core.reading.comparisons import ComparisonReader, IsEquality, Reading, same
from pyomo_private.core.reading.entry_table import EntryTable
from pyomo_private.core.reading.expansion import ExpandingTracer
from pyomo_private.core.reading.expression_ranges import Ranges
from pyomo_private.core.reading.linear_batches import (
    GREATER,
    LESSER,
    LinearBatch,
    read_bounds,
    read_rows,
)
from pyomo_private.core.reading.linear_terms import LinearReader
from pyomo_private.core.reading.traces import Goal, NoSafeEnd, net_ends, pulls_both_ways
from pyomo_private.errors import EqualityError, PrivacyError
from pyomo_private.facts.declaration import DOWN, UP
from pyomo_private.modeling.entries import EndData
from pyomo_private.pyomo_api import internals

_BATCH = 2048
# Rows cannot share the work of adding up slopes, so it is capped to keep long chains linear.
_NETTING_AT_START, _NETTING_PER_ROW = 200_000, 50


class PrivateSide(NamedTuple):
    position: int
    goal: Goal
    net: dict[int, int]
    """By id, the end for each entry whose uses in this comparison add up to one sign."""


class Use(NamedTuple):
    """A constraint, or a Var's (lower, upper), with the goals of its private args."""

    owner: Any
    reading: Reading
    terms: list[PrivateSide]


class Uses:
    def __init__(self, table: EntryTable) -> None:
        self.tracer = ExpandingTracer(Ranges())
        self.linear_reader = LinearReader(table, self.tracer)
        self.rows: list[Any] = []
        self.variables: list[Any] = []
        self.bounded: dict[int, list[Any]] = {UP: [], DOWN: []}
        """The Vars with a private lower bound, which must err upwards, and with an upper one."""
        self.batches: list[LinearBatch] = []
        self.traced: list[Use] = []
        """The uses that needed the general rules."""
        self.wanted: dict[int, list[Any]] = {UP: [], DOWN: []}
        """By the traced uses."""
        self.has_end_entries = False
        self._reader = ComparisonReader(self.tracer)
        self._seen: set[Goal] = set()
        self._netting = _NETTING_AT_START

    def add_rows(self, rows: list[Any]) -> None:
        for batch in self._add_batches(read_rows, rows):
            self.rows += batch.private_owners()

    def add_variables(self, variables: list[Any]) -> None:
        for batch in self._add_batches(read_bounds, variables):
            self.variables += batch.private_owners()
            self.bounded[UP] += batch.private_owners([LESSER])
            self.bounded[DOWN] += batch.private_owners([GREATER])

    def _add_batches(self, read: Callable[..., Any], owners: list[Any]) -> Iterator[LinearBatch]:
        for start in range(0, len(owners), _BATCH):
            batch = read(self.linear_reader, owners[start : start + _BATCH])
            if batch is not None:
                for at in np.flatnonzero(batch.needs_rules):
                    with blaming(batch.owners[at]):
                        self._add(self.use_of(batch.owners[at]))
                self.batches.append(batch)
                yield batch

    def use_of(self, owner: Any) -> Use | None:
        if owner.is_variable_type():
            return self.variable_use(owner)
        return self.row_use(owner, internals.expression_of(owner))

    def row_use(self, row: Any, expression: Any) -> Use | None:
        reading = self._reader.read(expression)
        return None if reading is None else self._use(row, reading)

    def variable_use(self, variable: Any) -> Use | None:
        lower, upper = internals.lower_bound(variable), internals.upper_bound(variable)
        private = self.tracer(lower) or self.tracer(upper)
        if private is None:
            return None
        if same(lower, upper):
            raise IsEquality([private])
        return self._use(variable, Reading((lower, upper), [[(0, UP)], [(1, DOWN)]]))

    def _use(self, owner: Any, reading: Reading) -> Use:
        terms = []
        for comparison in reading.comparisons:
            goals = {
                position: (trace, end)
                for position, end in comparison
                if (trace := self.tracer(reading.args[position])) is not None
            }
            net = self._net(list(goals.values()))
            terms += [PrivateSide(position, goal, net) for position, goal in goals.items()]
        return Use(owner, reading, terms)

    def _net(self, goals: list[Goal]) -> dict[int, int]:
        self._netting += _NETTING_PER_ROW
        if not pulls_both_ways(goals):
            return {}
        size = sum(trace.size for trace, _ in goals)
        if size > self._netting:
            return {}
        self._netting -= size
        return net_ends(goals)

    def _add(self, use: Use | None) -> None:
        if use is None:
            return
        for _, goal, net in use.terms:
            for trace, end in self.tracer.leaf_goals([goal], set() if net else self._seen):
                entry = trace.node.source
                self.has_end_entries |= isinstance(trace.node, EndData)
                self.wanted[net.get(id(entry), end)].append(entry)
        self.traced.append(use)


def subject_of(owner: Any) -> str:
    """How a refusal names a row, or a Var's bounds."""
    return f"{'The bound of Var' if owner.is_variable_type() else 'Constraint'} '{owner.name}'"


@contextmanager
def blaming(owner: Any) -> Iterator[None]:
    try:
        yield
    except IsEquality as trouble:
        error = EqualityError(f"{subject_of(owner)} {trouble}")
        error.use = f"{subject_of(owner)} is an equality in private '{trouble.entry.name}'"
        raise error from None
    except NoSafeEnd as trouble:
        raise PrivacyError(f"{subject_of(owner)} {trouble}") from None
