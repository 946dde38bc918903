"""The search for copies of the data, and what declare_private on a built model may not break."""

import random
from decimal import Decimal

import numpy as np
import pyomo.environ as pyo
import pytest
from copy_models import false_alarms
from pyomo.core.base.param import IndexedParam
from pyomo.dae import ContinuousSet
from support import refused, release, solve

from pyomo_private import PrivacyError, PrivateParam, declare_private

NEEDS = {"a": 7351.25, "b": 4126.5, "c": 90}
TOTAL, MOST = sum(NEEDS.values()), max(NEEDS.values())


def plain(needs=NEEDS):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(list(needs), within=pyo.NonNegativeReals)
    m.on = pyo.Var(within=pyo.Binary)
    m.meet = pyo.Constraint(list(needs), rule={j: m.x[j] >= need for j, need in needs.items()})
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    return m


def fixed_at(level):
    variable = pyo.Var()
    variable.construct()
    variable.fix(level)
    return variable


COPIES = {
    "Param 'copy'": lambda m: pyo.Param(list(NEEDS), initialize=NEEDS),
    "into Param 'copy'": lambda m: pyo.Param(initialize=TOTAL, mutable=True),
    "Param 'copy'.": lambda m: pyo.Param([1, 2], default=MOST),
    "the bounds of Var 'copy'": lambda m: pyo.Var(bounds=(-TOTAL, None)),
    "the values of Var 'copy'": lambda m: fixed_at(TOTAL / 3),
    "Constraint 'copy'": lambda m: pyo.Constraint(expr=m.x["a"] <= MOST * m.on),
    "Expression 'copy'": lambda m: pyo.Expression(expr=m.x["a"] - TOTAL),
}


@pytest.mark.parametrize("place", COPIES)
def test_a_copy_is_named_to_the_holder_without_its_value(place, warned):
    m = plain()
    m.copy = COPIES[place](m)
    declare_private(m.meet, sensitivity=1)
    text = warned()
    assert place in text and "holder only" in text
    assert not any(digits in text for digits in ("7351", "4126", "11567"))


COUNTS = {f"site {j}": random.Random(j).randrange(20, 400) for j in range(12)}
SMALL_COUNTS = {f"site {j}": int(random.Random(j).expovariate(1 / 3)) for j in range(200)}


def in_a_list(m, raw):
    m.leak = pyo.ConstraintList()
    for j in raw:
        m.leak.add(m.x[j] >= raw[j])
        m.leak.add(m.x[j] <= 900)


def one_by_one(m, raw):
    for at, j in enumerate(raw):
        m.add_component(f"leak_{at}", pyo.Constraint(expr=m.x[j] - 1.1 * raw[j] - 5 >= 0))


def on_blocks(m, raw):
    m.site = pyo.Block(range(len(raw)))
    for block, count in zip(m.site.values(), sorted(raw.values())):
        block.y = pyo.Var()
        block.leak = pyo.Constraint(expr=block.y >= 3 * count)


def as_big_m(m, raw):
    m.on = pyo.Var(list(raw), within=pyo.Binary)
    m.leak = pyo.Constraint(sorted(raw), rule=lambda m, j: 2 * m.x[j] <= raw[j] * m.on[j])


def without_zeros(m, raw):
    m.leak = pyo.ConstraintList(rule=[m.x[j] >= raw[j] for j in reversed(raw) if raw[j]])


def as_weights(m, raw):
    m.leak = pyo.Objective(expr=sum(raw[j] / 7 * m.x[j] for j in raw))


def as_targets(m, raw):
    m.leak = pyo.Expression(expr=sum((m.x[j] - raw[j]) ** 2 for j in raw))


def as_start_values(m, raw):
    m.leak = pyo.Var(list(raw), initialize=raw)


def sealed(raw, way="initialize"):
    m = pyo.AbstractModel() if way == "data" else pyo.ConcreteModel()
    m.d = PrivateParam(list(raw), sensitivity=1, **({way: raw} if way == "initialize" else {}))
    m.x = pyo.Var(list(raw))
    m.meet = pyo.Constraint(list(raw), rule=lambda m, j: m.x[j] >= m.d[j])
    if way == "later":
        m.d.store_values(raw)
    return m.create_instance(data={None: {"d": raw}}) if way == "data" else m


@pytest.mark.parametrize("raw", [COUNTS, SMALL_COUNTS], ids=["counts", "small counts"])
@pytest.mark.parametrize(
    "leak",
    [
        in_a_list,
        one_by_one,
        on_blocks,
        as_big_m,
        without_zeros,
        as_weights,
        as_targets,
        as_start_values,
    ],
)
def test_a_release_finds_what_a_loop_built_from_the_raw_counts(leak, raw, warned):
    leak(m := sealed(raw), raw)
    release(m)
    text = warned()
    assert "DO NOT PUBLISH" in text and "leak" in text and "'meet'" not in text


@pytest.mark.parametrize("way", ["data", "later"])
def test_a_copy_is_found_however_the_param_got_its_data(way, warned):
    in_a_list(m := sealed(COUNTS, way), COUNTS)
    release(m)
    assert "Constraint 'leak'" in warned()


