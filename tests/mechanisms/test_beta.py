"""The Beta law: its sampler, its bound against integrals, and its privacy curve."""

import itertools
import math
from fractions import Fraction

import mpmath
import numpy as np
import pyomo.environ as pyo
import pytest
from privacy_losses import accountants_delta, beta_chances, chances_of, convolved_delta
from scipy import stats
from support import release, solve

from pyomo_private import PrivateParam, Sensitivity
from pyomo_private.mechanisms.allowance import Allowance
from pyomo_private.mechanisms.beta import SymmetricBeta, beta_within, edge_within, log_moment_bound
from pyomo_private.mechanisms.choice import choose_mechanism
from pyomo_private.mechanisms.pooling import PoolCondition
from pyomo_private.mechanisms.randomness import RandomBits
from pyomo_private.mechanisms.sensitivity import Influence


def small_law(epsilon, delta, steps, entries):
    allowance = Allowance.of(Fraction(epsilon), Fraction(delta) / 2, Fraction(delta) / 2)
    return beta_within(allowance.times(Fraction(1, entries)), steps, 0, 10**4)


@pytest.mark.parametrize(("shape", "half_width"), [(3, 4), (8, 2), (5, 2**51)])
def test_drops_follow_the_law(shape, half_width):
    law, cells = SymmetricBeta(0, shape, half_width), min(2 * half_width + 1, 9)
    drops = law.drops(RandomBits(0), np.zeros(100_000, dtype=bool))
    counts = np.bincount(drops * cells // law.width, minlength=cells)
    assert stats.chisquare(counts, 100_000 * beta_chances(shape, cells)).pvalue > 1e-3


@pytest.mark.parametrize(("shape", "chance"), [(3, 0.1), (6, 1e-9), (32, 1e-100)])
def test_the_edge_takes_nearly_all_of_its_chance_and_no_more(shape, chance):
    taken = stats.beta.cdf(float(edge_within(shape, Fraction(chance))), shape, shape)
    assert 0.98 * chance < taken <= chance


@pytest.mark.parametrize(
    ("shape", "width", "steps", "edge", "order"),
    [
        (8, 305 * 2**40, 2**40, 10 * 2**40, 21),
        (5, 3001 * 2**30, 2**30, 10 * 2**30, 21),
        (4, 2**52, 2**24, 2**36, 177),
        (32, 10**6, 10**4, 10**5, 1.25),
        (3, 10**5, 10**4, 2 * 10**4, 2),
    ],
)
def test_the_bound_is_just_above_the_integral(shape, width, steps, edge, order):
    with mpmath.workdps(40):
        move, start = mpmath.mpf(steps) / width, mpmath.mpf(edge) / width

        def density(x):
            return (x * (1 - x)) ** (shape - 1) / mpmath.beta(shape, shape)

        points = [start * (1 / start) ** (mpmath.mpf(i) / 8) for i in range(8)]
        moment = mpmath.quad(
            lambda x: density(x) ** order * density(x - move) ** (1 - order), [*points, 1]
        )
        exact = float(mpmath.log(moment))
    cut_off = order * stats.beta.cdf(edge / width, shape, shape)
    assert exact <= log_moment_bound(shape, width, steps, edge, order) < 1.1 * exact + cut_off


def test_a_moment_that_overflows_is_infinite():
    assert log_moment_bound(32, 2**52, 2**40, 2**40 + 1, 1e6) == math.inf


@pytest.mark.parametrize(
    ("epsilon", "delta", "steps", "entries"),
    [
        ("1", "1e-6", 3, 1),
        ("2", "1e-3", 2, 2),
        ("3", "0.05", 1, 3),
        ("1", "1e-6", 2, 24),
        ("0.3", "1e-3", 1, 52),
        ("5", "1e-9", 2, 6),
    ],
)
def test_the_exact_curve_meets_delta(epsilon, delta, steps, entries):
    chances = chances_of(small_law(epsilon, delta, steps, entries))
    for move in range(1, steps + 1):
        assert convolved_delta([(chances, move, entries)], float(epsilon)) <= float(delta)


def test_moves_that_add_up_to_one_move_reveal_no_more_than_it():
    chances = beta_chances(4, 31)
    for epsilon, moves in itertools.product((0, 0.5, 2), [(1, 3), (2, 2), (1, 1, 2)]):
        spread = convolved_delta([(chances, move, 1) for move in moves], epsilon)
        assert spread <= convolved_delta([(chances, 4, 1)], epsilon)


def test_an_independent_accountant_accepts_a_week_of_hours_and_not_a_narrower_law():
    influence = Influence(Fraction(1), 168)
    law = choose_mechanism(Fraction(1), Fraction(1, 10**6), influence, 168, False, "tight")

    def delta_at(shift):
        return accountants_delta(beta_chances(law.shape, math.floor(16 * shift)), 8, 168, 1)

    assert delta_at(law.shift) <= 1e-6 < delta_at(0.8 * law.shift)


@pytest.mark.parametrize(("shape", "half_width"), [(3, 2), (5, 40), (32, 500)])
def test_sums_and_pooling_get_true_bounds_on_the_tails(shape, half_width):
    law = SymmetricBeta(0, shape, half_width)
    chances, gaps = chances_of(law), np.arange(law.width)
    for tail, below in zip(law.tails(), law.chances_below(gaps[1 : half_width + 1])):
        moments = np.exp(np.outer(tail.rates, tail.mean - gaps)) @ chances
        assert np.all(np.log(moments) <= tail.quadratic)
        assert below == pytest.approx(np.cumsum(chances)[:half_width], rel=1e-10, abs=0)


def test_pooling_rejects_some_noise_and_no_more_than_it_may():
    law, upward, bits = SymmetricBeta(-40, 6, 2**47), np.zeros(30, dtype=bool), RandomBits(0)
    pool = PoolCondition(law, upward, 0.5)
    rejected = sum(not pool.accepts(law.drops(bits, upward)) for _ in range(1000))
    assert 0 < rejected < 1000 * math.exp(-0.5)


def test_a_plan_with_recourse_covers_the_true_values():
    m = pyo.ConcreteModel()
    m.demand = PrivateParam(range(30), initialize=500, sensitivity=Sensitivity(1, 30))
    m.capacity = pyo.Var()
    m.made = pyo.Var(range(30), within=pyo.NonNegativeReals)
    m.balance = pyo.Constraint(range(30), rule=lambda m, t: m.made[t] == m.demand[t])
    m.limit = pyo.Constraint(range(30), rule=lambda m, t: m.made[t] <= m.capacity)
    m.cost = pyo.Objective(expr=m.capacity)
    made = release(m, recourse=[m.made])
    assert "Beta" in str(made)
    assert 500 <= solve(m).capacity.value <= 500 + 2 * made.shift(m.demand)
