"""Looking for the data in what a model keeps beside its rows: rules, Params and plain attributes.

It looks at a sample of fixed size, so that a large release takes no longer.
"""

from __future__ import annotations

import dis
import gc
import logging
import sys
from collections import Counter, deque
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import islice
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from pyomo.core import base as core
from pyomo.core.base.component import ComponentBase
from pyomo.core.expr.base import ExpressionBase

from pyomo_private.budget import PrivacyBudget
from pyomo_private.errors import FOR_THE_HOLDER
from pyomo_private.modeling import vault
from pyomo_private.modeling.entries import EndParam
from pyomo_private.modeling.inventory import Inventory
from pyomo_private.modeling.param import PrivateParam
from pyomo_private.modeling.sources import Pairs
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.walking import is_number
from pyomo_private.tables import listing

logger = logging.getLogger("pyomo.private")

_MOST_VALUES = 1000
_MOST_PARAMS = 50
_MOST_OBJECTS, _MOST_OBJECTS_IN_ALL = 2000, 20_000
_MOST_NAMESAKES = 20
HOLD_NO_DATA = (type, ModuleType, BuiltinFunctionType, str, bytes, logging.Logger, PrivacyBudget)
_OUR_ATTRIBUTES = {*dir(PrivateParam), *PrivateParam.__annotations__}
_NO_NUMBERS = (type(None), bool, str, ComponentBase)


def warn_of_leftovers(inventory: Inventory) -> None:
    params = list(islice(filter(vault.has_data, inventory.params), _MOST_PARAMS))
    if not params:
        return
    search = _Search(inventory.model, params)
    found = ((place, search.variable_with_data(roots)) for place, roots in kept_objects(inventory))
    places = [
        f"{place} (through the variable '{variable}')" if variable else place
        for place, variable in found
        if variable is not None
    ]
    if places:
        logger.warning(
            "The private data seems to be in %s too, where a release does not protect it. DO NOT "
            "PUBLISH the plan if a constraint, a bound or the objective was built from that copy, "
            "even if you then delete the copy. Change your code to use the private Param there, or "
            "public numbers for an initialize=, and build the model again. If nothing was built "
            "from the copy, the plan, the release file and an LP file are safe, but delete the "
            "copy before you pickle the model. %s",
            listing(places),
            FOR_THE_HOLDER,
        )


def kept_objects(inventory: Inventory) -> Iterator[tuple[str, list[Any]]]:
    namesakes: Counter[str] = Counter()
    for component in inventory.components:
        namesakes[component.local_name] += 1
        if namesakes[component.local_name] > _MOST_NAMESAKES or isinstance(component, EndParam):
            continue
        roots = internals.sources_of(component)
        if isinstance(component, core.Param) and not isinstance(component, PrivateParam):
            values = dict(islice(internals.stored_values(component), _MOST_VALUES))
            yield f"Param '{component.name}'", [values, *roots]
        elif roots and not isinstance(component, core.Set):  # The release cuts Sets loose.
            yield f"the rule or the arguments of '{component.name}'", roots
        for name in added_attributes(component):
            yield f"attribute '{name}' of '{component.name}'", [[vars(component)[name]]]
        if is_written_by_hand(component):
            yield f"Suffix '{component.name}'", [list(islice(component.values(), _MOST_VALUES))]
    for block, name, content in plain_attributes(inventory):
        owner = "the model" if block is inventory.model else f"'{block.name}'"
        yield f"attribute '{name}' of {owner}", [[content]]


def added_attributes(component: Any) -> list[str]:
    """Those that a user set on a component other than a Block. Most of Pyomo's start with "_"."""
    own = {} if isinstance(component, core.Block) else vars(component)
    known = set(_OUR_ATTRIBUTES) if isinstance(component, PrivateParam) else set()
    if "referent" in own and component.is_reference():
        known.add("referent")
    if "loc" in own and hasattr(component, "get_continuousset"):  # A pyomo.dae Integral.
        known.add("loc")
    return [
        name
        for name, content in own.items()
        if not (name.startswith("_") or name in known or isinstance(content, _NO_NUMBERS))
    ]


def is_written_by_hand(component: Any) -> bool:
    return isinstance(component, core.Suffix) and not component.import_enabled()


def plain_attributes(inventory: Inventory) -> Iterator[tuple[Any, str, Any]]:
    for block in inventory.blocks[:_MOST_VALUES]:
        for name, content in internals.attributes_of(block).items():
            if name not in PYOMO_ATTRIBUTES:
                yield block, name, content


