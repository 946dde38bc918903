"""Explaining each number that moves as `offset + factor * (a weighted total of entries)`.

The groups of entries that builders usually add up are tried first, without further builds.
Weights that fit no usual group are found by halving the entries that a number may depend on.
Ranges of entries that share no number are probed in one build, and one half's effect gives the
other's. So numbers with few entries each need few builds, and none needs more than one an entry.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import reduce
from itertools import combinations
from operator import itemgetter, or_
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from pyomo_private.arrays import Bools, Floats, Ints
from pyomo_private.builders.fitting.builds import Builds
from pyomo_private.builders.fitting.snapshot import Tokens
from pyomo_private.builders.fitting.stand_ins import StandIns
from pyomo_private.errors import PrivacyError

TOLERANCE = 1e-11
"""Relative. Far above a long sum's rounding, and far below any deliberate rounding."""

_ROUNDING = 64 * np.finfo(np.float64).eps
_NEGLIGIBLE = 1e-9
_FEW_ENTRIES = 24
_MOST_FAILED_WINDOWS = 5
# A weighted total takes a build for each entry, which is too much for a large model's report.
_MOST_ENTRIES_FOR_REPORTS = 400

_LONGEST_STRIDE = 200
_MOST_KEY_COLUMNS = 5


class Total(NamedTuple):
    entries: Ints
    weights: Floats | None


