"""Names with slices, such as 'b[*].flow[grid,*]': writing them, and finding what they name.

Indices are compared as text, since a framework may index its Vars by objects of its own.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from pyomo.core.base.block import BlockData
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

_QUOTED = r"'(?:[^'\\]|\\.)*'"
_STEP = re.compile(rf"({_QUOTED}|[^.\[\]']+)(?:\[((?:{_QUOTED}|[^\]'])+)\])?(?:\.|$)")
_PART = re.compile(rf"\s*({_QUOTED}|[^,]+)")
_ANY_ONE, _ANY_INDEX = ("*", ":"), (["**"], ["..."])


class Family(NamedTuple):
    """A Var, together with its namesakes in the other members of the indexed Blocks above it."""

    steps: tuple[tuple[str, int], ...]
    """From the model down, each component's name and the length of its index."""

    def name(self, position: int | None = None, part: str = "") -> str:
        """With `position`, of the slice that has `part` at that place in `index_parts`."""
        texts, start = [], 0
        for depth, (name, length) in enumerate(self.steps, 1):
            places = range(start, start := start + length)
            index = ",".join(_quoted(part) if at == position else "*" for at in places)
            is_bare = not length or (depth == len(self.steps) and position not in places)
            texts.append(_quoted(name) + ("" if is_bare else f"[{index}]"))
        return ".".join(texts)


def family_of(variable: Any) -> Family:
    steps = [(m.parent_component().local_name, len(_parts(m.index()))) for m in _chain(variable)]
    return Family(tuple(steps))


def index_parts(variable: Any) -> list[str]:
    """The indices of the Blocks above it, and then its own."""
    return [str(part) for member in _chain(variable) for part in _parts(member.index())]


def find_named(model: Any, name: str) -> list[Any]:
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


def _chain(member: Any) -> list[Any]:
    block = member.parent_block()
    return [] if block is None else [*_chain(block), member]


def _parts(index: Any) -> Sequence[Any]:
    return () if index is None else index if type(index) is tuple else (index,)


def _quoted(text: str) -> str:
    return text if re.fullmatch(r"[\w-]+", text) else "'" + re.sub(r"['\\]", r"\\\g<0>", text) + "'"


def _unquoted(text: str) -> str:
    return re.sub(r"\\(.)", r"\1", text[1:-1]) if text.startswith("'") else text
