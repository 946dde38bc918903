"""After an edit, a plan meets the true constraints, or the private_rhs solver refuses."""

import gc
import os
import pickle

import pyomo.environ as pyo
import pytest
from pyomo.common.collections import ComponentMap
from pyomo.contrib.fbbt.fbbt import fbbt
from pyomo.gdp import Disjunction
from pyomo.repn import generate_standard_repn
from support import CANARY, apply, holds_canary, need, refused, release, scalar_model, solve

from pyomo_private import PrivacyBudget, PrivacyError, PrivateParam, analysis, get_release
from pyomo_private.core import pipeline
from pyomo_private.pyomo_api.internals import replace_rule

AREAS, PUPILS, SEATS = range(40), 60, 1500


def transform(name, m, **options):
    pyo.TransformationFactory(name).apply_to(m, **options)


def solve_privately(m, solver=None):
    assert pyo.check_optimal_termination(pyo.SolverFactory("private_rhs").solve(m, solver=solver))
    return m


def school(limit=lambda m: SEATS, implied=False):
    m = pyo.ConcreteModel()
    m.d = PrivateParam(AREAS, initialize=PUPILS, sensitivity=1, bounds=(0, 500))
    m.x = pyo.Var(AREAS, bounds=(0, None if implied else 1))
    m.rest, m.open = pyo.Var(AREAS, bounds=(0, None)), pyo.Var(within=pyo.Binary)
    m.most = pyo.Var(bounds=(0, SEATS))
    if implied:
        m.one = pyo.Constraint(AREAS, rule=lambda m, i: m.x[i] + m.rest[i] == 1)
    m.filled = pyo.Expression(expr=sum(m.d[i] * m.x[i] for i in AREAS))
    m.cap = pyo.Constraint(expr=m.filled.expr - limit(m) <= 0)
    m.served = pyo.Objective(expr=sum(m.x.values()), sense=pyo.maximize)
    return m


def is_pooled(m):
    """Whether a unit of some area costs less than the high end of its interval."""
    form = generate_standard_repn(m.cap.body)
    costs = ComponentMap(zip(form.linear_vars, form.linear_coefs))
    return costs[m.x[1]] < m.d[1].value - 1e-6


def with_a_switch(m):
    return SEATS * m.open


WIDENINGS = {
    "one bound": ({}, lambda m: m.x[7].setub(30)),
    "no bound": ({}, lambda m: m.x[7].setub(None)),
    "a fixed value": ({}, lambda m: m.x[7].fix(12, skip_validation=True)),
    "a switch's domain": ({"limit": with_a_switch}, lambda m: setattr(m.open, "domain", pyo.Reals)),
    "relaxing": ({"limit": with_a_switch}, lambda m: transform("core.relax_integer_vars", m)),
    "dropped": ({"implied": True}, lambda m: m.one[7].deactivate()),
    "deleted member": ({"implied": True}, lambda m: m.one.__delitem__(7)),
    "deleted": ({"implied": True}, lambda m: m.del_component(m.one)),
    "changed": ({"implied": True}, lambda m: m.one[7].set_value(m.x[7] + m.rest[7] == 30)),
    "another Var": ({"implied": True}, lambda m: m.rest[7].setlb(-29)),
}
COPIES = {
    "itself": lambda m: m,
    "a clone": lambda m: m.clone(),
    "a pickle": lambda m: pickle.loads(pickle.dumps(m)),
}


@pytest.mark.parametrize("copy", COPIES)
@pytest.mark.parametrize("edit", WIDENINGS)
def test_pooling_ends_with_its_reasons(edit, copy):
    options, widen = WIDENINGS[edit]
    m = school(**options)
    if options.get("implied"):  # A rule cannot be pickled.
        m.del_component(m.one)
        m.one = pyo.Constraint(AREAS, rule={i: m.x[i] + m.rest[i] == 1 for i in AREAS})
    release(m)
    m = COPIES[copy](m)
    assert is_pooled(m)
    widen(m)
    gc.collect()
    assert not is_pooled(m)
    assert not is_pooled(COPIES[copy](m))


@pytest.mark.parametrize("name", ["highs", "appsi_highs", "appsi_cbc", "glpk"])
def test_a_solver_that_is_used_again_sees_that_pooling_has_ended(name):
    m, solver = school(), pyo.SolverFactory(need(name))
    made = release(m)
    solver.solve(m)
    m.x.setub(30)
    solver.solve(m)
    assert m.served() == pytest.approx(SEATS / min(made.interval(d)[1] for d in m.d.values()))


