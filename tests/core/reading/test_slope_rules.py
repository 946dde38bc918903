"""The rules against arithmetic: on random expressions, each claim must hold at sampled points."""

import math
import random

import pyomo.environ as pyo
import pytest
from support import release

from pyomo_private import PrivacyError, PrivateParam, reveal

BOXES = [(1, 3), (-3, -1), (-2, 2), (0, 1), (0.2, 0.8), (-1, 0)]
NAMES = "exp log log10 sqrt ceil floor sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh"
FUNCTIONS = [abs, *(getattr(pyo, name) for name in NAMES.split())]
OPERATIONS = [
    lambda rng, a, b: a + b,
    lambda rng, a, b: a - b,
    lambda rng, a, b: a * b,
    lambda rng, a, b: a / b,
    lambda rng, a, b: a**b,
    lambda rng, a, b: a ** rng.choice([-2, -1, -0.5, 0.5, 2, 3]),
    lambda rng, a, b: rng.choice([-2, 0.5]) * a + rng.choice([-4, 1]),
    lambda rng, a, b: rng.choice(FUNCTIONS)(a),
]


def expression(rng, leaves, depth):
    if depth == 0:
        return rng.choice(leaves)
    first, second = (expression(rng, leaves, rng.randrange(depth)) for _ in range(2))
    return rng.choice(OPERATIONS)(rng, first, second)


def model(seed):
    rng = random.Random(seed)
    boxes = [rng.choice(BOXES) for _ in range(3)]
    data = [rng.uniform(*box) for box in boxes]
    m = pyo.ConcreteModel()
    m.d = PrivateParam([0, 1], initialize=data[:2], sensitivity=0.05, bounds=dict(enumerate(boxes)))
    m.x = pyo.Var(bounds=boxes[2], initialize=data[2])
    m.t = pyo.Var(initialize=0)
    written = expression(rng, [m.d[0], m.d[1], m.d[0], m.x], 3)
    m.above = pyo.Constraint(expr=written <= m.t)
    m.below = pyo.Constraint(expr=written >= m.t)
    return m


def slacks(m):
    return [min(row.lslack(), row.uslack()) for row in (m.above, m.below)]


@pytest.mark.parametrize("batch", range(4))
def test_an_accepted_row_is_never_looser_than_the_true_one(batch):

    accepted = 0
    for seed in range(400 * batch, 400 * (batch + 1)):
        m = model(seed)
        truth = reveal(m)
        try:
            release(m, delta=0.01, insecure_seed=seed)
            true_slacks = slacks(truth)
        except (PrivacyError, ValueError, ArithmeticError, TypeError):
            continue  # Refused, or not defined even for the true values.
        accepted += 1
        for released, true in zip(slacks(m), true_slacks):
            assert released <= true or math.isclose(released, true, abs_tol=1e-9), seed
    assert accepted > 150
