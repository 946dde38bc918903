"""Where a component lies in its model."""

from __future__ import annotations

import numbers
from typing import Any


def path_of(component: Any) -> tuple[Any, ...]:
    """Names and indices from the model down. Unlike a name, it does not depend on key types."""
    steps = [component.local_name]
    block = component.parent_block()
    while block is not None and block.parent_block() is not None:
        steps += [block.index(), block.parent_component().local_name]
        block = block.parent_block()
    return tuple(reversed(steps))


def is_attached(member: Any) -> bool:
    """False once the member, or its component, has been deleted."""
    component = member.parent_component()
    return component is not None and component.parent_block() is not None


def lies_in(member: Any, model: Any) -> bool:
    return member is model or (is_attached(member) and member.model() is model)


def is_conditional(member: Any) -> bool:
    return disjunct_around(member) is not None


def disjunct_around(member: Any) -> Any:
    block = member.parent_block()
    while block is not None and block.ctype.__name__ != "Disjunct":
        block = block.parent_block()
    return block


def identity_of(member: Any) -> tuple[Any, ...]:
    """The same for a member and its clone, even if it is indexed by a framework's own objects."""
    return _by_value((*path_of(member.parent_component()), member.index()))


def _by_value(key: Any) -> Any:
    if type(key) is tuple:
        return tuple(map(_by_value, key))
    return key if key is None or isinstance(key, (str, numbers.Number)) else str(key)
