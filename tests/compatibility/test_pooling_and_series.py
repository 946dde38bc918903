"""Pickles from version 0.3 on, with pooled rows, and with a budget for a series of releases."""

import pyomo.environ as pyo
import pytest
from support import StoredPickle, apply, solve, stored_by

from pyomo_private import PrivacyBudget, get_release


@pytest.fixture(params=["edb1e24", "b19695e"])
def load(request):
    folder = stored_by(request.param)
    return lambda name: StoredPickle.read(folder / f"{name}.pickle")


def test_pooled_rows_are_kept_and_can_be_taken_back(load):
    m = load("pooled")
    before = solve(m).room.value
    assert 900 <= before < 1150
    apply(m, release=get_release(m))
    assert solve(m).room.value == pytest.approx(before, rel=0.01)
    m.one.deactivate()
    apply(m, release=get_release(m), pool=[])
    assert m.x[0].ub is None and m.component("private_rhs_pool") is None


def test_a_release_keeps_its_turn_and_sealed_totals_keep_their_period(load):
    m = load("period_released")
    assert "1 of 52, for period 1" in repr(get_release(m)) and m.privacy.releases_left == 51
    m = load("period_sealed")
    m.privacy = PrivacyBudget(2, 1e-6, per_person=5)
    assert "for period 1" in repr(apply(m)) and m.meet.lb >= 2


def test_a_pooled_sum_of_vars_keeps_its_gain_and_needs_its_public_row():
    m = StoredPickle.read(stored_by("b19695e") / "vans.pickle")
    with_whole_shifts, true_optimum = 1500 / (60 + 13), 1500 / 60
    assert with_whole_shifts + 1 < solve(m).served() <= true_optimum
    m.once.deactivate()
    pyo.SolverFactory("private_rhs").solve(m)
    assert m.served() <= true_optimum


def test_a_series_keeps_the_method_that_its_first_release_chose():
    m = StoredPickle.read(stored_by("b19695e") / "composed_series.pickle")
    assert get_release(m).shift(m.visits) == pytest.approx(395, abs=4)
    assert "1 of 3" in repr(get_release(m)) and m.privacy.releases_left == 2
