import gc
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.environ import units
from support import (
    CANARY,
    DEMAND,
    apply,
    deliveries,
    holds_canary,
    need,
    printed,
    refused,
    release,
    scalar_model,
    solve,
    whole_chain,
)

from pyomo_private import PrivacyError, PrivateParam, reveal


def abstract(**declaration):
    m = pyo.AbstractModel()
    m.J = pyo.Set()
    m.d = PrivateParam(m.J, **({"sensitivity": 1, "bounds": (0, 1e5)} | declaration))
    m.total = PrivateParam(sensitivity=1, default=5)
    return m


@pytest.mark.parametrize(
    "source",
    [
        {"initialize": DEMAND},
        {"initialize": pd.Series(DEMAND)},
        {"initialize": pd.DataFrame({"patients": DEMAND})},
        {"initialize": lambda m, j: DEMAND[j]},
        {"initialize": lambda m: DEMAND},
        {"rule": lambda m, j: np.float32(DEMAND[j])},
        {"initialize": {"a": np.int16(120), "b": Decimal(80), "c": Fraction(200)}},
        {"initialize": {"a": 120, "c": np.array(200.0)}, "default": 80},
        {"default": lambda m, j: DEMAND[j]},
        {"initialize": {"a": 120}, "default": {"b": 80, "c": 200}},
    ],
)
def test_every_source_of_data_is_read(source):
    assert reveal(deliveries(None, **source)).d.extract_values() == DEMAND


@pytest.mark.parametrize("through_portal", [False, True])
def test_dat_files_load_with_their_defaults(tmp_path, pyomo_log, through_portal):
    path = tmp_path / "data.dat"
    path.write_text("set J := a b c; param d default 80 := a 120 c 200; param total := 73519;")
    m = abstract()
    data = pyo.DataPortal(model=m, filename=str(path)) if through_portal else str(path)
    truth = reveal(m.create_instance(data))
    assert (truth.d.extract_values(), truth.total.value) == (DEMAND, 73519)
    assert "73519" not in pyomo_log.text


def test_instances_do_not_share_data():
    m = abstract()
    instances = [m.create_instance({None: {"J": ["a"], "d": {"a": n}}}) for n in (1, 2)]
    assert [reveal(instance).d["a"].value for instance in instances] == [1, 2]


@pytest.mark.parametrize(
    "read",
    [
        lambda m: pyo.value(m.d),
        lambda m: m.d.value,
        lambda m: float(m.d),
        lambda m: int(m.d),
        lambda m: bool(m.d),
        lambda m: pyo.value(2 * m.d),
        lambda m: m.d.extract_values(),
        lambda m: m.x.fix(m.d),
        lambda m: m.add_component("copy", pyo.Param(initialize=m.d)),
        lambda m: m.clone().d(),
    ],
)
def test_reading_says_to_apply_the_transformation(read):
    with pytest.raises(PrivacyError, match=r"'d' is private.*core\.private_rhs"):
        read(scalar_model())


def test_solving_before_a_release_raises(solver):
    with pytest.raises(PrivacyError, match=r"core\.private_rhs"):
        solve(deliveries(), solver)


@pytest.mark.parametrize("suffix", ["lp", "nl", "mps", "gms", "bar"])
def test_writing_before_a_release_raises(tmp_path, suffix):
    with pytest.raises(PrivacyError, match=r"core\.private_rhs"):
        deliveries().write(str(tmp_path / f"model.{suffix}"))


def test_printing_works_and_shows_no_value(capsys, pyomo_log):
    m = deliveries({"a": CANARY}, default=CANARY)
    m.capped = pyo.Var(bounds=(0, m.d["a"]))
    m.twice = pyo.Expression(expr=2 * m.d["a"])
    m.view = pyo.Reference(m.d[:])
    m.x.set_values(dict.fromkeys(m.J, 0))
    for show in (m.pprint, m.display, m.d.display, m.twice.display, m.d["a"].pprint):
        show()
    shown = capsys.readouterr().out + pyomo_log.text + repr(vars(m.d))
    assert "sealed" in shown and "73519" not in shown and "ERROR" not in shown


@pytest.mark.parametrize(
    "source",
    [
        {"initialize": dict.fromkeys(DEMAND, CANARY)},
        {"initialize": pd.Series(CANARY, index=list(DEMAND))},
        {"initialize": lambda m, j: CANARY},
        {"default": CANARY},
    ],
)
def test_no_true_value_is_left_after_a_release(tmp_path, source):
    m = deliveries(None, **source)
    m.cap = pyo.Constraint(expr=m.x["a"] <= m.d["a"] + 100)
    assert holds_canary(m)
    made = release(m)
    made.save(tmp_path / "release.json")
    for suffix in ("lp", "nl"):
        m.write(str(tmp_path / f"model.{suffix}"))
    files = [path.read_bytes() for path in tmp_path.iterdir()]
    assert not any(map(holds_canary, [m, m.clone(), made, printed(m).encode(), *files]))


