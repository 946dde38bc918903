"""For the data's holder: a copy of the model with the true values readable."""

from __future__ import annotations

from typing import Any

from pyomo_private.errors import PrivacyError, called
from pyomo_private.modeling import vault
from pyomo_private.modeling.footprints import mirrors_in
from pyomo_private.modeling.inventory import take_inventory
from pyomo_private.pyomo_api import internals


def reveal(model: Any) -> Any:
    """NOT PRIVATE. Copy a model, with its true values readable.

    Args:
        model: A model that is not yet released. It is not changed.

    Returns:
        A copy in which each private Param is a plain Param with the true values.

    Examples:
        With the model in `help(pyomo_private)`:

        >>> reveal(m).patients.value == 312
        True
    """
    if not take_inventory(model).params:
        raise PrivacyError(
            f"The model{called(model.name)} has nothing private to reveal. Use clone()."
        )
    return true_copy(model)


def true_copy(source: Any, to_solve: bool = False) -> Any:
    """Of an unreleased model, or of one that holds the true data in plain Params."""
    # Loaded on first use.
    from pyomo_private.builders.mirrors import update_mirrors
    from pyomo_private.modeling.copying import make_plain, own_inventory, separate_copy

    copy = separate_copy(source, to_solve=to_solve)
    inventory = own_inventory(copy)
    if not inventory.params:
        return copy
    for param in inventory.params:
        _show_true_values(param)
    update_mirrors(mirrors_in(inventory.components))
    make_plain(inventory)
    return copy


def _show_true_values(param: Any) -> None:
    param._complete()
    indices = list(internals.members(param))
    values = dict(zip(indices, vault.read_for_holder(param, indices)))
    for table in map(internals.members, (param, *param.ends.values())):
        internals.store(table.values(), [values[index] for index in table])
