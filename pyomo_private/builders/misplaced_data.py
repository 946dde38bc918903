"""Input validation: new data that was given to a mirror, and not to its private Param."""

from __future__ import annotations

from typing import Any

from pyomo_private.builders.mirrors import Mirror, first_reassigned
from pyomo_private.errors import FOR_THE_HOLDER, PrivacyError
from pyomo_private.modeling import vault
from pyomo_private.modeling.param import PrivateParam
from pyomo_private.modeling.private_leaves import first_private


def refuse_data_in_mirrors(mirrors: list[Mirror], is_scaled: bool) -> None:
    """Data that the private Params have too is accepted, and the release overwrites it."""
    if is_scaled:  # core.scale_model changes the values of Vars.
        mirrors = [mirror for mirror in mirrors if not mirror.member.is_variable_type()]

    def true_value(entry: Any) -> Any:
        param = entry.parent_component()
        if isinstance(param, PrivateParam) and vault.is_complete(param):
            return vault.read_for_holder(param, [entry.index()])[0]
        return entry(exception=False)

    member = first_reassigned(mirrors, true_value)
    if member is not None:
        shown = next(mirror.shown for mirror in mirrors if mirror.member is member)
        entry = first_private([shown])
        param = None if entry is None else entry.parent_component()
        target = "the Params in m.private" if param is None else f"m.{param.name}"
        undo = ".set_value(None)" if member.is_variable_type() else ".clear()"
        raise PrivacyError(
            f"'{member.name}' was given a new value, but it only shows the released data, and no "
            f"constraint reads it. Nothing was spent. Give the new data to {target}, or call "
            f"build_private again. To drop the value, call {undo} on '{member.name}'. Until then "
            f"the value is in the model, unprotected. {FOR_THE_HOLDER}"
        )
