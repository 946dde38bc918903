"""Every use of Pyomo's underscore attributes, so that a new Pyomo has one place to break us."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterable, Iterator, KeysView, Mapping, MappingView, Sequence
from collections.abc import Set as AbstractSet
from contextlib import contextmanager
from itertools import chain, groupby, product
from operator import attrgetter
from typing import Any

from pyomo.common.collections import ComponentSet
from pyomo.common.modeling import NOTSET
from pyomo.core.base.constraint import ConstraintData, ConstraintList
from pyomo.core.base.expression import ExpressionData
from pyomo.core.base.external import ExternalFunction
from pyomo.core.base.initializer import Initializer, InitializerBase
from pyomo.core.base.param import Param, ParamData
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.core.base.set import Set, SetOf
from pyomo.core.expr.numeric_expr import LinearExpression, ProductExpression
from pyomo.core.expr.relational_expr import EqualityExpression, RangedExpression
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import OptSolver

NO_VALUE = Param.NoValue
parse_options = OptSolver._options_string_to_dict

# Getters that run in C: a property call for each of a million terms would double the walk.
lower_bound = attrgetter("_lb")
upper_bound = attrgetter("_ub")
stored_value = attrgetter("_value")
_expression = attrgetter("_expr")

first_arg: Callable[[Any], Any]
second_arg: Callable[[Any], Any]
if hasattr(ProductExpression, "_l_arg"):  # Pyomo 6.11 and later
    first_arg, second_arg = attrgetter("_l_arg"), attrgetter("_r_arg")
else:
    first_arg, second_arg = (lambda node: node._args_[0]), (lambda node: node._args_[1])
_TERMS = "_args" if hasattr(LinearExpression, "_args") else "_args_"
_terms = attrgetter(_TERMS)

named_contents = attrgetter("_args_" if "_args_" in ExpressionData.__slots__ else "_arg")
"""Another object after each change to a named Expression."""


def summands_of(sums: Iterable[Any]) -> Iterator[Any]:
    """All terms of these sums, and perhaps more: a sum shares its list with longer ones."""
    return chain.from_iterable(map(_terms, sums))


def expressions_of(rows: list[Any]) -> list[Any]:
    if set(map(type, rows)) == {ConstraintData}:
        return list(map(_expression, rows))
    return list(map(expression_of, rows))


def expression_of(owner: Any) -> Any:
    """The `expr` of a row or of a named Expression. A row in matrix form has none of its own."""
    if is_matrix_row(owner):
        lower, body, upper = owner.to_bounded_expression()
        equality = owner.equality
        return (
            EqualityExpression((body, upper))
            if equality
            else RangedExpression((lower, body, upper), False)
        )
    return owner.expr


def is_matrix_row(owner: Any) -> bool:
    return type(owner).__module__ in ("pyomo.repn.beta.matrix", "pyomo.core.base.matrix_constraint")


def members(component: Any) -> dict[Any, Any]:
    """The component's own table from index to member. Reading it creates no member."""
    return component._data


def by_component(entries: Sequence[Any]) -> Iterator[tuple[Any, list[Any]]]:
    """Each component, with those of the entries that are its members."""
    grouped: dict[int, list[Any]] = {}
    start = 0
    for key, run in groupby(map(id, map(attrgetter("_component"), entries))):
        grouped.setdefault(key, []).extend(entries[start : (start := start + len(list(run)))])
    return ((own[0].parent_component(), own) for own in grouped.values())


def is_unpickled(member: Any) -> bool:
    """Whether the member and its component have got their state yet, while a pickle loads."""
    return hasattr(member, "_component") and "_parent" in vars(member.parent_component())


def set_bound(variable: Any, upper: bool, bound: Any) -> None:
    """The public setter would convert the bound's units a second time."""
    setattr(variable, "_ub" if upper else "_lb", bound)


def store(entries: Iterable[Any], values: Iterable[Any]) -> None:
    for entry, value in zip(entries, values):
        entry._value = value


