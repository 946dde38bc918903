"""The private skeleton of an expression: each path down to a private leaf, with its slopes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from pyomo.core.expr.numeric_expr import SumExpression

from pyomo_private.core.reading.expression_ranges import Ranges
from pyomo_private.core.reading.interval_arithmetic import MINUS_ONE, ONE, ZERO, Interval
from pyomo_private.core.reading.slope_rules import Slope, rule_for
from pyomo_private.facts.declaration import UP
from pyomo_private.modeling.entries import (
    SealedEntry,
    is_private_leaf,
    is_public_leaf,
    owner_of,
    plainly_public,
)
from pyomo_private.pyomo_api.walking import Fold, is_operation, is_variable, leaves

_PARAM_BITS = 60


class Trace:
    """A node that has something private at or below it. Leaves have no links."""

    __slots__ = ("falls", "links", "node", "rises", "size")

    def __init__(self, node: Any, links: list[tuple[int, Slope, Trace]], bit: int = 0) -> None:
        self.node = node
        self.links = links
        # A bit for each private Param that the node rises or falls with. Params may share one.
        self.rises, self.falls = bit, 0
        size = 1
        for _, slope, child in links:
            same = slope.interval.low >= 0
            self.rises |= child.rises if same else child.falls
            self.falls |= child.falls if same else child.rises
            size += child.size
        self.size: int = min(size, 1 << 60)

    def some_entry(self) -> Any:
        trace = self
        while trace.links:
            trace = trace.links[0][2]
        return trace.node.source if isinstance(trace.node, SealedEntry) else trace.node


Goal = tuple[Trace, int]
"""A node, and the side of its true value on which its released value must lie."""


class NoSafeEnd(Exception):
    """Says which private value is used how, and the fix. The caller adds whose use it is."""


class Tracer(Fold["Trace | None"]):
    def __init__(self, ranges: Ranges) -> None:
        super().__init__()
        self.ranges = ranges
        self.params: dict[int, Any] = {}
        self._bits: dict[int, int] = {}

    def __call__(self, root: Any) -> Trace | None:
        return None if is_public_leaf(root) else super().__call__(root)

    def children(self, node: Any) -> Sequence[Any]:
        if not is_operation(node) or (isinstance(node, SumExpression) and plainly_public([node])):
            return ()
        return [arg for arg in node.args if not is_public_leaf(arg)]

    def combine(self, node: Any, below: list[Trace | None]) -> Trace | None:
        if not any(below):
            return Trace(node, [], self._bit(node)) if is_private_leaf(node) else None
        slope_in, traces = rule_for(node).slope, self.results
        links = [
            (position, slope_in(node, position, self.ranges), child)
            for position, arg in enumerate(node.args)
            if (child := traces.get(id(arg))) is not None
        ]
        return Trace(node, links)

    def _bit(self, leaf: Any) -> int:
        param = owner_of(leaf)
        self.params[id(param)] = param
        return self._bits.setdefault(id(param), 1 << len(self._bits) % _PARAM_BITS)

    def subgoals(self, goal: Goal) -> list[Goal]:
        trace, end = goal
        subgoals = []
        for _, slope, child in trace.links:
            wanted = end * slope.interval.sign
            if wanted == 0 or wanted in slope.poles:
                trouble = slope.trouble.replace("{}", self._blame(slope.culprit))
                raise NoSafeEnd(f"uses private '{child.some_entry().name}' {trouble}")
            subgoals.append((child, wanted))
        return subgoals

    def leaf_goals(self, goals: list[Goal], seen: set[Goal]) -> Iterator[Goal]:
        """Each use of a private leaf below these goals, skipping and extending what was `seen`."""
        stack = list(goals)
        while stack:
            goal = stack.pop()
            if not goal[0].links:
                yield goal
            elif goal not in seen:
                seen.add(goal)
                stack += self.subgoals(goal)

    def _blame(self, culprit: Any) -> str:
        named = [leaf for leaf in leaves([culprit]) if hasattr(leaf, "parent_component")]
        signless = [leaf for leaf in named if self.ranges(leaf).sign == 0]
        suspects = signless or list(filter(is_variable, named))
        return f" (see '{suspects[0].name}')" if suspects else ""


def pulls_both_ways(goals: list[Goal]) -> bool:
    """False proves that no entry is wanted at both ends."""
    up = down = 0
    for trace, end in goals:
        up |= trace.rises if end == UP else trace.falls
        down |= trace.falls if end == UP else trace.rises
    return bool(up & down)


def net_ends(goals: list[Goal]) -> dict[int, int]:
    """By id, the entries whose slopes add up to one sign over all their uses in one comparison.

    In `x >= 3*d - d` the two uses want opposite ends. That would be safe but wasteful: the row
    as a whole rises with d, so both can take its high end.
    """
    return {entry: total.sign for entry, total in total_slopes(goals).items() if total.sign}


def total_slopes(goals: list[Goal]) -> dict[int, Interval]:
    """By id, each entry's slope in the sum of the nodes, with those that must err down negated."""
    slopes: dict[Trace, Interval] = {}
    for trace, end in goals:
        slopes[trace] = slopes.get(trace, ZERO).plus(ONE if end == UP else MINUS_ONE)
    totals: dict[int, Interval] = {}
    for trace in reversed(_children_first([trace for trace, _ in goals])):
        for _, slope, child in trace.links:
            slopes[child] = slopes.get(child, ZERO).plus(slopes[trace].times(slope.interval))
        if not trace.links:
            entry = id(trace.some_entry())
            totals[entry] = totals.get(entry, ZERO).plus(slopes[trace])
    return totals


def _children_first(roots: list[Trace]) -> list[Trace]:
    walk = TraceFold()
    for root in roots:
        walk(root)
    return walk.visited


class TraceFold(Fold[float]):
    def children(self, node: Trace) -> list[Trace]:
        return [child for _, _, child in node.links]

    def combine(self, node: Trace, below: list[float]) -> float:
        return 0
