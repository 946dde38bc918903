"""Damage to a release file is noticed, and another spelling of the same content is not damage."""

import hashlib
import json
import struct

import pyomo.environ as pyo
import pytest
from support import apply, deliveries, release

from pyomo_private import PrivacyError, PrivateParam, Release, Sensitivity
from pyomo_private.release import contents_of
from pyomo_private.storage.checksum import checksum_of
from pyomo_private.storage.release_file import from_bytes, to_bytes

KEYS = [1, 2.0, False, "é", ("a", 3), 2**70 + 1, 1.2345678901234567e20, "\ud83d\ude00"]


@pytest.fixture(scope="module")
def raw():
    m = pyo.ConcreteModel()
    m.e = PrivateParam(range(20), initialize=50, sensitivity=1, group="g")
    m.d = PrivateParam(range(30), initialize=50, sensitivity=1, group="g")
    m.J = pyo.Set(initialize=KEYS, dimen=None)
    m.f = PrivateParam(m.J, initialize=1e23, sensitivity=Sensitivity(1, 2), bounds=(0, None))
    m.x = pyo.Var()
    m.row = pyo.Constraint(expr=m.x >= sum(m.d.values()) + sum(m.e.values()))
    m.other = pyo.Constraint(expr=m.x >= sum(m.d.values()))
    return to_bytes(contents_of(release(m, insecure_seed=None)))


def read(document):
    return from_bytes(json.dumps(document).encode())


def as_version_2(raw):
    document = json.loads(raw) | {"version": 2}
    del document["checksum"]
    return document


def places(holder):
    for key, value in list(holder.items() if type(holder) is dict else enumerate(holder)):
        yield holder, key, value
        if type(value) in (dict, list):
            yield from places(value)


def test_the_checksum_follows_its_definition():
    def doubles(*numbers):
        return struct.pack(f"<{len(numbers)}d", *numbers)

    spelt = b"o" + doubles(1) + b'"a"' + doubles(1, 0) + b"l" + doubles(4)
    spelt += b"nszb" + b"\x01" + doubles(2) + b'["\\u00e9"]'
    expected = "sha256:" + hashlib.sha256(spelt).hexdigest()
    assert checksum_of({"a": [2, "é", None, True], "checksum": ""}) == expected


def test_a_change_to_any_value_is_noticed(raw):
    document = json.loads(raw)
    for holder, key, good in places(document):
        if type(good) in (int, float):
            changes = [good * (1 + 1e-15) if good else 1e-300, good + 1, good == 1]
        elif type(good) is list:
            changes = [good[::-1], good[1:]]
        else:
            changes = [f"{good}0", None, int(good is True), not good]
        for bad in changes:
            if bad != good or type(bad) is not type(good):
                holder[key] = bad
                with pytest.raises(PrivacyError):
                    read(document)
        holder[key] = good
    assert json.loads(to_bytes(read(document))) == json.loads(raw)


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.update(version=2),
        lambda d: d.update(version=1),
        lambda d: d.pop("checksum"),
        lambda d: d.update(version=2, chekcsum=d.pop("checksum")),
        lambda d: d.update(new_field=None),
        lambda d: d["params"][0].pop("clipped"),
    ],
)
def test_damage_cannot_switch_the_checksum_off(raw, change):
    document = json.loads(raw)
    change(document)
    with pytest.raises(PrivacyError, match="damaged"):
        read(document)


@pytest.mark.parametrize(
    "spelling",
    [
        {"parse_int": float},
        {"parse_float": lambda text: int(float(text)) if float(text) % 1 == 0 else float(text)},
    ],
)
def test_another_tools_spelling_reads_the_same(raw, spelling):
    respelt = json.dumps(json.loads(raw, **spelling), sort_keys=True, indent=3).encode("utf-16")
    loaded = from_bytes(respelt)
    assert json.loads(to_bytes(loaded)) == json.loads(raw)
    assert loaded.params[2].indices[:-1] == KEYS[:-1]


@pytest.mark.parametrize(
    ("number", "changes", "cause"),
    [
        (0, {"low": [0] * 20}, "wider than twice its shift"),
        (0, {"high": [None] * 20}, "wider than twice its shift"),
        (2, {"shift": None}, "does not fit its sensitivity"),
        (2, {"sensitivity": "1000000"}, "does not fit its sensitivity"),
        (2, {"sensitivity": "0"}, "'sensitivity'"),
        (2, {"sensitivity_entries": 0}, "'sensitivity_entries'"),
        (2, {"share": "0"}, "'share'"),
        (2, {"share": "2"}, "in proportion to their shares"),
        (2, {"private": False}, "differ in 'private'"),
        (2, {"mechanism": "public bounds"}, "not its epsilon or mechanism"),
        (2, {"mechanism": "truncated Laplace (paper)"}, "another calibration"),
        (2, {"sums": 0, "ranks": 50}, "differ in 'draw'"),
        (2, {"path": ["b", 1]}, "'path'"),
        (0, {"epsilon": "1/4"}, "differ in 'epsilon'"),
        (0, {"shift": 1000}, "differ in 'shift'"),
        (0, {"draw": "other"}, "differ in 'draw'"),
        (0, {"sums": None, "ranks": None}, "differ in 'sums'"),
        (0, {"epsilon": "0", "delta": "0"}, "delta of 0"),
        (1, {"ranks": 19}, "same rank"),
        (0, {"ranks": 1, "carried": True}, "same rank"),
    ],
)
def test_a_file_that_contradicts_itself_is_refused(raw, number, changes, cause):
    document = as_version_2(raw)
    document["params"][number].update(changes)
    with pytest.raises(PrivacyError, match=cause):
        read(document)


def test_a_repeated_digest_is_refused(raw):
    document = as_version_2(raw)
    (sums,) = document["sums"]
    sums["digests"][1] = sums["digests"][0]
    with pytest.raises(PrivacyError, match="'digests'"):
        read(document)


@pytest.mark.parametrize("changes", [{"low": [1, 0, 0]}, {"shift": 1}, {"draw": "a"}])
def test_a_release_that_cost_nothing_holds_only_public_bounds(changes):
    made = release(deliveries(bounds=(0, 500)), delta=0)
    document = as_version_2(to_bytes(contents_of(made)))
    read(document)
    document["params"][0].update(changes)
    with pytest.raises(PrivacyError, match="contradicts itself"):
        read(document)


def test_carried_clones_of_one_draw_are_no_contradiction(raw):
    document = as_version_2(raw)
    original = document["params"][0]
    document["sums"] *= 2
    for number in range(4):
        clone = {"path": ["b", number, "e"], "carried": True, "sums": number % 2}
        document["params"].append(original | clone)
    assert len(read(document).params) == 7


@pytest.mark.parametrize("field", ["name", "mechanism", "units", "drawn_with"])
def test_text_that_cannot_be_shown_is_refused(raw, field):
    document = as_version_2(raw)
    (document if field in document else document["params"][0])[field] = "\ud800"
    with pytest.raises(PrivacyError, match=f"damaged: its '{field}'"):
        read(document)


def test_a_name_from_a_wrongly_decoded_file_is_still_saved_and_applied():
    def build(**data):
        m = pyo.ConcreteModel()
        m.add_component("\udce9", PrivateParam(["\udce9"], sensitivity=1, group="\udce9", **data))
        return m

    loaded = Release(*from_bytes(to_bytes(contents_of(release(build(initialize=5))))))
    assert apply(build(), release=loaded).to_pandas()["index"][0] == "\udce9"
