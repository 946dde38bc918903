"""declare_private on a built model: what else may hold the data, and what it may not break."""

import random
from decimal import Decimal

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.base.param import IndexedParam
from pyomo.dae import ContinuousSet
from support import refused, release, solve

from pyomo_private import PrivacyError, declare_private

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
    "Param 'copy' too": lambda m: pyo.Param(initialize=TOTAL, mutable=True),
    "Param 'copy' too.": lambda m: pyo.Param([1, 2], default=MOST),
    "the bounds of Var 'copy'": lambda m: pyo.Var(bounds=(-TOTAL, None)),
    "fixed Var 'copy'": lambda m: fixed_at(NEEDS["b"]),
    "the initialize= of Var 'copy'": lambda m: pyo.Var(list(NEEDS), initialize=NEEDS),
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


def test_round_data_is_recognised_when_it_is_copied_whole(warned):
    needs = {"a": 40, "b": 70, "c": 20}
    m = plain(needs)
    m.source = pyo.Param(list(needs), initialize=needs)
    declare_private(m.meet, sensitivity=1)
    assert "Param 'source'" in warned()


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
