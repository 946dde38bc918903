"""Choosing few Vars that can keep the equalities, from public costs and the rows' structure."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Objective
from scipy import sparse

from pyomo_private.arrays import Bools, Floats, Ints
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.walking import is_number
from pyomo_private.recourse.least_squares import LeastNorm, ranges_of
from pyomo_private.recourse.scaling import rescaled, sizes_of
from pyomo_private.recourse.survey import Survey
from pyomo_private.recourse.variables import Family, can_move, family_of, index_parts

_PENALTY_RATIO = 10
_BOUNDED_BY_EACH = 3
_MOST_SLICES = 8
_PROBES = 2
_NEGLIGIBLE = 1e-7


class Part(NamedTuple):
    """A family of Vars or a slice of one, under a name that the options read."""

    name: str
    columns: Ints
    family: Family


class Chooser:
    def __init__(self, survey: Survey) -> None:
        self._survey, self._width = survey, len(survey.variables)
        equalities, model = survey.equalities, survey.inventory.model
        self._in_equality, self._in_inequality = (
            (matrix != 0).astype(float) for matrix in (equalities, survey.inequalities)
        )
        self._has_data = np.diff(survey.data.indptr) > 0
        self._equality_counts = self._in_equality.sum(axis=0)
        self._meets_data = self._in_equality.T @ self._has_data > 0
        members = defaultdict(list)
        for column, variable in enumerate(survey.variables):
            if can_move(variable) and variable.model() is model:
                members[family_of(variable)].append(column)
        by_name: dict[str, Part] = {}
        for family, columns in members.items():
            earlier: Any = by_name[family.name()].columns if family.name() in by_name else []
            by_name[family.name()] = Part(family.name(), np.array([*earlier, *columns]), family)
        is_used = self._equality_counts + self._in_inequality.sum(axis=0) > 0
        self.families = [part for part in by_name.values() if is_used[part.columns].any()]
        self._movable = self.mask(self.families) & is_used

        both = sparse.hstack([equalities, survey.data])
        known = np.append(np.full(self._width, np.nan), np.ones(survey.data.shape[1]))
        rows, sizes = (np.nan_to_num(own, nan=1) for own in sizes_of(both, known))
        self._sizes = sizes[: self._width]
        self._scaled = rescaled(equalities, rows, self._sizes).tocsc()
        # Whole numbers, so that they also show whether integer Vars can follow.
        changes = np.random.default_rng(0).integers(1, 1000, (survey.data.shape[1], _PROBES))
        self._targets = survey.data @ changes / rows[:, None]

        signs = equalities.sign().tocsr()[np.flatnonzero(self._has_data)]
        data_signs = np.sign(survey.data.sum(axis=1))[self._has_data]
        agreeing, meeting = signs.T @ data_signs, abs(signs).sum(axis=0)
        self._is_stock = np.abs(agreeing) < meeting
        self._is_surplus = agreeing > 0
        self._costs = self._unit_costs()
        least = self._costs[self._costs > 0].min(initial=np.inf)
        is_dear = (self._costs >= _PENALTY_RATIO * least) & ~self._is_stock
        self._penalties = np.where(is_dear, self._costs, 0)

    def mask(self, parts: list[Part]) -> Bools:
        mask = np.zeros(self._width, dtype=bool)
        for part in parts:
            mask[part.columns] = True
        return mask

    def response(self, chosen: Bools) -> Floats | None:
        """How far each Var moves for a few random changes of the data. None if they cannot."""
        columns = np.flatnonzero(chosen & self._movable & (self._equality_counts > 0))
        matrix = self._scaled[:, columns].tocsr()
        is_held = np.diff(matrix.indptr) > 0
        if not is_held.any() or (self._has_data & ~is_held).any():
            return None
        rows = np.flatnonzero(is_held)
        moves, unmet = LeastNorm(matrix[rows], np.ones(columns.size)).solve(self._targets[rows])
        response = np.zeros((self._width, _PROBES))
        response[columns] = moves
        return response if unmet is None else None

    def leaves_a_plan(self, chosen: Bools) -> bool:
        return bool((self._movable & ~chosen).any())

    def additions(self, given: Bools) -> list[Part] | None:
        """Families that keep the equalities together with `given`. None if there are none."""
        survey = self._survey
        tied = [part for part in self.families if self._equality_counts[part.columns].any()]
        usable = [own for part in tied for own in self._unhindered(part)]
        usable = [part for part in usable if not given[part.columns].all()]
        continuous = [part for part in usable if survey.is_continuous[part.columns].all()]
        may_be_integer = survey.has_whole_data and len(continuous) < len(usable)
        for parts in [usable, continuous] if may_be_integer else [continuous]:
            if self.response(given | self.mask(parts)) is None:
                continue
            kept = self._fewest(parts, given)
            if self._is_whole(given | self.mask(kept)):
                return self._with_other_halves(kept, continuous)
        return None

    def narrowed(self, parts: list[Part], given: Bools) -> list[Part]:
        """If the parts leave nothing to decide, slices of them, such as one generator of many."""
        survey, taken = self._survey, given | self.mask(parts)
        left = [p for p in self.families if not taken[p.columns].any() and self._is_plain(p)]
        if any(
            self._meets_data[p.columns].any() and not self._is_stock[p.columns].any() for p in left
        ):
            return parts
        if (self._movable & ~taken & ~survey.is_continuous).any():
            return parts
        # One generator can serve every bus only if the flows move too.
        helpers = [p for p in left if survey.is_unhindered[p.columns].all()]
        pieces = list(parts)
        for at in sorted(range(len(parts)), key=lambda at: self._fitness(parts[at])):
            others = given | self.mask(helpers + pieces[:at] + pieces[at + 1 :])
            slices = self._slices(parts[at], self.response(others | self.mask([parts[at]])))
            pieces[at] = next(
                (s for s in slices if self._is_whole(others | self.mask([s]))), parts[at]
            )
        if all(piece is part for piece, part in zip(pieces, parts)):
            return parts
        return pieces + self._fewest(helpers, given | self.mask(pieces))

    def _is_plain(self, part: Part) -> bool:
        """Whether it is in equalities, and is not just a penalty."""
        own = part.columns
        return bool(self._equality_counts[own].any() and not self._penalties[own].all())

    def _fewest(self, parts: list[Part], given: Bools) -> list[Part]:
        for spare in sorted(parts, key=self._fitness):
            fewer = [part for part in parts if part is not spare]
            parts = parts if self.response(given | self.mask(fewer)) is None else fewer
        return parts

    def investments(self) -> list[Part]:
        """Families of few Vars that limit many, and those that equalities define from them."""
        # An inequality is `weights @ x <= constant`, so a limit has a negative weight in it.
        limiting, limited = (
            sparse.vstack([self._in_equality, sign * self._survey.inequalities > 0]).tocsc()
            for sign in (-1, 1)
        )
        labels = np.full(self._width, len(self.families))
        for label, part in enumerate(self.families):
            labels[part.columns] = label
        found = []
        for label, part in enumerate(self.families):
            own_rows = limiting @ self.mask([part]) > 0
            neighbours = labels[(limited.T @ own_rows > 0) & self._survey.is_continuous]
            # A shortfall stands beside as many Vars as it faces. A limit faces more.
            faced, beside = (
                (matrix.T @ own_rows)[(labels != label) & self._survey.is_continuous].sum()
                for matrix in (limited, limiting)
            )
            many = _BOUNDED_BY_EACH * part.columns.size
            if (
                np.bincount(neighbours[neighbours != label]).max(initial=0) >= many
                and (faced > beside or self._equality_counts[part.columns].any())
                and (own_rows.sum() >= many or not self._equality_counts[part.columns].any())
                and self._survey.is_continuous[part.columns].all()
                and not self._is_stock[part.columns].any()
                and _has_floor(self._survey.variables[part.columns[0]])
            ):
                found.append(part)
        chosen = self.mask(found)
        others = self._in_equality @ (self._movable & ~chosen)
        defining = (others == 1) & (self._in_equality @ chosen > 0) & ~self._has_data
        chosen |= (self._in_equality.T @ defining > 0) & (self._equality_counts == 1)
        return [part for part in self.families if chosen[part.columns].all()]

    def _unit_costs(self) -> Floats:
        """A Var that only totals a cost passes that cost on to the Vars that it adds up."""
        survey, costs = self._survey, np.zeros(self._width)
        for objective in survey.inventory.model.component_data_objects(Objective, active=True):
            costs += survey.weights_in(objective.expr) * int(objective.sense)
        is_total = (self._equality_counts == 1) & ~self._meets_data & (costs > 0)
        weights = abs(survey.equalities)
        prices = weights @ np.where(is_total, costs / weights.power(2).sum(axis=0).clip(1e-300), 0)
        return np.maximum(costs, weights.T @ prices * ~is_total)

    def _fitness(self, part: Part) -> tuple[Any, ...]:
        """Sorts penalties such as lost load first, and spills and stock last."""
        own = part.columns
        return (
            self._is_stock[own].any(),
            self._survey.is_continuous[own].all(),
            -self._penalties[own].min(),
            self._is_surplus[own].all(),
            -self._costs[own].mean(),
        )

    def _is_whole(self, chosen: Bools) -> bool:
        """Whether there is a response, and it moves integer Vars by whole numbers."""
        if (response := self.response(chosen)) is None:
            return False
        moves = (response * self._sizes[:, None])[~self._survey.is_continuous]
        return bool(np.allclose(moves, np.rint(moves), rtol=0, atol=1e-4))

    def _with_other_halves(self, kept: list[Part], usable: list[Part]) -> list[Part]:
        """In `net == held - owed`, either half would do, but only both let `net` change sign."""
        alone, chosen = self._equality_counts == 1, self.mask(kept)
        splits = ~self._has_data & (self._in_equality.sum(axis=1) == 3)
        splits &= (self._in_equality @ alone == 2) & (self._in_equality @ (alone & chosen) == 1)
        splits &= self._survey.equalities.sign() @ alone == 0
        halves = alone & (self._in_equality.T @ splits > 0) & ~chosen
        return kept + [part for part in usable if halves[part.columns].all()]

    def _unhindered(self, part: Part) -> list[Part]:
        is_free = self._survey.is_unhindered
        if is_free[part.columns].all():
            return [part]
        pieces = (piece for own in self._cuts(part) for piece in own)
        return [piece for piece in pieces if is_free[piece.columns].all()][:_MOST_SLICES]

    def _slices(self, part: Part, response: Floats | None) -> list[Part]:
        """The likeliest to do: without a penalty, small, and with much room."""
        if response is None or part.name != part.family.name():
            return []
        moves = np.abs(response).max(axis=1)
        room, limits = np.zeros(self._width), self._in_inequality.sum(axis=0)
        variables = [self._survey.variables[column] for column in part.columns]
        room[part.columns] = ranges_of(variables, np.ones(len(variables)))

        def rank(piece: Part) -> tuple[Any, ...]:
            own = piece.columns
            penalty, cost = self._penalties[own].max(), self._costs[own].mean()
            return penalty, own.size, limits[own].max(), -room[own].min(), cost

        least, best = _NEGLIGIBLE * moves.max(), []
        for pieces in self._cuts(part):
            moving = (piece for piece in pieces if moves[piece.columns].max() > least)
            best += sorted(moving, key=rank)[:_MOST_SLICES]
        return sorted(best, key=rank)

    def _cuts(self, part: Part) -> Iterator[list[Part]]:
        """For each place in the index, the slices that have one value there."""
        indices = [index_parts(self._survey.variables[column]) for column in part.columns]
        for position in range(len(indices[0]) if len(set(map(len, indices))) == 1 else 0):
            columns = defaultdict(list)
            for column, index in zip(part.columns.tolist(), indices):
                columns[index[position]].append(column)
            if len(columns) > 1:
                name = part.family.name
                yield [
                    Part(name(position, k), np.array(own), part.family)
                    for k, own in columns.items()
                ]


def _has_floor(variable: Any) -> bool:
    """Whether it cannot be negative. Only numbers count, since a bound may be private."""
    floors = internals.lower_bound(variable), variable.domain.bounds()[0]
    return any(is_number(floor) and floor >= 0 for floor in floors)
