"""What a model remembers of its release. All of it is public."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from pyomo.core.base.block import Block, BlockData, IndexedBlock, ScalarBlock
from pyomo.core.base.param import Param

from pyomo_private.errors import PrivacyError
from pyomo_private.facts.coverage import MEMBER_FIELDS, Coverage, merged_coverage
from pyomo_private.modeling.mirrors import Mirror
from pyomo_private.pyomo_api import internals
from pyomo_private.release import (
    Release,
    cover,
    find_released,
    includes,
    is_same_draw,
    with_coverage,
)

_SCOPE = "pyomo_private"


class CertificateBlock(ScalarBlock):
    """The rows that make a plan leave room for recourse."""


class RewrittenRow(NamedTuple):
    written: Any
    rewritten: Any


class PlacedCredit(NamedTuple):
    owner: Any
    upper: bool
    entry: Any
    loosened: Any
    """For a Var: the sum of its bound as it was, and the entry."""


@dataclass
class State:
    release: Release | None = None
    coverage: Coverage | None = None
    rows: dict[Any, RewrittenRow] = field(default_factory=dict)
    guarded: tuple[Any, ...] = ()
    """Every row that a release has guarded."""
    unguarded: tuple[Any, ...] = ()
    """The rows that were exempt or inactive when the model was last planned."""
    reformulated_when_drawn: tuple[Any, ...] = ()
    had_private_bounds: bool = False
    bounded_below: tuple[Any, ...] = ()
    bounded_above: tuple[Any, ...] = ()
    """The Vars that have had a private bound on that side, since the intervals last changed."""

    mirrors: Sequence[Mirror] = ()
    """Only on the Block that build_private adds."""

    recourse: tuple[Any, ...] = ()
    credits: Sequence[PlacedCredit] = ()

    def __getstate__(self) -> dict[str, Any]:
        """Pyomo cannot clone a member of a deleted component, so those are left out."""
        state = {
            name: _still_attached(content)
            for name, content in vars(self).items()
            if name not in ("mirrors", "credits")
        }
        state["mirrors"] = [mirror for mirror in self.mirrors if is_attached(mirror.member)]
        state["credits"] = [credit for credit in self.credits if is_attached(credit.owner)]
        if self.coverage is not None:
            kept = {name: _still_attached(getattr(self.coverage, name)) for name in MEMBER_FIELDS}
            state["coverage"] = replace(self.coverage, **kept)
        return state


def is_attached(member: Any) -> bool:
    component = member.parent_component()
    return component is not None and component.parent_block() is not None


def _still_attached(content: Any) -> Any:
    if not isinstance(content, (tuple, dict)):
        return content
    kept = filter(is_attached, content)
    return (
        tuple(kept) if isinstance(content, tuple) else {member: content[member] for member in kept}
    )


Block.register_private_data_initializer(State, _SCOPE)


def peek_state(model: Any) -> State:
    return internals.peek_private_data(model, _SCOPE) or State()


def states_in(blocks: list[Any]) -> list[State]:
    """A model's own, and those of released models that have become its Blocks."""
    return list(filter(None, (internals.peek_private_data(block, _SCOPE) for block in blocks)))


def recourse_in(blocks: list[Any]) -> tuple[Any, ...]:
    return tuple(v for state in states_in(blocks) for v in state.recourse if is_attached(v))


def drop_certificates(certificates: list[Any]) -> None:
    for certificate in certificates:
        certificate.parent_block().del_component(certificate)


def mirrors_in(blocks: list[Any]) -> list[Mirror]:
    return [mirror for state in states_in(blocks) for mirror in state.mirrors]


def own_state(model: Any) -> State:
    return model.private_data(_SCOPE)


def get_release(model: Any) -> Release:
    """The release that was last applied to the model.

    A model whose Blocks were each given one release, as an extensive form's are, has that release.
    """
    release = sole_release(model)
    if release is not None:
        return release
    if _released_blocks(model) or applied_release(model):
        raise PrivacyError(
            f"The Blocks of model '{model.name}' hold different releases, whose costs add "
            "up. Pass one of those Blocks, or ask again after the private_rhs solver has solved "
            "the whole. To share one release, apply it to each before they are put together."
        )
    raise PrivacyError(
        f"Model '{model.name}' has no release. "
        "Apply TransformationFactory('core.private_rhs') to it first."
    )


