"""Pickled results, errors and rarer parts of models still load, and still work."""

import pyomo.environ as pyo
import pytest
from support import ROOT, StoredPickle, apply, release, solve, stored_by

from pyomo_private import (
    BudgetError,
    PrivacyError,
    PrivateParam,
    Sensitivity,
    analysis,
    get_release,
    reveal,
)


@pytest.fixture(params=["15f8ac6", "b19695e"])
def commit(request):
    return request.param


@pytest.fixture
def load(commit):
    return lambda name: StoredPickle.read(stored_by(commit) / f"{name}.pickle")


@pytest.fixture
def load_plain(commit):
    """These hold none of Pyomo's objects, so one file serves all of its versions."""
    folder = ROOT / f"tests/compatibility/fixtures/{commit}-pyomo-6.11"
    return lambda name: StoredPickle.read(folder / f"{name}.pickle")


def clinic(sensitivity=1):
    m = pyo.ConcreteModel()
    m.patients = PrivateParam(initialize=312, sensitivity=sensitivity, bounds=(0, 400))
    m.doses = pyo.Var(bounds=(0, 500))
    m.meet = pyo.Constraint(expr=m.doses >= m.patients)
    m.cost = pyo.Objective(expr=2 * m.doses)
    return m


def test_a_sum_keeps_its_credit_until_its_expression_changes(load):
    m = load("named_sum")
    highs = [get_release(m).interval(entry)[1] for entry in m.need.values()]
    assert 3000 <= solve(m).x.value < sum(highs) - 100
    m.total.set_value(m.need[0])
    pyo.SolverFactory("private_rhs").solve(m)
    assert m.x.value == pytest.approx(highs[0])


def test_declared_rows_keep_their_data_and_refuse_new_indices(load):
    m = load("declared_rows")
    assert solve(reveal(m)).cost() == 312 + 254
    release(m)
    assert solve(m).x[1].value >= 312 and m.x[2].value >= 254
    m.J.add(3)
    with pytest.raises(PrivacyError, match="cannot be extended"):
        m.meet[3]


def test_an_abstract_model_keeps_its_tables(load):
    truth = reveal(load("unread_tables").create_instance())
    assert truth.visits.extract_values() == {"A": 2, "B": 1}
    assert truth.beds.extract_values() == {(0, 0): 1, (0, 1): 2, (1, 0): 3, (1, 1): 4}


def test_a_default_that_is_a_data_frame_fills_new_indices(load):
    m = load("frame_default")
    m.I.add(1)
    assert reveal(m).staff.extract_values() == {(0, 0): 5, (0, 1): 6, (1, 0): 7, (1, 1): 8}


def test_a_diagnosis_keeps_its_advice_and_its_plan(load):
    old, m = load("diagnosis"), clinic()
    m.doses.setub(320)
    release(m)
    assert not old.feasible and 0 < old.margin_kept < 1
    assert list(old.loosen.values()) == pytest.approx([m.patients.value - 320], rel=1e-2)
    assert old.best_effort.doses.value <= 320 + 1e-6
    assert str(old) == str(analysis.diagnose(m))


def test_the_transformation_and_the_solver_still_work(load):
    transformation, solver = load("plugins")
    m = clinic()
    transformation.apply_to(m, epsilon=1, delta=1e-6)
    solver.solve(m)
    assert m.doses.value >= 312


def test_a_sensitivity_still_declares_a_param(load_plain):
    old = load_plain("sensitivity")
    assert old == Sensitivity(2, 3)
    assert str(release(clinic(old))) == str(release(clinic(Sensitivity(2, 3))))


def test_a_preview_prints_and_gives_its_shift(load_plain):
    old, m = load_plain("preview"), clinic()
    assert old.shift(m.patients) == pytest.approx(release(m).shift(m.patients))
    assert "nothing released or spent" in str(old) and "<table" in old._repr_html_()


def test_a_certified_loss_brackets_the_true_optimum(load_plain):
    old = load_plain("loss")
    low, high = old.optimum
    assert low <= 2 * 312 <= high and old.bound == pytest.approx(high - low)
    assert "lost at most" in str(old)


def test_a_tradeoff_keeps_its_points(load_plain):
    old = load_plain("tradeoff")
    assert old.optimum == 2 * 312 and [point.epsilon for point in old] == [1, 2]
    assert all(point.objective > old.optimum for point in old)
    assert "3 releases for each line" in str(old)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("input", "entries must be a whole number"),
        ("budget", "has epsilon=0.5"),
        ("sealed", "is private"),
        ("equality", "is an equality"),
        ("stray_key", "not in the index set"),
        ("too_large", "past the size limit"),
        ("short_recourse", "recourse"),
        ("no_room", "leaves room for recourse"),
    ],
)
def test_an_error_keeps_its_class_and_its_message(load_plain, name, words):
    error = load_plain("errors")[name]
    assert isinstance(error, PrivacyError) and words in str(error)
    assert isinstance(error, BudgetError) == (name == "budget")


def test_an_error_keeps_the_release_that_was_paid_for(load_plain):
    m = pyo.ConcreteModel()
    m.demand = PrivateParam(sensitivity=1, bounds=(0, 500))
    m.make, m.stock = pyo.Var(bounds=(0, 400)), pyo.Var(bounds=(0, 300))
    m.balance = pyo.Constraint(expr=m.stock == m.make - m.demand)
    m.cost = pyo.Objective(expr=m.stock)
    apply(m, release=load_plain("errors")["no_room"].release, recourse=[m.stock])
    assert 0 <= solve(m).make.value - 150 <= 300
