"""Releases that share epsilon and delta are private together, whatever each one declares."""

import math
from fractions import Fraction

import mpmath
import pytest
from privacy_losses import accountants_delta, beta_chances, chances_of, convolved_delta

from pyomo_private import PrivacyError, Sensitivity
from pyomo_private.mechanisms.allowance import Allowance
from pyomo_private.mechanisms.choice import choose_mechanism, choose_within
from pyomo_private.mechanisms.composition import Portion, composed_allowance
from pyomo_private.mechanisms.gaussian import gaussian_within
from pyomo_private.mechanisms.sensitivity import Influence

DELTA = Fraction(1, 10**6)


def law_of(parts, sensitivity=1, size=1, epsilon=1, delta=DELTA, share=1, integer=False):
    portion = Portion(Fraction(epsilon), Fraction(delta), "tight", parts, Fraction(share))
    return portion.mechanism(Influence.of(sensitivity), size, integer, conditioned=False)


@pytest.mark.parametrize(
    ("epsilon", "delta", "parts", "order"),
    [
        ("1", "1e-6", 3, None),
        ("1", "1e-6", 4, 21),
        ("1", "1e-6", 365, 21),
        ("2", "1e-6", 3, None),
        ("8", "1e-6", 5, None),
        ("1", "0.1", 10, None),
        ("1", "0.6", 1000, None),
        ("0.1", "1e-6", 12, 161),
        ("5", "1e-9", 12, 8.5),
    ],
)
def test_a_stored_budget_keeps_its_method_and_its_order(epsilon, delta, parts, order):
    allowance = composed_allowance(Fraction(epsilon), Fraction(delta), parts)
    assert (allowance and allowance.order) == order


@pytest.mark.parametrize(("epsilon", "delta"), [("1", "1e-6"), ("0.01", "0.1"), ("30", "1e-40")])
def test_edges_moments_and_conditions_add_up_to_delta(epsilon, delta):
    terms, parts = (Fraction(epsilon), Fraction(delta)), 200
    allowance = composed_allowance(*terms, parts)
    log_odds = Portion(*terms, "tight", parts, Fraction(1, 4)).log_odds
    with mpmath.workdps(100):
        rate, chance = map(mpmath.mpf, (epsilon, delta))
        order, log_moment, edge = (
            mpmath.mpf(amount.numerator) / amount.denominator
            for amount in (allowance.order, allowance.log_moment, allowance.edge)
        )
        factor = (1 - 1 / order) ** order / (order - 1)
        conditions = (1 + mpmath.exp(rate)) * 4 * parts * mpmath.exp(-log_odds)
        total = edge + mpmath.exp(log_moment - (order - 1) * rate) * factor + conditions
        assert 0.999 * chance < total <= chance


@pytest.mark.parametrize(("log_moment", "edge"), [("0.5", "1e-7"), ("0.01", "0.1"), ("9", "1e-3")])
def test_the_gaussian_stays_within_its_allowance(log_moment, edge):
    law = gaussian_within(
        Allowance(Fraction(5), Fraction(log_moment), Fraction(edge)), 40, 0, 10**5
    )
    chances = chances_of(law)
    moment = chances[40:] @ (chances[40:] / chances[:-40]) ** 4
    assert chances[:40].sum() <= float(edge)
    assert 0.8 * float(log_moment) < math.log(moment) <= float(log_moment)


def test_unlike_releases_meet_delta_together():
    allowance, draws, names = composed_allowance(Fraction(1), DELTA, 6), [], set()
    # How many vectors, each one's share of a release, its declaration, and the person's moves.
    for count, share, sensitivity, moves in [
        (3, 1, 2, [(2, 1)]),
        (1, 1, 3, [(1, 1), (2, 1)]),
        (1, 1, Sensitivity(1, 9), [(1, 9)]),
        (1, Fraction(3, 4), 2, [(2, 1)]),
        (2, Fraction(1, 8), Sensitivity(1, 2), [(1, 2)]),
    ]:
        size = sum(entries for _, entries in moves)
        law = choose_within(allowance.times(Fraction(share, 6)), Influence.of(sensitivity), size, 0)
        draws += [(chances_of(law), move, count * entries) for move, entries in moves]
        names.add(law.name[:4])
    assert len(names) == 2
    assert DELTA / 100 < convolved_delta(draws, 1) <= DELTA


def test_an_independent_accountant_accepts_a_year_of_weeks():
    law = law_of(52)
    chances = beta_chances(law.shape, math.floor(16 * law.shift))
    assert DELTA / 100 < accountants_delta(chances, 8, 52, 1) <= DELTA


@pytest.mark.parametrize(("parts", "most"), [(12, 88), (52, 157), (365, 350)])
def test_many_releases_cost_about_what_one_does_in_hindsight(parts, most):
    hindsight = law_of(1, Sensitivity(1, parts), parts).shift
    assert law_of(parts).shift <= min(most, 1.02 * hindsight)


def test_shares_entries_and_releases_divide_the_allowance_alike():
    shift = law_of(96).shift
    assert law_of(12, Sensitivity(1, 8), 100).shift == pytest.approx(shift, rel=1e-4)
    assert law_of(12, Sensitivity(1, 100), 8).shift == pytest.approx(shift, rel=1e-4)
    assert law_of(24, 3, 1000, share="1/4").shift == pytest.approx(3 * shift, rel=1e-4)


@pytest.mark.parametrize(("epsilon", "delta"), [("1", "1e-6"), ("0.01", "1e-3"), ("8", "1e-12")])
def test_no_shift_is_above_an_even_splits(epsilon, delta):
    cost = Fraction(epsilon), Fraction(delta)
    first = next(parts for parts in range(2, 99) if composed_allowance(*cost, parts))
    for parts in (first - 1, first):
        for sensitivity, integer in [(1, False), (1, True), (Sensitivity(1, 24), False)]:
            facts = Influence.of(sensitivity), 24, integer, "tight"
            even = choose_mechanism(cost[0] / parts, cost[1] / parts, *facts)
            law = law_of(parts, sensitivity, 24, *cost, integer=integer)
            assert law.shift < even.shift if parts == first else law == even


def test_an_allowance_that_no_law_fits_is_refused():
    with pytest.raises(PrivacyError, match="too small to draw"):
        choose_within(Allowance(Fraction(21), Fraction(1, 10**40), DELTA), Influence.of(1), 1, 0)
