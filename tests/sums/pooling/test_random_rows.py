"""Random rows under the worst noise: no plan breaks the true row, and none of the box is lost."""

import random

import pyomo.environ as pyo
import pytest
from support import solve

from pyomo_private import PrivateParam

STOPS, WAYS = range(24), range(2)
DOMAINS = [
    (pyo.Binary, (0, 1)),
    (pyo.Reals, (0, 1)),
    (pyo.Reals, (0, None)),
    (pyo.Integers, (0, 2)),
]
PUBLIC = [
    lambda m, j, a: sum(m.x[:, j]) <= 1,
    lambda m, j, a: sum(m.x[:, j]) + m.x[0, j] + m.other[j] <= 1,
    lambda m, j, a: a * m.x[0, j] + m.x[1, j] / 2 <= 1 + m.other[j],
    lambda m, j, a: (0, sum(m.x[:, j]) + a * m.other[j], 1.5),
    lambda m, j, a: sum(m.x[:, j]) <= m.w * m.other[j] + 1,
]
TERMS = [
    lambda m, d, j, a: d[j] * m.x[0, j] + d[j] * m.x[1, j],
    lambda m, d, j, a: d[j] * (a * m.x[0, j] + m.x[1, j]),
    lambda m, d, j, a: (d[j] + 3) * sum(m.x[:, j]) + a * m.x[1, j],
    lambda m, d, j, a: a * d[j] * m.x[0, j] + d[j] * m.x[0, j] + d[j] * m.x[1, j],
    lambda m, d, j, a: d[j] * m.x[0, j] + d[j] * m.x[1, (j + 1) % len(STOPS)],
]
LIMITS = [
    lambda m, size: size,
    lambda m, size: size * m.on,
    lambda m, size: size * m.count,
    lambda m, size: size + 100 * m.count,
]


def random_row(rng):
    """The model, its true values, and by how much its row is broken for given values."""
    truth = {j: rng.choice([60, 500]) if j < 3 else rng.randint(50, 80) for j in STOPS}
    domain, bounds = rng.choice(DOMAINS)
    public, term, limit = map(rng.choice, (PUBLIC, TERMS, LIMITS))
    a, size, sign = rng.choice([0.5, 1, 2]), rng.randint(500, 1000), rng.choice([1, 1, -1])
    m = pyo.ConcreteModel()
    m.d = PrivateParam(STOPS, initialize=truth, sensitivity=1, within=pyo.NonNegativeIntegers)
    m.x = pyo.Var(WAYS, STOPS, within=domain, bounds=bounds)
    m.other = pyo.Var(STOPS, bounds=(rng.choice([0, -0.5]), 1))
    m.on, m.count = pyo.Var(within=pyo.Binary), pyo.Var(within=pyo.Integers, bounds=(0, 2))
    m.w = pyo.Param(initialize=0.5, mutable=True)
    m.public = pyo.Constraint(STOPS, rule=lambda m, j: public(m, j, a))
    if rng.random() < 0.3:
        m.x[0, 5].fix(0)

    def excess(d):
        return sign * (sum(term(m, d, j, a) for j in STOPS) - limit(m, size))

    m.row = pyo.Constraint(expr=excess(m.d) <= 0)
    return m, truth, excess, sign


def most(m, expression):
    m.del_component("worst")
    m.worst = pyo.Objective(expr=expression, sense=pyo.maximize)
    return solve(m).worst()


@pytest.mark.parametrize("seed", range(8))
def test_a_pooled_row_lies_between_the_box_and_the_true_row(seed, release_at_the_edge):
    rng = random.Random(seed)
    m, truth, excess, sign = random_row(rng)
    made, *_ = release_at_the_edge(m, rng.choice([2, 4, 8]))
    m.x[0, 5].unfix() if seed % 2 else None
    assert most(m, excess(truth)) <= 1e-3
    m.box = pyo.Constraint(expr=excess({j: made.interval(m.d[j])[sign > 0] for j in STOPS}) <= 0)
    m.row.deactivate()
    assert most(m, m.row.body - m.row.upper) <= 1e-3
