"""A draw whose terms are shared by several releases takes only its own part of them."""

import math
from fractions import Fraction

import pyomo.environ as pyo
import pytest

from pyomo_private import PrivacyError, PrivateParam, Release, Sensitivity
from pyomo_private.copies.scratch import scratch_copy
from pyomo_private.core.calibration import vectors_of
from pyomo_private.core.drawing import Draw
from pyomo_private.facts.released import Terms
from pyomo_private.mechanisms.randomness import RandomBits

DELTA, SIZE = Fraction(1, 10**6), 200


def model(**declaration):
    m = pyo.ConcreteModel()
    m.d = PrivateParam(range(SIZE), initialize=100, **{"sensitivity": 1} | declaration)
    m.x = pyo.Var()
    m.each = pyo.Constraint(range(SIZE), rule=lambda m, i: m.x >= m.d[i])
    return m


def drawn(m, parts, epsilon=1, calibration="tight"):
    safe_ends, terms = scratch_copy(m), Terms(Fraction(epsilon), DELTA, calibration, parts=parts)
    return Draw(safe_ends, vectors_of(safe_ends), terms).run(RandomBits(0), seeded=True).params


@pytest.mark.parametrize("within", [pyo.Reals, pyo.Integers])
def test_each_of_52_releases_holds_its_values_within_the_composed_shift(within):
    (released,) = drawn(model(within=within), 52)
    assert "Beta" in released.mechanism and 133 < released.shift <= 157
    assert (released.low <= 100).all() and (released.high >= 100).all()
    assert (released.high - 100).mean() == pytest.approx(released.shift, rel=0.05)


def test_three_releases_split_epsilon_and_delta_evenly():
    (released,) = drawn(model(), 3, epsilon=2)
    assert released.shift == pytest.approx(1.5 * math.log1p(math.expm1(2 / 3) * 3 / 2e-6))


@pytest.mark.parametrize("parts", [2, 52])
def test_params_record_their_share_of_the_whole_promise_in_a_file_that_opens(parts, tmp_path):
    m = model(share=3)
    m.other = PrivateParam(range(24), initialize=5, sensitivity=Sensitivity(1, 24))
    params = drawn(m, parts, epsilon=2)
    Release(params, Terms(Fraction(2), DELTA, "tight", parts=parts)).save(tmp_path / "week.json")
    costs = [(released.epsilon, released.delta) for released in params]
    assert costs == [(Fraction(3, 2), DELTA * 3 / 4), (Fraction(1, 2), DELTA / 4)]
    assert Release.load(tmp_path / "week.json").epsilon == 2


def test_a_sum_is_paid_for_from_its_own_releases_part_of_delta():
    m = model()
    m.total = pyo.Constraint(expr=m.x >= sum(m.d.values()))
    (released,) = drawn(m, 52)
    (bound,) = released.sums.bounds.values()
    # Pooling takes a tenth of beta. The sum's deviation is that of Beta(8, 8)'s variance.
    beta = 0.9 * 0.1 * DELTA / 52 / (1 + math.e)
    sigma = released.shift / math.sqrt(17)
    assert bound.shift == pytest.approx(sigma * math.sqrt(-2 * SIZE * math.log(beta)), rel=1e-3)
    assert released.sums.pool and released.high.sum() - bound.credit >= 100 * SIZE


@pytest.mark.parametrize("parts", [2, 52])
def test_the_papers_calibration_is_refused(parts):
    with pytest.raises(PrivacyError, match="Leave out calibration="):
        drawn(model(), parts, calibration="paper")
