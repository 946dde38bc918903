"""Which Vars are recourse, and which rows hold them.

A name may have slices, as 'b[*].flow[grid,*]' has. Indices are compared as text, since a framework
may index its Vars by objects of its own.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import compress
from typing import Any

from pyomo.common.collections import ComponentSet
from pyomo.core import Block, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.var import VarData

from pyomo_private.errors import PrivacyError, called
from pyomo_private.modeling.inventory import Inventory, is_inert, leaf_held_by, set_aside
from pyomo_private.modeling.state import AddedBlock
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.paths import is_conditional
from pyomo_private.pyomo_api.walking import Fold, is_number, is_operation

_QUOTED = r"'(?:[^'\\]|\\.)*'"
_STEP = re.compile(rf"({_QUOTED}|[^.\[\]']+)(?:\[((?:{_QUOTED}|[^\]'])+)\])?(?:\.|$)")
_PART = re.compile(rf"\s*({_QUOTED}|[^,]+)")
_ANY_ONE, _ANY_INDEX = ("*", ":"), (["**"], ["..."])

REFORMULATE_FIRST = (
    "Reformulate before the release, with TransformationFactory('gdp.bigm').apply_to(model, "
    "bigM=M), where M is a public number by which no constraint of a Disjunct can be off. The "
    "choice of Disjuncts is then part of the plan, and their Vars can be recourse. Before that, "
    "write any equality in a Disjunct as an inequality, since a recourse Var follows the data in "
    "the same way whichever Disjunct is chosen."
)


class RecourseFallsShort(PrivacyError):
    """The equalities allow no response. The caller adds the cause and the fix."""


def recourse_variables(model: Any, named: Iterable[Any], option: str = "recourse") -> list[Any]:
    """The Vars that `recourse=` or `plan=` names."""
    variables = ComponentSet()
    kinds = Var, VarData, Block, BlockData
    advice = "Vars, their members, slices of them, Blocks or their names"
    for member in named_members(model, named, option, kinds, "a Var or a Block", advice):
        variables.update(_variables_in(member) if isinstance(member, BlockData) else [member])
    return list(variables)


def named_members(
    model: Any, named: Iterable[Any], option: str, kinds: tuple[type, ...], what: str, advice: str
) -> Iterator[Any]:
    """The members that an option's components, slices and names stand for. All must be `kinds`."""
    for item in named:
        if isinstance(item, str):
            targets = _find_named(model, item) or [None]
        else:
            targets = list(item) if isinstance(item, IndexedComponent_slice) else [item]
        for target in targets:
            members = list(_members(target))
            is_known = all(isinstance(part, kinds) for part in (target, *members))
            if not is_known or any(member.model() is not model for member in members):
                name = getattr(target, "name", type(target).__name__)
                raise PrivacyError(
                    f"{option}: '{item if isinstance(item, str) else name}' is not {what} of the "
                    f"model{called(model.name)}. List this model's {advice}."
                )
            yield from members


def _members(target: Any) -> Iterator[Any]:
    """Of a component, a slice or a list. A Reference's members may be whole components."""
    is_indexed = isinstance(target, IndexedComponent) and target.is_indexed()
    if is_indexed or isinstance(target, (list, IndexedComponent_slice)):
        for inner in target.values() if is_indexed else target:
            yield from _members(inner)
    else:
        yield target


def _variables_in(block: Any) -> Iterator[Any]:
    """Its own, and not those that it only refers to."""
    for component in block.component_objects(Var):
        if not (component.is_reference() or isinstance(component.parent_block(), AddedBlock)):
            yield from component.values()


def can_move(variable: Any) -> bool:
    lower, upper = internals.lower_bound(variable), internals.upper_bound(variable)
    return not variable.fixed and not (is_number(lower) and is_number(upper) and lower == upper)


class _Mentions(Fold[bool]):
    def __init__(self, ids: set[int]) -> None:
        super().__init__()
        self._ids = ids

    def children(self, node: Any) -> Sequence[Any]:
        return list(filter(is_operation, node.args))

    def combine(self, node: Any, below: list[bool]) -> bool:
        return any(below) or not self._ids.isdisjoint(map(id, node.args))


def rows_with(inventory: Inventory, variables: list[Any], exempt: list[Any]) -> list[Any]:
    ids = set(map(id, variables))
    for component in inventory.unknown:
        if is_inert(component, inventory):
            continue
        leaf = leaf_held_by(component, lambda x: id(x) in ids)
        if leaf is not None:
            raise PrivacyError(
                f"{component.ctype.__name__} '{component.name}' uses recourse Var '{leaf.name}', "
                "and recourse needs linear Constraints. Write it as those, or put that Var in the "
                "plan: name it in plan=, or leave it out of recourse=."
            )
    candidates, mentions = list(set_aside(inventory.active_rows, exempt)), _Mentions(ids)
    rows = list(compress(candidates, map(mentions, internals.expressions_of(candidates))))
    for row in filter(is_conditional, rows):
        raise PrivacyError(
            f"Constraint '{row.name}' uses a recourse Var inside a Disjunct. {REFORMULATE_FIRST}"
        )
    return rows


def family_of(variable: Any) -> str:
    """The name of the Var, with `*` for the index of each indexed Block above it."""
    names = [_quoted(variable.parent_component().local_name)]
    block = variable.parent_block()
    while block is not None and block.parent_block() is not None:
        stars = ",".join("*" * len(_parts(block.index())))
        names.append(_quoted(block.parent_component().local_name) + (stars and f"[{stars}]"))
        block = block.parent_block()
    return ".".join(reversed(names))


def _find_named(model: Any, name: str) -> list[Any]:
    """Empty if the name matches nothing."""
    with suppress(AssertionError, AttributeError, LookupError, OSError, TypeError, ValueError):
        target = model.find_component(name)
        if target is not None and not isinstance(target, IndexedComponent_slice):
            # For a name with a slice, Pyomo may make a Reference to whole components.
            is_made_up = target.parent_block() is None and target.is_indexed()
            return list(target.values()) if is_made_up else [target]
        if found := list(target or ()):
            return found
    found, at = [model], 0
    while at < len(name) and (step := _STEP.match(name, at)):
        blocks = (block for block in found if isinstance(block, BlockData))
        components = (block.component(_unquoted(step[1])) for block in blocks)
        found, at = [component for component in components if component is not None], step.end()
        if step[2] is not None:
            found = list(_matching(found, [part.strip() for part in _PART.findall(step[2])]))
    return found if name and at == len(name) else []


def _matching(components: Iterable[Any], pattern: list[str]) -> Iterator[Any]:
    wanted = [(at, _unquoted(part)) for at, part in enumerate(pattern) if part not in _ANY_ONE]
    for component in components:
        for index, member in component.items() if component.is_indexed() else ():
            parts = _parts(index)
            if pattern in _ANY_INDEX or (
                len(parts) == len(pattern) and all(str(parts[at]) == text for at, text in wanted)
            ):
                yield member


def _parts(index: Any) -> Sequence[Any]:
    return () if index is None else index if type(index) is tuple else (index,)


def _quoted(text: str) -> str:
    return text if re.fullmatch(r"[\w-]+", text) else "'" + re.sub(r"['\\]", r"\\\g<0>", text) + "'"


def _unquoted(text: str) -> str:
    return re.sub(r"\\(.)", r"\1", text[1:-1]) if text.startswith("'") else text