def test_a_set_made_from_the_data_keeps_only_its_keys():
    data = {"a": CANARY}
    m = pyo.ConcreteModel()
    m.J = pyo.Set(initialize=data.keys())
    m.by_region = pyo.Set([1], initialize={1: data})
    m.view = pyo.SetOf(data)
    m.d = PrivateParam(data, initialize=data, sensitivity=1)
    m.x = pyo.Var(data.keys(), [1, 2])
    release(m)
    assert not holds_canary(m) and data == {"a": CANARY}


@pytest.mark.parametrize("indexed", [False, True])
@pytest.mark.parametrize("kind", [pyo.Objective, pyo.Expression])
def test_a_deleted_param_that_is_still_in_use_is_refused(kind, indexed):
    m = deliveries()
    m.old = PrivateParam(*([[1]] if indexed else []), initialize=CANARY, sensitivity=1)
    m.left = kind(expr=m.x["a"] / (m.old[1] if indexed else m.old))
    del m.old
    gc.collect()
    with refused(m, "'left' uses a private Param that was deleted"):
        release(m)


def test_which_entries_had_data_is_not_visible():
    sparse, dense = deliveries({"c": 5}, default=0), deliveries({"c": 5, "b": 1, "a": 2})
    assert printed(sparse) == printed(dense)
    made = release(sparse)
    assert list(sparse.d.sparse_keys()) == ["a", "b", "c"]
    assert made.interval(sparse.d["a"])[0] == 0 < sparse.d["a"].value


def test_a_grown_index_set_is_released_whole_and_in_its_own_order():
    m = deliveries(default=0)
    m.J.update([1, 2])
    m.d[2.0] = 90
    made = release(m)
    assert [entry.name for entry in m.d.sparse_values()][3:] == ["d[1]", "d[2]"]
    assert made.interval(m.d[2])[0] <= 90 <= made.interval(m.d[2])[1]


@pytest.mark.parametrize(
    "bounds",
    [(79, 201), dict.fromkeys(DEMAND, (79, 201)), lambda m, j: (79, 201), lambda m: (79, 201)],
)
def test_intervals_stop_at_the_bounds(bounds):
    m = deliveries(bounds=bounds)
    made = release(m)
    assert (made.interval(m.d["b"])[0], made.interval(m.d["c"])[1]) == (79, 201)


def test_the_domain_narrows_the_bounds_and_gives_integers():
    m = deliveries({"a": 0, "b": 1, "c": 300}, within=pyo.NonNegativeIntegers, bounds=(-5, 300.5))
    m.spare = PrivateParam(initialize=4, within=pyo.Integers, sensitivity=3)
    made = release(m)
    assert made.interval(m.d["a"])[0] == 0 and m.d["c"].value == 300
    assert {type(v) for v in (*m.d[:].value, m.spare.value, *made.interval(m.spare))} == {int}


def test_whole_values_do_not_make_a_domain_integer():
    m = deliveries()
    assert "Laplace" in str(release(m)) and m.d["a"].value % 1


def test_a_bound_follows_a_mutable_param():
    m = pyo.ConcreteModel()
    m.beds = pyo.Param(initialize=500, mutable=True)
    m.d = PrivateParam(initialize=100, sensitivity=1, bounds=(0, m.beds), direction="up")
    m.beds = 99
    with refused(m, "outside its bounds"):
        release(m)
    with refused(m, "outside its bounds"):
        release(m, delta=0)
    m.beds = 101
    release(m)
    assert m.d.value == 101


@pytest.mark.parametrize("value", [2**60 + 129, Decimal("1e20") + Decimal("0.1"), Fraction(1, 3)])
def test_numbers_that_floats_cannot_hold_are_taken_exactly(value):
    m = scalar_model(value, bounds=None)
    low, high = release(m).interval(m.d)
    assert low <= Fraction(value) <= high


def test_units_are_converted_and_kept():
    from pyomo.util.check_units import assert_units_consistent

    m = pyo.ConcreteModel()
    m.d = PrivateParam(
        initialize=2e5 * units.g, units=units.kg, sensitivity=1, bounds=(0, 0.201 * units.tonne)
    )
    m.x = pyo.Var(units=units.g, bounds=(0, m.d + 90 * units.kg))
    m.c = pyo.Constraint(expr=units.convert(m.x, units.kg) >= m.d)
    m.o = pyo.Objective(expr=m.x)
    assert reveal(m).d.value == pytest.approx(200)
    low, _ = release(m).interval(m.d)
    assert_units_consistent(m)
    assert (solve(m).x.value, m.x.ub) == pytest.approx((201e3, 1e3 * (low + 90)))