def sole_release(model: Any) -> Release | None:
    """The applied release, unless a Block with another has been added since."""
    release = applied_release(model)
    return release if release is not None and accounts_for(release, model) else None


def accounts_for(release: Release, model: Any) -> bool:
    """Whether it includes all the intervals that the Params in a Block hold."""
    params = (param for block in _members(model) for param in block.component_objects(Param))
    return not any(_holds_another_draw(param, release) for param in params)


def mark_newcomers(model: Any, params: Sequence[Any]) -> None:
    """The model's last release is about to be replaced, and nothing else would show them."""
    last = peek_state(model).release
    for param in params:
        if last is not None and _holds_another_draw(param, last):
            param.is_newcomer = True


def _holds_another_draw(param: Any, release: Release) -> bool:
    held = getattr(param, "released", None)
    if held is None:
        return False
    released = find_released(release, param)
    return released is None or not includes(released, held)


def is_own_release(model: Any, release: Release) -> bool:
    last = applied_release(model)
    return last is not None and is_same_draw(last, release)


def _members(block: Any) -> list[Any]:
    if isinstance(block, IndexedBlock):
        return list(block.values())
    return [block] if isinstance(block, BlockData) else []


def applied_release(model: Any) -> Release | None:
    nearest, block = None, model
    while block is not None and nearest is None:
        state = peek_state(block) if isinstance(block, BlockData) else State()
        nearest, block = None if state.release is None else state, block.parent_block()
    states = [nearest] if nearest else _released_blocks(model)
    releases = [state.release for state in states if state.release is not None]
    coverages = [state.coverage for state in states if state.coverage is not None]
    if not releases or not all(is_same_draw(releases[0], other) for other in releases[1:]):
        return None
    if nearest is None:
        return with_coverage(releases[0], merged_coverage(coverages))
    cover(releases[0], coverages[0])  # A copy of a release does not bring its rows along.
    return releases[0]


def _released_blocks(model: Any) -> list[State]:
    """The states of the outermost Blocks that have a release."""
    states, pending = [], _members(model)[::-1]
    while pending:
        block = pending.pop()
        state = peek_state(block)
        if state.release is None:
            pending += reversed(list(block.component_data_objects(Block, descend_into=False)))
        else:
            states.append(state)
    return states


def share_coverage(blocks: list[Any], coverage: Coverage) -> None:
    """Each Block whose own release still stands gets its part of the enclosing model's coverage."""
    released = []
    for block in blocks:
        state = internals.peek_private_data(block, _SCOPE)
        if state is None or state.release is None:
            continue
        if accounts_for(state.release, block):
            released.append(block)
        else:
            state.release = state.coverage = None
    if not released:
        return
    parts: dict[int, dict[str, Any]] = {
        id(block): {name: [] for name in MEMBER_FIELDS} for block in released
    }
    for name in MEMBER_FIELDS:
        for member in getattr(coverage, name):
            block = member
            while (block := block.parent_block()) is not None:
                if id(block) in parts:
                    parts[id(block)][name].append(member)
    for block in released:
        state, part = own_state(block), parts[id(block)]
        fields: dict[str, Any] = {name: tuple(members) for name, members in part.items()}
        fields["exempt"] = {row: coverage.exempt[row] for row in part["exempt"]}
        state.coverage = replace(coverage, holds=(state.coverage or coverage).holds, **fields)


def current_exempt(model: Any) -> tuple[Any, ...]:
    coverages = filter(None, (state.coverage for state in _released_blocks(model)))
    rows = (row for coverage in coverages for row in coverage.exempt)
    return tuple(row for row in rows if is_attached(row) and row.model() is model)


def rewritten_rows(model: Any) -> dict[Any, Any]:
    """The user's own expression for each row that still has the one we gave it."""
    rows = peek_state(model).rows
    return {row: written for row, (written, rewritten) in rows.items() if row.expr is rewritten}


def restore_rows(model: Any) -> None:
    for row, written in rewritten_rows(model).items():
        row.set_value(written)
    own_state(model).rows = {}
