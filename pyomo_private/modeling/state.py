"""What a model remembers of its release. All of it is public."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from pyomo.core.base.block import Block

from pyomo_private.modeling import internals

if TYPE_CHECKING:
    from pyomo_private.release import Coverage, Release

_SCOPE = "pyomo_private"


class RewrittenRow(NamedTuple):
    written: Any
    rewritten: Any


@dataclass
class State:
    release: Release | None = None
    coverage: Coverage | None = None
    rows: dict[Any, RewrittenRow] = field(default_factory=dict)


Block.register_private_data_initializer(State, _SCOPE)


def peek_state(model: Any) -> State:
    return internals.peek_private_data(model, _SCOPE) or State()


def own_state(model: Any) -> State:
    return model.private_data(_SCOPE)


def rewritten_rows(model: Any) -> dict[Any, Any]:
    """The user's own expression for each row that still has the one we gave it."""
    rows = peek_state(model).rows
    return {row: written for row, (written, rewritten) in rows.items() if row.expr is rewritten}


def restore_rows(model: Any) -> None:
    for row, written in rewritten_rows(model).items():
        row.set_value(written)
    own_state(model).rows = {}