@pytest.mark.parametrize("implied", [False, True])
def test_tighter_bounds_keep_the_pooled_credit(implied):
    release(m := school(implied=implied))
    before = solve(m).served()
    fbbt(m)
    assert m.x[0].bounds == pytest.approx((0, 1)) and is_pooled(m)
    assert solve(m).served() == pytest.approx(before)


def test_a_block_whose_limits_follow_from_another_is_safe_alone():
    m = school(implied=True)
    m.b = pyo.Block()
    m.b.cap, m.b.served = pyo.Constraint(expr=m.cap.expr), pyo.Objective(expr=-m.served.expr)
    m.del_component(m.cap)
    m.del_component(m.served)
    made = release(m)
    box = SEATS / min(made.interval(d)[1] for d in m.d.values())
    whole = -solve(m).b.served()
    assert -pyo.value(solve(m.b).served) == pytest.approx(whole, rel=1e-5)
    assert PUPILS * whole <= SEATS
    m.one.deactivate()
    assert -solve(m).b.served() == pytest.approx(box)


@pytest.mark.parametrize("reformulation", ["gdp.bigm", "gdp.hull"])
@pytest.mark.parametrize("solving", [solve, solve_privately])
def test_pooling_in_a_reformulated_disjunct_ends_with_its_reasons(reformulation, solving):
    m = school()
    m.cap.deactivate()
    m.size = Disjunction(expr=[[m.filled.expr <= SEATS], [m.filled.expr <= 900]])
    made = release(m)
    transform(reformulation, m, **({"bigM": 1e5} if reformulation == "gdp.bigm" else {}))
    box = SEATS / min(made.interval(d)[1] for d in m.d.values())
    assert solving(m).served() > box
    m.x.setub(30)
    assert PUPILS * solving(m).served() <= SEATS
    assert reformulation == "gdp.hull" or m.served() == pytest.approx(box)


def demand_and_cap():
    m = pyo.ConcreteModel()
    m.d = PrivateParam(initialize=400, sensitivity=1, bounds=(0, 500))
    m.limit = pyo.Expression(expr=m.d)
    m.x, m.y, m.w = (pyo.Var(bounds=(0, 1000)) for _ in range(3))
    m.cover = pyo.Constraint(expr=m.y >= m.d)
    m.cap = pyo.Constraint(expr=m.x - m.limit <= 0)
    m.cost = pyo.Objective(expr=m.y - m.x)
    return m


def in_a_new_row(m):
    m.other = pyo.Constraint(expr=m.cap.body + m.w <= 0)
    m.del_component(m.cap)


def in_a_named_expression(m):
    m.body = pyo.Expression(expr=m.cap.body)
    m.cap.set_value(m.body <= 0)


@pytest.mark.parametrize("copy", COPIES)
@pytest.mark.parametrize(
    "rebuild",
    [lambda m: m.cap.set_value(m.cap.body + m.w <= 0), in_a_new_row, in_a_named_expression],
)
def test_a_rebuilt_row_goes_on_following_its_named_expression(rebuild, copy):
    made = release(m := demand_and_cap())
    rebuild(m)
    m = COPIES[copy](m)
    m.limit.set_value(0.5 * m.d)
    assert solve_privately(m).x.value == pytest.approx(made.interval(m.d)[0] / 2)


@pytest.mark.parametrize("pool", [[], ["cap"]])
def test_a_row_with_an_added_column_is_released_as_if_it_had_been_written_so(pool):
    def add_column(m):
        m.cap.set_value(m.cap.body + 50 * m.rest[0] <= 0)

    limit = {"limit": lambda m: m.most} if pool else {}
    edited, written = school(**limit), school(**limit)
    made = release(edited, pool=pool)
    add_column(edited), add_column(written)
    apply(written, release=made, pool=pool)
    solve_privately(edited), gc.collect()
    assert solve(edited, "appsi_highs").served() == pytest.approx(solve(written).served())
    assert set(edited.component_map()) == set(written.component_map())
    assert analysis.for_reports(edited).served() == pytest.approx(written.served())


@pytest.mark.parametrize(
    "edit", [lambda m: m.limit.set_value(0.5 * m.d), lambda m: m.w.setlb(-5) or m.w.setub(0)]
)
def test_a_reformulated_row_that_no_longer_has_the_right_ends_is_refused(edit):
    m = demand_and_cap()
    m.either = Disjunction(expr=[[m.x <= m.limit], [m.d * m.w <= 5]])
    release(m)
    transform("gdp.bigm", m)
    solve_privately(m)
    edit(m)
    with refused(m, "was reformulated"):
        solve_privately(m)