class Fit:
    def __init__(self, builds: Builds, points: Floats) -> None:
        numbers = np.array([builds.base_numbers, *map(builds.numbers_at, points[1:])])
        with np.errstate(invalid="ignore"):
            moves = np.abs(numbers - numbers[0]) > _ROUNDING * np.abs(numbers[0])
        moves |= np.isfinite(numbers) != np.isfinite(numbers[0])
        self.positions = np.flatnonzero(moves.any(axis=0))
        """Of the numbers that move, among the build's. The arrays below are in its order."""
        self.keys = [builds.keys[position] for position in self.positions]
        self.total_of = np.full(self.positions.size, -1)
        self.factors, self.offsets = np.zeros((2, self.positions.size))
        self.totals: list[Total] = []
        self._builds, self._points = builds, points
        self._observed = numbers[:, self.positions].T
        self._sizes = np.abs(self._observed).max(axis=1)
        self._is_used = builds.is_used[self.positions]
        self._explain()

    def predict(self, point: Floats) -> tuple[Floats, Floats]:
        """Each moving number at this point, and how far off rounding may leave it."""
        terms = ((1 if t.weights is None else t.weights) * point[t.entries] for t in self.totals)
        sums = [(own.sum(), np.abs(own).sum()) for own in terms]
        totals, sizes = np.array([*sums, (np.nan, 0.0)])[self.total_of].T
        slack = TOLERANCE * (np.abs(self.offsets) + np.abs(self.factors) * sizes)
        return self.offsets + self.factors * totals, slack + _NEGLIGIBLE

    def used_entries(self) -> Bools:
        used = np.zeros(self._points.shape[1], dtype=bool)
        for total in np.unique(self.total_of[self._is_used]):
            used[self.totals[total].entries] = True
        return used

    def _unexplained(self) -> Ints:
        return np.flatnonzero((self.total_of < 0) & self._is_used)

    def _explain(self) -> None:
        self._refuse_any(np.flatnonzero(~np.isfinite(self._sizes) & self._is_used))
        self._match(_single_entries(self._points))
        for family in _usual_families(self._points, self._builds.stand_ins):
            if (self.total_of >= 0).all():
                break
            self._match(family)
        self._match_windows(self._unexplained())
        if self._unexplained().size:
            for curved in self._curved(self._unexplained()):
                self._refuse_any(curved)
            weights = self._measure_weights(self._unexplained(), self._points.shape[1])
            self._match(_weighted(self._points, weights))
        self._refuse_any(self._unexplained())
        self._explain_reports()

    def _explain_reports(self) -> None:
        """Numbers that nothing uses cause no refusal. Those that are affine get a fit too."""
        numbers = np.flatnonzero((self.total_of < 0) & np.isfinite(self._sizes))
        self._match_windows(numbers)
        numbers = numbers[self.total_of[numbers] < 0]
        # A build that fails here leaves these numbers without a value, and the rows as they are.
        with suppress(PrivacyError):
            for curved in self._curved(numbers) if numbers.size else ():
                numbers = np.setdiff1d(numbers, curved)
            if numbers.size:
                size = self._points.shape[1]
                weights = self._measure_weights(
                    numbers, size if size <= _MOST_ENTRIES_FOR_REPORTS else 0
                )
                self._match(_weighted(self._points, weights))

    def _match_windows(self, numbers: Ints) -> None:
        failures = 0
        for number in numbers:
            if self.total_of[number] < 0 and failures < _MOST_FAILED_WINDOWS:
                observed = self._observed[number]
                family = _windows_like(self._points, observed[1:] - observed[0])
                if family is not None:
                    self._match(family)
                failures += self.total_of[number] < 0

    def _match(self, family: Family) -> None:
        """Two probes find a number's group, and the others check it."""
        numbers = np.flatnonzero((self.total_of < 0) & np.isfinite(self._sizes))
        usable = np.flatnonzero(np.ptp(family.totals, axis=1) > 0)
        if not numbers.size or not usable.size:
            return
        directions = _directions(family.totals[usable])
        tree = KDTree(np.concatenate([directions, -directions]), balanced_tree=False)
        distances, nearest = tree.query(
            _directions(self._observed[numbers]), distance_upper_bound=1e-4
        )
        close = np.isfinite(distances)
        numbers, group = numbers[close], usable[nearest[close] % usable.size]
        totals, observed = family.totals[group], self._observed[numbers]
        factors, offsets = _line_through(totals, observed)
        predicted = offsets[:, None] + factors[:, None] * totals
        slack = TOLERANCE * (self._sizes[numbers] + np.abs(offsets))
        fits = np.abs(predicted - observed).max(axis=1, initial=0) <= slack
        chosen, place = np.unique(group[fits], return_inverse=True)
        self.total_of[numbers[fits]] = len(self.totals) + place
        self.factors[numbers[fits]], self.offsets[numbers[fits]] = factors[fits], offsets[fits]
        self.totals += [Total(family.members(at), family.weights(at)) for at in chosen]

    def _curved(self, numbers: Ints) -> Iterator[Ints]:
        """Those that each of two tests shows not to be affine, which spares measuring them."""
        stand_ins = self._builds.stand_ins
        for first, second in ((-2, -1), (0, 2)):
            start, end = self._points[first], self._points[second]
            expected = self._observed[numbers, first], self._observed[numbers, second]
            if first == 0 and not stand_ins.integer.any():
                share = 1 / math.pi
                error = self._at(start + share * (end - start), numbers)
                error -= expected[0] + share * (expected[1] - expected[0])
            else:
                inner = stand_ins.between(start, end)
                error = self._at(inner, numbers) + self._at(start + end - inner, numbers)
                error -= expected[0] + expected[1]
            yield numbers[~(np.abs(error) <= 100 * TOLERANCE * self._sizes[numbers])]

    def _measure_weights(self, numbers: Ints, spare_builds: int) -> Any:
        """For one of each set of numbers that move in proportion."""
        alike = _directions(self._observed[numbers]).round(9)
        numbers = numbers[np.unique(alike, axis=0, return_index=True)[1]]
        base, steps = self._points[0], self._points[1:] - self._points[0]
        moves = self._observed[numbers, 1:] - self._observed[numbers, :1]
        noise = 16 * _ROUNDING * self._sizes[numbers]
        weights = sparse.csr_array((numbers.size, base.size))
        most_builds = self._builds.count + spare_builds + 4 * _FEW_ENTRIES

        def effect_of(step: Floats) -> Floats:
            if self._builds.count >= most_builds:
                self._refuse_any(numbers[np.abs(moves - weights @ steps.T).max(axis=1) > noise])
            return self._at(base + step, numbers) - self._observed[numbers, 0] - weights @ step

        if base.size <= _FEW_ENTRIES:
            effects = np.array(
                [effect_of(step) if step.any() else 0 * noise for step in np.diag(steps[0])]
            ).T
            effects[np.abs(effects) <= noise[:, None]] = 0
            weights = sparse.csr_array(effects / np.where(steps[0], steps[0], 1))
        else:
            # Whole-number steps can cancel, so what one step misses is looked for with the next.
            for step, moved in zip(steps[:-2], moves.T):
                weights = weights + _bisect_weights(
                    effect_of, step, moved - weights @ step, 100 * noise if weights.nnz else noise
                )
        cells = weights.tocoo()
        cells.data = _shortest(cells.data, noise[cells.row] / np.abs(steps[0, cells.col]))
        cells.eliminate_zeros()
        return cells.tocsr()

    def _at(self, point: Floats, numbers: Ints) -> Floats:
        stand_ins = self._builds.stand_ins
        inside = np.clip(point, stand_ins.low, stand_ins.high)
        return self._builds.numbers_at(inside)[self.positions[numbers]]

    def _refuse_any(self, numbers: Ints) -> None:
        if numbers.size:
            builds = self._builds
            builds.repeat()
            raise PrivacyError(
                f"{builds.base.describe(self.keys[numbers[0]])} is not affine in "
                "the data. It may be a maximum, a product, a ratio or a rounded value. Have the "
                "builder use a public number there, such as the data's upper bound for a big M. Or "
                "leave that part out of the builder, and write it afterwards from the Params in "
                "model.private."
            )


