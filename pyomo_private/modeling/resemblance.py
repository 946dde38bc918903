"""Whether a model's numbers were computed from the data, or match it only by chance.

Each match gets an estimate of the chance that unrelated numbers match as well. That is multiplied
by the number of comparisons of its kind. Chances are kept as logarithms.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np

from pyomo_private.arrays import Floats, Ints

_MOST_CHANCE = 1e-3  # For each kind of match. The estimates err on the high side.
_MOST_ENTRIES, _MOST_SLICES = 10_000, 20
_ROUNDEST_BIG_M = 0.005  # The step of its last digit, as a share of its size.
_FLOAT_ERROR = 1e-10
_MOST_ROUNDING = 0.02  # As a share of a series' range.


Series = tuple[Sequence[Any], Floats]
"""Keys and numbers that have one role in a model, such as the constants of a Constraint."""
Match = tuple[float, int, Ints]
"""The logarithm of its chance, which series it is in, and at which positions."""


def matches(
    tables: list[dict[Any, Any]], public: Floats, series: Sequence[Series]
) -> Iterator[tuple[int, Ints]]:
    """The series and positions that chance cannot explain. A `public` number is no evidence."""
    sizes = [_sizes(numbers) for _, numbers in series]
    everything = np.unique(np.concatenate(sizes))
    copies: list[Match] = []
    summaries: list[Match] = []
    lines: list[Match] = []
    for table in tables:
        whole = np.fromiter(table.values(), float, len(table))
        values = np.setdiff1d(_sizes(whole[:_MOST_ENTRIES]), _sizes(public))
        reach = 2 * np.ptp(values) if values.size > 1 else math.inf
        for at, own in enumerate(sizes):
            if own.max() > 1 or own.min() < own.max():
                chance, shared = _chance_of_sharing(values, np.unique(own), reach)
                copies.append((chance, at, np.flatnonzero(np.isin(own, shared))))
        totals = np.setdiff1d(_sizes([whole.sum(), whole.mean(), whole.max()]), _sizes(public))
        chance, shared = _chance_of_sharing(totals, everything, math.inf)
        places = [(at, np.flatnonzero(np.isin(own, shared))) for at, own in enumerate(sizes)]
        summaries += [(chance, *place) for place in places]
        for at, own in enumerate(sizes):  # A big M: few public numbers are repeated, and not round.
            is_repeated_total = own.size > 2 and own.min() == own.max() and own[0] in totals
            if is_repeated_total and _steps(own[:1])[0] <= _ROUNDEST_BIG_M * own[0]:
                yield at, np.arange(own.size)
        lines += (
            (_chance_of_line(data, numbers), at, np.arange(sizes[at].size))
            for at, data, numbers in _pairings(dict(islice(table.items(), _MOST_ENTRIES)), series)
        )
    for found, tries in ((copies, len(copies)), (summaries, len(tables)), (lines, len(lines))):
        yield from (place[1:] for place in found if place[0] < math.log(_MOST_CHANCE / tries))


def _chance_of_sharing(values: Floats, numbers: Floats, reach: float) -> tuple[float, Floats]:
    """That so many of the values are among the numbers, and the ones that are the evidence.

    A value hits a number by chance as often as its last digit's step fits into the gap below that
    number: always in a run of IDs, and seldom for 4321.5. No gap counts for more than `reach`.
    """
    shared, _, at = np.intersect1d(values, numbers, assume_unique=True, return_indices=True)
    if not shared.any():
        return 0.0, shared[:0]
    gaps = np.minimum(np.diff(numbers, prepend=0)[at], reach)
    steps = _steps(shared)
    chances = np.log(steps / np.maximum(gaps, steps))
    order, counts = np.argsort(chances), np.arange(shared.size)
    # Any few of the values could have been the ones to match.
    together = np.cumsum(chances[order] + np.log((values.size - counts) / (counts + 1)))
    return together.min(), shared[order[: together.argmin() + 1]]


def _pairings(
    table: dict[Any, Any], series: Sequence[Series]
) -> Iterator[tuple[int, Floats, Floats]]:
    """Each way to line a series up with the data: by key, by position, and by size."""
    whole = np.array(list(table.values()), dtype=float)
    by_length = defaultdict(list)
    for part in {part.tobytes(): part for part in _parts(table, whole)}.values():
        by_length[part.size].append(part)
    for at, (keys, numbers) in enumerate(series):
        if min(numbers.size, whole.size) < 3 or numbers.min() == numbers.max():
            continue
        pairs = [(whole[: numbers.size], numbers[: whole.size])]
        tuples = all(type(key) is tuple and key for key in keys)
        for own in (keys, *([key[end] for key in keys] for end in (0, -1) if tuples)):
            known = dict.fromkeys(pair for pair in zip(own, numbers.tolist()) if pair[0] in table)
            if len(known) > 2:
                data, paired = np.array([(table[key], x) for key, x in known], dtype=float).T
                pairs.append((data, paired))
        for part in by_length[numbers.size]:
            rising = np.sort(numbers)
            pairs += [(part, numbers), (np.sort(part), rising), (np.sort(part), rising[::-1])]
        for pair in {(a.tobytes(), b.tobytes()): (a, b) for a, b in pairs}.values():
            yield at, *pair


def _parts(table: dict[Any, Any], whole: Floats) -> Iterator[Floats]:
    """What a loop may have gone through: also a table's slices, and their totals."""
    # Rows skip a first or last period, or a count of 0. Pyomo drops a coefficient of 1.
    yield from (whole, whole[1:], whole[:-1], whole[whole != 0], whole[whole != 1])
    for column in range(min(len(key) if type(key) is tuple else 0 for key in table)):
        by_column, by_rest = defaultdict(list), defaultdict(list)
        for key, value in zip(table, whole.tolist()):
            by_column[key[column]].append(value)
            by_rest[key[:column] + key[column + 1 :]].append(value)
        for slices in (by_column.values(), by_rest.values()):
            yield np.array(list(map(sum, slices)))
            yield from map(np.array, islice(slices, _MOST_SLICES))


