"""A Region claims no more than its box and its bounds on sums imply."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

from pyomo_private.facts.declaration import Declaration, ParamFacts
from pyomo_private.facts.region import Region
from pyomo_private.facts.released import ReleasedParam, ReleasedSums, SumBound
from pyomo_private.facts.runs import RunArrays, as_runs, merged
from pyomo_private.facts.sum_keys import Placement, keys_of

SIZE = 6
SEEDS = range(10)
TOTAL = [(0, SIZE, 1.0)]


def dense(runs):
    return np.array([sum(w for start, end, w in runs if start <= i < end) for i in range(SIZE)])


def runs_of(weights):
    return merged(as_runs(range(SIZE), weights))


def key_of(runs):
    [[key]] = keys_of([runs], [Placement(0, np.arange(SIZE))])
    return key


def released(high, runs, credit, integer=False):
    """Intervals from 0 to `high`, and a bound for one sum."""
    declaration, unbounded = Declaration.read(1, None, None, 1), np.full(SIZE, np.inf)
    facts = ParamFacts(declaration, -unbounded, unbounded, integer, None)
    sums = ReleasedSums({key_of(runs).digest: SumBound(credit, 1)})
    ends = np.zeros(SIZE), np.full(SIZE, high, dtype=float)
    return ReleasedParam(("d",), "d", list(range(SIZE)), *ends, facts, "test", 5, sums=sums)


class Case:
    """A box, cut by weights @ data <= bound, in a model that has the entries in another order."""

    def __init__(self, seed, cut=0.3):
        self.rng = np.random.default_rng(seed)
        weights = self.rng.permutation([1, 1, 0.5, 0.25, -0.5, -0.75])
        high, order = self.rng.uniform(5, 15, SIZE), self.rng.permutation(SIZE)
        credit = cut * abs(weights) @ high
        param = replace(released(high[order], runs_of(weights), credit), ranks=order)
        self.region, self.weights, self.high = Region((param,)), weights[order], high[order]
        self.bound = weights.clip(0) @ high - credit

    def largest(self, weights):
        box = [(0, high) for high in self.high]
        return -linprog(-weights, [self.weights], [self.bound], bounds=box).fun


@pytest.mark.parametrize("seed", SEEDS)
def test_a_credit_is_what_a_linear_program_finds_and_other_sums_get_none(seed):
    case = Case(seed)
    multiples = [factor * case.weights for factor in (1, 0.1, 7)]
    others = [-case.weights, abs(case.weights), np.roll(case.weights, 1), case.weights**3]
    credits = case.region.limits(list(map(runs_of, multiples + others))).credits
    exact = [weights.clip(0) @ case.high - case.largest(weights) for weights in multiples]
    assert credits == pytest.approx([*exact, 0, 0, 0, 0])


@pytest.mark.parametrize("other", [[(1, 4, 1.0)], [(0, 3, 1.0)], [(2, 6, 1.0)]])
def test_a_sum_over_other_entries_gets_no_credit(other):
    bounded = [(0, 4, 1.0)]
    assert Region((released(10, bounded, 8),)).limits([bounded, other]).credits.tolist() == [8, 0]


def test_a_param_without_bounds_on_sums_borrows_none_from_its_neighbour():
    param = released(10, TOTAL, 8)
    region = Region((param, replace(param, sums=None)))
    assert region.limits([TOTAL, [(SIZE, 2 * SIZE, 1.0)]]).credits.tolist() == [8, 0]


@pytest.mark.parametrize("seed", SEEDS)
def test_weights_on_the_grid_keep_their_signs_and_are_no_larger_than_the_rows(seed):
    weights = np.random.default_rng(seed).normal(size=SIZE) * [1, 1, 1, 1e-3, 1e-6, 5e-8]
    key = key_of(runs_of(weights))
    shares = key.scale * dense(key.runs) / weights
    assert shares.min() >= 0 and shares.max() <= 1 + 1e-14
    assert key.scale == pytest.approx(abs(weights).max())


def test_a_weight_just_below_its_cell_lowers_the_scale():
    key = key_of([(0, 1, 1.0), (1, 2, 2.0**-24 * (1 - 5e-7))])
    assert key.runs[1][2] == 2.0**-24 and key.scale == pytest.approx(1 - 5e-7, rel=1e-12)


@pytest.mark.parametrize("seed", SEEDS)
def test_overlapping_runs_add_up_as_dense_weights_do(seed):
    rng = np.random.default_rng(seed)
    runs = [(*sorted(rng.choice(SIZE + 1, 2, replace=False)), w) for w in (1.0, -1.0, -2.0)]
    weights, (below, above) = dense(runs), rng.random((2, SIZE))
    assert dense(merged(runs)).tolist() == weights.tolist()
    expected = weights.clip(0) @ above - weights.clip(None, 0) @ below
    assert RunArrays.of([merged(runs)]).totals(below, above, 1) == pytest.approx([expected])


def test_runs_with_a_gap_between_them_are_not_joined():
    assert merged([(3, 5, 1.0), (0, 2, 1.0)]) == [(0, 2, 1.0), (3, 5, 1.0)]


@pytest.mark.parametrize("seed", SEEDS)
def test_values_are_outside_exactly_when_their_sum_can_be_past_its_bound(seed):
    case = Case(seed, cut=0.45)
    sums, worst = [runs_of(case.weights)], np.where(case.weights > 0, case.high, 0)
    for values in case.rng.uniform(0, case.high, (20, SIZE)):
        is_unknown = case.rng.random(SIZE) < 0.1
        is_past = case.weights @ np.where(is_unknown, worst, values) > case.bound
        found = case.region.first_outside(np.where(is_unknown, np.nan, values), sums)
        assert (found is not None) == is_past


@pytest.mark.parametrize("past", [0, 1e-9])
def test_one_sum_barely_past_its_bound_is_enough_in_any_clone(past):
    param, half = released(10, TOTAL, 6), [(0, 3, 1.0)]
    param.sums.bounds[key_of(half).digest] = SumBound(1, 1)
    region = Region((param, replace(param, name="clone")))
    values = np.repeat([5, 9 + past], SIZE)
    found = region.first_outside(values, [TOTAL, [(6, 9, 1.0)], [(6, 12, 1.0)]])
    assert found is (region.params[1] if past else None)


@pytest.mark.parametrize("cut", [0.3, 0.8])
@pytest.mark.parametrize("seed", SEEDS)
def test_the_centre_is_in_the_region_and_each_rise_is_what_a_linear_program_finds(seed, cut):
    case = Case(seed, cut)
    spread, [rise] = case.region.spread(np.ones(SIZE, bool), [runs_of(case.weights)])
    assert spread.below == pytest.approx(spread.centre) and spread.below.min() >= 0
    assert spread.above == pytest.approx(case.high - spread.centre) and spread.above.min() >= 0
    assert rise > -1e-6
    assert case.weights @ spread.centre + rise == pytest.approx(case.largest(case.weights))


def test_a_rise_starts_from_the_rounded_centre_of_counts():
    region = Region((released([9, 9, 9, 9, 9, 8], TOTAL, 8, integer=True),))
    spread, [rise] = region.spread(np.ones(SIZE, bool), [TOTAL])
    assert not (spread.centre % 1).any() and spread.centre.sum() + rise == 53 - 8


@pytest.mark.parametrize(("credit", "is_empty"), [(30, False), (30.001, True)])
def test_a_credit_wider_than_its_own_entries_is_a_contradiction(credit, is_empty):
    half = [(0, 3, 1.0)]
    assert bool(Region((released(10, half, credit),)).contradiction([half])) == is_empty
    assert bool(Region((released(10, TOTAL, 2 * credit),)).contradiction()) == is_empty


def test_only_the_bounds_that_were_asked_for_are_kept():
    param, half = released(10, TOTAL, 6), [(0, 3, 1.0)]
    param.sums.bounds[key_of(half).digest] = SumBound(2, 1)
    kept = Region((param,)).keeping_only([half], np.zeros((1, 2), dtype=bool))
    assert kept.limits([TOTAL, half]).credits.tolist() == [0, 2]