BAD_VALUES = [
    (float("nan"), {}, "NaN"),
    (float("inf"), {"bounds": None}, "infinite"),
    (10**400, {"bounds": None}, "infinite"),
    (pd.NA, {}, "not a single real number"),
    (1j, {}, "not a single real number"),
    (None, {}, "missing"),
    (np.ma.masked, {}, "missing"),
    (str(CANARY), {}, "text"),
    (-CANARY, {}, "outside its bounds"),
    (CANARY + 0.5, {"within": pyo.Integers}, "domain"),
    (-CANARY, {"within": pyo.PositiveReals, "bounds": None}, "domain"),
    (CANARY, {"validate": lambda m, v, j: v != CANARY}, "validate"),
    (CANARY, {"validate": lambda m, v, j: v != CANARY or int(str(v))}, "validate"),
]


@pytest.mark.parametrize(("bad", "declaration", "cause"), BAD_VALUES)
def test_a_bad_value_is_refused_and_never_shown(pyomo_log, bad, declaration, cause):
    data = {None: {"J": ["a", "b"], "d": {"a": 73519, "b": bad}}}
    with pytest.raises(PrivacyError, match=f"'d'.*{cause}") as caught:
        abstract(**declaration).create_instance(data)
    assert "Constructing component 'd'" in pyomo_log.text
    assert "73519" not in whole_chain(caught.value) + pyomo_log.text


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ({"initialize": lambda m, j: int(str(CANARY))}, "ValueError"),
        ({"initialize": lambda m, j: pyo.value(CANARY * scalar_model().x)}, "Error"),
        ({"initialize": {CANARY: 1}}, "index"),
    ],
)
def test_a_failing_source_is_refused_and_never_shown(pyomo_log, source, cause):
    with pytest.raises(PrivacyError, match=cause) as caught:
        deliveries(None, **source)
    assert "73519" not in whole_chain(caught.value) + pyomo_log.text


def test_a_failing_block_does_not_log_its_members_data(pyomo_log):
    def rule(block):
        block.d = PrivateParam(sensitivity=1)
        block.copy = pyo.Param(initialize=block.d)

    m = pyo.AbstractModel()
    m.public = pyo.Param()
    m.b = pyo.Block(rule=rule)
    with pytest.raises(PrivacyError):
        m.create_instance({None: {"public": {None: 4242}, "b": {None: {"d": {None: CANARY}}}}})
    assert "4242" in pyomo_log.text and "73519" not in pyomo_log.text


@pytest.mark.parametrize(
    ("declaration", "cause"),
    [
        *(({"sensitivity": s}, "sensitivity") for s in (None, 0, -1, np.nan, np.inf, "1", True)),
        ({"bounds": (5, 1)}, "reversed"),
        ({"bounds": lambda m, j: (5, 1)}, "reversed"),
        ({"bounds": (np.nan, 1)}, "bounds"),
        ({"bounds": {"a": (0, 500)}}, "every index"),
        ({"bounds": (-5, -1), "within": pyo.NonNegativeReals}, "no value of its domain"),
        ({"direction": "sideways"}, "direction"),
        ({"share": 0}, "share"),
        ({"group": 3}, "group"),
        ({"group": ""}, "group"),
        ({"bonuds": (0, 1)}, "unknown option 'bonuds'"),
    ],
)
def test_a_bad_declaration_is_refused(declaration, cause):
    with pytest.raises(PrivacyError, match=cause):
        deliveries(**declaration)


def test_private_bounds_values_and_index_sets_are_refused():
    m = scalar_model()
    release(m)
    with pytest.raises(PrivacyError, match="bound depends on a Var or on private"):
        m.e = PrivateParam(initialize=1, sensitivity=1, bounds=(0, m.d))
    with pytest.raises(PrivacyError, match="computed from private 'd'"):
        m.d = m.d + 1
    with pytest.raises(PrivacyError, match="no finite index set"):
        m.f = PrivateParam(pyo.Any, initialize={"a": 1}, sensitivity=1)


def test_a_missing_value_is_refused_at_the_release():
    m = deliveries({"a": 1, "c": 2})
    with refused(m, "'d' at index 'b' is missing"):
        release(m)


def test_a_refused_assignment_stores_nothing():
    m = deliveries()
    with pytest.raises(PrivacyError, match="outside its bounds"):
        m.d.store_values({"a": 1, "b": -1}, check=False)
    assert reveal(m).d.extract_values() == DEMAND


def test_reveal_is_an_ordinary_model_and_leaves_its_source_sealed():
    m = deliveries()
    assert solve(reveal(m), need("appsi_highs")).cost() == pytest.approx(400)
    assert m.d["a"](exception=False) is None
    apply(m, epsilon=1, delta=1e-6)
    with pytest.raises(PrivacyError, match="erased by the release"):
        reveal(m)


def test_a_start_value_with_a_private_bound_names_the_way_round():
    m = scalar_model(sense=pyo.maximize)
    with pytest.raises(PrivacyError, match="skip_validation=True"):
        m.clone().add_component("z", pyo.Var(bounds=(0, m.d), initialize=1))
    m.x.setub(m.d)
    m.x.set_value(1, skip_validation=True)
    assert release(m).interval(m.d)[0] == pytest.approx(solve(m).x.value)
