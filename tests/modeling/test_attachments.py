"""A copy of the data in a rule or an attribute is mentioned for a pickle, and only then."""

import copy
import functools
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from support import CANARY, deliveries, holds_canary, release

from pyomo_private import PrivateParam, build_private

COUNTS = {"a": CANARY, "b": 80, "c": 200}
d = COUNTS  # A global with the Param's name.


class Planner:
    def __init__(self, counts):
        self.counts = counts

    def cap(self, m, j):
        return m.x[j] <= 1e6


def cap(m, j, counts):
    return m.x[j] <= 1e6


def closure(counts):
    return lambda m, j: cap(m, j, counts)


def start_pickle(param):
    """As dill and cloudpickle do, which can also store a lambda."""
    param.__reduce_ex__(pickle.HIGHEST_PROTOCOL)


RULES = {
    "method": Planner(COUNTS).cap,
    "method of a table's owner": Planner(pd.DataFrame({"n": COUNTS})).cap,
    "partial": functools.partial(cap, counts=list(COUNTS.values())),
    "closure": closure({"deep": [COUNTS]}),
    "global of a lambda": lambda m, j: cap(m, j, COUNTS),
}


@pytest.mark.parametrize("kind", RULES)
def test_a_rule_that_holds_the_data_is_named(kind, warned):
    m = deliveries(COUNTS)
    m.cap = pyo.Constraint(m.J, rule=RULES[kind])
    release(m)
    assert warned() == ""
    start_pickle(m.d)
    text = warned()
    assert "arguments of 'cap'" in text and "holder only" in text and "73519" not in text


@pytest.mark.parametrize("kept", [COUNTS, CANARY + 280, pd.Series(COUNTS)])
def test_an_attribute_is_named_once_for_each_pickle_until_it_is_deleted(kept, warned):
    m = deliveries(COUNTS)
    m.other, m.notes = PrivateParam(initialize=5, sensitivity=1), pyo.Block()
    m.uses = pyo.Constraint(expr=m.x["a"] >= m.other)
    object.__setattr__(m.notes, "raw", kept)
    release(m)
    m = copy.deepcopy(m.clone())
    assert warned() == ""
    pickle.dumps(m)
    assert warned().count("attribute 'raw' of 'notes'") == 1
    del m.notes.raw
    pickle.dumps(m)
    assert warned() == ""


def test_a_copy_whose_rule_closes_over_its_sealed_source_is_named(warned):
    source = pyo.ConcreteModel()
    source.d, source.x = PrivateParam(initialize=5, sensitivity=1), pyo.Var()
    source.meet = pyo.Constraint(rule=lambda _: source.x >= source.d)
    m = pyo.TransformationFactory("core.private_rhs").create_using(source, epsilon=1, delta=1e-6)
    assert warned() == ""
    start_pickle(m.d)
    assert "arguments of 'meet'" in warned()


def test_a_model_that_keeps_no_copy_gets_no_line(warned):
    m = deliveries(COUNTS)
    m.cap = pyo.Constraint(m.J, rule=Planner({"a": 7.25, "b": 80, "c": 200}).cap)
    m.odd = [[np.timedelta64(5, "D")], [Decimal("sNaN")], [10**400]]
    release(m)
    assert not holds_canary(m)
    m.again = pyo.Constraint(m.J, rule=lambda m, j: m.x[j] >= m.d[j])
    start_pickle(m.d)
    assert warned() == ""


@pytest.mark.parametrize("kept", [pd.DataFrame({"n": COUNTS, "cap": 9}), {**COUNTS, "other": 5}])
def test_a_table_with_more_than_the_data_is_named(kept, warned):
    m = deliveries(COUNTS)
    m.table = kept
    release(m)
    start_pickle(m.d)
    assert "attribute 'table'" in warned()


price = []  # A global with a component's name, which no rule uses.


def test_a_builder_may_change_a_global_with_the_name_of_a_component():
    def build(d):
        m = pyo.ConcreteModel()
        m.price, m.x = pyo.Param(initialize=2), pyo.Var()
        m.meet = pyo.Constraint(expr=m.x >= d)
        m.cost = pyo.Objective(rule=lambda m: m.price * m.x)
        price.append(2)
        return m

    m = build_private(build, d=PrivateParam(initialize=123, sensitivity=1, bounds=(0, 1000)))
    release(m)
    assert pyo.value(m.meet.lower) >= 123
