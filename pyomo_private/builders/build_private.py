"""build_private: making the data of any model-building function private."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from pyomo.common.gc_manager import PauseGC
from pyomo.core import base as core
from pyomo.core.base.block import BlockData

from pyomo_private.errors import PrivacyError, naming
from pyomo_private.modeling.param import PrivateParam
from pyomo_private.pyomo_api import internals

BLOCK = "private"


def build_private(build: Callable[..., Any], **params: PrivateParam) -> Any:
    """Make the data of [a function that builds a model](existing-models.md#build_private) private.

    The function runs several times on stand-ins, which are made-up numbers within the Params'
    public bounds. The model comes from those builds alone. If the Params have data, one more build
    checks the model against that data, and is thrown away.

    Data that the function gets in another way, such as from a file or a global, is not protected.

    Args:
        build: The function, which returns a Pyomo model.
        **params: A new `PrivateParam` for each private argument of `build`. The function receives
            it as a dict from index to number, or as a number for a scalar.

    Returns:
        The function's model, not yet released, with the Params wherever their numbers would go. The
        Params are in a Block named `private`.

    Examples:
        >>> import pyomo.environ as pyo
        >>> def build(demand):
        ...     m = pyo.ConcreteModel()
        ...     m.make = pyo.Var()
        ...     m.meet = pyo.Constraint(expr=m.make >= demand)
        ...     return m
        >>> demand = PrivateParam(initialize=312, sensitivity=1, bounds=(0, 400))
        >>> build_private(build, demand=demand).private.demand.name
        'private.demand'
    """

    with naming("build_private"), PauseGC():
        _check_arguments(build, params)
        return _assemble(build, params)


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


def _assemble(build: Callable[..., Any], params: dict[str, PrivateParam]) -> Any:
    """After a refusal the Params are free again, to be passed to a corrected builder."""
    from pyomo_private.builders.fitting.assembly import fit_and_place  # It loads SciPy.

    block = core.Block(concrete=True)
    try:
        for name, param in params.items():
            if hasattr(block, name):
                raise PrivacyError(
                    f"'{name}' is a name that Pyomo keeps for every Block. Pass the Param under "
                    f"another name, as in build_private(lambda my_{name}: build({name}=my_{name}), "
                    "...)."
                )
            block.add_component(name, param)
            param._complete()
            internals.own_index_set(param)
        return fit_and_place(build, params, block, BLOCK)
    except BaseException:
        for name, param in params.items():
            if block.component(name) is param:
                block.del_component(param)
        raise
