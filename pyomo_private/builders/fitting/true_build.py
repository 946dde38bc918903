"""Input validation: one build on the true data, compared with the prediction and thrown away.

Nothing from that build may reach a log, a message or an exception's chain.
"""

from __future__ import annotations

import io
import logging
import math
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np
from pyomo.common.tee import capture_output
from pyomo.core import base as core
from pyomo.repn import generate_standard_repn

from pyomo_private.builders.fitting.affine import TOLERANCE, Fit
from pyomo_private.builders.fitting.builds import Builds
from pyomo_private.builders.fitting.placing import Placer
from pyomo_private.builders.fitting.snapshot import Snapshot
from pyomo_private.builders.mirrors import update_mirrors
from pyomo_private.core.reading.interval_arithmetic import Interval
from pyomo_private.errors import FOR_THE_HOLDER, PrivacyError
from pyomo_private.modeling import vault
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.walking import is_number, is_variable, leaves

Result = TypeVar("Result")

_SLACK = 1e-9
_SAMPLES = 3
Polynomial = dict[tuple[int, ...], float]
"""From the tokens of a product of Vars to its weight. The constant has none."""


def check_against_true_build(builds: Builds, fit: Fit) -> bool:
    """Whether there was data to check with."""
    if not all(map(vault.is_complete, builds.stand_ins.params.values())):
        builds.repeat()
        return False
    if not _compare_builds(builds, fit):
        _silently(builds.repeat)  # The builder may keep its last model, which we filled in.
    place = builds.shared_state.first_change()
    if place is not None:
        raise _refusal(
            f"the builder changes an object that its models share, such as a cache or a history, "
            f"so the true data may have reached {place}. Have it make that object anew each time."
        )
    return True


def _compare_builds(builds: Builds, fit: Fit) -> bool:
    """Whether all numbers agreed outright. The last build overwrites what the builder kept."""
    stand_ins = builds.stand_ins
    params = stand_ins.params
    values = [x for n, p in params.items() for x in vault.read_for_holder(p, stand_ins.indices[n])]
    true, failure = _silently(lambda: builds.snapshot_of(stand_ins.as_arguments(values)))
    builds.keep_last_model()
    scratch, repeat_failure = _silently(builds.repeat)
    if true is None:
        raise _refusal(
            f"the builder failed on the true data, with {failure}. The details are withheld, since "
            "they may quote the data. To see them, call the builder on the data yourself."
        )
    if scratch is None:
        raise _refusal(
            "the builder is not repeatable: after the build on the true data, it fails or builds "
            f"another model on made-up numbers that it was given before ({repeat_failure}). Keep "
            "it from storing its argument in shared objects."
        )
    exact, failure = _silently(lambda: _numbers_unless_all_agree(builds, fit, values, true))
    mismatch = None
    if exact is not None:
        mismatch, failure = _silently(lambda: _first_mismatch(builds, exact, true, scratch))
    if mismatch is not None or failure:
        raise _refusal(
            f"on the true data the builder makes {mismatch or 'a model'} that its builds on "
            "made-up numbers did not predict, so a plan could break the true constraints. Look for "
            "a special case, such as an `if` on the data, and have the builder treat all data "
            "within the bounds alike. Very wide bounds can also hide a small constant: narrow them."
        )
    return exact is None


def _refusal(cause: str) -> PrivacyError:
    return PrivacyError(f"{cause} {FOR_THE_HOLDER}")


def _numbers_unless_all_agree(
    builds: Builds, fit: Fit, values: list[Any], true: Snapshot
) -> dict[int, float] | None:
    """The moving numbers that the fit predicts for the true data, by their keys."""
    numbers, predicted = builds.ordered_numbers(true), builds.base_numbers.copy()
    slack = TOLERANCE * np.abs(predicted)
    predicted[fit.positions], slack[fit.positions] = fit.predict(np.array(values, dtype=float))
    with np.errstate(invalid="ignore"):
        agree = (np.abs(numbers - predicted) <= slack) | (numbers == predicted) | ~builds.is_used
    if agree.all() and builds.structural_difference(true) is None:
        return None
    exact = np.where(agree, numbers, predicted)[fit.positions].tolist()
    return dict(zip(fit.keys, exact))


def _first_mismatch(
    builds: Builds, numbers: dict[int, float], true: Snapshot, scratch: Snapshot
) -> str | None:
    update_mirrors(Placer(scratch, numbers).place())
    token = Implication(scratch, true).first_failure()
    if token is None:
        return None
    # A name that only the true build has may be made from the data.
    return (
        f"a form of {builds.base.label(token)}"
        if token in builds.base.members
        else "a Var or a constraint"
    )


def _silently(action: Callable[[], Result]) -> tuple[Result | None, str]:
    """The result, or only the type of the error."""
    disabled = logging.root.manager.disable
    logging.disable(sys.maxsize)
    try:
        with capture_output(io.StringIO(), capture_fd=True), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                return action(), ""
            except BaseException as error:
                kind = type(error)
    finally:
        logging.disable(disabled)
    if kind is KeyboardInterrupt:
        raise KeyboardInterrupt
    return None, kind.__name__


class _Inequality(NamedTuple):
    """terms + rest <= 0, where `rest` is the nonlinear part's value at a few points."""

    terms: Polynomial
    rest: tuple[float, ...]


