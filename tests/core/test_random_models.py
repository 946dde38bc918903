"""Random models from all the supported shapes, checked against twins built from plain numbers."""

import random
import re

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction
from support import apply, printed, release

from pyomo_private import PrivateParam

SIZE = 4
MONOTONE = [
    lambda d, e: d,
    lambda d, e: 400 - d,
    lambda d, e: 0.5 * d + e,
    lambda d, e: 200 + d - e,
    lambda d, e: 3 * d - 2 * d,
    lambda d, e: d + 1.5 * pyo.sqrt(d),
    lambda d, e: 9000 / (d + 30),
    lambda d, e: d * e / 100,
    lambda d, e: 100 * d / (e + 50),
    lambda d, e: 30 * pyo.log(d),
    lambda d, e: 300 * pyo.exp(-d / 100),
    lambda d, e: d**2 / 200,
]


def build(seed, data, private):
    """Every Var has its own room, and a random cost pushes it against one of its rows."""
    rng = random.Random(seed)
    m = pyo.ConcreteModel()
    if private:
        direction = rng.choice([None, None, "up", "down"])
        m.d = PrivateParam(
            range(SIZE), initialize=data, sensitivity=1, bounds=(20, 200), direction=direction
        )
    else:
        rng.choice(range(4))
    d = m.d if private else data
    m.x = pyo.Var(range(8), bounds=(0, 2000))
    m.on = pyo.Var(range(8), within=pyo.Binary)
    m.named = pyo.Expression(pyo.Any)
    m.b = pyo.Block(range(2))
    for block in m.b.values():
        block.rows = pyo.ConstraintList()
    for k, x in m.x.items():
        rows, shape = m.b[k % 2].rows, rng.randrange(9)
        level = rng.choice(MONOTONE)(d[rng.randrange(SIZE)], d[rng.randrange(SIZE)])
        if shape not in (0, 1):
            for depth in range(rng.randrange(3)):
                m.named[k, depth] = level
                level = m.named[k, depth]
        if shape == 0:
            x.bounds = level, level + 250
        elif shape == 1:
            rows.add((level, x, level + 250))
        elif shape == 2:
            rows.add((0, x - level, 250))
        elif shape == 3:
            rows.add((-500, 2 * (level - x), 0))
        elif shape == 4:
            rows.add(x >= level)
            rows.add(-level - 250 <= -x)
        elif shape == 5:
            rows.add(level * x <= 9e4)
            rows.add(level * x >= 500)
        elif shape == 6:
            rows.add(x <= level * m.on[k])
        elif shape == 7:
            rows.add(x + level <= 3 * level)
        else:
            choices = [[x >= level, x <= level + 250], [x >= level + 20, x <= 2 * level + 200]]
            m.add_component(f"either{k}", Disjunction(expr=choices))
    m.cost = pyo.Objective(expr=sum(rng.choice([-1, 1]) * x for x in m.x.values()))
    return m


def data_for(seed):
    rng = random.Random(seed)
    return {
        j: rng.choice([20, 200, rng.uniform(20, 200), rng.uniform(20, 200)]) for j in range(SIZE)
    }


def holds(row):
    return min(row.lslack(), row.uslack()) >= -1e-5


@pytest.mark.parametrize("seed", range(120))
def test_the_plan_is_feasible_in_the_true_twin(seed):
    data = data_for(seed)
    m, twin = build(seed, data, private=True), build(seed, data, private=False)
    release(m, epsilon=3, delta=1e-2, insecure_seed=seed)
    pyo.TransformationFactory(["gdp.bigm", "gdp.hull"][seed % 2]).apply_to(m)
    pyo.SolverFactory("appsi_highs").solve(m)
    for name in ("x", "on"):
        for k, variable in twin.component(name).items():
            variable.set_value(m.component(name)[k].value, skip_validation=True)
    assert all(x.lb - 1e-6 <= x.value <= x.ub + 1e-6 for x in twin.x.values())
    assert all(map(holds, twin.component_data_objects(pyo.Constraint)))
    for either in twin.component_data_objects(Disjunction):
        assert any(all(map(holds, option.constraint.values())) for option in either.disjuncts)


@pytest.mark.parametrize("seed", range(30))
def test_two_data_sets_with_the_same_release_give_the_same_model(seed):
    texts, options = [], {"epsilon": 1, "delta": 1e-6, "insecure_seed": 0}
    for data in (data_for(seed), {j: 0.99 * value + 1 for j, value in data_for(seed).items()}):
        m = build(seed, data, private=True)
        options = {"release": apply(m, **options)}
        summary = str(options["release"])
        bounds = [str(bound) for x in m.x.values() for bound in (x.lower, x.upper)]
        params = [(param.name, list(param)) for param in m.component_objects(pyo.Param)]
        rest = [
            c
            for c in m.component_objects(descend_into=(pyo.Block, Disjunct))
            if c.ctype not in (pyo.Param, pyo.Var) and not isinstance(c, pyo.Block)
        ]
        texts.append((summary, bounds, params, [re.sub(r" +", " ", printed(c)) for c in rest]))
    assert texts[0] == texts[1]
