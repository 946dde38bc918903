"""NumPy 1 on Windows makes 32-bit integers where every other NumPy makes 64-bit ones."""

import sys
from fractions import Fraction
from types import ModuleType

import numpy as np
import pyomo.environ as pyo
import pytest
from support import deliveries, printed, release

from pyomo_private import PrivateParam
from pyomo_private.mechanisms import pooling
from pyomo_private.mechanisms.choice import choose_mechanism
from pyomo_private.mechanisms.sensitivity import Influence

MAKERS = [
    "arange",
    "array",
    "asarray",
    "cumsum",
    "empty",
    "full",
    "ones",
    "repeat",
    "where",
    "zeros",
]


def asks_for_64_bits(argument):
    if isinstance(argument, (list, tuple)):
        return any(map(asks_for_64_bits, argument))
    return argument is np.int64 or getattr(argument, "dtype", None) == np.int64


def narrowed(make):
    def make_narrow(*arguments, **options):
        made = make(*arguments, **options)
        if made.dtype != np.int64 or asks_for_64_bits([*arguments, *options.values()]):
            return made
        narrow = made.astype(np.int32)
        return narrow if make is np.cumsum or np.array_equal(narrow, made) else made

    return make_narrow


@pytest.fixture
def go_to_windows(monkeypatch):
    """A function that gives every module of the package such a NumPy."""
    narrow = ModuleType("numpy")
    vars(narrow).update(vars(np), **{name: narrowed(getattr(np, name)) for name in MAKERS})

    def go():
        for name, module in list(sys.modules.items()):
            if name.startswith("pyomo_private.") and vars(module).get("np") is np:
                monkeypatch.setattr(module, "np", narrow)

    return go


@pytest.mark.parametrize("integer", [False, True])
def test_pooling_has_the_same_tables(go_to_windows, integer):
    """With wrong tables, a pooled release would draw for ever."""
    law = choose_mechanism(Fraction(1), Fraction(1, 10**6), Influence.of(1), 100, integer, "tight")
    expected = pooling._tables.__wrapped__(law)
    go_to_windows()
    np.testing.assert_equal(pooling._tables.__wrapped__(law), expected)


def sums():
    m = deliveries(150.5, indices=range(60))
    m.total = pyo.Constraint(expr=sum(m.x.values()) >= sum(m.d.values()))
    return m, {}


def an_entry_on_both_sides():
    m = deliveries()
    del m.meet
    m.spare = pyo.Constraint(m.J, rule=lambda m, j: m.x[j] + 3 * m.d[j] >= m.d[j] + 900)
    return m, {}


def recourse():
    m, weeks = pyo.ConcreteModel(), range(4)
    m.d = PrivateParam(weeks, initialize=150, sensitivity=1, bounds=(0, 500))
    m.make, m.stock = pyo.Var(weeks, bounds=(0, 400)), pyo.Var(weeks, bounds=(0, 300))
    m.balance = pyo.Constraint(
        weeks, rule=lambda m, t: m.stock[t] == (m.stock[t - 1] if t else 0) + m.make[t] - m.d[t]
    )
    m.cost = pyo.Objective(expr=sum(m.stock.values()))
    return m, {"recourse": [m.stock]}


@pytest.mark.parametrize("build", [sums, an_entry_on_both_sides, recourse])
def test_a_seed_gives_the_same_released_model(go_to_windows, build):
    def released():
        m, options = build()
        release(m, **options)
        return printed(m)

    expected = released()
    go_to_windows()
    assert released() == expected
