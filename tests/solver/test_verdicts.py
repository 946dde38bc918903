"""'Has a plan' needs a checked point, and 'has none' needs a proof for the model as it is."""

import random

import pyomo.environ as pyo
import pytest
from support import need, release

from pyomo_private import PrivacyError, PrivateParam
from pyomo_private.analysis import always_feasible, diagnose


def shipping(weight=1):
    m = pyo.ConcreteModel()
    m.need = PrivateParam(initialize=100, sensitivity=1, bounds=(0, 500))
    m.send = pyo.Var(within=pyo.NonNegativeReals)
    m.meet = pyo.Constraint(expr=weight * m.send >= m.need)
    m.cost = pyo.Objective(expr=m.send)
    return m


def questions(m, solver=None):
    yield lambda: always_feasible(m, solver)
    release(m)
    yield lambda: diagnose(m, solver).feasible
    yield lambda: pyo.check_optimal_termination(pyo.SolverFactory("private_rhs").solve(m, solver))


def test_a_rejected_coefficient_is_named():
    m = shipping()
    m.is_open = pyo.Var(within=pyo.Binary)
    m.link = pyo.Constraint(expr=m.send <= 1e15 * m.is_open)
    m.stock = pyo.Constraint(expr=m.send <= 50)
    for ask in questions(m):
        with pytest.raises(PrivacyError, match=r"'link', 'is_open' has a coefficient of 1e\+15"):
            ask()


def test_a_dropped_coefficient_is_named():
    for ask in questions(shipping(1e-9)):
        with pytest.raises(PrivacyError, match=r"unknown.*'send' has a coefficient of 1e-09"):
            ask()


@pytest.mark.parametrize(("weight", "bounds"), [(1e-17, (-1e3, 1e3)), (-1e-12, (0, None))])
def test_a_tiny_term_that_cannot_help_leaves_the_proof_standing(weight, bounds):
    m = shipping()
    m.other = pyo.Var(bounds=bounds)
    m.meet.set_value(m.send + weight * m.other >= m.need)
    m.send.setub(50)
    assert not always_feasible(m)
    release(m)
    assert list(diagnose(m).loosen) == ["send"]


@pytest.mark.parametrize(
    ("name", "option", "level"),
    [("highs", "mip_max_nodes", 1), ("cbc", "maxNodes", 1), ("gurobi_direct", "NodeLimit", 1)],
)
def test_a_limit_is_named(name, option, level):
    if not pyo.SolverFactory(name).available(False):
        pytest.skip(f"solver {name} is not installed")
    m, rng, solver = shipping(), random.Random(1), pyo.SolverFactory(name)
    m.x, m.split = pyo.Var(range(20), within=pyo.Binary), pyo.ConstraintList()
    for _ in range(3):
        weights = [rng.randrange(100) for _ in m.x]
        m.split.add(sum(w * m.x[j] for j, w in enumerate(weights)) == sum(weights) // 2)
    solver.options[option] = level
    release(m)
    with pytest.raises(PrivacyError, match=rf"unknown.*limits \({option}\)"):
        diagnose(m, solver)


def test_a_cutoff_proves_nothing():
    solver = pyo.SolverFactory(need("cbc"))
    solver.options["cutoff"] = -1
    m = shipping()
    m.send.domain = pyo.NonNegativeIntegers
    for ask in questions(m, solver):
        with pytest.raises(PrivacyError, match=r"unknown.*option 'cutoff'"):
            ask()
