"""Which release a model or a Block holds, and what that release does there."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np
from pyomo.core import Block, Constraint, Objective, Var
from pyomo.core.base.block import BlockData

from pyomo_private.errors import PrivacyError, called
from pyomo_private.facts.coverage import Coverage, Prices
from pyomo_private.facts.declaration import DOWN, MIDDLE, UP
from pyomo_private.modeling.footprints import Role, members_with, with_footprints
from pyomo_private.modeling.inventory import with_owners_of_references
from pyomo_private.modeling.old_state import finish_upgrades
from pyomo_private.modeling.state import AddedBlock, peek_state
from pyomo_private.pyomo_api import internals
from pyomo_private.release import (
    Release,
    find_released,
    includes,
    is_same_draw,
    set_coverage,
    twin_of,
)

_END_NAMES = {DOWN: "low end", MIDDLE: "middle", UP: "high end"}


def get_release(model: Any) -> Release:
    """Get the release that was last applied to a model.

    If the model's Blocks were each given the same release, as in an extensive form, you get that
    one. Blocks with different releases are refused. The `private_rhs` solver joins such releases,
    at no cost, into one release that prints their total.

    If you move a released Block, give it new data before you apply a different release. Until then
    that release is refused, because it could belong to another Block of the same name.

    Args:
        model: A released model or Block. One with no release raises a `PrivacyError`.

    Returns:
        The `Release`.

    Examples:
        With the model in `help(pyomo_private)`:

        >>> released = private_rhs.create_using(m, epsilon=1, delta=1e-6)
        >>> get_release(released).epsilon
        1.0
    """
    release = sole_release(model)
    if release is not None:
        holder = _nearest_with_release(model)
        blocks = _outermost_with_releases(model) if holder is None else [holder]
        release = twin_of(release) if holder is None else release
        set_coverage(release, coverage_of(release, blocks))
        return release
    if _outermost_with_releases(model) or applied_release(model):
        raise PrivacyError(
            f"The Blocks of the model{called(model.name)} have different releases, whose epsilons "
            "and deltas add up. Pass one of those Blocks, or ask again after the private_rhs "
            "solver has solved the whole model. To share one release, apply it to each Block "
            "before they are put together."
        )
    raise PrivacyError(
        f"The model{called(model.name)} has no release. Apply "
        "TransformationFactory('core.private_rhs') to it first."
    )


def applied_release(model: Any) -> Release | None:
    """The release of the Block or of a model around it, or else one that all its Blocks share."""
    holder = _nearest_with_release(model)
    blocks = _outermost_with_releases(model) if holder is None else [holder]
    releases = list(filter(None, (peek_state(block).release for block in blocks)))
    if releases and all(is_same_draw(releases[0], other) for other in releases[1:]):
        return releases[0]
    return None


def sole_release(model: Any) -> Release | None:
    """The applied release, unless a Block with another has been added since."""
    release = applied_release(model)
    return release if release is not None and accounts_for(release, model) else None


def accounts_for(release: Release, model: Any) -> bool:
    """Whether the release includes the intervals of every released Param in the Block."""
    held = ((c, getattr(c, "released", None)) for c in _components_in(model))
    return all(
        includes(find_released(release, param), own)
        for param, own in held
        if own is not None and not isinstance(param, Block)
    )


def coverage_of(release: Release, blocks: Sequence[Any]) -> Coverage:
    """What the release does in these Blocks, read from the footprints of their components."""
    finish_upgrades()
    parts = [(block, _components_in(block)) for block in blocks]
    components = [component for _, own in parts for component in own]
    footprints = list(with_footprints(components))

    def members(role: Role, kind: type) -> tuple[Any, ...]:
        own = (own.roles.get(role, ()) for c, own in footprints if isinstance(c, kind))
        return tuple(chain.from_iterable(own))

    holds = {}
    for param in (c for c in components if not isinstance(c, Block)):
        if getattr(param, "held_ends", None) is not None:
            ends = (name for end, name in _END_NAMES.items() if np.any(param.held_ends == end))
            holds[(find_released(release, param) or param.released).path] = " or ".join(ends)
    whole = [peek_state(block).prices for block in blocks]
    prices = Prices(
        {name: price for own in whole for name, price in own.rows.items()}
        | {c.name: own.price for c, own in footprints if own.price is not None},
        tuple(n for n in whole[0].only_totals if all(n in own.only_totals for own in whole)),
        all(own.are_sums_complete for own in whole),
        tuple(dict.fromkeys(name for own in whole for name in own.could_pool)),
        tuple(dict.fromkeys(name for own in whole for name in own.unpooled or own.could_pool)),
    )
    return Coverage(
        members(Role.GUARDED, Constraint) + members(Role.CENTRED, Constraint),
        members(Role.GUARDED, Var),
        {row: drift for _, own in footprints for row, drift in own.exempt.items()},
        holds,
        members(Role.UNPROMISED, Var),
        prices,
        *_plan_and_recourse(parts),
        members(Role.NOISY, Objective),
        blocks[0].model(),
    )


def _plan_and_recourse(
    parts: Sequence[tuple[Any, list[Any]]],
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The names of the Vars of each, within the Blocks that have any recourse."""
    indices: dict[str, tuple[dict[Any, None], dict[Any, None]]] = {}
    for block, components in parts:
        settled = set(map(id, members_with(Role.RECOURSE, components)))
        for variable in components if settled else ():
            if isinstance(variable, Var) and not variable.is_reference():
                within = block if variable.model() is block.model() else None
                sides = indices.setdefault(variable.getname(True, relative_to=within), ({}, {}))
                for index, member in internals.members(variable).items():
                    if not member.fixed:
                        sides[id(member) in settled][index] = None
    plan: list[str] = []
    recourse: list[str] = []
    for name, (public, private) in indices.items():
        if public.keys() & private.keys():  # Namesakes in several Blocks differ.
            plan.append(f"part of {name}")
            recourse.append(f"part of {name}")
        elif public and private:
            plan.append(f"the rest of {name}")
            recourse += (f"{name}[{index}]" for index in _as_slices([*private], [*public]))
        elif public or private:
            (plan if public else recourse).append(name)
    return tuple(plan), tuple(recourse)