def new_entry(kind: type, param: Any, index: Any) -> Any:
    """An entry without a value, not yet in `members(param)`."""
    entry = kind(param) if param.is_indexed() else param
    entry._index = index
    return entry


def reorder(param: Any, entries: dict[Any, Any]) -> None:
    """Each entry takes its key from here too: the data may have spelt 2 as 2.0."""
    param._data.clear()
    param._data.update(entries)
    for index, entry in entries.items():
        entry._index = index


def degree_from(node: Any, degrees: list[int | None]) -> int | None:
    return node._compute_polynomial_degree(degrees)


def peek_private_data(block: Any, scope: str) -> Any:
    """`private_data()` would create it, and a refusal must leave the model alone."""
    return (block._private_data or {}).get(scope)


def drop_private_data(block: Any, scope: str) -> None:
    (block._private_data or {}).pop(scope, None)


def attributes_of(block: Any) -> dict[str, Any]:
    """What a Block holds besides its components."""
    components = block._decl
    return {
        name: content
        for name, content in vars(block).items()
        if name not in components and name not in ("_decl", "_decl_order", "_private_data")
    }


def replace_rule(constraint: Any, rule: Any) -> None:
    """The rule keeps the expressions or the data that the rows were built from."""
    setattr(constraint, _rule_attribute(constraint), rule)


def _rule_attribute(constraint: Any) -> str:
    return "rule" if "rule" in vars(constraint) else "_rule"  # Pyomo 6.9.1 has no underscore.


def builds_rows_on_demand(constraint: Any) -> bool:
    rule = getattr(constraint, _rule_attribute(constraint))
    if rule is None or rule.contains_indices() or isinstance(constraint, ConstraintList):
        return False
    return constraint.is_indexed() and constraint.index_set().isfinite()


def start_rule(variable_component: Any) -> Any:
    """The Var's `initialize=`, as an initializer or None."""
    return getattr(variable_component, "_rule_init", None)


def sources_of(component: Any) -> list[Any]:
    """The rules and the data that a component was built from, as far as it keeps them."""
    return [kept for kept in vars(component).values() if isinstance(kept, InitializerBase)]


def forget_sources_of_sets(component: Any) -> None:
    """A Set made from a dict, as in `Var(counts)`, keeps the dict's values as well as its keys."""
    for candidate in _with_anonymous_sets(component):
        if isinstance(candidate, SetOf) and isinstance(candidate._ref, (Mapping, KeysView)):
            candidate._ref = list(candidate._ref)
        elif (
            isinstance(candidate, Set)
            and candidate.is_constructed()
            and candidate._init_values is not None
        ):
            # An indexed Set's rule may still be needed, for members that it has yet to build.
            lazy = candidate.is_indexed() and not candidate._init_values.contains_indices()
            candidate._init_values = candidate._init_values if lazy else None


def _with_anonymous_sets(component: Any) -> tuple[Any, ...]:
    return (component, *(getattr(component, "_anonymous_sets", None) or ()))


def views_behind_sets(model: Any) -> Iterator[Any]:
    """The views of dicts from which Sets read their members. Python cannot copy a view."""
    for component in model.component_objects():
        for candidate in _with_anonymous_sets(component):
            if isinstance(candidate, SetOf) and isinstance(candidate._ref, MappingView):
                yield candidate._ref


def forget_rules(component: Any) -> None:
    """Drop the rules and the data that a component was built from. Its members stay as they are."""
    forget_sources_of_sets(component)
    if isinstance(component, Param):
        _store_computed_defaults(component)
    if isinstance(component, ExternalFunction):  # Rows call its functions.
        return
    for holder in _with_anonymous_sets(component):
        for name, kept in vars(holder).items():
            if name in _FOR_NEW_MEMBERS and (
                not isinstance(kept, InitializerBase) or kept.constant()
            ):
                continue
            if isinstance(kept, InitializerBase) or (name in _RULES and callable(kept)):
                vars(holder)[name] = None


