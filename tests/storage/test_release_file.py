import datetime as dt
import enum
import json
import os
import pickle
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from support import (
    CANARY,
    DEMAND,
    apply,
    deliveries,
    holds_canary,
    refused,
    release,
    solve,
    whole_chain,
)

from pyomo_private import PrivacyBudget, PrivacyError, PrivateParam, Release, Sensitivity
from pyomo_private.release import contents_of, released_params_of
from pyomo_private.storage import release_file

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture
def path(tmp_path):
    release(deliveries()).save(tmp_path / "release.json")
    return tmp_path / "release.json"


def intervals(made, model):
    return [made.interval(entry) for entry in model.d.values()]


def test_an_analyst_without_data_gets_both_ends_for_free(path):
    m = deliveries(None, budget=PrivacyBudget(1, 1e-6), indices=reversed(DEMAND))
    m.waste = pyo.Constraint(expr=m.x["a"] <= m.d["a"] + 50)
    loaded = Release.load(path)
    applied = apply(m, release=loaded)
    assert (m.waste.ub - 50, solve(m).x["a"].value) == pytest.approx(loaded.interval(m.d["a"]))
    assert intervals(applied, m) == intervals(release(deliveries()), m)
    assert (len(applied.constraints), loaded.constraints, m.privacy.spent) == (4, (), (0, 0))
    assert "NOT PRIVATE" in str(applied)


@pytest.mark.parametrize(
    ("declaration", "options"),
    [
        ({"bounds": None, "initialize": {"a": 1e300, "b": -5e-324, "c": 0.1}}, {}),
        ({"within": pyo.Integers, "bounds": lambda m, j: (0, 500 + ord(j))}, {}),
        ({"sensitivity": Sensitivity(0.3, 3), "group": "g", "share": 2}, {"insecure_seed": None}),
        ({"bounds": (None, 300)}, {"delta": 0}),
    ],
)
def test_everything_comes_back_bit_for_bit(tmp_path, declaration, options):
    m = deliveries(**declaration)
    made = release(m, **options)
    made.save(tmp_path / "r.json")
    loaded = Release.load(tmp_path / "r.json")
    assert repr(intervals(loaded, m)) == repr(intervals(made, m))
    assert (repr(loaded), loaded.shift(m.d)) == (repr(made), made.shift(m.d))
    assert release_file.to_bytes(contents_of(loaded)) == release_file.to_bytes(contents_of(made))


KEYS = [
    ["Zürich", "東京", "אב", "\ud800", 'a"[[\\', "1", ""],
    [1, -(2**70), 2.5, float("inf"), Decimal("1.10"), Fraction(1, 3)],
    [("a", 1), ("b", np.int32(2), dt.date(2027, 3, 1))],
    [np.int64(1), np.uint8(2), np.float32(0.1), np.float64(0.7), np.str_("a b"), np.bool_(False)],
    [np.datetime64("2027-03-01"), np.datetime64("2027-03-01T01:02:03.000000004")],
    [np.timedelta64(5, "m")],
    [dt.date(2027, 3, 1), dt.datetime(2027, 3, 1, 6), dt.time(6, 30), dt.timedelta(hours=36)],
    [dt.datetime(2027, 3, 1, tzinfo=ZoneInfo("Asia/Tokyo"))],
    list(pd.date_range("2027-10-31", periods=4, freq="h", tz="Europe/Berlin")),
    [pd.Timestamp("2027-03-01 00:00:00.000000001"), pd.Timestamp("2027-03-02")],
    [pd.Period("2027-03"), pd.Period("2027Q1"), pd.Timedelta("90min")],
]


@pytest.mark.parametrize("keys", KEYS)
def test_index_keys_keep_their_types(tmp_path, keys):
    def build(**data):
        m = pyo.ConcreteModel()
        m.J = pyo.Set(initialize=keys, dimen=None)
        m.b = pyo.Block(pyo.Any)
        m.b[keys[0]].d = PrivateParam(m.J, sensitivity=1, **data)
        return m

    made = release(build(initialize=5))
    made.save(tmp_path / "r.json")
    loaded = Release.load(tmp_path / "r.json")
    assert repr(released_params_of(loaded)[0].indices) == repr(keys)
    m = build()
    apply(m, release=loaded)
    assert all(made.interval(e)[0] < e.value < made.interval(e)[1] for e in m.b[keys[0]].d.values())


def test_an_unsupported_key_is_refused_before_anything_is_written_or_paid(tmp_path):
    wards = list(enum.Enum("Ward", "north south"))
    with pytest.raises(PrivacyError, match=r"'d' cannot be saved.*Ward"):
        release(deliveries(5, indices=wards)).save(tmp_path / "r.json")
    assert not list(tmp_path.iterdir())
    m = deliveries(5, PrivacyBudget(1, 1e-6, tmp_path / "budget.db"), wards)
    with refused(m, "cannot be saved"):
        release(m)


