"""Limits on sums of Vars that follow from one public row, as from shares that add up to 1.

A single Var is such a sum too. If the row is `sum(a * x) <= b`, and has every Var of `sum(c * x)`,
then that sum is largest when all of the row's room goes to the Var with the largest `c / a`.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import chain, compress
from typing import Any, NamedTuple

import numpy as np

from pyomo_private.arrays import Bools, Floats, Ints
from pyomo_private.core.reading.expression_ranges import Ranges
from pyomo_private.pyomo_api.paths import is_conditional
from pyomo_private.pyomo_api.walking import comparisons_of, is_number, leaves
from pyomo_private.sums.pooling.public_parts import PublicParts, is_plain_sum

# Where we repeat the bound as a row, one that is reached would take a part of the other's dual.
_LOOSER = 1 + 5e-7

Comparison = tuple[Any, Any, Any]
"""A row, and its lesser and its greater side."""


class Terms(NamedTuple):
    """Of many sums of Vars, in arrays that are in step, and in the order of those sums."""

    sums: Ints
    variables: Ints
    """Their ids."""
    weights: Floats

    def where(self, mask: Bools) -> Terms:
        if mask.all():
            return self
        return Terms(self.sums[mask], self.variables[mask], self.weights[mask])

    def merged(self) -> Terms:
        """In order again, and with one term for each Var of a sum."""
        (sums, variables), places = np.unique(self[:2], axis=1, return_inverse=True)
        return Terms(sums, variables, np.bincount(places.ravel(), self.weights).astype(float))


class Reason(NamedTuple):
    """A public row, or one side of it, as `weights * variables <= limit`."""

    row: Any
    variables: Sequence[Any]
    weights: Floats
    limit: float
    named: Sequence[Any] = ()


class Implied:
    """`limits` has the limit of each sum, tightened where one of the public `rows` implies that."""

    def __init__(self, sums: list[Any], terms: Terms, limits: Floats, rows: list[Any]) -> None:
        self.limits = limits.copy()
        self.sources = np.full(limits.size, -1)
        """For each sum, the place in `reasons` of what its limit follows from, or -1."""
        self.reasons: list[Reason] = []
        self.bounds: list[Floats] = []
        """Of each reason's Vars. A limit rests on these too."""
        if not (limits[terms.sums] > terms.weights * _LOOSER**2).any():
            return
        is_alone = np.bincount(terms.sums)[terms.sums] == 1
        # Plain sums are quick to read, and are mostly all that a sum of several Vars needs.
        for are_plain, comparisons in zip((True, False), _by_shape(rows)):
            so_far = np.where(is_alone, limits[terms.sums], self.limits[terms.sums])
            is_loose = so_far > terms.weights * _LOOSER**2
            if not (comparisons and is_loose.any()):
                continue
            loose = terms.where((np.bincount(terms.sums, is_loose) > 0)[terms.sums])
            found = _plain_sums(comparisons) if are_plain else _other_rows(comparisons, loose)
            if reasons := [own for own in found if not is_conditional(own.row)]:
                # A sum that many picking rows share is matched with the public rows only once.
                ids = np.fromiter(map(id, sums), np.int64, len(sums))
                _, firsts, same = np.unique(ids, return_index=True, return_inverse=True)
                twins = firsts[same]
                self._tighten(loose.where(twins[loose.sums] == loose.sums), reasons)
                self.limits, self.sources = self.limits[twins], self.sources[twins]

    def _tighten(self, terms: Terms, reasons: list[Reason]) -> None:
        sizes = [len(reason.variables) for reason in reasons]
        variables = list(chain.from_iterable(reason.variables for reason in reasons))
        public = Terms(
            np.repeat(np.arange(len(reasons)), sizes),
            np.fromiter(map(id, variables), np.int64, len(variables)),
            np.concatenate([reason.weights for reason in reasons]),
        )
        lower, upper = bounds = Ranges().of_variables(variables)
        least = public.weights * np.where(public.weights > 0, lower, upper)
        rooms = [reason.limit for reason in reasons] - np.bincount(public.sums, least, len(sizes))
        is_usable = (public.weights > 0) & np.isfinite(rooms)[public.sums]
        public, lower = public.where(is_usable), lower[is_usable]

        ours, theirs = _matches(terms, public)
        sums, rows, weights = terms.sums[ours], public.sums[theirs], terms.weights[ours]
        starts = np.flatnonzero(np.diff(sums * len(reasons) + rows, prepend=-1))
        sums, rows = sums[starts], rows[starts]
        limits = np.add.reduceat(weights * lower[theirs], starts)
        limits += rooms[rows] * np.maximum.reduceat(weights / public.weights[theirs], starts)
        has_all = np.diff(starts, append=ours.size) == np.bincount(terms.sums)[sums]
        limits *= _LOOSER
        order = np.flatnonzero(has_all & (limits > 0) & (limits < self.limits[sums]))
        order = order[np.lexsort((limits[order], sums[order]))]
        best = order[np.diff(sums[order], prepend=-1) > 0]
        self.limits[sums[best]] = limits[best]
        self.sources[sums[best]] = rows[best] + len(self.reasons)
        self.reasons += reasons
        self.bounds += np.split(bounds, np.cumsum(sizes[:-1]), axis=1)


def _matches(terms: Terms, public: Terms) -> tuple[Ints, Ints]:
    """The places of each two terms that have the same Var, in the order of sums and then rows."""
    order = np.argsort(public.variables, kind="stable")
    # A row that names a Var twice counts it once, which can only give a looser limit.
    changes = (np.diff(column[order], prepend=-1) != 0 for column in public[:2])
    order = order[np.logical_or(*changes)]
    first, stop = (np.searchsorted(public.variables[order], terms.variables + k) for k in (0, 1))
    ours = np.repeat(np.arange(first.size), stop - first)
    theirs = order[np.arange(ours.size) + (stop - np.cumsum(stop - first))[ours]]
    order = np.lexsort((public.sums[theirs], terms.sums[ours]))
    return ours[order], theirs[order]


def _by_shape(rows: list[Any]) -> tuple[list[Comparison], list[Comparison]]:
    """Those that keep a plain sum below a number, and the others that may imply a limit."""
    plain, others = [], []
    for row in rows:
        summed = None
        for lesser, greater in comparisons_of(row):
            if is_number(greater) and is_plain_sum(lesser):
                plain.append((row, summed := lesser, greater))
            elif not (is_number(lesser) and (greater is summed or is_plain_sum(greater))):
                others.append((row, lesser, greater))
    return plain, others


def _plain_sums(comparisons: list[Comparison]) -> Iterator[Reason]:
    for row, total, limit in comparisons:
        yield Reason(row, total.args, np.ones(total.nargs()), float(limit))


def _other_rows(comparisons: list[Comparison], terms: Terms) -> Iterator[Reason]:
    """These are slow to read, so only those that share a Var with the terms are."""
    ranges, wanted = Ranges(), set(terms.variables.tolist())
    for row, *sides in comparisons:
        if wanted.isdisjoint(map(id, leaves(sides))):
            continue
        parts = PublicParts(ranges)
        if (part := parts.difference(*sides)).is_linear:
            used = list(map(bool, part.weights.values()))
            variables = [parts.variables[key] for key in compress(part.weights, used)]
            weights = np.fromiter(filter(None, part.weights.values()), float)
            yield Reason(row, variables, weights, -part.rest.low, parts.named)