_FOR_NEW_MEMBERS = {"_default", "_rule_domain", "_init_domain", "_init_dimen", "_init_sense"}
_RULES = {"_rule", "rule", "_validate", "_filter", "_init_validate", "_init_filter"}


def _store_computed_defaults(param: Any) -> None:
    default = as_initializer(param.default())
    if default is None or default.constant():
        return
    if param.index_set().isfinite():
        known = default.indices() if default.contains_indices() else param.index_set()
        for index in [index for index in known if index in param.index_set()]:
            param._data[index] = param[index]
    _drop_default(param)


def _drop_default(param: Any) -> None:
    if hasattr(param, "_default_val"):  # Before Pyomo 6.11
        param._default_val = NO_VALUE
    else:
        param._default = None


def forget_solved(block: Any, members: AbstractSet[int]) -> None:
    """Take these ids out of the Block's stored solutions. Pyomo cannot clone a deleted member."""
    stored = vars(block).get("solutions")
    for solution in getattr(stored, "solutions", ()):
        for entries in solution._entry.values():
            for key in members & entries.keys():
                del entries[key]
    for symbols in getattr(stored, "symbol_map", {}).values():
        symbols.byObject = {key: s for key, s in symbols.byObject.items() if key not in members}
        symbols.aliases = {name: m for name, m in symbols.aliases.items() if id(m) not in members}
        symbols.bySymbol = {name: m for name, m in symbols.bySymbol.items() if id(m) not in members}


def forget_solves(block: Any) -> None:
    """Drop stored solutions, and each row's numbers, which some writers leave on its Block."""
    vars(block).pop("_repn", None)
    if isinstance(vars(block).get("solutions"), ModelSolutions):
        block.solutions.clear()


def left_by_solves(block: Any) -> list[Any]:
    """The containers in which writers and solvers list a Block's members, deleted ones included."""
    stored = vars(block).get("solutions")
    lists = [stored.symbol_map, stored.solutions] if isinstance(stored, ModelSolutions) else []
    return lists + [vars(block)[name] for name in vars(block).keys() & {"_repn"}]


def links_to_solver(results: Any) -> list[Any]:
    """What a results object needs only to load its solution into the model that was solved."""
    return [getattr(results, name, None) for name in ("solution_loader", "_smap")]


def drop_foreign_terms(node: Any) -> None:
    """A sum shares its list with each longer sum that was made from it, and pickles all of it."""
    terms = _terms(node)
    if len(terms) > node.nargs():
        setattr(node, _TERMS, terms[: node.nargs()])


def take_sources(param: Any) -> tuple[Any, Any]:
    """Remove the Param's `initialize` and `default`, and return them as initializers."""
    rule, param._rule = param._rule, None
    default = as_initializer(param.default())
    _drop_default(param)
    param._mutable = True
    return rule, default


class _WideFrameInitializer(InitializerBase):
    """A pandas DataFrame, read by index and column. Pyomo 6.9.1 reads only a single column."""

    __slots__ = ("_frame",)

    def __init__(self, frame: Any) -> None:
        self._frame = frame

    def __call__(self, block: Any, index: Any) -> Any:
        return self._frame.at[index]

    def contains_indices(self) -> bool:
        return True

    def indices(self) -> Iterator[Any]:
        return product(self._frame.index, self._frame.columns)


def as_initializer(source: Any) -> Any:
    if hasattr(type(source), "iterrows") and len(source.columns) != 1:
        return _WideFrameInitializer(source)
    return Initializer(source, treat_sequences_as_mappings=True, arg_not_specified=NO_VALUE)


def validation_rule(param: Any) -> Any:
    return param._validate


@contextmanager
def keeping_stale_flags() -> Iterator[None]:
    """Pyomo has one counter for all models: solving a scratch copy marks the user's Vars stale."""
    before = dict(vars(StaleFlagManager))
    try:
        yield
    finally:
        vars(StaleFlagManager).update(before)


