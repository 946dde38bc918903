"""Expressions for the totals that a fit found. Running totals share their earlier terms."""

from __future__ import annotations

from collections import Counter, defaultdict
from typing import Any

import numpy as np
from pyomo.core.expr.numeric_expr import NPV_SumExpression

from pyomo_private.builders.fitting.affine import Total

_STRIDE = 8


def expressions_for(totals: list[Total], entries: list[Any]) -> list[Any]:
    """In step with the totals."""
    firsts, lasts = (Counter(int(t.entries[end]) for t in totals) for end in (0, -1))
    chains = defaultdict(list)
    for at, total in enumerate(totals):
        first, last = int(total.entries[0]), int(total.entries[-1])
        chains[(first, 1) if firsts[first] >= lasts[last] else (last, -1)].append(at)
    expressions: list[Any] = [None] * len(totals)
    for (_, way), members in chains.items():
        chain: list[tuple[Total, Any]] = []
        for at in sorted(members, key=lambda at: totals[at].entries.size):
            total = _part(totals[at], slice(None, None, way))
            if chain and not _begins_with(total, chain[-1][0]):
                chain = []
            terms, done = [], 0
            if chain:
                earlier, expression = chain[_link_before(len(chain))]
                terms, done = [expression], earlier.entries.size
            terms += _terms(_part(total, slice(done, None)), entries)[::way]
            expressions[at] = terms[0] if len(terms) == 1 else NPV_SumExpression(terms)
            chain.append((total, expressions[at]))
    return expressions


def _link_before(position: int) -> int:
    """Every 8th link skips 8, every 64th 64, and so on, since clone and pickle recurse."""
    step = 1
    while position % (step * _STRIDE) == 0:
        step *= _STRIDE
    return position - step


def _part(total: Total, part: slice) -> Total:
    return Total(total.entries[part], None if total.weights is None else total.weights[part])


def _begins_with(total: Total, start: Total) -> bool:
    return all(map(np.array_equal, _part(total, slice(start.entries.size)), start))  # type: ignore[arg-type]


def _terms(total: Total, entries: list[Any]) -> list[Any]:
    terms = [entries[at] for at in total.entries.tolist()]
    if total.weights is None:
        return terms
    return [weight * term for weight, term in zip(total.weights.tolist(), terms)]
