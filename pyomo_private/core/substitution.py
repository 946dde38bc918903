"""New expressions for the uses that need another end than their Param holds.

Nothing in the model changes here: the results are made after the draw.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from pyomo.core.base.expression import NamedExpressionData
from pyomo.core.base.set import Any as AnyIndex
from pyomo.core.base.set import Reals

from pyomo_private.core.reading.traces import Goal, Trace, Tracer
from pyomo_private.facts.declaration import MIDDLE
from pyomo_private.modeling.added_parts import AddedExpression, ExpressionCopy
from pyomo_private.modeling.edits import Edits
from pyomo_private.modeling.entries import EndData, EndParam, SealedEntry
from pyomo_private.pyomo_api import internals

_COPIES = "private_rhs_copy"


class Substitution:
    def __init__(self, tracer: Tracer, end_held_by: Callable[[Any], int], edits: Edits) -> None:
        self._tracer = tracer
        self._edits = edits
        self._end_held_by = end_held_by
        self._shared: dict[Goal, Any] = {}
        self._new_params: dict[tuple[int, int], EndParam] = {}
        self._new_entries: dict[tuple[int, int], EndData] = {}

    def rewrite(self, root: Goal, net: dict[int, int]) -> Any:
        """The goal's node with each leaf at its safe end: the node itself if it is already."""
        # Net ends belong to one comparison, so what is built with them is not shared.
        done = {} if net else self._shared
        stack: list[tuple[Goal, list[Goal] | None]] = [(root, None)]
        while stack:
            goal, subgoals = stack.pop()
            trace, end = goal
            if subgoals is not None:
                done[goal] = self._rebuilt(trace, [done[subgoal] for subgoal in subgoals])
            elif goal in done:
                continue
            elif trace.links:
                subgoals = _centres(trace) if end == MIDDLE else self._tracer.subgoals(goal)
                stack.append((goal, subgoals))
                stack += [(subgoal, None) for subgoal in subgoals]
            elif isinstance(trace.node, SealedEntry):
                entry = trace.node.source
                done[goal] = self._leaf(entry, net.get(id(entry), end))
            else:  # A whole Param, which has no ends.
                done[goal] = trace.node
        return done[root]

    def at_centre(self, expression: Any) -> Any:
        trace = self._tracer(expression)
        return expression if trace is None else self.rewrite((trace, MIDDLE), {})

    def _rebuilt(self, trace: Trace, replacements: list[Any]) -> Any:
        node = trace.node
        if all(new is child.node for new, (_, _, child) in zip(replacements, trace.links)):
            return node
        if isinstance(node, NamedExpressionData):
            # Other rows share the named Expression, so this one gets a copy.
            copies = self._edits.component(
                self._edits.inventory.home_of(node), _COPIES, AddedExpression
            )
            return copies.take(ExpressionCopy(replacements[0], node))
        args = list(node.args)
        for new, (position, _, _) in zip(replacements, trace.links):
            args[position] = new
        return node.create_node_with_local_data(tuple(args))

    def _leaf(self, entry: Any, end: int) -> Any:
        if self._end_held_by(entry) == end:
            return entry
        ends = self._end_param(entry.parent_component(), end)
        index, key = entry.index(), (id(entry), end)
        if index in internals.members(ends):
            return internals.members(ends)[index]
        if key not in self._new_entries:
            self._new_entries[key] = internals.new_entry(EndData, ends, index)
            self._edits.end_entries.append(self._new_entries[key])
        return self._new_entries[key]

    def _end_param(self, param: Any, end: int) -> EndParam:
        if end in param.ends:
            return param.ends[end]
        if (id(param), end) not in self._new_params:
            ends = EndParam(AnyIndex, mutable=True, within=Reals, units=param.get_units())
            ends.construct()
            ends.param, ends.end = param, end
            self._new_params[id(param), end] = ends
            self._edits.end_params.append(ends)
        return self._new_params[id(param), end]


def _centres(trace: Trace) -> list[Goal]:
    """The centre is the same whatever the slopes are."""
    return [(child, MIDDLE) for _, _, child in trace.links]
