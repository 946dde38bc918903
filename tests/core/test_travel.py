"""A release's edits go with their Blocks, and each release starts from what the user wrote."""

import gc
import pickle

import pyomo.environ as pyo
import pytest
from support import (
    CANARY,
    apply,
    holds_canary,
    needs_highs_interface,
    printed,
    refused,
    release,
    solve,
)

from pyomo_private import PrivacyError, PrivateParam, build_private, get_release


def site(need=100):
    b = pyo.Block(concrete=True)
    b.need = PrivateParam(range(50), initialize=need, sensitivity=1)
    b.first = pyo.Expression(expr=b.need[0])
    b.x, b.y, b.z = pyo.Var(), pyo.Var(bounds=(sum(b.need.values()), None)), pyo.Var()
    b.cover = pyo.Constraint(expr=b.x >= b.first + sum(b.need[i] for i in range(1, 50)))
    b.cap = pyo.Constraint(expr=b.z <= b.first)
    b.cost = pyo.Objective(expr=b.x + b.y - b.z)
    return b


def model_of(**blocks):
    m = pyo.ConcreteModel()
    for name, block in blocks.items():
        m.add_component(name, block)
    return m


def taken_out(block):
    block.parent_block().del_component(block)
    return block


def transferred(block):
    m = model_of(b=pyo.Block())
    m.b.transfer_attributes_from(block)
    return m.b


JOURNEYS = {
    "stays": lambda b: b,
    "cloned": lambda b: model_of(b=b.clone()).b,
    "moved": lambda b: model_of(b=taken_out(b)).b,
    "transferred": transferred,
    "pickled": lambda b: model_of(b=pickle.loads(pickle.dumps(taken_out(b)))).b,
}


@pytest.mark.parametrize("journey", JOURNEYS)
def test_after_any_journey_a_block_is_as_if_it_had_been_released_once(journey):
    gc.disable()  # Nothing else keeps the Block's new model alive.
    try:
        m = model_of(b=site())
        release(m)
        once, block = printed(m.b), JOURNEYS[journey](m.b)
        home = block.model()
    finally:
        gc.enable()
    assert printed(block) == once and 5000 < solve(home).b.x.value < 5150
    for _ in range(3):
        pyo.SolverFactory("private_rhs").solve(home)
        assert len(block.private_rhs_credit) == 2 and str(block.cover.expr).count("credit") == 1
        assert block.x.value == pytest.approx(block.y.value) and block.x.value > 5000
    block.first.set_value(0.5 * block.need[0])
    pyo.SolverFactory("private_rhs").solve(home)
    assert block.z.value <= 50 and block.x.value >= 4950


def test_a_refusal_puts_the_earlier_edits_back():
    m = model_of(b=site())
    release(m)
    m.same = pyo.Constraint(expr=m.b.x == m.b.need[0])
    with refused(m, "is an equality"):
        apply(m, release=get_release(m))


def test_a_released_block_takes_no_other_blocks_data_into_its_pickle():
    m = model_of(a=site(), b=site())
    release(m)
    block = taken_out(m.a)
    m.b.need.store_values(CANARY)
    assert holds_canary(m) and not holds_canary(block)
    block.need.store_values(CANARY)
    release(m)
    assert not holds_canary(m)
    assert get_release(m).constraints == (m.b.cover, m.b.cap)


def test_a_mirror_that_leaves_is_still_refused_and_lets_go_of_the_old_models_data():
    def build(need):
        m = pyo.ConcreteModel()
        m.report = pyo.Block()
        m.report.need = pyo.Param(initialize=need, mutable=True)
        m.x = pyo.Var(bounds=(m.report.need, None))
        return m

    m = build_private(build, need=PrivateParam(initialize=5, sensitivity=1, bounds=(0, 1e5)))
    release(m)
    other = model_of(b=site(), report=m.report.clone())
    other.row = pyo.Constraint(expr=other.b.x >= other.report.need)
    with refused(other, "in which the builder kept the data"):
        release(other)
    del other.row
    release(other)
    m.private.need = CANARY
    assert not holds_canary(other)


def borrower():
    m = model_of(b=pyo.Block(concrete=True))
    m.d = PrivateParam(range(50), initialize=100, sensitivity=1)
    m.b.x, m.b.y = pyo.Var(), pyo.Var(bounds=(m.d[0], None))
    m.b.cover = pyo.Constraint(expr=m.b.x >= sum(m.d.values()))
    release(m)
    return m


@pytest.mark.parametrize("leave", [taken_out, lambda block: taken_out(block).clone()])
def test_a_block_that_borrows_a_param_stays_safe_when_that_is_released_again(leave):
    m = borrower()
    block = leave(m.b)
    m.under = pyo.Var(range(50), bounds=lambda m, i: (None, m.d[i]))
    m.d.store_values(200)
    made = release(m, insecure_seed=1)
    assert block.cover.lb == pytest.approx(sum(made.interval(d)[1] for d in m.d.values()))
    assert block.y.lb >= 200 >= m.under[0].ub


def test_a_block_that_was_thrown_away_holds_no_entry_at_its_end():
    m = borrower()
    del m.b
    m.under = pyo.Var(range(50), bounds=lambda m, i: (None, m.d[i]))
    m.d.store_values(200)
    release(m)
    assert m.d[0].value <= 200 and m.component("d_low") is None


