"""Hockey-stick divergences of whole small laws, by summing over every outcome."""

import itertools
from fractions import Fraction

import mpmath
import numpy as np
import pytest

from pyomo_private.mechanisms.counts import calibrate_counts
from pyomo_private.mechanisms.gaussian import calibrate_gaussian, delta_bound
from pyomo_private.mechanisms.laplace import least_half_width


def divergence(weights, moves, epsilon):
    law = weights / weights.sum()
    here = there = np.ones(1)
    for move in moves:
        before, after = max(move, 0), max(-move, 0)
        here = np.outer(here, np.pad(law, (after, before))).ravel()
        there = np.outer(there, np.pad(law, (before, after))).ravel()
    return np.maximum(here - np.exp(epsilon) * there, 0).sum()


def laplace(scale, half_width):
    return np.exp(-np.abs(np.arange(-half_width, half_width + 1)) / scale)


def gaussian(sigma, half_width):
    return np.exp(-(np.arange(-half_width, half_width + 1) ** 2) / (2 * sigma**2))


@pytest.mark.parametrize("dimensions", [1, 2, 3])
@pytest.mark.parametrize(
    ("steps", "scale", "delta"), [(1, 1, "1e-4"), (3, 2, "1e-3"), (4, 5, "0.02"), (2, 9, "0.1")]
)
def test_laplace_meets_delta_and_one_step_less_does_not(dimensions, steps, scale, delta):
    half_width, epsilon = least_half_width(steps, scale, Fraction(delta)), steps / scale
    for moves in itertools.product(range(-steps, steps + 1), repeat=dimensions):
        if sum(map(abs, moves)) <= steps:
            assert divergence(laplace(scale, half_width), moves, epsilon) <= float(delta)
    all_in_one = (steps,) + (0,) * (dimensions - 1)
    assert divergence(laplace(scale, half_width - 1), all_in_one, epsilon) > float(delta)


def test_the_half_width_is_the_least_on_grids_where_doubles_fail():
    rng = np.random.default_rng(0)
    with mpmath.workdps(100):
        for _ in range(300):
            steps, scale = map(int, rng.integers(2**43, 2**45, 2))
            inverse_delta = int(rng.integers(10, 10**12))
            ratio = mpmath.exp(mpmath.mpf(-1) / scale)
            least = least_half_width(steps, scale, Fraction(1, inverse_delta))
            top, smaller_top = (
                (ratio ** (s + 1 - steps) - ratio ** (s + 1)) / (1 + ratio - 2 * ratio ** (s + 1))
                for s in (least, least - 1)
            )
            assert top * inverse_delta <= 1 < smaller_top * inverse_delta


@pytest.mark.parametrize(
    ("epsilon", "delta"),
    [
        ("0.1", "1e-6"),
        ("1", "1e-6"),
        ("5", "1e-12"),
        ("800", "1e-12"),
        ("1", "0.5"),
        ("5", "1e-99"),
    ],
)
def test_the_counts_law_uses_all_of_delta_and_no_more(epsilon, delta):
    law = calibrate_counts(Fraction(epsilon), Fraction(delta))
    with mpmath.workprec(2 * law.precision):
        growth, allowed = mpmath.exp(mpmath.mpf(epsilon)), mpmath.mpf(delta) * sum(law.weights)
        for weights in (law.weights, law.weights[::-1]):
            excess = sum(max(0, b - growth * a) for a, b in itertools.pairwise([0, *weights]))
            assert allowed * (1 - 1e-9) < excess <= allowed


@pytest.mark.parametrize(
    ("epsilon", "delta", "steps", "entries"),
    [
        ("1", "1e-3", 1, 1),
        ("1", "1e-6", 3, 1),
        ("2", "1e-4", 2, 2),
        ("3", "0.05", 1, 3),
        ("2", "1e-3", 1, 3),
    ],
)
def test_the_gaussian_meets_delta(epsilon, delta, steps, entries):
    law = calibrate_gaussian(Fraction(epsilon), Fraction(delta), steps, entries, 0, 10**4)
    for moves in itertools.product(range(-steps, steps + 1), repeat=entries):
        assert divergence(gaussian(law.sigma, law.half_width), moves, float(epsilon)) <= float(
            delta
        )


@pytest.mark.parametrize(
    ("sigma", "half_width", "steps"), list(itertools.product((2, 5), (10, 14, 30), (1, 3)))
)
def test_the_gaussian_bound_is_above_the_exact_curve(sigma, half_width, steps):
    exact = divergence(gaussian(sigma, half_width), (steps, steps), 1.5)
    assert exact <= delta_bound(Fraction(3, 2), steps, 2, sigma)(half_width)


@pytest.mark.parametrize(
    ("epsilon", "steps", "entries", "sigma", "half_width"),
    [(1, 1, 1, 50, 100), (1, 3, 20, 100, 300), (0.01, 1, 4, 40, 80), (0.1, 2, 9, 20, 200)],
)
def test_the_gaussian_bound_holds_every_term_of_its_proof(
    epsilon, steps, entries, sigma, half_width
):
    rho, orders = entries * steps**2 / (2 * sigma**2), 1 + np.geomspace(1e-2, 1e4, 10**5)
    logs = (orders - 1) * (orders * rho - epsilon) + orders * np.log1p(-1 / orders)
    untruncated = np.exp((logs - np.log(orders - 1)).min())
    atoms = gaussian(sigma, half_width)
    kept, top = atoms.sum() / gaussian(sigma, 30 * sigma).sum(), atoms[-steps:].sum() / atoms.sum()
    proved = untruncated / kept**entries + entries * top
    bound = delta_bound(Fraction(epsilon), steps, entries, sigma)(half_width)
    assert 1 - 1e-6 < bound / proved < 1.1
