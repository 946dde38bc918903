"""Random models with public tables, and with or without a copy of their private data."""

import logging
import math

import numpy as np
import pyomo.environ as pyo

from pyomo_private import PrivateParam
from pyomo_private.checks.copies import warn_of_copies
from pyomo_private.modeling.inventory import take_inventory

DRAWS = {
    "small counts": lambda rng, n: rng.exponential(3, n).astype(int),
    "counts": lambda rng, n: rng.integers(20, 500, n),
    "close counts": lambda rng, n: rng.poisson(100, n),
    "skewed counts": lambda rng, n: rng.lognormal(4, 1.5, n).astype(int),
    "round numbers": lambda rng, n: 10 * rng.integers(1, 30, n),
    "amounts": lambda rng, n: rng.uniform(10, 1000, n).round(2),
}
OTHER_TABLES = [
    lambda rng, n: np.arange(n) + rng.choice([0, 1, 100, 1000]),
    lambda rng, n: rng.permutation(n),
    lambda rng, n: rng.integers(0, 40, n),
    lambda rng, n: rng.integers(100, 20_000, n),
]
COPIES = {
    "copy": lambda rng, data: data,
    "scaled and shifted": lambda rng, data: 1.1 * data + 5,
    "other order": lambda rng, data: rng.permutation(data),
    "total": lambda rng, data: data.sum(keepdims=True),
}


def add_table(m, name, numbers, form):
    table = dict(enumerate(numbers.tolist()))
    x = pyo.Var(list(table), bounds=(lambda _, j: (0, table[j])) if form == 0 else None)
    m.add_component(f"{name}_x", x)
    if form == 1:
        m.add_component(name, pyo.Param(list(table), initialize=table))
    elif form == 2:
        m.add_component(name, pyo.Constraint(expr=sum(table[j] * x[j] for j in table) <= 1000))
    elif form == 3:
        m.add_component(name, pyo.ConstraintList(rule=[x[j] >= table[j] for j in table]))


def random_model(rng, kind, size, tables, copy=None):
    """Half of the tables follow the data's own law, and some are sorted as the data is."""
    arrange = np.sort if rng.random() < 0.2 else np.asarray
    data = arrange(DRAWS[kind](rng, size))
    m = pyo.ConcreteModel()
    m.d = PrivateParam(range(size), initialize=dict(enumerate(data.tolist())), sensitivity=1)
    laws = [*DRAWS.values(), *OTHER_TABLES]
    for at in range(tables):
        law = DRAWS[kind] if rng.random() < 0.5 else laws[rng.integers(len(laws))]
        length = rng.choice([size, size, size, 1, 4, math.ceil(size / 2)])
        add_table(m, f"public_{at}", arrange(law(rng, length)), rng.integers(4))
    if copy:
        add_table(m, "copy", COPIES[copy](rng, data), rng.integers(4))
    return m


def warns(m):
    records, logger = [], logging.getLogger("pyomo.private")
    logger.addFilter(records.append)
    try:
        warn_of_copies(take_inventory(m), [m.d])
    finally:
        logger.removeFilter(records.append)
    return bool(records)


def false_alarms(models, seed, sizes=(1, 2, 3, 4, 5, 8, 12, 30, 200), tables=(1, 3, 10, 30)):
    rng = np.random.default_rng(seed)
    cases = [
        (rng.choice(list(DRAWS)), rng.choice(sizes), rng.choice(tables)) for _ in range(models)
    ]
    return [case for case in cases if warns(random_model(rng, *case))]
