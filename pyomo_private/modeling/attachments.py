"""What a model keeps beside its rows, such as rules and attributes. A pickle takes it along."""

from __future__ import annotations

import gc
import logging
from collections import Counter, deque
from collections.abc import Container, Iterable, Iterator
from itertools import islice
from math import isclose
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from pyomo.core import base as core
from pyomo.core.base.component import ComponentBase, ComponentData
from pyomo.core.expr.base import ExpressionBase

from pyomo_private.budget import PrivacyBudget
from pyomo_private.errors import FOR_THE_HOLDER
from pyomo_private.modeling.entries import EndParam, HoldsPrivateData
from pyomo_private.pyomo_api import internals
from pyomo_private.tables import listing

logger = logging.getLogger("pyomo.private")

_MOST_VALUES, _MOST_OBJECTS, _MOST_NAMESAKES = 1000, 2000, 20
HOLD_NO_DATA = (type, ModuleType, BuiltinFunctionType, str, bytes, logging.Logger, PrivacyBudget)
PYOMO_ATTRIBUTES = set(vars(core.ConcreteModel()))
_PLAIN_NUMBERS = {int, float, np.int32, np.int64, np.float32, np.float64}
_NO_NUMBERS = (type(None), bool, str, ComponentBase)


def note_copies_in_pickle(param: Any) -> None:
    """The true values are erased by now, so a copy is known by lying in the released intervals."""
    model = param.model()
    if model is None or next(_erased_params(model), None) is not param:  # Once for each pickle.
        return
    params = list(islice(_erased_params(model), _MOST_NAMESAKES))
    kept = kept_objects(model.component_objects(), list(model.block_data_objects()))
    places = [place for place, roots in kept if may_hold_data(roots, params)]
    if places:
        logger.warning(
            "This pickle includes %s, which may hold the private data. If so, keep the pickle to "
            "yourself, and share the release file. %s",
            listing(places),
            FOR_THE_HOLDER,
        )


def _erased_params(model: Any) -> Iterator[Any]:
    params = model.component_objects(core.Param)
    return (p for p in params if getattr(p, "data_id", None) and p.released is not None)


def may_hold_data(roots: list[Any], params: list[Any]) -> bool:
    names = {param.local_name for param in params}  # `m.demand` uses no global named demand.
    for contents in containers_in(roots, _MOST_VALUES, _MOST_OBJECTS, names):
        numbers = {key: x for key, x in contents if type(x) in _PLAIN_NUMBERS}
        if numbers and any(_lie_in_intervals(numbers, param) for param in params):
            return True
        # A clone's rules may close over the sealed model that it came from.
        for other in (x.model() for _, x in contents if isinstance(x, ComponentData)):
            theirs = () if other in (None, params[0].model()) else other.component_objects()
            if any(getattr(p, "released", True) is None for p in theirs):
                return True
    return False


def _lie_in_intervals(numbers: dict[Any, Any], param: Any) -> bool:
    """As a whole copy, by key or by position, or as a total that is known to within a half.

    The ends of the intervals and the Param's own values are public, and a plan often equals them.
    """
    released, entries = param.released, internals.members(param)
    keys = released.indices[:_MOST_VALUES]
    own = [numbers[key] for key in keys] if numbers.keys() >= set(keys) else list(numbers.values())
    low, high = np.asarray(released.low), np.asarray(released.high)
    is_total = len(own) == 1
    if is_total:
        low, high = low.sum(keepdims=True), high.sum(keepdims=True)
    if not (high[0] < 2 * low[0] if is_total else len(own) == len(keys)):
        return False
    ranges = [(float(a), x, float(b)) for a, x, b in zip(low, own, high)]
    if not all(a <= x <= b for a, x, b in ranges):
        return False
    are_held = own == [internals.value_in(entries.get(key)) for key in keys]
    return not (are_held or all(isclose(x, a) or isclose(x, b) for a, x, b in ranges))


