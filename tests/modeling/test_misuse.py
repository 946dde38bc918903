"""Slips with a sealed Param get a clear message, and never a wrong plan."""

import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import NPV_MaxExpression
from support import deliveries, refused, release, solve, whole_chain

from pyomo_private import PrivacyError, PrivateParam


@pytest.mark.parametrize("name", ["appsi_highs", "highs"])
@pytest.mark.parametrize("late", ["row", "bound", "data"])
def test_a_solver_that_came_too_early_gives_a_right_plan_after_the_release(name, late):
    m, solver = deliveries(), pyo.SolverFactory(name)

    def solve_release_and_retry():
        with pytest.raises(PrivacyError, match="before it is released"):
            solver.solve(m)
        release(m)
        solver.solve(m)

    solve_release_and_retry()
    assert m.x["a"].value >= 120
    if late == "data":
        m.d.store_values(450)
    else:
        m.more = PrivateParam(initialize=450, sensitivity=1)
        if late == "row":
            m.also = pyo.Constraint(expr=m.x["a"] >= m.more)
        else:
            m.x["a"].setlb(m.more)
    solve_release_and_retry()
    assert m.x["a"].value >= 450


@pytest.mark.parametrize(
    "compare",
    [lambda d: max(d.values()), lambda d: bool(d["a"] > 0), lambda d: bool(2 * d["a"] + 1 == 5)],
)
def test_a_comparison_in_python_gets_our_message(compare):
    with pytest.raises(PrivacyError, match=r"cannot compare.*NPV_MaxExpression"):
        compare(deliveries().d)


def test_the_maximum_that_the_message_names_works():
    m = deliveries()
    m.peak = pyo.Constraint(expr=m.x["b"] >= NPV_MaxExpression(tuple(m.d.values())))
    assert "d[a]" in str(m.peak.expr)
    release(m)
    assert solve(m).x["b"].value >= 200


REPEATS = [
    pd.Series([5, 6, 7, 8], index=["a", "b", "c", "a"]),
    pd.DataFrame({"n": [5, 6, 7, 8]}, index=["a", "b", "c", "a"]),
    {"a": 5, "b": 6, "c": 7, ("a",): 8},
]


@pytest.mark.parametrize("data", REPEATS)
def test_initial_data_with_a_repeated_key_is_refused(data):
    with pytest.raises(PrivacyError, match=r"repeated key.*Add up"):
        deliveries(data)


@pytest.mark.parametrize("data", REPEATS[::2])
def test_new_data_with_a_repeated_key_is_refused(data):
    m = deliveries()
    with refused(m, "repeated key"):
        m.d.store_values(data)


@pytest.mark.parametrize("value", ["ok", 1e9])
@pytest.mark.parametrize("key", [("North", 1312), 1312, "1312"])
def test_a_number_in_an_index_is_not_quoted(key, value):
    with pytest.raises(PrivacyError, match=r"position 1 .*holder only") as caught:
        deliveries({key: value}, indices=[key])
    assert "1312" not in whole_chain(caught.value)


@pytest.mark.parametrize("unlimited", [None, float("inf")])
def test_an_entry_without_a_limit_gets_advice_for_that(unlimited):
    with pytest.raises(PrivacyError, match="If it stands for no limit"):
        deliveries({"a": unlimited})


def test_a_scalar_subclass_is_refused_with_the_way_round():
    class Count(PrivateParam):
        pass

    with pytest.raises(PrivacyError, match=r"subclass Count cannot be a scalar.*function"):
        Count(initialize=5, sensitivity=1)


def test_a_maximum_that_hides_a_var_from_the_solver_is_refused():
    m = deliveries()
    m.peak = pyo.Constraint(expr=m.x["b"] >= NPV_MaxExpression((m.x["a"], m.d["a"])))
    with refused(m, "'peak'.*take for a constant"):
        release(m)
