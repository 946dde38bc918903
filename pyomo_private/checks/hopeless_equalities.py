"""Exempt equalities that no draw can meet, found before anything is spent."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pyomo_private.core.reading.comparisons import equality_sides
from pyomo_private.core.reading.row_matrices import RowReader, Weights, matrix_of
from pyomo_private.core.safe_ends import ParamEnds, SafeEnds
from pyomo_private.errors import PrivacyError
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.paths import is_conditional

_RESIDUAL = 1e-6
_TINY = 1e-7  # HiGHS takes much smaller numbers for zero.


class _Equality(NamedTuple):
    row: Any
    variables: Weights
    weights: Weights
    """By id, of the entries that get noise."""


def refuse_hopeless_equalities(safe_ends: SafeEnds, noisy: list[ParamEnds]) -> None:
    if not any(map(equality_sides, safe_ends.exempt.values())):
        return
    entries = {
        id(entry): entry
        for param_ends in noisy
        for entry, moves in zip(
            param_ends.entries, param_ends.facts.floor < param_ends.facts.ceiling
        )
        if moves
    }
    reader = RowReader()
    equalities = list(_linear_equalities(safe_ends, reader, entries))
    for equality in equalities:
        real = (entries[key] for key in equality.weights)
        real = (entry for entry in real if not entry.parent_component().public_bounds.integer)
        entry = next(real, None)
        if (
            entry is not None
            and equality.variables
            and not any(reader.variables[column].is_continuous() for column in equality.variables)
        ):
            raise PrivacyError(
                f"Exempt '{equality.row.name}' has only integer Vars, and private '{entry.name}' "
                "would be released as a fraction, which they cannot equal. If the data is whole "
                "numbers, declare it with within=Integers. Otherwise write an inequality."
            )
    row = _first_unbalanced(equalities, len(reader.variables), entries)
    if row is not None:
        raise PrivacyError(
            f"Exempt '{row.name}' and the other equalities hold only if the private values balance "
            "exactly, as a network's must add to zero. Noise breaks that balance at any epsilon. "
            "Add a free Var to one of these constraints, to take up the difference."
        )


def _linear_equalities(
    safe_ends: SafeEnds, reader: RowReader, entries: dict[int, Any]
) -> Iterator[_Equality]:
    """Leaving a row out can only make the rest easier to meet."""
    rows = safe_ends.inventory.active_rows
    for row, expression in zip(rows, internals.expressions_of(rows)):
        sides = equality_sides(expression)
        if not sides or is_conditional(row):
            continue
        try:
            read = reader.read(sides[0] - sides[1])
        except ValueError:  # Telling whether the row is linear needs a value that is missing.
            continue
        if read.nonlinear is None and not read.products and read.entries is not None:
            weights = {key: w for key, w in read.entries.items() if w and key in entries}
            if all(
                _TINY < abs(w) < 1 / _TINY for w in (*read.variables.values(), *weights.values())
            ):
                yield _Equality(row, read.variables, weights)


def _first_unbalanced(equalities: list[_Equality], columns: int, entries: dict[int, Any]) -> Any:
    """A row that stays unmet when the entries move at random, however freely the Vars may."""
    if not any(equality.weights for equality in equalities):
        return None
    from scipy import sparse
    from scipy.optimize import linprog

    moves = dict(zip(entries, np.random.default_rng(0).uniform(1, 2, len(entries))))
    shifts = [sum(w * moves[key] for key, w in equality.weights.items()) for equality in equalities]
    matrix = matrix_of([equality.variables for equality in equalities], columns + 1)
    width, free = matrix.shape[1], (None, None)
    private = [at for at, equality in enumerate(equalities) if equality.weights]
    slack = sparse.identity(len(equalities), format="csc")[:, private]
    # Minimize the total violation of the rows that have private entries.
    nearest = linprog(
        np.append(np.zeros(width), np.ones(2 * len(private))),
        A_eq=sparse.hstack([matrix, slack, -slack]),
        b_eq=shifts,
        bounds=[free] * width + [(0, None)] * 2 * len(private),
    )
    if not nearest.success or nearest.fun < _RESIDUAL:
        return None
    return equalities[private[int(nearest.x[width:].argmax()) % len(private)]].row
