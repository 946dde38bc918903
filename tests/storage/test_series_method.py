"""The first release of a short series chooses its method, and all later ones keep it."""

import pickle
import shutil
import sqlite3
from contextlib import closing

import pyomo.environ as pyo
import pytest
from support import ROOT, apply

from pyomo_private import PrivacyBudget, PrivacyError, PrivateParam, Sensitivity, analysis

FIXTURES = ROOT / "tests/storage/fixtures"
EVEN, COMPOSED = pytest.approx(725, abs=1), pytest.approx(395, abs=4)


def model(budget, entries=168):
    m = pyo.ConcreteModel()
    m.privacy = budget
    sensitivity = Sensitivity(1, entries) if entries > 1 else 1
    m.d = PrivateParam(range(entries), initialize=5, sensitivity=sensitivity)
    m.x = pyo.Var()
    m.c = pyo.Constraint(range(entries), rule=lambda m, i: m.x >= m.d[i])
    return m


def shift(budget, entries=168, **options):
    return apply(m := model(budget, entries), **options).shift(m.d)


def version_of(path):
    with closing(sqlite3.connect(path)) as connection:
        return connection.execute("PRAGMA user_version").fetchone()[0]


@pytest.mark.parametrize("option", ["releases", "per_person"])
@pytest.mark.parametrize(
    ("epsilon", "entries", "count"), [(1, 168, 2), (1, 168, 3), (1, 24, 3), (8, 168, 8), (1, 24, 8)]
)
def test_a_series_costs_little_more_than_one_release_of_it_all(epsilon, entries, count, option):
    whole = shift(PrivacyBudget(epsilon, 1e-6), entries * count)
    assert shift(PrivacyBudget(epsilon, 1e-6, **{option: count}), entries) < 1.03 * whole


@pytest.mark.parametrize("has_ledger", [False, True])
def test_later_releases_keep_the_method_whatever_they_declare(has_ledger, tmp_path):
    def budget(name):
        return PrivacyBudget(1, 1e-6, tmp_path / name if has_ledger else None, releases=3)

    even, composed = budget("even.db"), budget("composed.db")
    assert shift(composed) == COMPOSED
    assert "Laplace" in str(apply(model(even, 1)))
    even, composed = pickle.loads(pickle.dumps((even, composed)))
    assert "Laplace" not in str(apply(model(composed, 1)))
    assert (shift(even), shift(composed)) == (EVEN, COMPOSED)
    if has_ledger:
        assert [version_of(tmp_path / name) for name in ("even.db", "composed.db")] == [2, 3]


def test_only_a_draw_chooses(tmp_path):
    budget = PrivacyBudget(1, 1e-6, tmp_path / "budget.db", releases=3)
    m = model(budget)
    assert analysis.preview(m).shift(m.d) == COMPOSED
    m = model(budget)
    m.same = pyo.Constraint(expr=m.x == m.d[0])
    with pytest.raises(PrivacyError, match="equality"):
        apply(m)
    assert version_of(tmp_path / "budget.db") == 2
    assert "Laplace" in str(apply(model(budget, 1)))
    m = model(budget)
    assert analysis.preview(m).shift(m.d) == EVEN


@pytest.mark.parametrize(
    ("name", "expected"), [("ledger-v2-even.db", EVEN), ("ledger-v3.db", COMPOSED)]
)
def test_a_stored_ledger_in_mid_series_keeps_its_method(name, expected, tmp_path):
    """Each holds the first of three releases. Version 0.3 made the even one."""
    path = shutil.copy(FIXTURES / name, tmp_path)
    budget, before = PrivacyBudget(1, 1e-6, path, releases=3), version_of(path)
    assert shift(budget, name="week 1") == expected and budget.releases_left == 2
    assert shift(budget) == expected and version_of(path) == before


def test_tradeoff_uses_the_method_of_the_series():
    def loss(budget):
        m = model(budget)
        m.cost = pyo.Objective(expr=m.x)
        return analysis.tradeoff(m, 1, 1e-6, runs=3, seed=0, progress=False)[0].loss

    new, begun = (PrivacyBudget(1, 1e-6, releases=3) for _ in range(2))
    shift(begun, 1)
    assert loss(new) < 0.7 * loss(begun)


@pytest.mark.parametrize(("first", "stand_in", "expected"), [(168, 1, COMPOSED), (1, 168, EVEN)])
def test_a_stand_in_keeps_the_method_of_a_lost_first_release(first, stand_in, expected, tmp_path):
    budget = PrivacyBudget(1, 1e-6, path := tmp_path / "budget.db", releases=3)
    backup = path.read_bytes()
    shift(budget, first)
    path.write_bytes(backup)
    with pytest.raises(PrivacyError, match="plain number as each sensitivity if version 0"):
        shift(budget)
    shift(budget, stand_in, name="stand-in 1")
    assert shift(budget) == expected


@pytest.mark.parametrize(("entries", "version"), [(168, 2), (1, 3)])
def test_a_ledger_whose_version_names_the_other_method_is_corrupt(entries, version, tmp_path):
    shift(budget := PrivacyBudget(1, 1e-6, path := tmp_path / "budget.db", releases=3), entries)
    with closing(sqlite3.connect(path)) as connection:
        connection.execute(f"PRAGMA user_version = {version}")
    with pytest.raises(PrivacyError, match="corrupt"):
        shift(budget)


def test_a_plain_sensitivity_can_lose_by_the_first_choice():
    even, composed = (PrivacyBudget(1, 1e-6, releases=2) for _ in range(2))
    shift(composed)
    assert (shift(composed, 1), shift(even, 1)) == pytest.approx((34.0, 26.8), abs=0.05)


@pytest.mark.parametrize(("first", "stand_in"), [(168, 1), (1, 168)])
def test_a_stand_in_from_elsewhere_with_the_other_method_stops_the_series(
    first, stand_in, tmp_path
):
    budget = PrivacyBudget(1, 1e-6, path := tmp_path / "budget.db", releases=3)
    backup = path.read_bytes()
    shift(budget, first)
    newest = path.read_bytes()
    path.write_bytes(backup)
    shift(PrivacyBudget(1, 1e-6, path, releases=3), stand_in, name="stand-in 1")
    before = path.read_bytes()
    with pytest.raises(PrivacyError, match="another method"):
        shift(budget)
    assert path.read_bytes() == before
    path.write_bytes(newest)
    assert "another method" not in str(budget)