def _chance_of_line(data: Floats, numbers: Floats) -> float:
    """That the numbers are `a * data + b`, but for their own rounding.

    Two values fix the line. Each other one falls on it by chance as often as the data's step, or
    the misfit, fits into its distance from the value before. So a trend is no evidence.
    """
    centred, heights = data - data.mean(), numbers - numbers.mean()
    slope = (centred @ heights) / (centred @ centred)
    if not 0 < abs(slope) < math.inf:
        return 0.0
    misfit = np.ptp(heights - slope * centred)
    is_exact = misfit <= _FLOAT_ERROR * np.abs(numbers).max()
    if not is_exact and (
        misfit > _MOST_ROUNDING * np.ptp(numbers) or misfit > 1.5 * _steps(numbers).min()
    ):
        return 0.0
    gaps = np.abs(np.diff(data))
    if np.ptp(gaps) <= _FLOAT_ERROR * gaps.max():  # Any two steady ramps lie on a line.
        return 0.0
    step = _steps(data).min()
    step *= max(1, np.gcd.reduce(np.minimum(np.rint(gaps / step), 2**53).astype(np.int64)))
    step = max(step, 2 * misfit / abs(slope))
    _, ranks, repeats = np.unique(data, return_inverse=True, return_counts=True)
    chances = np.maximum(step / np.maximum(gaps, step), (repeats[ranks[1:]] - 1) / data.size)
    in_order = np.log(np.sort(chances)[1:]).sum()
    if not is_exact or np.ptp(repeats) < 2:
        return in_order
    # Small counts have no gaps, but each must also occur equally often: a Poisson law's peak.
    return min(in_order, -np.log(2 * math.pi * np.sort(repeats)[:-1]).sum() / 2)


def _sizes(numbers: Any) -> Floats:
    """Without the sign, which changes across a row, and without a sum's rounding error."""
    fractions, exponents = np.frexp(np.abs(numbers))
    return np.ldexp(np.round(fractions * 2.0**40) / 2.0**40, exponents)


def _steps(numbers: Floats) -> Floats:
    """How round each is: 100 for 1200, 50 for 250, and 0.01 for 3.14. Zero is the roundest."""
    sizes = np.abs(numbers)[:, None]
    sizes = np.where(sizes > 1e-100, sizes, 10 ** np.ceil(np.log10(max(sizes.max(), 1))))
    steps = 10 ** np.floor(np.log10(sizes)) * np.outer(0.1 ** np.arange(11), [1, 0.5]).ravel()
    fits = np.abs(sizes - np.rint(sizes / steps) * steps) <= 2e-12 * sizes
    return np.maximum((steps * fits).max(axis=1), steps[:, -1])
