"""Pickles from version 0.3, with pooled rows, and with a budget for a series of releases."""

import pytest
from support import StoredPickle, apply, solve, stored_by

from pyomo_private import PrivacyBudget, get_release


@pytest.fixture(params=["edb1e24"])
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