@pytest.mark.parametrize("use", [solve_privately, lambda m: m.write(os.devnull, format="lp")])
def test_a_model_can_be_cloned_whole_after_our_vars_were_replaced(use):
    m = school(limit=lambda m: m.most)
    made = release(m, pool=[m.cap])
    use(m)
    apply(m, release=made)
    gc.collect()
    assert m.clone().solutions is not None


def test_a_pool_row_that_became_numbers_keeps_its_block():
    m = school(limit=lambda m: m.most)
    release(m, pool=[m.cap])
    before = solve(m).served()
    transform("contrib.remove_zero_terms", m)
    m.private_rhs_pool.deactivate()
    assert solve_privately(m).served() == pytest.approx(before)


def test_a_pooled_row_that_became_numbers_is_refused_once_a_bound_widens():
    release(m := school())
    before = solve(m).served()
    transform("contrib.remove_zero_terms", m)
    assert solve_privately(m).served() == pytest.approx(before)
    m = m.clone()
    m.x.setub(30)
    with refused(m, "was pooled, and then turned into numbers"):
        solve_privately(m)


def with_a_private_term(m):
    m.cap.set_value(m.cap.body + 0.001 * m.d[0] <= 0)


def in_a_copy_of_the_row(m):
    m.twin = pyo.Constraint(expr=m.cap.expr)
    m.cap.deactivate()


def in_other_units(m):
    m.cap.set_value(m.cap.body / 1000 <= m.cap.upper / 1000)


def in_other_units_with_a_private_term(m):
    in_other_units(m)
    m.cap.set_value(m.cap.body + 1e-6 * m.d[0] <= m.cap.upper)


def in_a_copy_in_other_units(m):
    m.twin = pyo.Constraint(expr=m.cap.body / 1000 <= m.cap.upper / 1000)
    m.cap.deactivate()


def inactive_for_a_while(m):
    m.cap.deactivate()
    solve_privately(m).cap.activate()


def fixed_for_a_while(m):
    m.x.fix(0)
    apply(m, release=get_release(m))
    m.x.unfix()


@pytest.mark.parametrize(
    "edit",
    [
        with_a_private_term,
        in_a_copy_of_the_row,
        in_other_units,
        in_other_units_with_a_private_term,
        in_a_copy_in_other_units,
        inactive_for_a_while,
        fixed_for_a_while,
    ],
)
def test_pooled_numbers_are_recognised_after_a_further_edit(edit):
    release(m := school())
    transform("contrib.remove_zero_terms", m)
    edit(m)
    solve_privately(m).x.setub(30)
    with refused(m, "turned into numbers"):
        solve_privately(m)


def test_a_row_with_implied_bounds_that_became_numbers_is_not_refused():
    release(m := school(implied=True))
    transform("contrib.remove_zero_terms", m)
    assert PUPILS * solve_privately(m).served() <= SEATS


def test_a_large_bound_gives_no_room_to_widen_the_other():
    m = school(implied=True)
    m.rest.setub(1e9)
    release(m)
    m.rest[0].setlb(-30)
    assert not is_pooled(m)


def test_a_pooled_row_may_be_replaced_by_a_public_one():
    release(m := school())
    m.cap.set_value(sum(50 * x for x in m.x.values()) <= SEATS)
    m.x.setub(30)
    assert solve_privately(m).served() == pytest.approx(SEATS / 50)


def test_a_solution_may_be_fixed_and_relaxed_to_get_duals():
    release(m := school(limit=with_a_switch))
    before = solve(m).served()
    m.open.fix()
    m.x[0].fix(m.x[0].value + (1e-9 if m.x[0].value else -1e-9), skip_validation=True)
    transform("core.relax_integer_vars", m)
    assert solve(m).served() == pytest.approx(before)


def test_vars_of_a_pooled_row_may_be_aggregated():
    m = school()
    m.same = pyo.Constraint(expr=m.x[0] == m.x[1])
    release(m)
    transform("contrib.aggregate_vars", m)
    plain = solve(m).served()
    assert plain < solve_privately(m).served() <= SEATS / PUPILS