PYOMO_ATTRIBUTES = set(vars(core.ConcreteModel()))


class _Search:
    def __init__(self, model: Any, params: list[Any]) -> None:
        self._model = model
        self._params = params
        self._allowance = _MOST_OBJECTS_IN_ALL
        self._cleared: dict[int, Any] = {}

    @cached_property
    def _looks_copied(self) -> Callable[[Pairs], bool]:
        return vault.copy_test(self._params, _MOST_VALUES)

    def variable_with_data(self, roots: list[Any]) -> str | None:
        """The function's variable that leads to the data: "" if none does, and None if no data."""
        queue, seen = deque((root, "") for root in roots), dict[int, Any]()
        variables: dict[int, str] = {}
        while queue and len(seen) < min(_MOST_OBJECTS, self._allowance):
            holder, variable = queue.popleft()
            if (
                id(holder) in seen
                or id(holder) in self._cleared
                or isinstance(holder, HOLD_NO_DATA)
            ):
                continue
            seen[id(holder)] = holder
            if isinstance(holder, ComponentBase):
                if self._is_in_a_sealed_twin(holder):
                    return variable
                continue
            contents = contents_of_object(holder, _MOST_VALUES) + _script_globals(holder)
            numbers = [(key, content) for key, content in contents if is_number(content)]
            if numbers and self._looks_copied(numbers):
                return variable
            if isinstance(holder, FunctionType):
                variables |= _variable_names(holder)
            others = (content for _, content in contents if not is_number(content))
            queue += ((content, variables.get(id(content), variable)) for content in others)
        self._allowance -= len(seen)
        self._cleared.update(seen)
        return None

    def _is_in_a_sealed_twin(self, component: Any) -> bool:
        """A clone's rules may close over the model that it was cloned from."""
        model = component.model() if hasattr(component, "model") else None
        if model is None or model is self._model or not hasattr(model, "component_objects"):
            return False
        params = islice(model.component_objects(core.Param), _MOST_VALUES)
        return any(isinstance(param, PrivateParam) and vault.has_data(param) for param in params)


def contents_of_object(holder: Any, most: int | None) -> list[tuple[Any, Any]]:
    """What a pickle of it would take along, each with its key or its position."""
    if isinstance(holder, dict):
        return list(islice(dict.items(holder), most))
    if isinstance(holder, np.ndarray):
        readable = holder.dtype.kind in "iufO"
        return list(enumerate(holder.flat[:most].tolist())) if readable else []
    if isinstance(holder, (list, tuple, set, frozenset)):
        return list(enumerate(islice(holder, most)))
    if isinstance(holder, FunctionType):
        return list(enumerate(_carried_by(holder)))
    if isinstance(holder, ExpressionBase):  # Numbers in rows are public by declaration.
        return []
    return list(enumerate(gc.get_referents(holder)[:most]))


def _script_globals(holder: Any) -> list[tuple[Any, Any]]:
    """Dill takes along all the globals of a function that exec made, since no module has them."""
    if not isinstance(holder, FunctionType):
        return []
    names = holder.__globals__
    if getattr(sys.modules.get(names.get("__name__", "")), "__dict__", None) is names:
        return []
    return [pair for pair in islice(names.items(), _MOST_VALUES) if pair[0] != "__builtins__"]


def _carried_by(function: FunctionType) -> list[Any]:
    """One that cannot be imported is pickled whole, by dill and cloudpickle, with its globals."""
    if "<" not in function.__qualname__ and function.__module__ != "__main__":
        return []
    names = _global_names(function.__code__)
    used = [function.__globals__[name] for name in names if name in function.__globals__]
    return [function.__closure__, function.__defaults__, function.__kwdefaults__, *used]


def _variable_names(function: FunctionType) -> dict[int, str]:
    """By the id of each global that a pickle takes along, and of each cell of its closure."""
    code, scope = function.__code__, function.__globals__
    names = {id(content): name for name, content in _script_globals(function)}
    names |= {id(scope[name]): name for name in _global_names(code) if name in scope}
    return names | dict(zip(map(id, function.__closure__ or ()), code.co_freevars))


def _global_names(code: CodeType) -> list[str]:
    """`m.demand` does not use a global named demand."""
    own = [step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"]
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return own + [name for constant in inner for name in _global_names(constant)]
