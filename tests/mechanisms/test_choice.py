import decimal
import math
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from scipy import stats

from pyomo_private import PrivacyError, Sensitivity
from pyomo_private.analysis import minimum_shift
from pyomo_private.mechanisms.choice import choose_mechanism
from pyomo_private.mechanisms.counts import OptimalCounts
from pyomo_private.mechanisms.gaussian import delta_bound
from pyomo_private.mechanisms.randomness import RandomBits
from pyomo_private.mechanisms.sensitivity import Influence


def choose(epsilon, delta, sensitivity=1, size=1, integer=False, calibration="tight"):
    cost = Fraction(str(epsilon)), Fraction(str(delta))
    return choose_mechanism.__wrapped__(
        *cost, Influence.of(sensitivity), size, integer, calibration
    )


@pytest.mark.parametrize("calibration", ["tight", "paper"])
@pytest.mark.parametrize("delta", [1e-12, 1e-6, 0.5])
@pytest.mark.parametrize(
    ("epsilon", "size"), [(1e-6, 100), (1e-3, 10**7), (1, 1), (1, 10**7), (800, 10**7), (1e300, 5)]
)
def test_the_grid_adds_under_a_thousandth_to_the_formula(epsilon, size, delta, calibration):
    edges = size if calibration == "paper" else 0.5
    formula = float(0.3 / epsilon * mpmath.log1p(edges * mpmath.expm1(epsilon) / delta))
    shift = choose(epsilon, delta, 0.3, size, calibration=calibration).shift
    assert formula * (1 - 1e-12) <= shift < formula * 1.001


@pytest.mark.parametrize("epsilon", [0.1, 0.37, 1, 2.5, 5])
@pytest.mark.parametrize("delta", [1e-3, 1e-9])
def test_counts_reach_the_limit(epsilon, delta):
    weights = choose(epsilon, delta, size=50, integer=True).weights
    mean = sum(shift * weight for shift, weight in enumerate(weights)) / sum(weights)
    assert mean == pytest.approx(minimum_shift(epsilon, delta, 1), rel=1e-9)


@pytest.mark.parametrize("upward", [False, True])
def test_counts_follow_their_law_at_the_end_that_costs(upward):
    law = choose(1, 0.01, integer=True)
    low, high = law.intervals([7] * 100_000, np.full(100_000, upward), RandomBits(0))
    counts = np.bincount((high - 7 if upward else 7 - low).astype(int))
    expected = [100_000 * weight / sum(law.weights) for weight in law.weights]
    assert stats.chisquare(counts, expected).pvalue > 1e-3


@pytest.mark.parametrize(("later_bits", "shift"), [(4, 0), (5, 1), (9, 2)])
def test_counts_read_more_bits_on_a_tie(later_bits, shift):
    bits, script = RandomBits(), iter([0, later_bits])
    bits.read = lambda size: next(script).to_bytes(size, "little")
    assert OptimalCounts((5, 9, 2**127), 128).drops(bits, np.array([False])).tolist() == [shift]


@pytest.mark.parametrize(
    ("entries", "shift", "kind"),
    [
        (1, 13.66, "Laplace"),
        (3, 40.99, "Laplace"),
        (4, 47.7, "Gaussian"),
        (12, 83.9, "Gaussian"),
    ],
)
def test_a_person_in_many_entries_gets_the_narrower_law(entries, shift, kind):
    law = choose(1, 1e-6, Sensitivity(per_entry=2.5, entries=entries), size=10_000)
    assert kind in law.name
    assert law.shift == pytest.approx(2.5 * shift, rel=1e-3)


@pytest.mark.parametrize("integer", [False, True])
@pytest.mark.parametrize(("entries", "most"), [(24, 119), (168, 250), (8760, 1550)])
def test_a_person_in_very_many_entries_gets_the_beta_law(entries, most, integer):
    law = choose(1, 1e-6, Sensitivity(per_entry=3, entries=entries), 10_000, integer)
    assert "Beta" in law.name
    assert math.pi * 4.22 * math.sqrt(entries) < law.shift / 3 <= most


@pytest.mark.parametrize(
    "declaration",
    [
        {"sensitivity": 2, "integer": True},
        {"sensitivity": Sensitivity(1, 2), "integer": True, "size": 2},
        {"integer": True, "calibration": "paper"},
        {"sensitivity": Sensitivity(1, 24), "size": 24, "calibration": "paper"},
        {"sensitivity": Sensitivity(0.5, 2), "integer": True, "size": 2},
        {"integer": False},
    ],
)
def test_other_declarations_get_laplace(declaration):
    assert "Laplace" in choose(1, 1e-6, **declaration).name


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((1e-30, 1e-6), "too small to draw"),
        ((1e-300, 0.1), "too large or too small"),
        ((1, 1e-6, 1e305), "too large or too small"),
        ((1, 1e-6, 5e-324), "too large or too small"),
        ((1, 0.6), "above 1/2"),
    ],
)
def test_what_cannot_be_drawn_exactly_is_refused(arguments, cause):
    with pytest.raises(PrivacyError, match=cause):
        choose(*arguments)


def test_the_callers_decimal_context_has_no_effect():
    expected = choose(0.3, 1e-9)
    with decimal.localcontext(decimal.Context(prec=3, traps=[decimal.Inexact])):
        assert choose(0.3, 1e-9) == expected


@pytest.mark.parametrize(
    ("per_entry", "entries"), [(0, 1), (float("nan"), 1), (1, 0), (1, 2.5), ("1", 1)]
)
def test_a_bad_sensitivity_is_refused(per_entry, entries):
    with pytest.raises(PrivacyError, match="Sensitivity"):
        Sensitivity(per_entry, entries)


@pytest.mark.parametrize("size", [1, 1000])
@pytest.mark.parametrize("epsilon", ["0.37", "1", "7"])
def test_laplace_meets_epsilon_and_delta_for_the_largest_move_on_its_grid(epsilon, size):
    law = choose(epsilon, 1e-6, Fraction(1, 3), size)
    steps = math.ceil(Fraction(1, 3) / Fraction(2) ** law.exponent) + size - 1
    assert Fraction(steps, law.scale) <= Fraction(epsilon)
    with mpmath.workdps(100):
        ratio = mpmath.exp(mpmath.mpf(-1) / law.scale)
        beyond = ratio ** (law.half_width + 1)
        top_atoms = beyond * (ratio**-steps - 1) / (1 + ratio - 2 * beyond)
        assert top_atoms <= mpmath.mpf("1e-6")


def test_the_gaussian_pays_for_flooring_where_its_grid_is_coarse():
    law = choose(1e-3, 1e-300, Sensitivity(Fraction(1, 3), 10**7), 10**7)
    steps = math.ceil(Fraction(1, 3) / Fraction(2) ** law.exponent)
    bound = delta_bound(Fraction(1, 1000), steps, 10**7, law.sigma)
    assert steps < 10**4 and bound(law.half_width) <= Fraction(1, 10**300)


@pytest.mark.parametrize("written", ["0.1", "0.3"])
def test_a_float_sensitivity_covers_both_its_decimal_and_its_binary_value(written):
    change = Influence.of(float(written)).change
    assert change >= Fraction(written) and change >= Fraction(float(written))


def test_counts_are_mirrored_by_their_own_direction_throughout_a_long_vector():
    never_shifts = OptimalCounts((2**128 - 1,), 128)
    upward = np.arange(100_000) >= 70_000
    low, high = never_shifts.intervals([7] * upward.size, upward, RandomBits(0))
    assert np.all(np.where(upward, high, low) == 7)