@pytest.mark.parametrize("drop", ["delete", "replace"])
def test_what_a_dropped_row_leaves_behind_takes_no_other_model_into_a_pickle(drop):
    m = pyo.ConcreteModel()
    m.d = PrivateParam(AREAS, initialize=PUPILS, sensitivity=1, bounds=(0, 500))
    m.b, m.y = pyo.Block(), pyo.Var()
    m.b.x = pyo.Var(AREAS, bounds=(0, 1))
    m.spare = pyo.Expression(expr=m.d[0] - m.b.x[0])
    m.cap = pyo.Constraint(expr=sum(m.d[i] * m.b.x[i] for i in AREAS) <= SEATS)
    m.low = pyo.Constraint(expr=m.y <= m.spare)
    release(m)
    for row in (m.cap, m.low):
        m.del_component(row) if drop == "delete" else row.set_value(m.y <= 1)
        replace_rule(row, None)  # Pyomo itself keeps the expression that a row was built from.
    block, other = m.b, scalar_model(CANARY, bounds=None)
    m.del_component(m.spare), m.del_component(block)
    other.b = block
    assert not holds_canary(m)


def store():
    m = pyo.ConcreteModel()
    m.d = PrivateParam(initialize=100, sensitivity=1, bounds=(0, 500))
    m.make, m.stock = pyo.Var(bounds=(0, 400)), pyo.Var(bounds=(0, None))
    m.balance = pyo.Constraint(expr=m.stock == m.make - m.d)
    m.cost = pyo.Objective(expr=m.make)
    return m


def with_a_private_bound(m):
    m.stock.setub(m.d)


def with_a_row_of_one_var(m):
    m.balance.set_value(m.stock >= 120 - m.d)
    m.enough = pyo.Constraint(expr=m.make >= m.stock)


@pytest.mark.parametrize("copy", ["itself", "a clone"])
@pytest.mark.parametrize(
    ("prepare", "flatten"),
    [
        (None, lambda m: transform("contrib.remove_zero_terms", m)),
        (None, lambda m: m.balance.set_value(m.stock == m.make - m.d.value)),
        (with_a_private_bound, lambda m: m.stock.setub(m.stock.ub)),
        (with_a_row_of_one_var, lambda m: transform("contrib.constraints_to_var_bounds", m)),
    ],
)
def test_recourse_whose_data_became_numbers_is_refused_and_stays_safe(prepare, flatten, copy):
    m = store()
    if prepare:
        prepare(m)
    release(m, recourse=[m.stock])
    before = solve(m).make.value
    flatten(m)
    m = COPIES[copy](m)
    with refused(m, "have become numbers"):
        solve_privately(m)
    assert solve(m).make.value == pytest.approx(before)


def test_a_row_with_recourse_may_be_replaced_by_a_public_one_or_dropped():
    m = store()
    release(m, recourse=[m.stock])
    m.balance.set_value(m.stock == m.make - 30)
    assert solve_privately(m).make.value == pytest.approx(30)
    m = store()
    release(m, recourse=[m.stock])
    m.balance.deactivate()
    assert solve_privately(m).make.value == 0


def test_deleting_the_certificate_says_that_the_numbers_are_the_users_own():
    m = store()
    release(m, recourse=[m.stock])
    m.balance.set_value(m.stock == m.make - m.d.value)
    m.del_component(m.private_rhs_certificate)
    assert solve_privately(m).make.value == pytest.approx(m.d.value)


def test_a_switch_with_a_private_bound_is_pooled():
    m = school(limit=with_a_switch)
    m.least = PrivateParam(initialize=1, sensitivity=1, bounds=(0, 3), within=pyo.Integers)
    m.open.domain = pyo.NonNegativeIntegers
    m.open.setlb(m.least)
    release(m, epsilon=2)
    assert is_pooled(m)


@pytest.mark.parametrize("step", ["write_release", "finish_release"])
@pytest.mark.parametrize("failure", [MemoryError, KeyboardInterrupt])
def test_whatever_fails_after_the_charge_hands_over_the_release(step, failure, monkeypatch):
    def fail(*arguments):
        raise failure

    m = school()
    m.privacy = PrivacyBudget(1, 1e-6)
    with monkeypatch.context() as patch, pytest.raises((PrivacyError, KeyboardInterrupt)) as caught:
        patch.setattr(pipeline, step, fail)
        apply(m)
    apply(m, release=caught.value.release)
    assert m.privacy.spent == (1, 1e-6) and get_release(m).epsilon == 1
    assert PUPILS * solve(m).served() <= SEATS
