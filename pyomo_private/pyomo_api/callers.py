"""What Pyomo is doing further up the stack, where it offers no hook to tell us."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from itertools import islice
from types import FrameType

from pyomo.core.expr.relational_expr import RelationalExpression

_PERSISTENT_BASES = {"PersistentBase", "PersistentSolverBase"}
_MODEL_ATTRIBUTES = ("_model", "_pyomo_model")
# Printing a leaf is at most this many calls below the comparison that is being explained.
_DEEPEST_PRINT = 12


def _frames() -> Iterator[FrameType]:
    frame = inspect.currentframe()
    while frame is not None:
        yield frame
        frame = frame.f_back


def is_refusing_a_comparison() -> bool:
    """Whether Pyomo is wording its error for a comparison that was used as a bool."""
    code = RelationalExpression.__bool__.__code__
    return any(frame.f_code is code for frame in islice(_frames(), _DEEPEST_PRINT))


def reset_interrupted_solvers() -> None:
    """Make each persistent solver on the stack load its model afresh at its next solve.

    One that an error interrupts has recorded rows that it never passed on, and would go on to
    solve without them.
    """
    for frame in _frames():
        if frame.f_code.co_name not in ("solve", "set_instance", "update"):
            continue
        solver = frame.f_locals.get("self")
        if _PERSISTENT_BASES & {base.__name__ for base in type(solver).__mro__}:
            for attribute in _MODEL_ATTRIBUTES:
                if hasattr(solver, attribute):
                    setattr(solver, attribute, None)
