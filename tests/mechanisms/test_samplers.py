import math
import random

import numpy as np
import pytest
from scipy import stats

from pyomo_private.mechanisms import samplers
from pyomo_private.mechanisms.randomness import RandomBits

DRAWS = 200_000


def fits(draws, support, weights):
    assert support[0] <= draws.min() and draws.max() <= support[-1]
    counts = np.bincount(draws - support[0], minlength=len(support))
    return stats.chisquare(counts, weights / weights.sum() * draws.size).pvalue > 1e-3


@pytest.mark.parametrize("bound", [3, 200, 1000])
def test_small_bounds_are_uniform(bound):
    assert fits(RandomBits(1).below(bound, DRAWS), np.arange(bound), np.ones(bound))


def test_a_bound_near_the_word_size_has_no_modulo_bias():
    third = 2**61
    assert fits(RandomBits(1).below(3 * third, DRAWS) // third, np.arange(3), np.ones(3))


@pytest.mark.parametrize("gamma", [0, 0.3, 1])
def test_bernoulli_exp_has_its_probability(gamma):
    bits = RandomBits(2)
    hits = samplers.bernoulli_exp(bits, lambda at: bits.below(10, at.size) < 10 * gamma, DRAWS)
    assert stats.binomtest(int(hits.sum()), DRAWS, math.exp(-gamma)).pvalue > 1e-3


@pytest.mark.parametrize(("scale", "half_width"), [(1, 4), (3, 10), (7, 7), (10**12, 5)])
def test_laplace_fits_the_exact_law(scale, half_width):
    support = np.arange(-half_width, half_width + 1)
    draws = samplers.truncated_laplace(RandomBits(3), scale, half_width, DRAWS)
    assert fits(draws, support, np.exp(-np.abs(support) / scale))


@pytest.mark.parametrize(("sigma", "half_width"), [(1, 3), (4, 15), (9, 6)])
def test_gaussian_fits_the_exact_law(sigma, half_width):
    support = np.arange(-half_width, half_width + 1)
    draws = samplers.truncated_gaussian(RandomBits(4), sigma, half_width, DRAWS)
    assert fits(draws, support, np.exp(-(support**2) / (2 * sigma**2)))


@pytest.mark.parametrize(
    ("sampler", "law"),
    [(samplers.truncated_laplace, "laplace"), (samplers.truncated_gaussian, "norm")],
)
def test_the_largest_scales_do_not_overflow(sampler, law):
    draws = sampler(RandomBits(5), 2**47, 2**52 - 1, 50_000)
    assert stats.kstest(draws / 2**47, law).pvalue > 1e-3


def test_laplace_agrees_with_opendp():
    import opendp.prelude as dp

    dp.enable_features("contrib")
    domain = dp.vector_domain(dp.atom_domain(T=int))
    theirs = np.array(dp.m.make_laplace(domain, dp.l1_distance(T=int), scale=3.0)([0] * 40_000))
    ours = samplers.truncated_laplace(RandomBits(6), 3, 200, DRAWS)
    table = [np.bincount(np.clip(draws, -12, 12) + 12) for draws in (ours, theirs)]
    # OpenDP cannot be seeded, so the threshold is one that chance never reaches.
    assert stats.chi2_contingency(table).pvalue > 1e-9


def test_global_seeds_have_no_effect():
    def draw():
        random.seed(0)
        np.random.seed(0)
        return samplers.truncated_laplace(RandomBits(), 2**40, 2**45, 4).tolist()

    assert draw() != draw()
