"""Version 2 of the release file, which keeps the bounds of sums."""

import json
import shutil
from pathlib import Path

import pyomo.environ as pyo
import pytest
from support import apply

from pyomo_private import PrivacyBudget, PrivacyError, PrivateParam, Release

FIXTURES = Path(__file__).parent / "fixtures"
BOUND_WHEN_DRAWN = 2750.4240777604605


def analysts_model():
    m = pyo.ConcreteModel()
    m.e = PrivateParam(range(20), sensitivity=1, group="g")
    m.d = PrivateParam(range(30), sensitivity=1, group="g")
    m.x = pyo.Var()
    m.row = pyo.Constraint(expr=m.x >= sum(m.d.values()) - 0.3 * sum(m.e.values()))
    return m


def test_the_version_2_file_gives_its_sum_the_bound_that_was_drawn():
    m = analysts_model()
    apply(m, release=Release.load(FIXTURES / "release-v2.json"))
    assert m.row.lb == pytest.approx(BOUND_WHEN_DRAWN, rel=1e-12)


def test_a_ledger_keeps_the_sums_of_its_releases(tmp_path):
    m = analysts_model()
    m.privacy = PrivacyBudget(4, 4e-6, shutil.copy(FIXTURES / "ledger-v1-release-v2.db", tmp_path))
    apply(m, name="sums")
    assert m.row.lb == pytest.approx(BOUND_WHEN_DRAWN, rel=1e-12)


@pytest.mark.parametrize(
    ("place", "field", "bad"),
    [
        ("sums", "credits", [-1]),
        ("sums", "credits", [None]),
        ("sums", "shifts", []),
        ("sums", "digests", [5]),
        ("params", "sums", 1),
        ("params", "ranks", [0] * 30),
        ("params", "ranks", 10**30),
        ("params", "ranks", None),
    ],
)
def test_damaged_sums_are_refused(tmp_path, place, field, bad):
    document = json.loads((FIXTURES / "release-v2.json").read_text())
    document[place][0][field] = bad
    (tmp_path / "damaged.json").write_text(json.dumps(document))
    with pytest.raises(PrivacyError, match=f"damaged: its .*{field}"):
        Release.load(tmp_path / "damaged.json")