def _directions(series: Floats) -> Floats:
    moves = series[:, 1:] - series[:, :1]
    moves /= np.abs(moves).max(axis=1, keepdims=True)
    return moves / np.linalg.norm(moves, axis=1, keepdims=True)


def _line_through(totals: Floats, observed: Floats) -> tuple[Floats, Floats]:
    rows = np.arange(len(totals))
    least, most, smallest = (
        totals.argmin(axis=1),
        totals.argmax(axis=1),
        np.abs(totals).argmin(axis=1),
    )
    run = totals[rows, most] - totals[rows, least]
    slopes = (observed[rows, most] - observed[rows, least]) / run
    size = np.abs(observed).max(axis=1, initial=0) + np.abs(slopes * totals.T).max(
        axis=0, initial=0
    )
    factors = _shortest(slopes, _ROUNDING * size / run)
    offsets = observed[rows, smallest] - factors * totals[rows, smallest]
    near_zero = np.abs(observed[rows, smallest]) + np.abs(factors * totals[rows, smallest])
    return factors, _shortest(offsets, _ROUNDING * near_zero)


def _shortest(estimates: Floats, errors: Floats) -> Floats:
    """The decimal with the fewest digits that each estimate allows: 1.1, and not 1.0999999998."""
    result = np.where(np.abs(estimates) <= errors, 0.0, estimates)
    left = np.flatnonzero(result)
    for digits in range(12):
        distinct, place = np.unique(estimates[left], return_inverse=True)
        rounded = np.array([float(f"{x:.{digits}e}") for x in distinct.tolist()])[place]
        close = np.abs(rounded - estimates[left]) <= errors[left]
        result[left[close]] = rounded[close]
        left = left[~close]
    return result