class Implication:
    """Whether every plan of the predicted model is one of the true build, where the two differ.

    Builders leave out rows, terms and Vars for a zero. Both models here hold true values.
    """

    def __init__(self, predicted: Snapshot, true: Snapshot) -> None:
        self._predicted, self._true = predicted, true
        self._by_variable: dict[int, dict[int, list[Any]]] = {}

    def first_failure(self) -> int | None:
        """The token of a member of the true build that the prediction does not keep."""
        predicted, true = self._predicted, self._true
        for token in true.opaque:
            if true.structure[token] != predicted.structure.get(token, "absent"):
                return token
        for variable in true.inventory.variables:
            token = true.token_of[id(variable)]
            if not _keeps_range(predicted.members.get(token), variable):
                return token
        active = set(predicted.inventory.active_rows)
        for row in true.inventory.active_rows:
            token = true.token_of[id(row)]
            if not all(self._is_implied(token, side, active) for side in _inequalities(row, true)):
                return token
        for objective in true.inventory.model.component_data_objects(core.Objective, active=True):
            token = true.token_of[id(objective)]
            if not self._keeps_objective(token):
                return token
        return None

    def _is_implied(self, token: int, needed: _Inequality, active: set[Any]) -> bool:
        if not any(needed.rest) and self._most(needed.terms) <= _SLACK:
            return True
        for row in filter(active.__contains__, self._candidates(token, needed)):
            for given in _inequalities(row, self._predicted):
                gap = _difference(needed.terms, given.terms)
                if self._most(gap) <= _SLACK and _agree(needed.rest, given.rest):
                    return True
        return False

    def _candidates(self, token: int, needed: _Inequality) -> Iterator[Any]:
        """The row of that name, then its siblings: a ConstraintList numbers rows as they come."""
        predicted, row = self._predicted, self._true.members[token]
        yield predicted.members.get(token)
        block = predicted.members.get(self._true.token_of[id(row.parent_block())])
        home = predicted.inventory.model if block is None else block
        siblings = home.component(row.parent_component().local_name)
        if not isinstance(siblings, core.Constraint):
            return
        if id(siblings) not in self._by_variable:
            rows = self._by_variable[id(siblings)] = {}
            for sibling in siblings.values():
                for leaf in filter(is_variable, leaves([internals.expression_of(sibling)])):
                    rows.setdefault(predicted.token_of[id(leaf)], []).append(sibling)
        sharing = (self._by_variable[id(siblings)].get(key[0], []) for key in needed.terms if key)
        yield from min(sharing, key=len, default=[])

    def _keeps_objective(self, token: int) -> bool:
        predicted, true = self._predicted, self._true
        if predicted.structure.get(token) != true.structure[token]:
            return False
        needed, given = (_read(s.members[token].expr, s) for s in (true, predicted))
        kept = {key: given.terms.get(key, 0.0) for key in needed.terms}
        return not _difference(needed.terms, kept)

    def _most(self, terms: Polynomial) -> float:
        """The most that these terms can add up to, within the predicted model's bounds."""
        most = 0.0
        for tokens, weight in terms.items():
            ranges = (_range(self._predicted.members[token]) for token in tokens)
            most += reduce(Interval.times, ranges, Interval(weight, weight)).high
        return most


def _range(variable: Any) -> Interval:
    if variable.fixed and variable.value is not None:
        return Interval(variable.value, variable.value)
    lower, upper = variable.bounds
    return Interval(-math.inf if lower is None else lower, math.inf if upper is None else upper)


def _keeps_range(predicted: Any, true: Any) -> bool:
    if predicted is None or predicted.ctype is not core.Var:
        return False
    if predicted.fixed and true.fixed:  # Their values are part of the rows that use them.
        return True
    given, needed = _range(predicted), _range(true)
    whole = true.is_continuous() or predicted.domain.get_interval() == true.domain.get_interval()
    return whole and needed.low - _SLACK <= given.low and given.high <= needed.high + _SLACK


def _difference(first: Polynomial, second: Polynomial) -> Polynomial:
    pairs = ((key, first.get(key, 0.0), second.get(key, 0.0)) for key in first | second)
    return {key: a - b for key, a, b in pairs if not math.isclose(a, b, rel_tol=1e-12)}


def _agree(first: tuple[float, ...], second: tuple[float, ...]) -> bool:
    defined = not all(map(math.isnan, first))
    return defined and np.allclose(first, second, rtol=1e-12, atol=_SLACK, equal_nan=True)


def _inequalities(row: Any, snapshot: Snapshot) -> Iterator[_Inequality]:
    lower, body, upper = row.to_bounded_expression(evaluate_bounds=True)
    terms, rest = _read(body, snapshot)
    for sign, bound in ((-1, lower), (1, upper)):
        if bound is not None:
            signed = {key: sign * weight for key, weight in terms.items()}
            signed[()] -= sign * bound
            yield _Inequality(signed, tuple(sign * level for level in rest))


def _read(expression: Any, snapshot: Snapshot) -> _Inequality:
    form, token_of = generate_standard_repn(expression), snapshot.token_of
    terms: Polynomial = {(): form.constant}
    terms.update(((token_of[id(v)],), w) for v, w in zip(form.linear_vars, form.linear_coefs))
    for pair, weight in zip(form.quadratic_vars, form.quadratic_coefs):
        terms[tuple(sorted(token_of[id(v)] for v in pair))] = weight
    return _Inequality(terms, tuple(_sample(form, token_of, seed) for seed in range(_SAMPLES)))


def _sample(form: Any, token_of: dict[int, int], seed: int) -> float:
    if form.nonlinear_expr is None:
        return 0.0
    for variable in form.nonlinear_vars:
        level = 0.1 + seed + (token_of[id(variable)] * (seed + math.pi)) % 0.8
        variable.set_value(level, skip_validation=True)
    level = form.nonlinear_expr(exception=False)
    return float(level) if is_number(level) else math.nan
