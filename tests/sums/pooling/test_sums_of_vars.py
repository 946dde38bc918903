"""An entry times a sum of Vars, as in a routing model, and a product that is multiplied out."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from support import apply, printed, refused, release, solve

from pyomo_private import PrivateParam, Release, analysis, build_private, get_release

STOPS, WAYS = range(40), range(3)
TRUTH = dict(enumerate(np.random.default_rng(0).integers(70, 81, len(STOPS)).tolist()))


def term_by_term(m, d):
    return sum(d[j] * m.x[i, j] for i in WAYS for j in STOPS)


def factored(m, d):
    return sum(d[j] * sum(m.x[:, j]) for j in STOPS)


def named(m, d):
    if not hasattr(m, "visited"):
        m.visited = pyo.Expression(STOPS, rule={j: sum(m.x[:, j]) for j in STOPS})
    return sum(d[j] * m.visited[j] for j in STOPS)


def with_a_public_part(m, d):
    return sum((d[j] - 5) * sum(m.x[:, j]) for j in STOPS) + 5 * sum(m.x.values())


def halved(m, d):
    return sum(2 * d[j] * (sum(m.x[:, j]) / 2) for j in STOPS)


LOADS = [term_by_term, factored, named, with_a_public_part, halved]


def once(m, j):
    return sum(m.x[:, j]) + m.other[j] == 1


def linked(m, j):
    return sum(m.x[:, j]) == m.other[j]


def scaled(m, j):
    return 3 >= 3 * sum(m.x[:, j]) + 2 * m.other[j]  # noqa: SIM300


def van(load=term_by_term, visits=once, d=None, within=pyo.Binary):
    m = pyo.ConcreteModel()
    if d is None:
        m.d = d = PrivateParam(STOPS, initialize=TRUTH, sensitivity=1, within=pyo.Integers)
    m.x, m.other = pyo.Var(WAYS, STOPS, within=within), pyo.Var(STOPS, within=pyo.Binary)
    m.once = pyo.Constraint(STOPS, rule=visits)
    m.cap = pyo.Constraint(expr=load(m, d) <= 600)
    return m


def spare(m):
    """On the first seven stops."""
    for (i, j), x in m.x.items():
        x.value = int(i == j % 3 and j < 7)
    return 600 - m.cap.uslack() - sum(TRUTH[j] for j in range(7))


def fullest(m, load=term_by_term):
    m.del_component("worst")
    m.worst = pyo.Objective(expr=load(m, TRUTH), sense=pyo.maximize)
    return solve(m).worst()


@pytest.mark.parametrize("visits", [once, linked, scaled])
@pytest.mark.parametrize("load", LOADS)
def test_it_costs_what_one_var_for_each_stop_does(load, visits):
    single = van(lambda m, d: sum(d[j] * m.x[j % 3, j] for j in STOPS))
    release(single)
    made = release(m := van(load, visits))
    assert spare(m) == pytest.approx(spare(single), abs=0.01) and spare(m) < 60
    assert m.nvariables() == single.nvariables() and "pool=" not in str(made)


@pytest.mark.parametrize("load", LOADS)
def test_the_worst_plan_under_the_worst_noise_fits(load, release_at_the_edge):
    loads = []
    for unlucky in (3, 5, 8):
        release_at_the_edge(m := van(load, within=pyo.NonNegativeReals), unlucky)
        loads.append(fullest(m))
    assert 590 < max(loads) <= 600 + 1e-6


def drop_the_row(m):
    m.once[0].deactivate()


def loosen_the_row(m):
    m.once[0].set_value(sum(m.x[:, 0]) <= 3)


def free_another_var(m):
    m.other.domain = pyo.Integers
    for other in m.other.values():
        other.bounds = -2, 1


@pytest.mark.parametrize("edit", [drop_the_row, loosen_the_row, free_another_var])
@pytest.mark.parametrize("load", LOADS[:3])
def test_pooling_ends_with_the_row_that_holds_the_sum(load, edit):
    release(m := van(load))
    edit(m)
    assert spare(m) > 80


def test_pooling_ends_when_the_named_sum_is_edited():
    release(m := van(named))
    m.visited[0].set_value(sum(m.x[:, 0]) + 4 * m.other[1])
    m.other[1].value = 0
    assert spare(m) > 80


def test_a_row_that_lacks_a_var_of_the_sum_does_not_bound_it(release_at_the_edge):
    m = van(visits=lambda m, j: m.x[0, j] + m.x[1, j] <= 1, within=pyo.UnitInterval)
    release_at_the_edge(m, 3)
    assert fullest(m) <= 600 + 1e-6


def test_the_var_with_the_least_weight_decides_the_limit(release_at_the_edge):
    m = van(visits=lambda m, j: m.x[0, j] / 2 + m.x[1, j] + m.x[2, j] <= 1, within=pyo.Reals)
    m.x.setlb(0)
    release_at_the_edge(m, 3)
    assert fullest(m) <= 600 + 1e-6


def test_arcs_that_are_fixed_at_0_do_not_stop_it():
    m = van()
    m.x[1, 0].fix(0)
    release(m)
    assert spare(m) < 60


def test_it_survives_a_clone_a_file_and_a_builder(tmp_path):
    release(m := van(factored)).save(tmp_path / "release.json")
    analyst = van(factored)
    apply(analyst, release=Release.load(tmp_path / "release.json"))
    outer = pyo.ConcreteModel()
    outer.van = m.clone()
    for own in (outer.van, analyst):
        assert spare(own) == pytest.approx(spare(m))
    declared = PrivateParam(STOPS, initialize=TRUTH, sensitivity=1, bounds=(1, 200))
    release(built := build_private(lambda d: van(d=d), d=declared))
    assert spare(built) < 60


def test_a_block_that_is_solved_alone_keeps_the_limit(release_at_the_edge):
    m = van(within=pyo.NonNegativeReals)
    m.part = pyo.Block()
    m.part.cap = pyo.Constraint(expr=m.cap.expr)
    m.del_component(m.cap)
    release_at_the_edge(m, 3)
    m.part.worst = pyo.Objective(expr=term_by_term(m, TRUTH), sense=pyo.maximize)
    assert 570 < solve(m.part).worst() <= 600 + 1e-6


def knapsack(large, within=pyo.Binary):
    m, items = pyo.ConcreteModel(), range(60)
    sizes = {i: 60 if i > 1 else large for i in items}
    m.size = PrivateParam(items, initialize=sizes, sensitivity=1, within=pyo.Integers)
    m.take = pyo.Var(items, within=within)
    m.room = pyo.Constraint(expr=sum(m.size[i] * m.take[i] for i in items) <= 2000)
    m.gain = pyo.Objective(expr=sum(m.take.values()), sense=pyo.maximize)
    return m


@pytest.mark.parametrize("large", [600, 900, 1200, 2500])
def test_two_large_entries_leave_the_gain_to_the_others_and_lose_no_plan(large):
    made = release(m := knapsack(large))
    assert solve(m).gain() > 30.5
    box = sum(made.interval(m.size[i])[1] * m.take[i] for i in m.take)
    m.box = pyo.Constraint(expr=box <= 2000)
    m.gain.set_value(m.room.body - m.room.upper)
    m.room.deactivate()
    assert solve(m).gain() <= 1e-6


def test_large_entries_that_can_fill_the_room_alone_need_pool():
    assert "pool=['room']" in str(release(knapsack(1200, pyo.UnitInterval)))
    made = release(m := knapsack(985))
    m.room.set_value(sum(m.size[i] * m.take[i] for i in m.take) <= m.size[0]() + m.size[1]())
    assert "pool=['room']" in str(apply(m, release=made))


ZONES = range(40)
SHARES = {
    "difference": lambda m, n: sum(n[z] * (m.covered[z] - 0.6) for z in ZONES) >= 0,
    "turned": lambda m, n: sum((0.6 - m.covered[z]) * n[z] for z in ZONES) <= 0,
    "negated": lambda m, n: sum(n[z] * -(0.6 - m.covered[z]) for z in ZONES) >= 0,
    "percent": lambda m, n: sum(n[z] * ((100 * m.covered[z] - 60) / 100) for z in ZONES) >= 0,
    "scaled": lambda m, n: sum(n[z] * (5 * (m.covered[z] - 0.6)) for z in ZONES) >= 0,
    "param": lambda m, n: sum(n[z] * (m.covered[z] - m.share) for z in ZONES) >= 0,
}


def cover(rule):
    m = pyo.ConcreteModel()
    m.n = PrivateParam(ZONES, initialize=TRUTH, sensitivity=1, within=pyo.NonNegativeIntegers)
    m.covered, m.share = pyo.Var(ZONES, bounds=(0, 1)), pyo.Param(initialize=0.6, mutable=True)
    m.fair = pyo.Constraint(expr=rule(m, m.n))
    m.people = pyo.Objective(expr=sum(TRUTH[z] * m.covered[z] for z in ZONES))
    return m


def expanded(m, n, share=0.6):
    return sum(n[z] * m.covered[z] for z in ZONES) >= share * sum(n[z] for z in ZONES)


@pytest.mark.parametrize("form", SHARES)
def test_a_share_costs_what_its_expanded_form_does(form):
    reference = cover(lambda m, n: expanded(m, n, m.share if form == "param" else 0.6))
    release(reference)
    source = cover(SHARES[form])
    release(m := source.clone())
    assert solve(m).people() == pytest.approx(solve(reference).people(), rel=1e-4)
    assert not analysis.violations(m, source)
    best = m.people()
    apply(m, release=get_release(m))
    assert solve(pickle.loads(pickle.dumps(m.clone()))).people() == pytest.approx(best)


def test_a_share_in_a_named_expression_follows_its_edit():
    source = cover(expanded)
    source.excess = pyo.Expression(expr=sum(source.n[z] * (source.covered[z] - 0.6) for z in ZONES))
    source.fair.set_value(source.excess >= 0)
    release(m := source.clone())
    assert not analysis.violations(solve(m), source)
    for own in (m, source):
        own.excess.set_value(sum(own.n[z] * (own.covered[z] - 0.7) for z in ZONES))
    pyo.SolverFactory("private_rhs").solve(m)
    assert not analysis.violations(m, source)


def test_a_difference_in_a_named_expression_is_told_to_be_written_out():
    m = cover(expanded)
    m.above = pyo.Expression(expr=m.covered[0] - 0.6)
    m.other = pyo.Constraint(expr=m.n[0] * m.above >= -50)
    with refused(m, "Write out 'above' there"):
        release(m)
    m.other.set_value(m.n[0] * m.above.expr >= -50)
    assert m.other in release(m).constraints


def test_a_product_of_two_differences_is_safe_at_every_corner():
    m = pyo.ConcreteModel()
    m.d = PrivateParam(initialize=100, sensitivity=1)
    m.x, m.y, m.most = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 1)), pyo.Var(initialize=0)
    m.row = pyo.Constraint(expr=m.d * ((m.x - 0.5) * (m.y - 0.2)) <= m.most)
    release(m)
    for m.x.value, m.y.value in ((0, 0), (0, 1), (1, 0), (1, 1)):
        assert 0 < -m.row.uslack() - 100 * (m.x.value - 0.5) * (m.y.value - 0.2) < 50


def test_a_refusal_leaves_the_product_as_it_was_written():
    m = cover(SHARES["difference"])
    m.free, before = pyo.Var(), printed(m.fair)
    m.other = pyo.Constraint(expr=m.n[0] * (m.free - 0.6) >= 0)
    with refused(m, "unknown sign .see 'free'"):
        release(m)
    assert printed(m.fair) == before


def shares(periods, sites):
    m = pyo.ConcreteModel()
    m.d = PrivateParam(STOPS, initialize=75, sensitivity=1, within=pyo.NonNegativeIntegers)
    m.x = pyo.Var(STOPS, periods, sites, within=pyo.NonNegativeReals, initialize=0)
    m.once = pyo.Constraint(STOPS, periods, rule=lambda m, j, t: sum(m.x[j, t, :]) == 1)
    m.cap = pyo.Constraint(
        expr=sum(m.d[j] * x for j in STOPS for x in m.x[j, :, 0]) <= 560 * len(periods)
    )
    return m


def spare_for_shares(m, stops, share):
    for (j, _, site), x in m.x.items():
        x.value = share * (site == 0 and j < stops)
    return m.cap.ub - m.cap.uslack() - 75 * sum(x.value for x in m.x.values())


def test_vars_of_one_entry_may_each_be_limited_by_another_row():
    release(m := shares(range(2), WAYS))
    assert spare_for_shares(m, 7, 1) < 120


def test_a_share_has_the_tightest_limit_that_any_row_gives():
    m = shares([0], range(6))
    m.most = pyo.Constraint(STOPS, rule=lambda m, j: m.x[j, 0, 0] <= 0.25)
    release(m)
    assert spare_for_shares(m, 27, 0.25) < 25


def test_a_public_row_whose_vars_cancel_is_passed_over():
    m = van(visits=scaled)
    m.idle = pyo.Constraint(expr=0 * m.x[0, 0] + 0 * m.x[1, 0] <= 5)
    release(m)
    assert spare(m) < 60


def test_rows_that_share_their_vars_all_get_the_implied_limits():
    m = shares([0], WAYS)
    m.twin = pyo.Constraint(expr=sum(m.d[j] * m.x[j, 0, 0] for j in STOPS) <= 560)
    release(m)
    assert spare_for_shares(m, 7, 1) < 60 and m.twin.uslack() == pytest.approx(m.cap.uslack())


@pytest.mark.parametrize("limit", [lambda more: 2000 + 430 * more, lambda more: 1830 * more])
def test_large_items_still_fit_in_a_room_that_the_plan_enlarges(limit):
    m = knapsack(1200)
    m.size[2] = 1200
    m.more = pyo.Var(within=pyo.NonNegativeIntegers)
    m.room.set_value(sum(m.size[i] * m.take[i] for i in m.take) <= limit(m.more))
    made = release(m)
    m.box = pyo.Constraint(
        expr=sum(made.interval(m.size[i])[1] * m.take[i] for i in m.take) <= limit(m.more)
    )
    m.gain.set_value(m.room.body - m.room.upper)
    m.room.deactivate()
    m.more.setub(2)
    assert solve(m).gain() <= 1e-6


def test_a_repeated_limit_does_not_bind_a_named_sum_that_was_edited():
    m = van(named)
    m.part = pyo.Block()
    m.part.cap = pyo.Constraint(expr=m.cap.expr)
    m.del_component(m.cap)
    release(m)
    m.visited[0].set_value(2 * sum(m.x[:, 0]))
    m.gain = pyo.Objective(expr=m.visited[0], sense=pyo.maximize)
    assert solve(m).gain() == pytest.approx(2)