def kept_objects(components: Iterable[Any], blocks: list[Any]) -> Iterator[tuple[str, list[Any]]]:
    namesakes: Counter[str] = Counter()
    for component in components:
        namesakes[component.local_name] += 1
        if namesakes[component.local_name] > _MOST_NAMESAKES or isinstance(component, EndParam):
            continue
        roots = internals.sources_of(component)
        if roots and not isinstance(component, core.Set):  # The release cuts Sets loose.
            yield f"the rule or the arguments of '{component.name}'", roots
        for name in added_attributes(component):
            yield f"attribute '{name}' of '{component.name}'", [[vars(component)[name]]]
        if is_written_by_hand(component):
            yield f"Suffix '{component.name}'", [list(islice(component.values(), _MOST_VALUES))]
    for block, name, content in plain_attributes(blocks[:_MOST_VALUES]):
        yield attribute_label(block, name), [[content]]


def attribute_label(block: Any, name: str) -> str:
    owner = "the model" if block.parent_block() is None else f"'{block.name}'"
    return f"attribute '{name}' of {owner}"


def added_attributes(component: Any) -> list[str]:
    """Those that a user set on a component other than a Block. Most of Pyomo's start with "_"."""
    own = {} if isinstance(component, core.Block) else vars(component)
    kinds = type(component).__mro__ if isinstance(component, HoldsPrivateData) else ()
    known = {name for kind in kinds for name in getattr(kind, "__annotations__", ())}
    known.update(dir(type(component)) if kinds else ())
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


def plain_attributes(blocks: list[Any]) -> Iterator[tuple[Any, str, Any]]:
    for block in blocks:
        for name, content in internals.attributes_of(block).items():
            if name not in PYOMO_ATTRIBUTES:
                yield block, name, content


def is_empty(content: Any) -> bool:
    return content is None or (type(content) in (bool, str, dict, list, tuple) and not content)


def containers_in(
    roots: list[Any], most_values: int, most: int, not_globals: Container[str] = ()
) -> Iterator[list[tuple[Any, Any]]]:
    """The contents of the nearest objects that the roots lead to, short of any component."""
    queue, seen = deque(roots), dict[int, Any]()
    while queue and len(seen) < most:
        holder = queue.popleft()
        if id(holder) not in seen and not isinstance(holder, (ComponentBase, *HOLD_NO_DATA)):
            seen[id(holder)] = holder
            contents = contents_of_object(holder, most_values, not_globals)
            yield contents
            queue += (inner for _, inner in contents if type(inner) not in (int, float))


def contents_of_object(
    holder: Any, most: int | None, not_globals: Container[str] = ()
) -> list[tuple[Any, Any]]:
    """What a pickle of it would take along, each with its key or its position."""
    if isinstance(holder, dict):
        return list(islice(dict.items(holder), most))
    if isinstance(holder, np.ndarray) and holder.ndim > 1:  # A DataFrame's columns are its rows.
        return [*enumerate(np.asarray(holder)[:most]), (None, np.asarray(holder).flat[:most])]
    if isinstance(holder, np.ndarray):
        readable = holder.dtype.kind in "iufO"
        return list(enumerate(holder.flat[:most].tolist())) if readable else []
    if isinstance(holder, (list, tuple, set, frozenset)):
        return list(enumerate(islice(holder, most)))
    if isinstance(holder, FunctionType):
        return [pair for pair in _carried_by(holder) if pair[0] not in not_globals]
    if isinstance(holder, ExpressionBase):  # Numbers in rows are public by declaration.
        return []
    if type(holder).__name__ == "cython_function_or_method":  # As in some of Pyomo's wheels.
        return []  # It is pickled by name, but refers to all the globals of its module.
    return list(enumerate(gc.get_referents(holder)[:most]))


def _carried_by(function: FunctionType) -> list[tuple[Any, Any]]:
    """One that cannot be imported is pickled whole, by dill and cloudpickle, with its globals."""
    if "<" not in function.__qualname__ and function.__module__ != "__main__":
        return []
    names = _names_in(function.__code__)
    used = [(name, function.__globals__[name]) for name in names if name in function.__globals__]
    return [
        *enumerate((function.__closure__, function.__defaults__, function.__kwdefaults__)),
        *used,
    ]


def _names_in(code: CodeType) -> list[str]:
    """Those of the globals that it may use, among others."""
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return [*code.co_names, *(name for constant in inner for name in _names_in(constant))]
