"""What a solver hands back: the plan, in a model or in a results object, and the Suffixes."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyomo.core import Constraint, Objective, Suffix, Var
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import Solution, SolutionStatus

from pyomo_private.pyomo_api import internals, solver_internals


class SavedPoint:
    """What loading a solution overwrites."""

    def __init__(self, model: Any, variables: list[Any]) -> None:
        self._variables = variables
        self._values = list(map(solver_internals.value_and_flag, variables))
        self._suffixes = [(s, list(s.items())) for s in imported_suffixes(model).values()]

    def put_back(self) -> None:
        for variable, saved in zip(self._variables, self._values):
            solver_internals.restore_value(variable, saved)
        for suffix, items in self._suffixes:
            suffix.clear_all_values()
            suffix.update_values(items, expand=False)


def copy_values_from(results: Any, model: Any) -> None:
    """Only the Vars' values. `load_from` would use up the results."""
    symbols = solver_internals.symbols_of(results, model)
    for symbol, entry in results.solution(0).variable.items():
        variable = symbols.bySymbol.get(symbol, symbols.aliases.get(symbol))
        if variable is not None and not variable.fixed:
            variable.set_value(entry["Value"], skip_validation=True)


def copy_point_into(results: Any, model: Any, variables: list[Any], optimal: bool) -> None:
    """For a solver that can only load. It goes where `solutions.load_from(results)` looks."""
    symbols, solution = SymbolMap(), Solution()
    solution.status = SolutionStatus.optimal if optimal else SolutionStatus.feasible
    tables = {
        Var: solution.variable,
        Constraint: solution.constraint,
        Objective: solution.objective,
    }

    def symbol_for(component: Any) -> str:
        return symbols.getSymbol(component, lambda _: f"s{len(symbols.bySymbol)}")

    for variable in variables:
        solution.variable[symbol_for(variable)] = {"Value": variable.value}
    for name, suffix in imported_suffixes(model).items():
        for component, entry in suffix.items():
            table, symbol = tables.get(component.ctype), symbol_for(component)
            if table is not None and (component.ctype is not Var or symbol in table):
                table.setdefault(symbol, {})[name[0].upper() + name[1:]] = entry
    results.solution.clear()
    results.solution.insert(solution)
    internals.attach_symbols(results, symbols)


def imported_suffixes(model: Any) -> dict[str, Any]:
    return dict(active_import_suffix_generator(model))


def dual_suffixes(model: Any) -> list[Any]:
    return [suffix for name, suffix in imported_suffixes(model).items() if name in ("dual", "rc")]


@contextmanager
def not_importing(suffixes: list[Any]) -> Iterator[None]:
    directions = [suffix.direction for suffix in suffixes]
    try:
        for suffix in suffixes:
            suffix.direction = Suffix.EXPORT if suffix.export_enabled() else Suffix.LOCAL
        yield
    finally:
        for suffix, direction in zip(suffixes, directions):
            suffix.direction = direction


@contextmanager
def without_placeholders(model: Any) -> Iterator[None]:
    """oemof.solph sets `model.dual = None`, which some interfaces take for a Suffix."""
    names = [name for name in ("dual", "rc", "slack") if vars(model).get(name, True) is None]
    for name in names:
        delattr(model, name)
    try:
        yield
    finally:
        for name in names:
            setattr(model, name, None)