def test_a_failed_save_leaves_the_old_file_whole(path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(PrivacyError, match="No space left"):
        release(deliveries(), insecure_seed=1).save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_a_resaved_file_reads_the_same(tmp_path, encoding, newline):
    clean = release_file.to_bytes(contents_of(release(deliveries(5, indices=["東京", "Zürich"]))))
    (tmp_path / "r.json").write_bytes(clean.decode().replace("\n", newline).encode(encoding))
    assert release_file.to_bytes(contents_of(Release.load(tmp_path / "r.json"))) == clean


def test_every_truncation_is_refused(path):
    whole = path.read_bytes().rstrip()
    for length in range(len(whole)):
        with pytest.raises(PrivacyError, match="truncated"):
            release_file.from_bytes(whole[:length])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: text.replace('"version": 3', '"version": 4'), "newer.*Upgrade"),
        (lambda text: '{"a": 1}', "not a pyomo-private release"),
        (lambda text: "[" * 10**6, "nested deeper than the limit of 16"),
        (lambda text: text.replace('"b"', '"a"'), "indices"),
        (lambda text: text.replace('"tight"', '"Tight"'), "damaged.*'calibration'"),
        (lambda text: text.replace('"low": [', '"low": [1, '), "'low'"),
        (
            lambda text: (
                text.replace('"low"', '"x"').replace('"high"', '"low"').replace('"x"', '"high"')
            ),
            "'low'",
        ),
        (lambda text: text.replace('"lower_bound": 0.0', '"lower_bound": NaN'), "not valid JSON"),
        (lambda text: text.replace('"share": "1"', '"share": "1e999999999"'), "share"),
        (lambda text: text.replace('"epsilon": "1"', '"epsilon": "1/2"', 1), "epsilon"),
        (
            lambda text: text.replace('"private": false', '"private": false, "private": true'),
            "JSON",
        ),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(path, change, cause):
    path.write_text(change(path.read_text()))
    with pytest.raises(PrivacyError, match=f"release.json.*{cause}"):
        Release.load(path)


def test_any_field_of_any_wrong_type_is_a_privacy_error(path):
    document = json.loads(path.read_text())
    for holder in (document, document["params"][0]):
        for field, good in list(holder.items()):
            for bad in ({"x": []}, [{"date": 1}], [[{}]] * 3, -(10**400)):
                holder[field] = bad
                with pytest.raises(PrivacyError):
                    release_file.from_bytes(json.dumps(document).encode())
            holder[field] = good


def test_missing_huge_and_legacy_encoded_files_are_refused(path):
    with pytest.raises(PrivacyError, match="no such file"):
        Release.load(path.parent)
    path.write_bytes(path.read_bytes().replace(b'"a"', '"é"'.encode("cp1252")))
    with pytest.raises(PrivacyError, match="Save it as UTF-8"):
        Release.load(path)
    os.truncate(path, release_file.LARGEST_FILE + 1)
    with pytest.raises(PrivacyError, match="limit of 512 MiB"):
        Release.load(path)


@pytest.mark.parametrize(
    ("differences", "cause"),
    [
        ({"indices": "abcd"}, "has the index 'd'"),
        ({"sensitivity": 2}, "sensitivity"),
        ({"bounds": (0, 100)}, "bounds"),
        ({"within": pyo.Integers}, "domain"),
        ({"units": pyo.units.kg}, "units"),
        ({"initialize": {"b": CANARY}}, "does not contain the true values.*holder only"),
    ],
)
def test_a_release_that_does_not_fit_leaves_the_model_untouched(path, differences, cause):
    m = deliveries(None, **differences)
    with refused(m, cause) as caught:
        apply(m, release=Release.load(path))
    assert "73519" not in whole_chain(caught.value)


def test_a_param_that_the_release_lacks_is_refused(path):
    larger = deliveries(None)
    larger.extra = PrivateParam(initialize=1, sensitivity=1)
    with refused(larger, "'extra' is not in the release"):
        apply(larger, release=Release.load(path))


def test_a_release_that_fits_the_sealed_data_erases_it():
    m = deliveries(CANARY)
    apply(m, release=release(m.clone()))
    assert not holds_canary(m)


def test_a_pickled_release_does_not_bring_its_model():
    m = deliveries()
    made = release(m)
    m.d[:] = CANARY
    assert not holds_canary(made)
    assert intervals(pickle.loads(pickle.dumps(made)), m) == intervals(made, m)


def test_asking_for_what_was_not_released_is_refused():
    m = deliveries()
    made = release(m)
    for question, argument in ((made.interval, m.d), (made.shift, m.x), (made.shift, "d")):
        with pytest.raises(PrivacyError, match=r"private Param|one entry"):
            question(argument)


def test_the_version_3_file_opens_with_its_pooling():
    m = pyo.ConcreteModel()
    m.size = PrivateParam(range(40), sensitivity=1, bounds=(0, None))
    m.x = pyo.Var(bounds=(sum(m.size.values()), None))
    made = apply(m, release=Release.load(FIXTURES / "release-v3.json"))
    assert 40 * 60 <= m.x.lb < sum(made.interval(entry)[1] for entry in m.size.values()) - 400


def test_the_version_1_file_opens():
    m = deliveries(None, indices=["東京", ("ward", 7), dt.date(2027, 3, 1)])
    made = apply(m, release=Release.load(FIXTURES / "release-v1.json"))
    stored = json.loads((FIXTURES / "release-v1.json").read_text(encoding="utf-8"))["params"][0]
    assert intervals(made, m) == list(zip(stored["low"], stored["high"]))
    assert (made.epsilon, made.delta, made.shift(m.d)) == pytest.approx((1, 1e-6, 13.66369))
    assert "NOT PRIVATE" in str(made)
