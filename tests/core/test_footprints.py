"""A clone gets each footprint whole. Pyomo would put None for one that it cannot copy."""

import gc
import io

import pyomo.environ as pyo
import pytest
from pyomo.common.log import LoggingIntercept
from support import apply, release

from pyomo_private import PrivacyError, PrivateParam, get_release

ITEMS, WEIGHT, CAPACITY = range(40), 60, 1500


def whole_clone(block):
    gc.collect()  # Pyomo fails on the members of a deleted component only once that is gone.
    with LoggingIntercept(log := io.StringIO(), "pyomo.core"):
        copy = block.clone()
    assert log.getvalue() == ""
    assert all(vars(c).get("_private_rhs", True) is not None for c in copy.component_objects())
    return copy


def solve_privately(model, **options):
    results = pyo.SolverFactory("private_rhs").solve(model, **options)
    assert pyo.check_optimal_termination(results)


@pytest.mark.parametrize("times_applied", [0, 1, 2])
def test_a_clone_is_whole_and_safe_after_an_edit_to_a_pool_constraint(times_applied):
    m = pyo.ConcreteModel()
    m.d = PrivateParam(ITEMS, initialize=WEIGHT, sensitivity=1, bounds=(0, 500))
    m.x, m.extra = pyo.Var(ITEMS, bounds=(0, 1)), pyo.Var(bounds=(0, 1))
    m.room = pyo.Var(bounds=(0, CAPACITY))
    m.cap = pyo.Constraint(expr=sum(m.d[i] * m.x[i] for i in ITEMS) - m.room <= 0)
    m.served = pyo.Objective(expr=sum(m.x.values()) + m.extra, sense=pyo.maximize)
    release(m, pool=[m.cap])
    m.cap.set_value(m.cap.body + 50 * m.extra <= 0)
    for _ in range(times_applied):
        apply(m, release=get_release(m))

    copy = whole_clone(m)
    solve_privately(copy)
    assert CAPACITY / 2 < WEIGHT * sum(copy.x[:].value) + 50 * copy.extra.value <= CAPACITY


@pytest.mark.parametrize("was_certified", [False, True])
@pytest.mark.parametrize("is_whole_model", [False, True])
def test_a_clone_is_whole_and_safe_after_a_release_found_no_certificate(
    is_whole_model, was_certified
):
    m = pyo.ConcreteModel()
    m.site = b = pyo.Block()
    b.demand = PrivateParam(range(3), initialize=100, sensitivity=1, bounds=(0, 500))
    b.make, b.stock = pyo.Var(range(3), bounds=(0, 400)), pyo.Var(range(3), bounds=(0, 1000))
    before = [0, *b.stock.values()]
    rows = {t: b.stock[t] == before[t] + b.make[t] - b.demand[t] for t in range(3)}
    b.balance = pyo.Constraint(range(3), rule=rows)
    b.cost = pyo.Objective(expr=sum(b.make.values()))
    if was_certified:
        release(m, recourse=[b.stock])
        b.demand.store_values(100)
    b.stock.setub(1)
    with pytest.raises(PrivacyError) as caught:
        release(m, recourse=[b.stock])
    assert caught.value.release is get_release(m)

    if is_whole_model:
        other = whole_clone(m)
    else:
        other = pyo.ConcreteModel()
        other.site = whole_clone(b)
    other.site.stock.setub(1000)
    solve_privately(other, recourse=[other.site.stock])
    made = [v.value for v in other.site.make.values()]
    assert all(sum(made[: t + 1]) >= 100 * (t + 1) for t in range(3))
