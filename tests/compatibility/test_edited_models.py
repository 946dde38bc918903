"""Pickles of models that an earlier version of the package released, with each kind of edit."""

import pickle
import shutil

import pyomo.environ as pyo
import pytest
from support import StoredPickle, apply, refused, release, solve, stored_by

from pyomo_private import PrivacyBudget, PrivateParam, Release, get_release, reveal


@pytest.fixture(params=["48d9772", "edb1e24", "b19695e"])
def folder(request):
    return stored_by(request.param)


@pytest.fixture
def load(folder):
    return lambda name: StoredPickle.read(folder / f"{name}.pickle")


def solve_privately(m):
    pyo.SolverFactory("private_rhs").solve(m)
    return m


def test_credits_are_kept_when_the_release_is_applied_again(load):
    m = load("credits")
    before = solve(m).north.x.value
    assert 3000 < before < 3150 and m.north.y.value == pytest.approx(before)
    assert "north.cover" in str(get_release(m))
    for copy in (m.clone(), m):
        b = solve_privately(copy).north
        assert (b.x.value, b.y.value) == pytest.approx((before, before)) and b.z.value <= 100


def test_a_file_and_a_ledger_keep_their_sums(load, folder, tmp_path):
    ledger = shutil.copy(folder / "sums.db", tmp_path)
    for options in ({"release": Release.load(folder / "sums.json")}, {"name": "March"}):
        m = pyo.ConcreteModel()
        m.privacy, m.north = PrivacyBudget(4, 4e-6, ledger=ledger), pyo.Block()
        b = m.north
        b.need = PrivateParam(range(30), initialize=100, sensitivity=1, bounds=(0, 2000))
        b.x = pyo.Var(bounds=(sum(b.need.values()), None))
        apply(m, **options)
        assert b.x.lb == pytest.approx(load("credits").north.cover.lb)
        assert m.privacy.spent == (1, 1e-6)


def test_a_certificate_and_its_recourse_are_kept(load):
    m = load("certificate")
    before = solve(m).north.make.extract_values()
    assert before[0] >= get_release(m).interval(m.north.demand[0])[1] - 1e-6
    assert "set in private: north.stock" in str(get_release(m))
    assert solve_privately(m).north.make.extract_values() == pytest.approx(before)


def test_a_builders_mirrors_follow_new_data_and_stay_out_of_the_rows(load):
    m = load("mirrors")
    assert (
        310 <= m.demand[1].value == pytest.approx(solve(m).output[1].value)
        and m.demand[1].value < 340
    )
    m.private.demand.store_values({1: 100, 2: 50})
    release(m)
    assert (
        100 <= m.demand[1].value == pytest.approx(solve(m).output[1].value)
        and m.demand[1].value < 130
    )
    m.cap = pyo.Constraint(expr=m.output[1] <= 2 * m.demand[1])
    with refused(m, "in which the builder kept the data"):
        apply(m, release=get_release(m))


def test_clipped_totals_are_still_marked_as_clipped(load):
    sealed, m = load("clipped_sealed"), load("clipped_released")
    assert reveal(sealed).visits.extract_values() == {"A": 80, "B": 0}
    for made in (release(sealed), get_release(m)):
        assert "the full totals of visits" in str(made)
    assert solve(m).beds.value >= 80


def test_a_moved_block_refuses_its_predecessors_draw_and_an_unmoved_one_takes_a_draw(load, folder):
    m, other = load("moved_block"), Release.load(folder / "sums.json")
    with refused(m, "may be another Param's"):
        apply(m, release=other)
    assert solve_privately(m).north.x.value >= 900
    unmoved, source = load("credits"), load("credits")
    source.north.need.store_values(200)
    apply(unmoved, release=release(source))
    assert unmoved.north.cover.lb >= 6000


@pytest.mark.parametrize("how", ["clone", "move"])
def test_a_block_that_leaves_an_old_model_takes_its_way_back_along(load, how):
    m, other = load("credits"), pyo.ConcreteModel()
    before, block = m.north.cover.lb, m.north.clone() if how == "clone" else m.north
    del m.north
    other.north = block
    block.limit.set_value(0.5 * block.need[0])
    solve_privately(other)
    assert (block.x.value, block.y.value) == pytest.approx((before, before))
    assert block.z.value <= 50


@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_a_pickle_that_reaches_a_var_first_can_be_copied_at_once(load, copy):
    m = copy(load("var_first")[1])
    made = apply(m, release=get_release(m))
    assert solve(m).north.make[0].value >= made.interval(m.north.demand[0])[1] - 1e-6