class HookedParam(Param):
    """Routes Param's protected hooks to `_entry_at`, `_shown` and the entries' `set_value`."""

    def _getitem_when_not_present(self, index: Any) -> Any:
        return self._entry_at(index)

    def _setitem_impl(self, index: Any, obj: Any, value: Any) -> Any:
        obj.set_value(value)
        return obj

    def _setitem_when_not_present(self, index: Any, value: Any = NOTSET) -> Any:
        return self._setitem_impl(index, self._entry_at(index), value)

    def _pprint(self) -> Any:
        attributes, items, header, _ = super()._pprint()
        return attributes, items, header, lambda _, entry: [self._shown(entry)]


class HookedExpression(ExpressionData):
    """A named Expression whose contents are what `_contents` returns at the time."""

    __slots__ = ()

    def _ignore(self, contents: Any) -> None:
        """Pyomo sets the contents when it makes or copies the Expression."""

    _arg = property(lambda self: self._contents(), _ignore)
    _args_ = property(lambda self: (self._contents(),), _ignore)  # Before Pyomo 6.11


def own_index(param: Any, index: Any) -> Any:
    """The index as the Param's index set spells it. Raises KeyError."""
    return param._validate_index(index)


def register(entry: Any) -> None:
    entry.parent_component()._data[entry._index] = entry


def add_member(component: Any, index: Any, member: Any) -> None:
    member._component, member._index = weakref.ref(component), index
    register(member)


def set_members(state: list[Any], own: dict[Any, Any]) -> None:
    """In what a component's `__getstate__` returned."""
    state[-1]["_data"] = own


def peek_values(param: Any, indices: list[Any]) -> dict[Any, Any]:
    """A plain Param's values, defaults included. Indexing it would store the defaults."""
    values = {index: entry._value for index, entry in param._data.items()}
    default, block = as_initializer(param.default()), param.parent_block()
    if default is not None:
        known = set(default.indices() if default.contains_indices() else indices)
        values.update((i, default(block, i)) for i in indices if i not in values and i in known)
    return {index: value for index, value in values.items() if value is not NO_VALUE}


def attach_symbols(results: Any, symbols: Any) -> None:
    results._smap, results._smap_id = symbols, id(symbols)


def solver_log(solver: Any) -> str:
    return getattr(solver, "_log", None) or ""


def stored_values(param: Any) -> Iterator[tuple[Any, Any]]:
    """A plain Param's indices and values, mutable or not, and its default if that is a constant."""
    default = as_initializer(param.default())
    if default is not None and default.constant():
        yield None, default(param.parent_block(), None)
    for index, entry in param._data.items():
        yield index, value_in(entry)


def value_in(entry: Any) -> Any:
    """What an entry of a Param's table holds. An immutable Param's entries are the values."""
    return getattr(entry, "_value", entry)


def make_mutable(param: Any) -> None:
    if param.is_indexed() and not param.mutable:
        for index, constant in param._data.items():
            param._data[index] = entry = new_entry(ParamData, param, index)
            entry._value = constant
    param._mutable = True


def own_index_set(param: Any) -> None:
    """A Set of another model would take that whole model along into this one's pickles."""
    index_set = param.index_set()
    subsets = index_set.subsets(expand_all_set_operators=True) if param.is_indexed() else ()
    if any(subset.parent_block() not in (None, param.parent_block()) for subset in subsets):
        param._index_set = Set(initialize=list(index_set), dimen=index_set.dimen)
        param._index_set.construct()
        param._index_set._parent = param._parent
        param._anonymous_sets = ComponentSet([param._index_set])


def has_units(component: Any) -> bool:
    """`get_units` is not there on a Reference."""
    return getattr(component, "_units", None) is not None


def are_in_force(rows: Sequence[Any]) -> bool:
    """Whether none was deactivated, or deleted from its component."""
    return all(map(attrgetter("_active"), rows)) and all(map(attrgetter("_component"), rows))


def are_fixed(variables: Iterable[Any]) -> Iterator[bool]:
    return map(attrgetter("_fixed"), variables)


def domains_of(variables: Iterable[Any]) -> Iterator[Any]:
    return map(attrgetter("_domain"), variables)
