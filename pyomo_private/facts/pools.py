"""What pooling says of one end of one drawn vector. The proof is in docs/mechanisms.md.

For weights w >= 0, any z >= 0 and any q <= min(w, z), the gaps meet
`sum(w * gap) >= sum(credit * q) - allowance * z`, at each level.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_private.arrays import Floats, Ints
from pyomo_private.facts.released import ReleasedParam


class Pool(NamedTuple):
    levels: Floats
    allowances: Floats
    cuts: Floats
    """For every entry of the Region, at least what public facts took from this end."""

    def unit_credits(self, positions: Ints) -> Floats:
        """A row for each level, and a column for each of these entries of the vector."""
        return np.maximum(self.levels[:, None] - self.cuts[positions], 0)


def cuts_of(released: ReleasedParam, upper: bool, largest_sum: float) -> Floats:
    """From the intervals alone: each was twice the shift wide, until bounds or a domain cut it.

    It includes the rounding of the ends, and of a row that adds them up to `largest_sum`.
    """
    facts = released.declared
    lost = np.maximum(2 * released.shift - (released.high - released.low), 0)
    is_at_bound = released.high >= facts.ceiling if upper else released.low <= facts.floor
    cuts = np.where(is_at_bound, lost, np.minimum(lost, 1 if facts.integer else 0))
    return cuts + 2.0**-50 * largest_sum + 1e-9 * released.shift


def best_credits(
    rows: Ints, weights: Floats, unit_credits: Floats, allowance: float, count: int
) -> Floats:
    """For each row of constant weights, its credit at one level, with the best z.

    That is the largest weight at which its credit and those of all larger ones meet the allowance.
    """
    order = np.lexsort((-weights, rows))
    rows, weights, unit_credits = rows[order], weights[order], unit_credits[order]
    running = np.cumsum(unit_credits)
    is_enough = running - (running - unit_credits)[np.searchsorted(rows, rows)] >= allowance
    z = np.zeros(count)
    np.maximum.at(z, rows[is_enough], weights[is_enough])
    gained = np.bincount(rows, unit_credits * np.minimum(weights, z[rows]), count)
    return np.maximum(gained - allowance * z, 0)
