"""build_private: making the data of any model-building function private."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import BlockData

from pyomo_private.errors import PrivacyError, naming
from pyomo_private.modeling.param import PrivateParam


def build_private(build: Callable[..., Any], **params: PrivateParam) -> Any:
    """Return the builder's model, sealed, with these Params wherever their numbers would go.

    The builder runs several times, on stand-in numbers from the Params' public bounds. Each
    keyword reaches it as a dict from index to number, or as a number for a scalar. The model
    comes from those builds alone, and has the Params in a Block named `private`. If they have
    data, one more build checks the model against it and is thrown away.

    Data that the builder gets by another road, such as a file or a global, is not protected.
    """
    from pyomo_private.intake.building.assembly import assemble  # It needs SciPy.

    with naming("build_private"), PauseGC():
        _check_arguments(build, params)
        return assemble(build, params)


def _check_arguments(build: Any, params: dict[str, Any]) -> None:
    if not callable(build) or isinstance(build, BlockData) or not params:
        raise PrivacyError(
            "pass the function that builds the model, and a PrivateParam for each of its private "
            "arguments, as in build_private(make_model, demand=PrivateParam(...))."
        )
    for name, param in params.items():
        if not isinstance(param, PrivateParam):
            raise PrivacyError(
                f"'{name}' is not a PrivateParam. If it is private, put it in one. If it is "
                f"public, bind it first, with functools.partial(build, {name}=...)."
            )
        if param.parent_block() is not None or sum(p is param for p in params.values()) > 1:
            raise PrivacyError(
                f"the PrivateParam for '{name}' is in use already. Make a new one for each model "
                "and each argument."
            )
