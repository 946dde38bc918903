"""The noise misses the condition for pooling no more often than it is paid for."""

import math
from fractions import Fraction

import numpy as np
import pytest
from pooling_models import chance_of_missing_a_level
from scipy.signal import convolve

from pyomo_private import Sensitivity
from pyomo_private.mechanisms.choice import choose_mechanism
from pyomo_private.mechanisms.pooling import PoolCondition
from pyomo_private.mechanisms.randomness import RandomBits
from pyomo_private.mechanisms.sensitivity import Influence

DRAWS = 200_000
LAWS = [(1, True), (1, False), (Sensitivity(1, 24), False), (Sensitivity(1, 400), False)]


def law_for(sensitivity, integer):
    terms = Fraction(1), Fraction(1, 10**6), Influence.of(sensitivity)
    return choose_mechanism(*terms, 400, integer, "tight")


@pytest.mark.parametrize(("sensitivity", "integer"), LAWS)
def test_the_chances_of_small_gaps_are_bounded_closely(sensitivity, integer):
    law = law_for(sensitivity, integer)
    gaps = law.gaps(law.drops(RandomBits(0), np.zeros(DRAWS, dtype=bool)))
    mean = min(tail.mean for tail in law.tails())
    points = (mean - law.scale_in_steps * np.arange(0, 4, 0.5)).astype(np.int64)
    for own, bounds in zip(gaps, law.chances_below(points)):
        seen = (own[:, None] < points).mean(axis=0)
        error = 5 * np.sqrt(bounds / DRAWS)
        assert np.all(seen <= bounds + error) and np.all(seen >= 0.9 * bounds - error)


@pytest.mark.parametrize("ups", [0, 7, 30])
def test_the_chance_of_a_redraw_is_within_its_share_by_convolution(ups):
    """For counts the law of a shortfall is known exactly, and so is that of their total."""
    law, upward, log_odds = law_for(1, True), np.arange(30) < ups, 17.0
    chance = 0.0
    for level, *allowances in PoolCondition(law, upward, log_odds).levels:
        below = law.chances_below(np.arange(1, int(level) + 1))
        costly, other = (np.diff(own, prepend=0, append=1)[::-1] for own in below)
        for upper, allowance in enumerate(allowances):
            total = np.ones(1)
            for is_up in upward:
                total = convolve(total, costly if is_up == upper else other, method="direct")
            chance += total[int(allowance) + 1 :].sum()
    assert 0.003 * math.exp(-log_odds) < chance <= math.exp(-log_odds)


@pytest.mark.parametrize(("size", "ups"), [(30, 7), (400, 400)])
def test_the_proofs_bounds_for_all_levels_together_stay_within_the_share(size, ups):
    """The exact chance lies so far below these bounds that it hides a missing factor."""
    law, upward, log_odds = law_for(1, True), np.arange(size) < ups, 17.0
    chance = chance_of_missing_a_level(law, upward, PoolCondition(law, upward, log_odds).levels)
    assert 0.4 * math.exp(-log_odds) < chance <= math.exp(-log_odds)


@pytest.mark.parametrize(("sensitivity", "integer"), LAWS)
def test_redraws_are_as_rare_as_promised_and_do_happen(sensitivity, integer):
    law, upward = law_for(sensitivity, integer), np.arange(20) % 3 == 0
    condition = PoolCondition(law, upward, log_odds=0.5)
    draws = law.drops(RandomBits(0), np.tile(upward, 1500)).reshape(-1, 20)
    assert 0 < np.mean([not condition.accepts(drops) for drops in draws]) < math.exp(-0.5)
