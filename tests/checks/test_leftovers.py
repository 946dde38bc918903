"""A release says when the model keeps the data somewhere that it cannot erase."""

import functools

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from support import CANARY, deliveries, holds_canary, release

from pyomo_private import PrivateParam

COUNTS = {"a": CANARY, "b": 80, "c": 200}


class Planner:
    def __init__(self, counts):
        self.counts = counts

    def cap(self, m, j):
        return m.x[j] <= 1e6


def cap(m, j, counts):
    return m.x[j] <= 1e6


def closure(counts):
    return lambda m, j: cap(m, j, counts)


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
    text = warned()
    assert "arguments of 'cap'" in text and "holder only" in text and "73519" not in text


@pytest.mark.parametrize(
    ("kind", "variable"), [("closure", "counts"), ("global of a lambda", "COUNTS")]
)
def test_the_variable_that_leads_to_the_data_is_named(kind, variable, warned):
    m = deliveries(COUNTS)
    m.cap = pyo.Constraint(m.J, rule=RULES[kind])
    release(m)
    assert f"'cap' (through the variable '{variable}')" in warned()


@pytest.mark.parametrize("is_deleted", [False, True])
def test_deleting_a_variable_that_nothing_was_built_from_ends_the_warning(is_deleted, warned):
    m, script = deliveries(COUNTS), {"raw": dict(COUNTS)}
    m.cap = pyo.Constraint(m.J, rule=eval("lambda m, j: m.x[j] <= 1e6", script))
    if is_deleted:
        del script["raw"]
    release(m)
    assert warned() == "" if is_deleted else "through the variable 'raw'" in warned()


@pytest.mark.parametrize("copy", [COUNTS, CANARY + 280, np.array([CANARY]), pd.Series(COUNTS)])
def test_a_plain_attribute_that_holds_the_data_is_named(copy, warned):
    m = deliveries(COUNTS)
    m.notes = pyo.Block()
    object.__setattr__(m.notes, "raw", copy)
    release(m)
    assert "attribute 'raw' of 'notes'" in warned()


def test_a_copy_of_many_plain_counts_is_found_from_a_sample(warned):
    counts = dict(enumerate(np.random.default_rng(0).integers(10, 99, 5000).tolist()))
    m = deliveries(counts, indices=counts)
    m.twin = pyo.Param(m.J, initialize=counts)
    release(m)
    assert "Param 'twin'" in warned()


def test_a_copy_whose_rule_closes_over_its_sealed_source_is_named(warned):
    source = pyo.ConcreteModel()
    source.d, source.x = PrivateParam(initialize=5, sensitivity=1), pyo.Var()
    source.meet = pyo.Constraint(rule=lambda _: source.x >= source.d)
    pyo.TransformationFactory("core.private_rhs").create_using(source, epsilon=1, delta=1e-6)
    assert "arguments of 'meet' (through the variable 'source')" in warned()


def test_a_model_that_keeps_no_copy_gets_no_warning(warned):
    m = deliveries(COUNTS)
    m.cap = pyo.Constraint(m.J, rule=Planner({"a": 7.25, "b": 200}).cap)
    release(m)
    assert warned() == "" and not holds_canary(m)
