"""The uses of Pyomo's internals that running a solver needs. See also `internals.py`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from pyomo.contrib.appsi.solvers import Cbc
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.version import version_info

HAS_HIGHS = version_info[:3] > (6, 9, 1)
"""Whether Pyomo has the solver "highs". Without it, "appsi_highs" takes linear objectives only."""

LegacySolverWrapper: Any = import_module(
    "pyomo.contrib.solver.common.base" if HAS_HIGHS else "pyomo.contrib.solver.base"
).LegacySolverWrapper

# What must have been evaluated at a point before each derivative is.
_EVALUATE_FIRST = {
    "evaluate_grad_objective": ("evaluate_objective",),
    "evaluate_jacobian": ("evaluate_constraints",),
    "evaluate_jacobian_eq": ("evaluate_constraints",),
    "evaluate_jacobian_ineq": ("evaluate_constraints",),
    "evaluate_hessian_lag": ("evaluate_grad_objective", "evaluate_jacobian"),
}


def was_assigned(variable: Any) -> bool:
    """Since `stale` was set to True. `stale` itself turns True whenever any thread solves."""
    return variable._stale != 0


def value_and_flag(variable: Any) -> tuple[Any, int]:
    return variable._value, variable._stale


def restore_value(variable: Any, saved: tuple[Any, int]) -> None:
    variable._value, variable._stale = saved


def apply_operation(node: Any, arguments: list[Any]) -> Any:
    return node._apply_operation(arguments)


def ensure_solutions(block: Any) -> None:
    """Only a model is born with `solutions`. Pyomo's file writers add it to a Block in this way."""
    if getattr(block, "solutions", None) is None:
        block.solutions = ModelSolutions(block)


def symbols_of(results: Any, model: Any) -> Any:
    return vars(results).get("_smap") or model.solutions.symbol_map[results._smap_id]


def load_solution(solver: Any, results: Any, model: Any) -> None:
    """Put the point and its Suffixes in the model, and take them out of the results."""
    omitted = getattr(solver, "_default_variable_value", None)
    model.solutions.load_from(results, default_variable_value=omitted)
    results._smap_id = None
    results.solution.clear()


def withheld_point(solver: Any) -> list[tuple[Any, float]]:
    """The Vars and values that appsi_cbc has read, but gives out only if they are optimal."""
    return list(solver._primal_sol.values()) if isinstance(solver, Cbc) else []


def forget_instance(solver: Any) -> None:
    """A persistent solver then asks for `set_instance`."""
    solver._pyomo_model = None


def quieten_updates(solver: Any) -> None:
    """Pyomo captures HiGHS's log while it solves, and turns it on then, but not while it updates.

    There HiGHS would print a warning for each coefficient that was 0 and still is.
    """
    highs: Any = getattr(solver, "_solver_model", None)
    if hasattr(highs, "setOptionValue"):
        highs.setOptionValue("log_to_console", False)


def update_switches(solver: Any) -> tuple[Any, list[str]]:
    """The settings with which a solver looks for changes in the model it holds, and their names."""
    settings = getattr(solver, "update_config", None)
    settings = settings or getattr(getattr(solver, "config", None), "auto_updates", ())
    return settings, [name for name in settings if name.startswith(("check_", "update_"))]


@contextmanager
def raising_on_undefined_derivatives() -> Iterator[None]:
    """ASL, which evaluates models for cyipopt, exits the process on an undefined derivative.

    It reports an error instead if the lower orders were evaluated first, so we see to that.
    PyNumero caches them. Pyomo builds the object deep inside `solve`, so its class is patched.
    """
    from pyomo.contrib.pynumero.interfaces.ampl_nlp import AslNLP

    def in_order(name: str, evaluate: Callable[..., Any]) -> Callable[..., Any]:
        def evaluate_in_order(nlp: Any, *args: Any, **options: Any) -> Any:
            for lower_order in _EVALUATE_FIRST[name]:
                getattr(AslNLP, lower_order)(nlp)
            return evaluate(nlp, *args, **options)

        return evaluate_in_order

    originals = {name: getattr(AslNLP, name) for name in _EVALUATE_FIRST}
    try:
        for name, evaluate in originals.items():
            setattr(AslNLP, name, in_order(name, evaluate))
        yield
    finally:
        for name, evaluate in originals.items():
            setattr(AslNLP, name, evaluate)
