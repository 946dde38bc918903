"""A release draws with the law and the credits that its declarations and its cost call for."""

import json
import math
from fractions import Fraction

import numpy as np
import pyomo.environ as pyo
import pytest
from support import release

from pyomo_private import PrivateParam, Sensitivity
from pyomo_private.mechanisms.choice import choose_mechanism
from pyomo_private.mechanisms.randomness import RandomBits
from pyomo_private.mechanisms.sensitivity import Influence
from pyomo_private.mechanisms.sums import Condition, Sums

SIZE = 50


def model(**declarations):
    m = pyo.ConcreteModel()
    for name, declaration in declarations.items():
        defaults = {"initialize": 100, "sensitivity": 1}
        m.add_component(name, PrivateParam(range(SIZE), **defaults | declaration))
    m.x = pyo.Var()
    return m


def covered(sign=1, **declaration):
    m = model(d=declaration)
    m.row = pyo.Constraint(expr=m.x >= sign * sum(m.d.values()))
    return m


def law_and_condition(epsilon, delta, sign=1, integer=False):
    """What docs/mechanisms.md prescribes for one sum of all the entries."""
    law = choose_mechanism(epsilon, delta * 9 / 10, Influence.of(1), SIZE, integer, "tight")
    beta = 0.1 * delta / (math.exp(epsilon) * (1 + delta))
    log_odds = -math.log(0.9 * beta)  # The other tenth is for pooling.
    return law, Condition(law, Sums([[(0, SIZE, sign)]]), np.full(SIZE, sign > 0), log_odds)


def test_a_person_can_be_in_the_entries_of_every_member_of_a_group():
    member = {"group": "g", "sensitivity": Sensitivity(1, 2 * SIZE)}
    m = model(d=member, e=member)
    shift = release(m, calibration="paper").shift(m.d)
    assert shift == pytest.approx(2 * SIZE * math.log1p(2 * SIZE * math.expm1(1) / 1e-6))


@pytest.mark.parametrize("integer", [False, True])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_sum_is_paid_for_with_a_tenth_of_its_own_params_delta(sign, integer, tmp_path):
    m = covered(sign, within=pyo.Integers if integer else pyo.Reals)
    m.other = PrivateParam(initialize=5, sensitivity=1)
    made = release(m, epsilon=2, delta=2e-6)
    made.save(tmp_path / "release.json")
    (saved,) = json.loads((tmp_path / "release.json").read_text())["sums"]
    law, condition = law_and_condition(Fraction(1), Fraction(1, 10**6), sign, integer)
    assert made.shift(m.d) == law.shift
    assert saved["credits"] == pytest.approx(condition.credits(*np.zeros((2, SIZE)), 0))


def test_noise_that_would_break_a_sum_is_drawn_again():
    law, condition = law_and_condition(Fraction(1, 2), Fraction(1, 2), integer=True)
    upward = np.ones(SIZE, dtype=bool)
    seed = next(s for s in range(10**4) if not condition.accepts(law.drops(RandomBits(s), upward)))
    _, redrawn = law.intervals([100] * SIZE, upward, RandomBits(seed), condition.accepts)
    m = covered(within=pyo.Integers)
    made = release(m, epsilon=0.5, delta=0.5, insecure_seed=seed)
    assert [made.interval(entry)[1] for entry in m.d.values()] == redrawn.tolist()
    assert 100 * SIZE <= m.row.lb < redrawn.sum()


@pytest.mark.parametrize("sign", [1, -1])
def test_what_public_bounds_cut_from_the_box_comes_off_the_credit(sign):
    free, bounded = covered(sign), covered(sign, bounds=(88, 112))
    release(free)
    release(bounded)
    assert bounded.row.lb == pytest.approx(free.row.lb, abs=1e-4)


def test_the_credit_leaves_room_for_rounding_whatever_the_sign_of_the_values():
    def credit(value):
        m = covered(initialize=value)
        made = release(m)
        return math.fsum(made.interval(entry)[1] for entry in m.d.values()) - m.row.lb

    worst = (SIZE - 1) * 2.0**-53 * SIZE * 1e14
    assert max(credit(1e14), credit(-1e14)) < credit(0) - worst
