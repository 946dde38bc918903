"""A credit or a margin is as large as the release allows, and only while its inputs stand."""

import math

import pyomo.environ as pyo
import pytest
from support import apply, deliveries, refused, release, solve

from pyomo_private import PrivacyError, PrivateParam

SIZE = 40


def model(names="d", level=100, **declaration):
    m = pyo.ConcreteModel()
    for name in names:
        m.add_component(
            name, PrivateParam(range(SIZE), initialize=level, sensitivity=1, **declaration)
        )
    m.x = pyo.Var(initialize=0)
    return m


def total(param):
    return sum(param.values())


def box(made, param, end=1):
    return sum(made.interval(entry)[end] for entry in param.values())


@pytest.mark.parametrize("seed", range(4))
def test_an_integer_vars_credit_is_rounded_down(seed):
    m = model()
    m.x.setlb(total(m.d))
    m.n = pyo.Var(within=pyo.Integers, bounds=(total(m.d), None))
    made = release(m, insecure_seed=seed)
    assert box(made, m.d) - m.n.lb == pytest.approx(math.floor(box(made, m.d) - m.x.lb))


@pytest.mark.parametrize("edited", [0, 1, 2])
def test_editing_any_expression_of_a_row_ends_its_credit_and_no_other(edited):
    m = model("de")
    m.before = pyo.Expression(expr=total(m.e))
    m.other = pyo.Constraint(expr=m.x >= m.before)
    m.parts = pyo.Expression(range(3), rule=lambda m, k: sum(m.d[i] for i in range(k, SIZE, 3)))
    m.row = pyo.Constraint(expr=m.x >= total(m.parts))
    release(m)
    other = m.other.slack()
    assert -m.row.slack() < pyo.value(total(m.parts)) - 100
    m.parts[edited].set_value(m.d[0])
    assert -m.row.slack() == pytest.approx(pyo.value(total(m.parts))) and m.other.slack() == other


def test_a_clone_cannot_vouch_for_an_expression_that_was_deleted():
    m = model()
    m.part = pyo.Expression(expr=total(m.d))
    m.row = pyo.Constraint(expr=m.x >= m.part)
    release(m)
    assert m.clone().private_rhs_credit[0]() > 100
    del m.row, m.part
    assert m.clone().private_rhs_credit[0]() == 0


@pytest.mark.parametrize("renewed", "def")
def test_a_new_draw_of_any_param_of_a_sum_ends_the_credit_of_a_block_that_left(renewed):
    m = model("def", direction="up")
    m.b = block = pyo.Block()
    block.x = pyo.Var(bounds=(total(m.d) + total(m.e) + total(m.f), None))
    release(m)
    del m.b
    assert block.x.lb < pyo.value(total(m.d) + total(m.e) + total(m.f)) - 100
    m.component(renewed).store_values(200)
    made = release(m, insecure_seed=1)
    assert block.x.lb == pytest.approx(box(made, m.d) + box(made, m.e) + box(made, m.f))


def test_a_clone_cannot_vouch_for_a_param_that_was_deleted():
    m = model()
    m.x.setlb(total(m.d))
    release(m)
    assert m.clone().private_rhs_credit[0]() < -100
    m.x.setlb(None)
    del m.d
    assert m.clone().private_rhs_credit[0]() == 0


def test_a_credit_cannot_be_set_and_is_zero_once_it_is_replaced():
    m = model()
    m.x.setlb(total(m.d))
    made = release(m)
    credit = m.private_rhs_credit[0]
    with pytest.raises(PrivacyError, match="cannot be changed"):
        credit.set_value(-1e6)
    assert credit() < -100
    apply(m, release=made)
    assert credit() == 0


def test_a_row_that_the_user_rewrites_is_not_put_back():
    m = model()
    m.row = pyo.Constraint(expr=m.x >= total(m.d))
    made = release(m)
    m.row.set_value(m.x >= 2 * total(m.d))
    apply(m, release=made)
    assert 200 * SIZE <= m.row.lb < 2 * box(made, m.d)


@pytest.mark.parametrize(("level", "cause"), [(104, "a sum of the"), (200, "contain the")])
def test_the_holders_check_reaches_the_last_param_when_the_first_has_no_data(level, cause):
    m = model("de")
    m.x.setlb(total(m.e))
    made = release(m)
    m.e.store_values(level)
    with refused(m, f"{cause} true values of 'e'"):
        apply(m, release=made)


def site(demand):
    m = pyo.ConcreteModel()
    m.north = deliveries(demand)
    return m


@pytest.mark.parametrize("is_analyst", [False, True])
def test_a_block_in_anothers_place_is_refused_that_ones_draw(is_analyst):
    """A holder's Block shows that it moved. An analyst's shows it by its model's own release."""
    m, other = site(100), site(900)
    made, others = release(m), release(other, insecure_seed=1)
    if is_analyst:
        m, other = site(None), site(None)
        apply(m, release=made)
        apply(other, release=others)
    else:
        made = release(site(100), insecure_seed=2)
    block = other.north
    del other.north, m.north
    m.north = block
    with refused(m, "may be another Param's"):
        apply(m, release=made)


@pytest.mark.parametrize("sign", [1, -1])
def test_margins_reach_both_ends_of_an_interval_that_a_bound_has_cut(sign):
    m = pyo.ConcreteModel()
    m.d = PrivateParam(initialize=3, sensitivity=1, bounds=(0, 1000))
    m.x, m.stock = pyo.Var(), pyo.Var(bounds=(0, 100))
    m.balance = pyo.Constraint(expr=m.stock == m.x - m.d)
    m.cost = pyo.Objective(expr=sign * m.x)
    low, high = release(m, recourse=[m.stock]).interval(m.d)
    assert low == 0 and m.d.value < high / 2 - 1
    assert solve(m).x.value == pytest.approx(high if sign > 0 else 100 + low)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_margin_for_a_sum_reaches_the_bound_that_a_plain_row_gets(sign):
    m = model()
    m.stock = pyo.Var(bounds=(0, 5000))
    m.plain = pyo.Var(bounds=(total(m.d), total(m.d) + 5000))
    m.balance = pyo.Constraint(expr=m.stock == m.x - total(m.d))
    m.cost = pyo.Objective(expr=sign * m.x)
    release(m, recourse=[m.stock])
    assert solve(m).x.value == pytest.approx(m.plain.lb if sign > 0 else m.plain.ub)
