"""No plan of a released model breaks the true row, even with the worst noise that is accepted.

Random noise never comes near the conditions' limits, so a credit that is too large would pass.
"""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pooling_models import chance_of_missing_a_level, chernoff_bound
from support import solve

from pyomo_private import PrivateParam
from pyomo_private.release import released_params_of

SIZE = 60
ITEMS = range(SIZE)
UNLUCKY = [3, 8, 15, 22, 30]
# Counts have a law of their own. Other whole numbers have their ends cut by the domain.
DECLARATIONS = {
    "real": {"sensitivity": 1},
    "counts": {"sensitivity": 1, "within": pyo.Integers},
    "whole": {"sensitivity": 2, "within": pyo.Integers},
}


def model(declaration, zeros=0):
    truth = [0] * zeros + np.random.default_rng(0).integers(55, 66, SIZE - zeros).tolist()
    m = pyo.ConcreteModel()
    m.d = PrivateParam(
        ITEMS, initialize=dict(enumerate(truth)), bounds=(0, None), **DECLARATIONS[declaration]
    )
    m.x, m.on = pyo.Var(ITEMS, bounds=(0, 1)), pyo.Var(within=pyo.Binary)
    return m, truth


def load(m, d, sharing=1):
    return sum(sum(d[j] for j in ITEMS[i : i + sharing]) * m.x[i] for i in ITEMS[::sharing])


def worst_excess(m, true_excess):
    """Over all plans of the released model."""
    m.worst = pyo.Objective(expr=true_excess, sense=pyo.maximize)
    return solve(m).worst()


def capacity(m, d):
    return load(m, d) - 1500


def cover(m, d):
    return 1100 - load(m, d)


def uneven(m, d):
    return sum((1 + i % 3 / 4) * d[i] * m.x[i] for i in ITEMS) - 1900


def real_multiple(m, d):
    """It looks like a switch, but would scale the reserve down."""
    m.on.domain, m.on.bounds = pyo.Reals, (0.29, 0.3)
    return load(m, d) - 5000 * m.on


@pytest.mark.parametrize("declaration", DECLARATIONS)
@pytest.mark.parametrize("excess", [capacity, cover, uneven, real_multiple])
def test_the_worst_plan_comes_near_the_true_limit_and_never_passes_it(
    excess, declaration, release_at_the_edge
):
    worst = []
    for unlucky in UNLUCKY:
        m, truth = model(declaration)
        m.row = pyo.Constraint(expr=excess(m, m.d) <= 0)
        made, *_ = release_at_the_edge(m, unlucky)
        worst.append(worst_excess(m, excess(m, truth)))
    assert -3 * made.shift(m.d) < max(worst) <= 1e-6


@pytest.mark.parametrize("excess", [capacity, cover])
def test_what_rounding_to_whole_numbers_took_from_a_gap_is_not_credited(
    excess, release_at_the_edge
):
    """It is under 1 for each entry, so it shows only if a plan picks just the unlucky ones."""
    for unlucky in range(17, 27):
        m, truth = model("whole")
        m.row = pyo.Constraint(expr=excess(m, m.d) <= 0)
        release_at_the_edge(m, unlucky)
        assert worst_excess(m, excess(m, truth)) <= 1e-6


@pytest.mark.parametrize("pool", [[], ["row"]])
@pytest.mark.parametrize("sharing", [4, 15])
def test_entries_that_share_a_var_are_credited_only_once(sharing, pool, release_at_the_edge):
    for unlucky in UNLUCKY:
        m, truth = model("real")
        m.row = pyo.Constraint(expr=load(m, m.d, sharing) <= 1800)
        release_at_the_edge(m, unlucky, pool=pool)
        assert worst_excess(m, load(m, truth, sharing) - 1800) <= 1e-6


@pytest.mark.parametrize("declaration", DECLARATIONS)
@pytest.mark.parametrize("zeros", [0, 3])
def test_a_switch_holds_when_off_even_if_entries_are_0(zeros, declaration, release_at_the_edge):
    for unlucky in UNLUCKY[::3]:
        m, truth = model(declaration, zeros)
        m.row = pyo.Constraint(expr=load(m, m.d) <= 1500 * m.on)
        release_at_the_edge(m, unlucky)
        assert worst_excess(m, load(m, truth) - 1500 * m.on) <= 1e-6


@pytest.mark.parametrize("unlucky", UNLUCKY[:2])
def test_a_switch_holds_once_it_is_relaxed(unlucky, release_at_the_edge):
    m, truth = model("real")
    m.row = pyo.Constraint(expr=load(m, m.d) <= 1500 * m.on)
    release_at_the_edge(m, unlucky)
    m.on.domain = pyo.UnitInterval
    assert worst_excess(m, load(m, truth) - 1500 * m.on) <= 1e-6


@pytest.mark.parametrize("unlucky", UNLUCKY[:2])
def test_a_switch_holds_beside_a_param_that_is_raised_later(unlucky, release_at_the_edge):
    m, truth = model("real")
    m.extra = pyo.Param(initialize=0, mutable=True)
    m.row = pyo.Constraint(expr=load(m, m.d) <= 1500 * m.on + m.extra)
    release_at_the_edge(m, unlucky)
    m.extra = 300
    assert worst_excess(m, load(m, truth) - 1500 * m.on - 300) <= 1e-6


@pytest.mark.parametrize("unlucky", UNLUCKY[:2])
def test_a_switch_holds_beside_a_private_term(unlucky, release_at_the_edge):
    m, truth = model("real")
    m.extra = PrivateParam(initialize=60, sensitivity=1, bounds=(0, None))
    m.row = pyo.Constraint(expr=load(m, m.d) <= 1500 * m.on + 5 * m.extra)
    release_at_the_edge(m, unlucky)
    assert worst_excess(m, load(m, truth) - 1500 * m.on - 300) <= 1e-6


@pytest.mark.parametrize(("picks", "adds_up"), [(True, True), (True, False), (False, True)])
def test_sums_and_pooling_together_redraw_no_more_often_than_delta_pays_for(
    picks, adds_up, release_at_the_edge
):
    """A small epsilon gives many steps, so that little is lost by rounding to them."""
    m, _ = model("counts")
    m.rows, m.stock = pyo.ConstraintList(), pyo.Var()
    if picks:
        m.rows.add(load(m, m.d) <= 1500)
    if adds_up:
        m.rows.add(sum(m.d.values()) <= m.stock)
    made, law, upward = release_at_the_edge(m, 1, epsilon=0.2, delta=1e-6)
    sums = released_params_of(made)[0].sums
    levels, bounds = sums.pool, sums.bounds.values()
    assert levels and len(bounds) == adds_up
    chance = chance_of_missing_a_level(law, upward, levels)
    # No high end is cut, so a sum's credit is the least total of gaps that is accepted.
    chance += sum(chernoff_bound(law, upward, True, np.negative, -own.credit) for own in bounds)
    beta = 0.1 * 1e-6 / (math.exp(0.2) * (1 + 1e-6))
    assert 0.4 * beta < chance <= beta
