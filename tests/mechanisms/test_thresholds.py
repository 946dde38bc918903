"""The thresholds and credits of sums, against exact laws and the proofs in docs/mechanisms.md."""

import math
from bisect import bisect_left
from fractions import Fraction
from functools import reduce

import numpy as np
import pytest
from scipy.special import logsumexp

from pyomo_private.mechanisms.counts import calibrate_counts
from pyomo_private.mechanisms.gaussian import TruncatedGaussian
from pyomo_private.mechanisms.laplace import TruncatedLaplace
from pyomo_private.mechanisms.sums import Condition, Sums, deviations, mean_gaps

LOG_ODDS = 17.0
COUNTS = calibrate_counts(Fraction(1), Fraction(1, 10**6))
# Each law, with the logarithms of the chances of its gaps at the end that an entry holds.
LAWS = {
    "counts": (COUNTS, np.log([float(weight) for weight in COUNTS.weights])),
    "laplace": (TruncatedLaplace(0, 10, 300, "tight"), -np.abs(np.arange(-300, 301)) / 10),
    "gaussian": (TruncatedGaussian(0, 3, 90), -(np.arange(-90, 91) ** 2) / 18),
}


def log_chances(name, held):
    logs = LAWS[name][1] - logsumexp(LAWS[name][1])
    return logs if held else logs[::-1]


def log_moments(logs, rates, centre=0):
    """ln E[exp(rate * (centre - gap))] for each rate."""
    return logsumexp(logs + np.outer(rates, centre - np.arange(logs.size)), axis=1)


@pytest.mark.parametrize("upward", [False, True])
@pytest.mark.parametrize("sign", [1.0, -1.0])
@pytest.mark.parametrize("count", [1, 1000])
def test_all_sums_together_cause_a_redraw_no_more_often_than_allowed(count, sign, upward):
    length, widest = 40, COUNTS.width
    sums = Sums([[(at * length, (at + 1) * length, sign)] for at in range(count)])
    condition = Condition(COUNTS, sums, np.full(count * length, upward), LOG_ODDS)

    def accepts(total):
        """The last sum has this total gap, and every other sum has its largest."""
        gaps = np.full(count * length, widest)
        gaps[-length:] = np.clip(total - widest * np.arange(length), 0, widest)
        return condition.accepts(widest - gaps if sign > 0 else gaps)

    threshold = bisect_left(range(length * widest + 1), True, key=accepts)
    chances = np.exp(log_chances("counts", held=upward == (sign > 0)))
    one_misses = reduce(np.convolve, [chances] * length)[:threshold].sum()
    some_miss = -math.expm1(count * math.log1p(-one_misses))  # Disjoint sums are independent.
    assert 0.01 < some_miss / math.exp(-LOG_ODDS) <= 1


@pytest.mark.parametrize("held", [True, False])
@pytest.mark.parametrize("name", LAWS)
def test_each_tail_bounds_the_exact_moments_for_every_weight(name, held):
    tail, logs = LAWS[name][0].tails()[not held], log_chances(name, held)
    assert tail.mean == pytest.approx(np.exp(logs) @ np.arange(logs.size))
    for weight in (0.05, 0.5, 1):
        bound = np.minimum(weight * tail.linear, weight**2 * tail.quadratic)
        assert np.all(log_moments(logs, weight * tail.rates, tail.mean) <= bound + 1e-11)


@pytest.mark.parametrize("upward", [False, True])
@pytest.mark.parametrize("name", LAWS)
def test_a_weighted_threshold_is_no_higher_than_chernoffs_with_exact_moments(name, upward):
    law, runs = LAWS[name][0], [(0, 20, 1.0), (20, 300, 0.5), (300, 400, -0.75)]
    rates = np.geomspace(0.003, 1, 500)
    exponent = LOG_ODDS + sum(
        (end - start) * log_moments(log_chances(name, upward == (weight > 0)), abs(weight) * rates)
        for start, end, weight in runs
    )
    facts = law, Sums([runs]), np.full(400, upward)
    (threshold,) = mean_gaps(*facts) - deviations(*facts, LOG_ODDS)
    assert 0.99 < threshold / (-exponent / rates).max() <= 1 + 1e-6


def test_rounding_gaps_to_30_bits_rejects_no_noise_that_meets_the_threshold():
    law = TruncatedLaplace(-45, 2**45, 2**48, "tight")
    facts = law, Sums([[(0, 100, -1.0)]]), np.zeros(100, dtype=bool)
    (threshold,) = mean_gaps(*facts) - deviations(*facts, LOG_ODDS)
    unit = 2 ** (law.width.bit_length() - 30)
    gaps = np.full(100, int(threshold / 100) // unit * unit - 1)  # These lose the most.
    gaps[0] += math.ceil(threshold) - gaps.sum()
    assert Condition(*facts, LOG_ODDS).accepts(gaps)


def credit(sign, below=0.0, above=0.0, largest_end=0.0):
    """For a sum of 100 counts."""
    condition = Condition(COUNTS, Sums([[(0, 100, sign)]]), np.full(100, sign > 0), LOG_ODDS)
    return condition.credits(np.full(100, below), np.full(100, above), largest_end)[0]


def test_the_credit_leaves_three_margins_for_the_rounding_of_weighted_gaps():
    facts = COUNTS, Sums([[(0, 100, 1.0)]]), np.ones(100, dtype=bool)
    (threshold,) = mean_gaps(*facts) - deviations(*facts, LOG_ODDS)
    assert threshold - credit(1.0) > 2.99 * 1e-9 * COUNTS.width * 100


@pytest.mark.parametrize(
    ("sign", "used", "unused"), [(1, "above", "below"), (-1, "below", "above")]
)
@pytest.mark.parametrize("cut", [0.25, 2.0])
def test_a_cut_comes_off_the_credit_in_full_at_the_end_that_the_sum_uses(cut, sign, used, unused):
    assert 0 < credit(sign, **{used: cut}) <= credit(sign) - 100 * cut + 1e-9
    assert credit(sign, **{unused: cut}) == credit(sign)


def test_the_credit_leaves_room_for_the_worst_rounding_of_the_rows_own_sum():
    worst = 99 * 2.0**-53 * 100 * 1e13  # Each of 99 additions rounds a total of 100 ends.
    assert 0 < credit(1.0, largest_end=1e13) <= credit(1.0) - worst