def test_a_copy_of_many_plain_counts_is_found_from_a_sample(warned):
    counts = dict(enumerate(np.random.default_rng(0).integers(10, 99, 3000).tolist()))
    m = sealed(counts)
    m.twin = pyo.Param(list(counts), initialize=counts)
    release(m)
    assert "Param 'twin'" in warned()


def test_the_plan_of_an_earlier_release_is_no_copy(warned):
    m = sealed(COUNTS)
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    release(m)
    for j in COUNTS:
        m.x[j].value = COUNTS[j] + 3  # As with a large epsilon.
    m.d.store_values(COUNTS)
    release(m)
    assert warned() == ""


def test_a_public_table_that_the_data_follows_is_no_copy(warned):
    rng = np.random.default_rng(0)
    people = rng.integers(10**4, 10**7, 50)
    m = sealed(dict(enumerate(rng.poisson(people / 10).tolist())))
    m.people = pyo.Param(range(50), initialize=dict(enumerate(people.tolist())))
    release(m)
    assert warned() == ""


def test_random_models_with_public_tables_raise_no_alarm():
    assert false_alarms(150, seed=0, sizes=(2, 3, 5, 12, 60), tables=(3, 10)) == []


def test_a_round_number_that_matches_is_no_evidence(warned):
    m = plain({"a": 0, "b": 1, "c": 100, "d": 250})
    m.percent = pyo.Param(initialize=100)
    m.other = pyo.Constraint(expr=(0, m.x["a"] + 100 * m.on, 250))
    declare_private(m.meet, sensitivity=1)
    assert warned() == ""


def test_chance_matches_among_many_counts_are_no_evidence(warned):
    rng = random.Random(0)
    needs = {j: rng.randrange(100, 1000) for j in range(500)}
    m = plain(needs)
    m.distance = pyo.Param(list(needs), initialize={j: rng.randrange(100, 1000) for j in needs})
    declare_private(m.meet, sensitivity=1)
    release(m)
    assert warned() == ""


def test_a_zero_beside_a_fixed_var_is_pointed_out(warned):
    m = plain()
    m.draw = fixed_at(20)
    m.cover = pyo.Constraint(expr=m.x["a"] - m.draw >= 0)
    declare_private(m.cover, sensitivity=1)
    assert "fixed Var 'draw'" in warned()


def test_every_start_value_is_cleared_and_a_nonlinear_model_is_told(warned):
    m = plain()
    m.y = pyo.Var(initialize=MOST / 2)
    m.z = pyo.Var(initialize=3.0)
    declare_private(m.clone().meet, sensitivity=1)
    assert warned() == ""
    m.curved = pyo.Constraint(expr=m.y == 9 / m.z)
    declare_private(m.meet, sensitivity=1)
    assert (m.y.value, m.z.value) == (None, None) and "start values of 'y', 'z'" in warned()


@pytest.mark.parametrize(
    "odd", [np.timedelta64(5, "D"), Decimal("sNaN"), 10**400, np.float16(2)], ids=type
)
def test_odd_numbers_do_not_upset_the_search(odd, warned):
    m = plain()
    m.note, m.other = [odd], pyo.Param(initialize=odd, within=pyo.Any)
    declare_private(m.meet, sensitivity=1)
    assert len(release(m).constraints) == 3 and warned() == ""


def test_a_declared_constraint_refuses_to_go_without_rows_for_new_indices():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=[0, 1, 2])
    m.x = pyo.Var(m.t)
    m.meet = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] >= 9 if t else pyo.Constraint.Skip)
    declare_private(m.meet, sensitivity=1)
    m.meet.to_dense_data()
    assert list(m.meet) == [1, 2]
    with pytest.raises(PrivacyError, match=r"'meet' cannot be extended.*before you call"):
        pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=8)


@pytest.mark.parametrize("route", ["need", "match"])
def test_whole_numbers_can_be_declared_so_that_integer_vars_can_equal_them(route):
    def build(**domain):
        m = pyo.ConcreteModel()
        m.need = pyo.Param(initialize=640, mutable=route == "need")
        m.beds = pyo.Var(within=pyo.NonNegativeIntegers)
        m.match = pyo.Constraint(expr=m.beds == m.need)
        m.cost = pyo.Objective(expr=m.beds)
        declare_private(m.component(route), sensitivity=1, direction="up", **domain)
        return m

    m = build()
    with refused(m, "'match' has only integer Vars.*within=Integers"):
        release(m, exempt=[m.match])
    m = build(within=pyo.Integers)
    release(m, exempt=[m.match])
    assert solve(m).beds.value >= 640


def test_a_subclass_of_param_is_refused_as_that():
    class Tagged(IndexedParam):
        pass

    m = plain()
    m.p = Tagged([1], initialize=3, mutable=True)
    with refused(m, "'p' is a Tagged, a subclass"):
        declare_private(m.p, sensitivity=1)


@pytest.mark.parametrize("big_m, is_named", [(max, True), (sum, True), (lambda _: 1440, False)])
def test_a_big_m_from_the_counts_is_found(big_m, is_named, warned):
    m = sealed(raw := {"a": 123, "b": 457, "c": 78, "d": 311})
    m.on = pyo.Var(list(raw), within=pyo.Binary)
    m.link = pyo.Constraint(list(raw), rule=lambda m, j: m.x[j] <= big_m(raw.values()) * m.on[j])
    release(m)
    assert ("Constraint 'link'" in warned()) == is_named