def _bisect_weights(
    effect_of: Callable[[Floats], Floats], step: Floats, effects: Floats, noise: Floats
) -> Any:
    """A sparse matrix of weights. `effects` is how far each number moves with the whole step."""
    numbers = np.flatnonzero(np.abs(effects) > noise)
    effects = effects[numbers]
    starts, ends = np.zeros_like(numbers), np.full_like(numbers, step.size)
    while (wide := ends - starts > 1).any():
        middles = np.where(wide, (starts + ends) // 2, ends)
        colours = np.full(numbers.size, -1)
        colours[wide] = _colours(numbers[wide], starts[wide])
        left = effects.copy()
        for colour in range(colours.max() + 1):
            chosen = colours == colour
            edges = np.zeros(step.size + 1)
            edges[np.unique(starts[chosen])] += 1
            edges[np.unique(middles[chosen])] -= 1
            left[chosen] = effect_of(step * np.cumsum(edges)[:-1])[numbers[chosen]]
        numbers, effects = np.tile(numbers, 2), np.concatenate([left, effects - left])
        starts, ends = np.concatenate([starts, middles]), np.concatenate([middles, ends])
        keep = np.abs(effects) > noise[numbers]
        numbers, effects, starts, ends = numbers[keep], effects[keep], starts[keep], ends[keep]
    moved = step[starts] != 0
    weights = effects[moved] / step[starts[moved]]
    return sparse.csr_array((weights, (numbers[moved], starts[moved])), (noise.size, step.size))


def _colours(numbers: Ints, starts: Ints) -> Ints:
    """A build for each range, such that no build moves two ranges of one number.

    A number's ranges that are down to one entry never move again, so they need no colour.
    """
    colours = np.empty_like(numbers)
    taken: dict[int, int] = {}
    order = np.argsort(starts, kind="stable")
    for pairs in np.split(order, np.flatnonzero(np.diff(starts[order])) + 1):
        users = numbers[pairs].tolist()
        used = reduce(or_, (taken.get(number, 0) for number in users))
        free = ~used & (used + 1)
        colours[pairs] = free.bit_length() - 1
        taken.update((number, taken.get(number, 0) | free) for number in users)
    return colours


class Family(NamedTuple):
    """Some groups of entries, each with its total at every probe."""

    totals: Floats
    members: Callable[[int], Ints]
    weights: Callable[[int], Floats | None] = lambda _: None


def _single_entries(points: Floats) -> Family:
    return Family(points.T, lambda group: np.array([group]))


def _weighted(points: Floats, weights: Any) -> Family:
    """For the rows of a sparse matrix."""
    return Family(
        weights @ points.T, lambda at: weights[[at]].indices, lambda at: weights[[at]].data
    )


def _usual_families(points: Floats, stand_ins: StandIns) -> Iterator[Family]:
    everything = np.arange(points.shape[1])
    yield _by_label(points, everything, np.zeros_like(everything))
    for name, place in stand_ins.places.items():
        entries = everything[place]
        for labels in _key_labels(stand_ins.indices[name]):
            yield _by_label(points, entries, labels)
    for name, place in stand_ins.places.items():
        entries = everything[place]
        positions = np.arange(entries.size)
        for labels in _key_labels(stand_ins.indices[name]):
            yield from _running(points, entries, labels)
        for stride in range(2, min(_LONGEST_STRIDE, entries.size // 2) + 1):
            yield _by_label(points, entries, positions % stride)


def _windows_like(points: Floats, moves: Floats) -> Family | None:
    """If a run of neighbouring entries moves as this number does, all runs like that one.

    Those have its length, its start or its end, as moving totals and totals that restart do.

    Across the number's own direction, the running totals at the two ends of that run coincide.
    """
    running = np.cumsum(np.insert(points[1:] - points[0], 0, 0.0, axis=1), axis=1)
    across = np.linalg.svd(moves[None, :])[2][1:] @ running
    order = np.argsort(across[0])
    gaps = np.abs(np.diff(across[:, order], axis=1)).max(axis=0)
    closest = int(gaps.argmin())
    if gaps[closest] > 1e-12 * np.abs(running).max():
        return None
    start, end = sorted(order[closest : closest + 2])
    entries = np.arange(points.shape[1])
    shifted, later, earlier = (
        entries[: entries.size - end + start + 1],
        entries[start:],
        entries[:end],
    )
    starts = np.concatenate([shifted, np.full_like(later, start), earlier])
    ends = np.concatenate([shifted + end - start, later + 1, np.full_like(earlier, end)])
    return _ranges(points, entries, starts, ends)


def _running(points: Floats, entries: Ints, labels: Ints) -> Iterator[Family]:
    """Running totals among the entries of each label: forwards, then backwards."""
    order, positions = np.argsort(labels, kind="stable"), np.arange(entries.size)
    entries, labels = entries[order], labels[order]
    yield _ranges(points, entries, np.searchsorted(labels, labels), positions + 1)
    yield _ranges(points, entries, positions, np.searchsorted(labels, labels, side="right"))


def _key_labels(indices: list[Any]) -> Iterator[Ints]:
    """For each choice of the index's columns, which entries agree in those."""
    yield np.zeros(len(indices), dtype=np.int64)
    width = min((len(index) if type(index) is tuple else 0 for index in indices), default=0)
    for size in range(1, min(width, _MOST_KEY_COLUMNS)):
        for columns in combinations(range(min(width, _MOST_KEY_COLUMNS)), size):
            labels = Tokens()
            yield np.array([labels[key] for key in map(itemgetter(*columns), indices)]) - 1


def _by_label(points: Floats, entries: Ints, labels: Ints) -> Family:
    totals = np.array([np.bincount(labels, point[entries]) for point in points], dtype=float).T
    return Family(totals, lambda group: entries[labels == group])


def _ranges(points: Floats, entries: Ints, starts: Ints, ends: Ints) -> Family:
    running = np.cumsum(np.insert(points[:, entries], 0, 0.0, axis=1), axis=1, dtype=np.longdouble)
    totals = (running[:, ends] - running[:, starts]).astype(np.float64).T
    return Family(totals, lambda group: entries[starts[group] : ends[group]])
