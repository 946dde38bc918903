import math
import sys
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import stats

from pyomo_private.mechanisms.choice import choose_mechanism
from pyomo_private.mechanisms.grid import interval_ends
from pyomo_private.mechanisms.laplace import sensitivity_in_steps
from pyomo_private.mechanisms.randomness import RandomBits
from pyomo_private.mechanisms.sensitivity import Influence

FLOATS = st.floats(allow_nan=False, allow_infinity=False)
DECLARATIONS = [(1, None), (1e-200, None), (1e200, None), (1, 50)]


def mechanism(change=1, entries=None):
    influence = Influence(Fraction(change), entries)
    return choose_mechanism(Fraction(1), Fraction(1, 10**6), influence, 100, False, "tight")


def draw(law, values, seed=0):
    return law.intervals(values, np.zeros(len(values), dtype=bool), RandomBits(seed))


@given(
    FLOATS | st.integers(-(2**200), 2**200).map(Fraction) | st.fractions(),
    st.sampled_from(DECLARATIONS),
)
@example(1e300, (1, None))
@example(-5e-324, (1e200, None))
@example(sys.float_info.max, (1e200, None))
@example(-sys.float_info.max, (1, None))
@example(Fraction(2**60 + 200), (1, None))
def test_the_interval_holds_the_value(value, declaration):
    law = mechanism(*declaration)
    extremes = interval_ends([value] * 2, np.array([0, law.width - 1]), law.width, law.exponent)
    for lows, highs in (draw(law, [value] * 5), extremes):
        for low, high in zip(lows.tolist(), highs.tolist()):
            assert math.isfinite(low) and math.isfinite(high) and low <= value <= high


@given(
    FLOATS,
    st.integers(0, 2**52),
    st.integers(-(2**20), 2**20),
    st.sampled_from([-1020, -47, 0, 900]),
)
@example(-5e-324, 0, 0, 900)
@example(-0.0, 0, 0, 0)
@example(2.0**60, 3, 129, 0)
def test_the_ends_depend_only_on_the_noisy_cell(value, drop, cells, exponent):
    """A neighbour of another type whose noise lands on the same cell gives the same bits."""
    neighbour = Fraction(value) + cells * Fraction(2) ** exponent
    ends = interval_ends([value, neighbour], np.array([drop, drop + cells]), 2**52, exponent)
    for first, second in ends:
        assert first.tobytes() == second.tobytes()
        assert first != 0 or not np.signbit(first)


def test_low_bits_do_not_tell_zero_from_one():
    outputs = [
        draw(mechanism(), [value] * 100_000, seed)[1] for seed, value in enumerate((0.0, 1.0))
    ]
    # Within one binade that both reach: elsewhere the magnitude itself differs, as it may.
    bits = [high[(high >= 8) & (high < 16)].view(np.uint64) & np.uint64(255) for high in outputs]
    table = np.array([np.bincount(b.astype(int), minlength=256) for b in bits])
    assert np.array_equal(table[0] > 0, table[1] > 0)
    assert stats.chi2_contingency(table[:, table[0] > 0]).pvalue > 1e-3


@pytest.mark.parametrize("influence", [Influence(Fraction(3, 2)), Influence(Fraction(1, 2), 3)])
def test_flooring_is_paid_for(influence):
    before, after = np.full(3, 0.75), np.full(3, 1.25)
    assert (np.floor(after) - np.floor(before)).sum() <= sensitivity_in_steps(influence, 3, 0)
