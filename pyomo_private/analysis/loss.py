"""The paper's two bounds: the most that a release can lose, and the least shift that any needs."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np
from pyomo.core import Constraint

from pyomo_private.analysis.condition import DUAL, OutOfReach, condition_number
from pyomo_private.budget import terms_under
from pyomo_private.copies.scratch import scratch_copy_without_equalities
from pyomo_private.core.calibration import vectors_of
from pyomo_private.core.drawing import Draw
from pyomo_private.core.exemptions import Drift
from pyomo_private.core.reading.expression_ranges import Ranges, declared_range
from pyomo_private.core.reading.row_matrices import RowReader, Weights, free_in, matrix_of
from pyomo_private.core.safe_ends import SafeEnds
from pyomo_private.errors import PrivacyError, called
from pyomo_private.exact import high_precision, positive, read_delta, read_epsilon, to_decimal
from pyomo_private.mechanisms.choice import read_calibration
from pyomo_private.mechanisms.sensitivity import Influence, Sensitivity
from pyomo_private.mechanisms.sums import SHARE_FOR_SUMS
from pyomo_private.modeling.entries import first_private
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.walking import is_absent
from pyomo_private.solver.classify import active, classify, first_non_algebraic, objective_of
from pyomo_private.sums.extension import SumsExtension


def loss_bound(
    model: Any,
    epsilon: float,
    delta: float,
    calibration: str = "tight",
    lipschitz: float | Mapping[float, float] | None = None,
) -> float:
    """Bound how much worse than the true optimum a plan can be, before you make a release.

    It needs no data, so the result may be published. It covers continuous models with linear
    constraints, whose private values are on the right-hand sides. The bound is the paper's
    `L * alpha(A) * |2s|`, at its least over the norms 1, 2 and infinity.

    The bound holds for a release with this epsilon, delta and calibration. That release may be made
    for this model, or for another whose private Params have the same indices and declarations. The
    bound also holds for the intervals that a released model has now, whatever they spent. Any other
    release can be wider, such as one that shared epsilon with further Params. Apply such a release
    first, and then call this function.

    If the model's budget has `releases=` or `per_person=`, the bound is for one of those releases.
    Public mutable Params and fixed Vars are assumed to keep their values.

    Args:
        model: A model with private Params.
        epsilon: The epsilon that the release would spend.
        delta: The delta that the release would spend.
        calibration: "tight" or "paper", as for `core.private_rhs`.
        lipschitz: For a nonlinear objective, its Lipschitz constant. Pass `{q: L}` for each q-norm
            in which you know it, or pass a number. A number is taken for the 1-norm, in which a
            constant for either other norm is valid too.

    Returns:
        The most that a release with a plan can lose, in the objective's units.

    Examples:
        With the model in `help(pyomo_private)`:

        >>> round(analysis.loss_bound(m, epsilon=1, delta=1e-6))
        55
    """
    terms = read_epsilon(epsilon), read_delta(delta), read_calibration(calibration)
    safe_ends = scratch_copy_without_equalities(model, "loss_bound", to_solve=False)
    _check_bound_applies(safe_ends.model)
    constants = _lipschitz_constants(safe_ends.model, lipschitz)
    matrix, moves = _system(safe_ends, Drift(Ranges(), _widths(safe_ends, *terms)))
    if not moves.any():
        return 0.0
    if not np.isfinite(moves).all():
        raise _refusal("a right-hand side can move without limit within the declared bounds")
    try:
        return min(
            constant * condition_number(matrix, p, q) * float(np.linalg.norm(moves, p))
            for q, constant in constants.items()
            for p in DUAL
        )
    except OutOfReach as error:
        raise _refusal(f"the condition number of its matrix cannot be computed ({error})") from None


def _widths(
    safe_ends: SafeEnds, epsilon: Fraction, delta: Fraction, calibration: str
) -> Callable[[Any], float]:
    """For each entry, the widest interval that it holds or that such a release can give it."""
    # The model that a release was drawn for may have had sums, which take a share of delta.
    deltas = [delta] if calibration == "paper" else [delta, delta * (1 - SHARE_FOR_SUMS)]
    SumsExtension.added_to(safe_ends).needed.clear()
    vectors = vectors_of(safe_ends)
    drawn: dict[int, float] = {}
    for law_delta in deltas if delta else []:
        terms = terms_under(safe_ends.inventory.budget, epsilon, law_delta, calibration)
        for law in Draw(safe_ends, vectors, terms).laws:
            for key in (id(param_ends.param) for param_ends in law.vector.members):
                drawn[key] = max(drawn.get(key, 0.0), 2 * law.mechanism.shift)
    params = [param_ends.param for param_ends in safe_ends.params]
    held = {id(p): p.released for p in params if p.released and not p._awaits_release()}

    def width(entry: Any) -> float:
        key, (floor, ceiling) = id(entry.parent_component()), declared_range(entry)
        low, high = held[key].interval(entry.index()) if key in held else (0.0, 0.0)
        return max(drawn.get(key, ceiling - floor), high - low)

    return width


def _refusal(cause: str) -> PrivacyError:
    return PrivacyError(
        f"loss_bound: no bound can be given before a release for this model: {cause}. Release and "
        "solve the model, and use certify_loss."
    )


def _check_bound_applies(model: Any) -> None:
    problem, objective = classify(model), objective_of(model)
    if objective is None:
        raise PrivacyError(
            f"loss_bound: the model{called(model.name)} has no objective. Activate one."
        )
    if problem.integer or problem.has_sos or first_non_algebraic(model) is not None:
        raise _refusal("it has integer Vars, SOS constraints or logic")
    if problem.row_degree > 1:
        raise _refusal("it has nonlinear constraints")
    leaf = first_private([objective.expr])
    if leaf is not None:
        raise _refusal(f"its objective uses private '{leaf.name}'")


def _lipschitz_constants(model: Any, given: Any) -> dict[float, float]:
    if given is not None:
        by_norm = given if isinstance(given, Mapping) else {1: given}
        if not by_norm or by_norm.keys() - DUAL.keys():
            raise PrivacyError("loss_bound: the norms in lipschitz= must be 1, 2 or math.inf.")
        return {q: float(positive(by_norm[q], "loss_bound: lipschitz")) for q in by_norm}
    objective = RowReader(held_values=True).read(objective_of(model).expr)
    if objective.nonlinear is not None:
        raise _refusal("its objective is not linear, and lipschitz= was not given")
    gradient = np.array([0.0, *objective.variables.values()])
    return {q: float(np.linalg.norm(gradient, DUAL[q])) for q in DUAL}


def _system(safe_ends: SafeEnds, drift: Drift) -> tuple[Any, Any]:
    """A in Ax <= b, with Var bounds as rows, and how far a release can move each entry of b."""
    reader = RowReader()
    rows, moves = [], []
    for sign, weights, move in _inequalities(safe_ends.model, reader, drift):
        rows.append({column: sign * weight for column, weight in weights.items()})
        moves.append(move if weights else 0.0)
    return matrix_of(rows, len(reader.variables)), np.array(moves)


def _inequalities(
    model: Any, reader: RowReader, drift: Drift
) -> Iterator[tuple[int, Weights, float]]:
    for row in active(model, Constraint):
        lower, body, upper = row.to_bounded_expression()
        read = reader.read(body)
        leaf = first_private(read.products.values())
        if leaf is not None:
            raise _refusal(f"'{row.name}' has private '{leaf.source.name}' in a coefficient")
        if read.nonlinear is not None:
            raise _refusal(f"'{row.name}' is not linear")
        if np.isnan(list(read.variables.values())).any():
            raise PrivacyError(
                f"loss_bound: '{row.name}' has a coefficient without a value. Give it one first."
            )
        for sign, bound in ((-1, lower), (1, upper)):
            if not is_absent(bound):
                yield sign, read.variables, drift.of(bound) + drift.of(read.constant)
    for variable in free_in(objective_of(model).expr):
        reader.column(variable)
    for column, variable in enumerate(reader.variables):
        bounds = internals.lower_bound(variable), internals.upper_bound(variable)
        for sign, bound, limit in zip((-1, 1), bounds, variable.domain.bounds()):
            if not is_absent(bound) or limit is not None:
                yield sign, {column: 1.0}, drift.of(bound)


def minimum_shift(epsilon: float, delta: float, sensitivity: float | Sensitivity) -> float:
    """Compute the least average safety margin that any private method needs for one value.

    The limit applies to every method whose result is always on the safe side of the true value. It
    holds for each entry that is far from a public bound. Compare it with `Release.shift`.

    Args:
        epsilon: The epsilon that the method may spend.
        delta: The delta that the method may spend.
        sensitivity: The most that one person can change the value. For a `Sensitivity`, you get the
            limit for one entry's change, which may be far from attainable.

    Returns:
        The least possible mean shift, in the value's units. It is infinite for `delta=0`.

    Examples:
        >>> round(analysis.minimum_shift(epsilon=1, delta=1e-6, sensitivity=1), 1)
        13.1
    """
    rate, chance = read_epsilon(epsilon), read_delta(delta)
    change = Influence.of(sensitivity).change
    if chance == 0:
        return math.inf
    # Below this cut the recursion's terms would cancel. A larger epsilon only lowers the limit.
    rate = min(max(rate, Fraction(1, 10**25)), Fraction(10**4))
    with high_precision():
        eps, slack = to_decimal(rate), to_decimal(chance)
        growth = eps.exp()
        offset = slack / (growth - 1)
        # pi_j = offset * (growth**j - 1) while the first branch of the recursion is the lesser...
        rising = math.floor((1 + (1 - slack) / (1 + growth) / offset).ln() / eps) + 1
        top = (rising * eps).exp()
        total = rising - offset * (growth * (top - 1) / (growth - 1) - rising)
        # ...and then 1 - pi_j + offset shrinks by `growth` at each step, until pi_j reaches 1.
        start = max(1 - offset * (top - 1), Decimal(0)) + offset
        falling = math.floor((start / offset).ln() / eps)
        total += start * (1 - (-falling * eps).exp()) / (growth - 1) - falling * offset
        return float(total * to_decimal(change))
