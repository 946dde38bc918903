"""What users pickled with an earlier release of the package still loads, and still works."""

import json
import shutil
from pathlib import Path

import pyomo.environ as pyo
import pytest
from support import StoredPickle, apply, release, run_python, solve, stored_by

from pyomo_private import BudgetError, PrivacyError, get_release, reveal

TRUE_PATIENTS = {"North": 312, "South": 254}


@pytest.fixture(params=["dd8ac4b", "48d9772", "edb1e24", "b19695e"])
def folder(request):
    return stored_by(request.param)


@pytest.fixture
def load(folder):
    return lambda name: StoredPickle.read(folder / f"{name}.pickle")


def saved_patients(folder):
    patients = json.loads((folder / "release.json").read_text())["params"][0]
    return dict(zip(patients["indices"], zip(patients["low"], patients["high"])))


def meets_the_true_rows(m):
    solve(m)
    doses = m.doses.extract_values()
    covered = all(doses[j] >= TRUE_PATIENTS[j] for j in m.J)
    return covered and doses["North"] <= 312 + 150 and m.staff.value >= 40


def test_a_release_is_whole_and_applies_to_a_model(load, folder, tmp_path):
    old, m = load("release"), load("sealed_model")
    assert (old.epsilon, old.delta) == (1, 1e-6) and "optimal discrete" in str(old)
    old.save(tmp_path / "again.json")
    before, after = (
        json.loads(path.read_text())["params"]
        for path in (folder / "release.json", tmp_path / "again.json")
    )
    assert [{key: new[key] for key in was} for was, new in zip(before, after)] == before
    applied = apply(m, release=old, exempt=[m.balance])
    assert {j: applied.interval(m.patients[j]) for j in m.J} == saved_patients(folder)
    assert meets_the_true_rows(m)


def test_a_budget_keeps_its_history_and_cannot_be_spent_twice(load):
    budget, m = load("budget"), load("sealed_model")
    assert (budget.spent, budget.remaining) == ((1, 1e-6), (3, 3e-6))
    m.privacy = budget
    with pytest.raises(BudgetError, match="from a pickle"):
        release(m, exempt=[m.balance])


def test_a_budget_with_a_ledger_finds_its_releases_and_spends(load, folder, tmp_path):
    ledger = shutil.copy(folder / "budget.db", tmp_path)

    class Relocating(StoredPickle):
        def find_class(self, module, name):
            moved = name == "PosixPath"
            return (lambda *_: Path(ledger)) if moved else super().find_class(module, name)

    budget = Relocating.read(folder / "ledger_budget.pickle")
    for name, spent in (("March", 1), ("April", 2)):
        m = load("sealed_model")
        m.privacy = budget
        apply(m, epsilon=1, delta=1e-6, exempt=[m.balance], name=name)
        assert budget.spent[0] == spent and meets_the_true_rows(m)


def test_an_abstract_model_keeps_its_data_and_its_default(load):
    assert reveal(load("abstract_model").create_instance()).need.extract_values() == {1: 30, 2: 40}


def test_a_sealed_model_is_still_sealed_and_can_be_released(load):
    m = load("sealed_model")
    with pytest.raises(PrivacyError, match="is private"):
        pyo.value(m.fund)
    truth = reveal(m)
    assert truth.patients.extract_values() == TRUE_PATIENTS
    assert (truth.fund.value, truth.shifts.lb) == (9000.5, 40)
    m.J.add("West")
    assert reveal(m).patients["West"].value == 254


def test_a_sealed_model_keeps_its_bounds(load):
    m = load("sealed_model")
    m.most = 400
    with pytest.raises(PrivacyError, match="outside its bounds"):
        m.patients["North"] = 401
    assert release(m, exempt=[m.balance]).interval(m.shifts)[1] > 40
    assert meets_the_true_rows(m)


def test_a_released_model_keeps_its_release_and_solves(load, folder):
    m = load("released_model")
    kept = get_release(m)
    assert {j: kept.interval(m.patients[j]) for j in m.J} == saved_patients(folder)
    assert set(kept.constraints) == {*m.meet.values(), m.waste, m.shifts}
    assert list(kept.exempt) == [m.balance] and "meets 4" in str(kept)
    assert meets_the_true_rows(m) and meets_the_true_rows(m.clone())


def test_a_released_model_takes_new_rows_and_new_data(load, folder):
    m = load("released_model")
    m.cap = pyo.Constraint(expr=m.doses["South"] <= 2 * m.patients["South"])
    pyo.SolverFactory("private_rhs").solve(m)
    assert m.cap.ub == 2 * saved_patients(folder)["South"][0]
    del m.privacy
    m.patients.store_values({"North": 400, "South": 300})
    release(m, exempt=[m.balance])
    assert m.meet[1].lb >= 400 and m.waste.ub <= 550


@pytest.mark.parametrize(
    "path",
    ["analysis.report.Tradeoff", "analysis.certificate.Certificate", "modeling.uses.EqualityError"],
)
def test_the_classes_of_results_and_errors_are_found_where_they_were(path):
    module, name = path.rsplit(".", 1)
    stored = f"cpyomo_private.{module}\n{name}\n.".encode()
    found = run_python("-c", f"import pickle; print(pickle.loads({stored!r}))").stdout
    assert "class 'pyomo_private." in found
