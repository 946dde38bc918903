"""What an equality's refusal says of recourse. It states facts, and leaves choices to the user."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from itertools import islice
from typing import Any

import numpy as np
from pyomo.core import value
from scipy import sparse
from scipy.optimize import linprog

from pyomo_private.arrays import Bools, Floats
from pyomo_private.core.reading.row_matrices import Row, Weights, matrix_of
from pyomo_private.modeling.entries import first_private
from pyomo_private.modeling.inventory import Inventory
from pyomo_private.options import Request
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.walking import is_number, sides_of
from pyomo_private.recourse.least_squares import LeastNorm
from pyomo_private.recourse.scaling import rescaled, sizes_of
from pyomo_private.recourse.survey import Survey
from pyomo_private.recourse.variables import REFORMULATE_FIRST, family_of, recourse_variables

_MOST_OF_A_KIND, _MOST_CHOICES = 15, 8
_PROBES, _SECONDS, _AS_GOOD_AS_INFINITE = 2, 3, 1e12
_WHAT_PLAN_IS = (
    "To keep the equality, name in plan= the Vars that you will publish, or slices of them. The "
    "other continuous Vars become recourse: the data's holder sets them in private, to take up the "
    "difference."
)
_MARKS = {
    (True, False): " (in the equality)",
    (True, True): " (in the equality, integer)",
    (False, False): "",
    (False, True): " (integer)",
}


def advice_on_recourse(inventory: Inventory, request: Request) -> str:
    survey = Survey(inventory, request.exempt or ())
    if survey.has_hopeless_equality or not any(r.entries for r in survey.equalities):
        return (
            "Recourse needs a linear equality with a constant weight on the data, outside any "
            "Disjunct, and a Var to take up the difference, so it cannot help here. Write the "
            "equality that way, with a slack Var."
        )
    adviser = _Adviser(inventory, survey)
    named = survey.mask(recourse_variables(inventory.model, request.plan or request.recourse or ()))
    if request.plan is not None:
        return adviser.on_plan(named) or adviser.why_none()
    return (named.any() and adviser.on_recourse(named)) or adviser.question()


class _Adviser:
    def __init__(self, inventory: Inventory, survey: Survey) -> None:
        self._survey, self._freedom = survey, _Freedom(survey)
        self._columns: dict[str, list[int]] = defaultdict(list)
        """By the name that the options read."""
        for column, variable in enumerate(survey.variables):
            if variable.model() is inventory.model:
                self._columns[family_of(variable)].append(column)
        real = (param for param in inventory.params if not param.public_bounds.integer)
        entries = (entry for param in real for entry in internals.members(param).values())
        is_whole = self._freedom.entries.keys().isdisjoint(map(id, entries))
        self._is_allowed = survey.is_unhindered if is_whole else survey.is_ready
        """The Vars that `recourse=` takes."""

    def question(self) -> str:
        has_plan = self._freedom.is_enough(self._survey.is_ready)
        ending = self._only_plan() if has_plan else f" {self.why_none()}"
        return f"{_WHAT_PLAN_IS} The model's Vars are: {self._listing()}.{ending}"

    def on_plan(self, named: Bools) -> str | None:
        ready = self._survey.is_ready
        if choices := self._additions(ready & ~named, ready):
            fix = " or ".join(map(str, choices))
            return f"Take {fix} out of plan=.{self._if_empty(ready & ~named, choices)}"
        nothing = np.zeros_like(named)
        if choices := self._additions(nothing, self._whole(self._is_allowed & ~named)):
            fix = " or ".join(f"recourse={choice}" for choice in choices)
            return f"With plan=, integer Vars always stay in the plan, so pass {fix} instead."
        return None

    def on_recourse(self, given: Bools) -> str | None:
        for usable in (self._survey.is_ready, self._is_allowed):
            if choices := self._additions(given, self._whole(usable)):
                fix = " or ".join(map(str, choices))
                return f"Add {fix} to recourse=.{self._if_empty(given, choices)}"
        return None

    def why_none(self) -> str:
        """Why no `plan=` keeps the equalities."""
        survey, freedom = self._survey, self._freedom
        if self._additions(np.zeros_like(survey.is_ready), self._whole(self._is_allowed)):
            return (
                "Here an integer Var has to take up the difference, so use recourse= instead, and "
                "name there the Vars that you will not publish."
            )
        in_disjunct = survey.mask(survey.in_disjuncts) & survey.is_continuous
        if freedom.is_enough(survey.is_ready | in_disjunct):
            return (
                "The Vars that could take up the difference are used inside a Disjunct, which "
                f"keeps them in the plan. {REFORMULATE_FIRST}"
            )
        if (response := freedom.response(np.ones_like(survey.is_ready))) is None:
            return (
                "No Var here can take up the difference: with what the other constraints and the "
                "bounds hold in place, the data would have to balance exactly. Add a slack Var."
            )
        variable = survey.variables[np.argmax(np.abs(response).max(axis=1) * ~survey.is_ready)]
        cause = "it is integer, and the data or its share of the data is not"
        if id(variable) in survey.obstacles:
            owner, does = survey.obstacles[id(variable)]
            cause = f"{owner.ctype.__name__} '{owner.name}' {does}"
        return (
            f"No Var here can take up the difference: '{variable.name}' must stay in the plan, "
            f"since {cause}. Change that, or add a continuous slack Var."
        )

    def _listing(self) -> str:
        """A long list is cut by kind, and loses the Vars of the deepest Blocks first."""
        kinds: dict[str, list[str]] = {mark: [] for mark in _MARKS.values()}
        for name in sorted(self._columns, key=lambda name: name.count(".")):
            own = self._columns[name]
            is_integer = not self._survey.is_continuous[own].all()
            kinds[_MARKS[bool(self._freedom.meets_data[own].any()), is_integer]].append(name)
        most = _MOST_OF_A_KIND if len(self._columns) > 3 * _MOST_OF_A_KIND else len(self._columns)
        texts = []
        for mark, names in kinds.items():
            texts += [name + mark for name in names[:most]]
            texts += [f"{len(names) - most} more{mark}"] if len(names) > most else []
        return ", ".join(texts)

    def _only_plan(self) -> str:
        """Empty unless the user has just one way to publish something, in whole Vars."""
        ready = self._survey.is_ready
        names = [n for n, own in self._columns.items() if not self._freedom.is_held[own].all()]
        always = [name for name in names if not ready[self._columns[name]].any()]
        free = (name for name in names if name not in always)
        spare = (name for name in free if self._freedom.is_enough(ready & ~self._mask([name])))
        optional = list(islice(spare, 2))
        if not (always or optional):
            return " No whole Var can be published, so name single members, or add a slack Var."
        if len(optional) + bool(always) > 1 or not self._freedom.knows_what_is_held:
            return ""
        plan = optional or always[:_MOST_CHOICES]  # The rest stay in the plan without being named.
        return f" There is just one choice. Pass plan={plan}."

    def _additions(self, given: Bools, usable: Bools) -> list[list[str]]:
        """Each Var that is enough together with `given`, or else one set with none to spare."""
        freedom, new = self._freedom, usable & ~given & self._freedom.is_tied
        names = [name for name, own in self._columns.items() if new[own].any()]

        def with_given(names: Iterable[str]) -> Bools:
            return given | (new & self._mask(names))

        if freedom.response(with_given(names)) is None:
            return []
        alone = ([name] for name in names if freedom.is_enough(with_given([name])))
        if choices := list(islice(alone, _MOST_CHOICES)):
            return choices
        for spare in list(names):
            fewer = [name for name in names if name != spare]
            names = names if freedom.response(with_given(fewer)) is None else fewer
        return [names] if names and freedom.is_enough(with_given(names)) else []

    def _if_empty(self, given: Bools, choices: list[list[str]]) -> str:
        is_empty = all((given | self._mask(choice)).all() for choice in choices)
        return " That leaves no Var to publish." if is_empty else ""

    def _whole(self, usable: Bools) -> Bools:
        """`recourse=` refuses a Var if it cannot take one of its members."""
        return self._mask(name for name, own in self._columns.items() if usable[own].all())

    def _mask(self, names: Iterable[str]) -> Bools:
        mask = np.zeros(len(self._survey.variables), dtype=bool)
        for name in names:
            mask[self._columns[name]] = True
        return mask


class _Freedom:
    """Whether a set of Vars is free enough to keep the equalities, from public facts alone."""

    def __init__(self, survey: Survey) -> None:
        self._is_integer, width = ~survey.is_continuous, len(survey.variables)
        tight = _always_tight(survey)
        self.knows_what_is_held = tight is not None
        rows = [row.variables for row in survey.equalities] + (tight or [])
        matrix = matrix_of(rows, width)
        matrix.data = np.nan_to_num(matrix.data, nan=1)
        self.entries: dict[int, int] = {}
        """By id, the column of each private entry that is in an equality."""
        weights = [
            {self.entries.setdefault(key, len(self.entries)): w for key, w in own.items()}
            for own in (row.entries or {} for row in survey.equalities)
        ]
        data = matrix_of(weights + [{}] * len(tight or []), len(self.entries))
        self._has_data = np.diff(data.indptr) > 0
        self.meets_data = abs(matrix).T @ self._has_data > 0
        self.is_tied = abs(matrix).sum(axis=0) > 0
        self.is_held = abs(matrix).T @ ((np.diff(matrix.indptr) == 1) & ~self._has_data) > 0
        known = np.append(np.full(width, np.nan), np.ones(data.shape[1]))
        heights, sizes = (
            np.nan_to_num(own, nan=1) for own in sizes_of(sparse.hstack([matrix, data]), known)
        )
        self._sizes = sizes[:width]
        self._scaled = rescaled(matrix, heights, self._sizes).tocsc()
        # Whole numbers, so that they also show whether integer Vars can follow.
        changes = np.random.default_rng(0).integers(1, 1000, (data.shape[1], _PROBES))
        self._targets = data @ changes / heights[:, None]

    def response(self, chosen: Bools) -> Floats | None:
        """How far each Var moves for a few random changes of the data. None if they cannot."""
        columns = np.flatnonzero(chosen & self.is_tied)
        matrix = self._scaled[:, columns].tocsr()
        has_vars = np.diff(matrix.indptr) > 0
        if not has_vars.any() or (self._has_data & ~has_vars).any():
            return None
        rows = np.flatnonzero(has_vars)
        moves, unmet = LeastNorm(matrix[rows], np.ones(columns.size)).solve(self._targets[rows])
        response = np.zeros((chosen.size, _PROBES))
        response[columns] = moves
        return response if unmet is None else None

    def is_enough(self, chosen: Bools) -> bool:
        """Whether there is a response, and it moves integer Vars by whole numbers."""
        if (response := self.response(chosen)) is None:
            return False
        moves = (response * self._sizes[:, None])[self._is_integer]
        return bool(np.allclose(moves, np.rint(moves), rtol=0, atol=1e-4))


def _always_tight(survey: Survey) -> list[Weights] | None:
    """The public inequalities and bounds that no solution leaves slack. None if that is unknown.

    They hold their Vars as an equality does. With the constants scaled by a Var of at least 1, all
    the other inequalities can have a slack of 1 at once, so one linear program tells them apart.
    """
    width = len(survey.variables)
    limits, equalities = (_public(rows, width) for rows in (survey.inequalities, survey.equalities))
    for column, variable in enumerate(survey.variables):
        ends = (*sides_of(variable)[::2], *variable.domain.bounds())
        for sign, end in zip((-1, 1, -1, 1), ends):
            if is_number(end) and abs(end) < _AS_GOOD_AS_INFINITE:
                limits.append({column: sign, width: -sign * end})
    count = len(limits)
    if not count:
        return []
    roomiest = linprog(
        np.repeat([0, -1], [width + 1, count]),
        A_ub=sparse.hstack([matrix_of(limits, width + 1), sparse.identity(count)]),
        b_ub=np.zeros(count),
        A_eq=matrix_of([*equalities, {}], width + 1 + count),
        b_eq=np.zeros(len(equalities) + 1),
        bounds=[(None, None)] * width + [(1, None)] + [(0, 1)] * count,
        options={"time_limit": _SECONDS},
    )
    if not roomiest.success:
        return None
    tight = (limits[at] for at in np.flatnonzero(roomiest.x[width + 1 :] < 0.5))
    return [{column: w for column, w in row.items() if column < width} for row in tight]


def _public(rows: list[Row], last: int) -> list[dict[int, Any]]:
    """The linear rows whose numbers are all public and known, with the constant as `last`."""
    linear = (r for r in rows if not r.products and r.nonlinear is None)
    public = (r for r in linear if first_private([r.constant]) is None)
    weights = (r.variables | {last: value(r.constant, exception=False)} for r in public)
    return [
        row
        for row in weights
        if all(w is not None and abs(w) < _AS_GOOD_AS_INFINITE for w in row.values())
    ]