def _as_slices(chosen: list[Any], others: list[Any]) -> list[str]:
    """Such as "D1,*", if one part of an index tells the chosen ones apart. Otherwise each index."""
    own, rest = ([i if type(i) is tuple else (i,) for i in side] for side in (chosen, others))
    length = len(own[0])
    for at in range(length) if all(len(index) == length for index in own + rest) else ():
        parts = dict.fromkeys(index[at] for index in own)
        if not any(index[at] in parts for index in rest):
            own = [(*"*" * at, part, *"*" * (length - at - 1)) for part in parts]
            break
    return [",".join(map(str, index)) for index in own]


def _members(block: Any) -> list[Any]:
    if isinstance(block, BlockData):
        return [block]
    return list(internals.members(block).values()) if isinstance(block, Block) else []


def _components_in(model: Any) -> list[Any]:
    """As an Inventory's `owners`, but for any Block, and without listing rows and Vars."""
    return with_owners_of_references(list(_walk(model)))


def _walk(model: Any) -> Iterator[Any]:
    blocks = _members(model)
    seen = set(map(id, blocks))
    for block in blocks:
        for component in block.component_map().values():
            if not isinstance(component, AddedBlock):
                yield component
                inner = _members(component) if isinstance(component, Block) else ()
                blocks += (child for child in inner if id(child) not in seen)
                seen.update(map(id, inner))


def _nearest_with_release(block: Any) -> Any:
    while block is not None and not (isinstance(block, BlockData) and peek_state(block).release):
        block = block.parent_block()
    return block


def _outermost_with_releases(model: Any) -> list[Any]:
    found, pending = [], _members(model)[::-1]
    while pending:
        block = pending.pop()
        if peek_state(block).release is None:
            pending += reversed(list(block.component_data_objects(Block, descend_into=False)))
        else:
            found.append(block)
    return found
