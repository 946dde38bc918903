"""What a model remembers of the release that was applied to it. All of it is public.

No row or Var is kept here, since those may leave the model. See footprints.py.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

from pyomo.core.base.block import Block, ScalarBlock

from pyomo_private.facts.coverage import Prices
from pyomo_private.modeling import old_state
from pyomo_private.pyomo_api import internals
from pyomo_private.release import Release

_SCOPE = "pyomo_private"


class AddedBlock(ScalarBlock):
    """A Block that a release adds, and that the next one makes anew."""


class CertificateBlock(AddedBlock):
    """The rows that make a plan leave room for recourse."""


class PoolBlock(AddedBlock):
    """The Vars and rows that pooling adds."""


@dataclass
class State:
    release: Release | None = None
    data_ids: dict[tuple[Any, ...], Hashable] = field(default_factory=dict)
    """By path, the `data_id` of each Param whose data was erased in this model."""
    prices: Prices = field(default_factory=Prices)
    """What the printout says of the model as a whole. Each row's own price is in its footprint."""

    old: dict[str, Any] = field(default_factory=dict)
    """An old pickle's state, until its components are whole and have taken it over."""

    def __getstate__(self) -> dict[str, Any]:
        return dict(self.old) or vars(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state if "data_ids" in state else old_state.upgraded(state))


Block.register_private_data_initializer(State, _SCOPE)


def peek_state(model: Any) -> State:
    """The model's state, or an empty one that the model does not get."""
    return internals.peek_private_data(model, _SCOPE) or State()


def own_state(model: Any) -> State:
    return model.private_data(_SCOPE)