def test_a_clone_keeps_the_bounds_of_a_block_whose_old_model_is_gone():
    m = borrower()
    bound, block = m.b.y.lb, taken_out(m.b)
    del m
    gc.collect()
    assert block.clone().y.lb == bound


def two_weeks():
    """The second week's row uses the first week's stock, and the model limits their total."""
    m = model_of(one=pyo.Block(concrete=True), two=pyo.Block(concrete=True))
    m.d = PrivateParam([1, 2], initialize=100, sensitivity=1)
    for b, week, before in ((m.one, 1, 0), (m.two, 2, None)):
        b.make, b.stock = pyo.Var(bounds=(0, 900)), pyo.Var(bounds=(0, 300))
        before = m.one.stock if before is None else before
        b.balance = pyo.Constraint(expr=b.stock == before + b.make - m.d[week])
    m.cost = pyo.Objective(expr=2 * m.one.make + m.two.make)
    return m, release(m, recourse=[m.one.stock, m.two.stock])


@needs_highs_interface
@pytest.mark.parametrize("place", [lambda b: b, taken_out, lambda b: b.clone()])
def test_each_block_leaves_room_for_its_own_recourse_wherever_it_is_solved(place):
    m, made = two_weeks()
    block = place(m.one)
    block.cost = pyo.Objective(expr=block.make)
    from pyomo.contrib.solver.solvers.highs import Highs

    Highs().solve(block)
    assert block.make.value >= made.interval(m.d[1])[1] - 1e-6


def test_a_block_leaves_room_in_the_bounds_of_another_blocks_var():
    m, made = two_weeks()
    other = model_of(two=taken_out(m.two))
    other.cost = pyo.Objective(expr=-m.one.stock)
    solve(other)
    margin = m.d[1].value - made.interval(m.d[1])[0]
    assert m.one.stock.value == pytest.approx(300 - margin) and margin > 5


def test_a_margin_for_an_earlier_draw_cannot_be_solved():
    m, _ = two_weeks()
    other = model_of(two=m.two.clone())
    other.cost = pyo.Objective(expr=other.two.make)
    apply(m, release=get_release(m))
    solve(other)
    m.d.store_values(200)
    release(m, recourse=[m.one.stock, m.two.stock])
    with pytest.raises(PrivacyError, match="released again, in another model"):
        solve(other)


def test_recourse_and_exemptions_go_with_a_block():
    b = pyo.Block(concrete=True)
    b.d = PrivateParam(initialize=100, sensitivity=1)
    b.make, b.stock, b.guess = pyo.Var(), pyo.Var(bounds=(0, None)), pyo.Var()
    b.balance = pyo.Constraint(expr=b.stock == b.make - b.d)
    b.same = pyo.Constraint(expr=b.guess == b.d)
    b.cost = pyo.Objective(expr=b.make)
    m = model_of(b=b)
    made = release(m, recourse=[b.stock], exempt=[b.same])
    other = model_of(b=b.clone())
    assert list(apply(other, release=made).exempt) == [other.b.same]
    assert solve(other).b.make.value == pytest.approx(made.interval(b.d)[1])


def test_a_credit_of_another_model_is_never_counted_twice():
    m = model_of(a=site())
    m.a.inner = pyo.Block()
    m.a.inner.need = PrivateParam(range(50), initialize=100, sensitivity=1)
    m.a.row = pyo.Constraint(expr=m.a.x >= sum(m.a.inner.need.values()))
    release(m)
    m.a.inner.w = pyo.Var(bounds=(m.a.row.lower, None))
    other = model_of(inner=m.a.inner.clone())
    other.cost = pyo.Objective(expr=other.inner.w)
    pyo.SolverFactory("private_rhs").solve(other)
    assert other.inner.w.value == pytest.approx(m.a.row.lb)
    # An Expression of the first model is not ours to restore.
    m.kept = pyo.Expression(expr=other.inner.need[0] + m.a.private_rhs_credit[0])
    other.row = pyo.Constraint(expr=other.inner.w >= m.kept)
    with refused(other, "which a release added to another model"):
        pyo.SolverFactory("private_rhs").solve(other)


def test_a_margin_around_a_centre_that_has_moved_cannot_be_solved():
    m, made = two_weeks()
    other = model_of(two=taken_out(m.two))
    other.cost = pyo.Objective(expr=other.two.make)
    m.cost.set_value(m.one.make)
    m.cap = pyo.Constraint(expr=m.one.make <= 5 * m.d[2])
    apply(m, release=made)
    with pytest.raises(PrivacyError, match="released again, in another model"):
        solve(other)


def test_a_row_that_leaves_a_flat_model_keeps_its_end():
    m = pyo.ConcreteModel()
    m.d, m.x = PrivateParam(initialize=100, sensitivity=1), pyo.Var()
    m.cover = pyo.Constraint(expr=m.x >= m.d)
    release(m)
    other = model_of(cover=taken_out(m.cover))
    m.y = pyo.Var(bounds=(None, m.d))
    m.d = 200
    release(m)
    assert other.cover.lb >= 200 >= m.y.ub
