"""The conditioned laws: their exact privacy curves, and the bound that they keep."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest

from pyomo_private.mechanisms.beta import SymmetricBeta
from pyomo_private.mechanisms.counts import calibrate_counts
from pyomo_private.mechanisms.gaussian import TruncatedGaussian, delta_bound
from pyomo_private.mechanisms.laplace import TruncatedLaplace, least_half_width
from pyomo_private.mechanisms.randomness import RandomBits
from pyomo_private.mechanisms.sums import SHARE_FOR_SUMS, Condition, Sums, log_odds_of_missing

EPSILON, DELTA = Fraction(1), Fraction(1, 1000)
FOR_THE_LAW = DELTA * (1 - SHARE_FOR_SUMS)


def small_law(name):
    """A mechanism on the whole numbers, and the chances of its drops for an entry held low."""
    if name == "counts":
        law = calibrate_counts(EPSILON, FOR_THE_LAW)
        return law, np.array([weight / 2**law.precision for weight in law.weights])
    if name == "laplace":
        law = TruncatedLaplace(0, 1, least_half_width(1, 1, FOR_THE_LAW), "tight")
        weights = np.exp(-np.abs(np.arange(-law.half_width, law.half_width + 1)))
    else:
        bound = delta_bound(EPSILON, 1, 1, 4)
        law = TruncatedGaussian(0, 4, next(s for s in range(8, 99) if bound(s) <= FOR_THE_LAW))
        weights = np.exp(-(np.arange(-law.half_width, law.half_width + 1) ** 2) / 32)
    return law, weights / weights.sum()


def conditioned_table(law, chances, condition, upward):
    table = np.zeros((chances.size,) * upward.size)
    mirrored = [
        chances[::-1] if up and law.name == "optimal discrete" else chances for up in upward
    ]
    for drops in itertools.product(range(chances.size), repeat=upward.size):
        if condition.accepts(np.array(drops)):
            table[drops] = math.prod(own[drop] for own, drop in zip(mirrored, drops))
    return table


def exact_delta(table):
    padded = np.pad(table / table.sum(), 1)
    moved = (np.roll(padded, step, axis) for axis in range(table.ndim) for step in (-1, 1))
    return max(np.maximum(padded - math.exp(EPSILON) * other, 0).sum() for other in moved)


LAWS = ["laplace", "gaussian", "counts"]
SUMS = [[[(0, 3, 1.0)]], [[(0, 1, 1.0), (1, 3, -0.75)], [(0, 3, -1.0)]]]


@pytest.mark.parametrize("runs", SUMS)
@pytest.mark.parametrize("name", LAWS)
def test_the_conditioned_law_is_private_and_misses_no_more_than_beta(name, runs):
    (law, chances), upward = small_law(name), np.array([True, False, True])
    log_odds = log_odds_of_missing(EPSILON, DELTA)
    table = conditioned_table(law, chances, Condition(law, Sums(runs), upward, log_odds), upward)
    assert 1e-9 < 1 - table.sum() <= math.exp(-log_odds)
    assert exact_delta(table) <= DELTA


def test_a_condition_that_is_not_paid_for_breaks_privacy():
    (law, chances), upward = small_law("laplace"), np.zeros(3, dtype=bool)
    table = conditioned_table(law, chances, Condition(law, Sums(SUMS[0]), upward, 1.0), upward)
    assert exact_delta(table) > 5 * DELTA


@pytest.mark.parametrize(("epsilon", "delta"), [(1, "1e-6"), ("0.01", "0.5"), (30, "1e-300")])
def test_beta_and_the_laws_own_delta_add_up_to_no_more_than_delta(epsilon, delta):
    epsilon, delta = Fraction(epsilon), Fraction(delta)
    beta = math.exp(-log_odds_of_missing(epsilon, delta))
    assert (0.9 * float(delta) + math.exp(epsilon) * beta) / (1 - beta) <= delta


@pytest.mark.parametrize("name", [*LAWS, "fine grid", "beta"])
def test_with_a_large_beta_redraws_happen_and_only_they_keep_the_bound(name):
    fine = {
        "fine grid": TruncatedLaplace(-45, 2**45, 7 * 2**45, "tight"),
        "beta": SymmetricBeta(-45, 4, 7 * 2**45),
    }
    law = fine.get(name) or small_law(name)[0]
    weights = np.repeat([1, -0.5], 10)
    values = [3] * 20 if name == "counts" else (3 + 0.999 * (weights > 0)).tolist()
    upward = np.arange(20) % 3 == 0
    condition = Condition(law, Sums([[(0, 10, 1.0), (10, 20, -0.5)]]), upward, math.log(2))
    (credit,) = condition.credits(np.zeros(20), np.zeros(20), 50)
    verdicts = []

    def accepts(drops):
        verdicts.append(condition.accepts(drops))
        return verdicts[-1]

    def breaches(*test):
        bits = RandomBits(0)
        draws = (law.intervals(values, upward, bits, *test) for _ in range(200))
        boxes = [weights @ np.where(weights > 0, high, low) for low, high in draws]
        return sum(weights @ values > box - credit for box in boxes)

    assert breaches(accepts) == 0 and verdicts.count(False) > 5
    assert breaches() > 5
