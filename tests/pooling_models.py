"""Models in which the plan picks the entries, for the tests and the benchmark."""

import math
import random

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import linprog, minimize_scalar
from scipy.special import logsumexp

from pyomo_private import PrivateParam


def furthest(region, direction, rows=(), limits=()):
    """The data that lies furthest that way, of all that the box, the pools and these rows allow.

    It is worked out from the definition: at each level, the shortfalls fit in the allowance.
    """
    size = region.low.size
    pools = [
        (credit, allowance, upper, positions)
        for number in set(region.vector_numbers.tolist())
        for upper in (False, True)
        if (pool := region.pool(number, upper))
        for positions in [np.flatnonzero(region.vector_numbers == number)]
        for credit, allowance in zip(pool.unit_credits(positions), pool.allowances)
    ]
    width = size * (1 + len(pools))
    rows, limits = [np.pad(row, (0, width - size)) for row in rows], list(limits)
    for at, (credit, allowance, upper, positions) in enumerate(pools, 1):
        shortfalls, sign = np.eye(size, width, at * size)[positions], 1 if upper else -1
        rows += [*(sign * np.eye(size, width)[positions] - shortfalls), shortfalls.sum(axis=0)]
        ends = (region.high if upper else region.low)[positions]
        limits += [*(sign * ends - credit), allowance]
    bounds = [*zip(region.low, region.high), *[(0, None)] * (width - size)]
    costs = -np.pad(np.array(direction, float), (0, width - size))
    return linprog(costs, rows or None, limits or None, bounds=bounds).x[:size]


def chernoff_bound(law, upward, upper, term, most):
    """On the chance that `term` of the gaps at one end adds up to more than `most`, for counts."""
    chances, gaps = np.array(law.weights, float) / 2.0**law.precision, np.arange(law.width + 1)
    costly = int(np.sum(upward == upper))

    def exponent(rate):
        own, other = (logsumexp(rate * term(gaps), b=p) for p in (chances, chances[::-1]))
        return costly * own + (upward.size - costly) * other - rate * (math.floor(most) + 1)

    return math.exp(minimize_scalar(exponent, bounds=(0, 30), method="bounded").fun)


def chance_of_missing_a_level(law, upward, levels):
    """The bound that the proof uses, from the exact law of counts, over all levels and ends."""
    return sum(
        chernoff_bound(law, upward, upper, lambda gaps, at=level: (at - gaps).clip(0), allowance)
        for level, *allowances in levels
        for upper, allowance in enumerate(allowances)
    )


def demand(values, private, **declaration):
    if not private:
        return pyo.Param(range(len(values)), initialize=dict(enumerate(values)), mutable=True)
    declaration = {"sensitivity": 1, "bounds": (0, None)} | declaration
    return PrivateParam(range(len(values)), initialize=dict(enumerate(values)), **declaration)


def distances(rng, clients, sites):
    points = [(rng.random(), rng.random()) for _ in range(clients + sites)]
    return {
        (i, j): math.dist(points[i], points[clients + j])
        for i in range(clients)
        for j in range(sites)
    }


def picks(count, size, private=True, **declaration):
    """One row that has room for about `count` of `size` entries of 60."""
    m = pyo.ConcreteModel()
    m.d = demand([60] * size, private, **declaration)
    m.x = pyo.Var(range(size), within=pyo.Binary)
    limit = 60 * count + 25 * math.sqrt(count)
    m.cap = pyo.Constraint(expr=sum(m.d[i] * m.x[i] for i in m.x) <= limit)
    m.goal = pyo.Objective(expr=sum(m.x.values()), sense=pyo.maximize)
    return m


def schools(private=True, areas=100, count=6, spare=0.12):
    """Each neighbourhood goes whole to one school."""
    rng, m = random.Random(1), pyo.ConcreteModel()
    pupils, far = [rng.randint(30, 90) for _ in range(areas)], distances(rng, areas, count)
    seats = round((1 + spare) * sum(pupils) / count)
    m.d = demand(pupils, private, **({"within": pyo.Integers} if private else {}))
    m.x = pyo.Var(range(areas), range(count), within=pyo.Binary)
    m.one = pyo.Constraint(
        range(areas), rule=lambda m, i: sum(m.x[i, j] for j in range(count)) == 1
    )
    m.cap = pyo.Constraint(
        range(count), rule=lambda m, j: sum(m.d[i] * m.x[i, j] for i in range(areas)) <= seats
    )
    m.goal = pyo.Objective(expr=sum(far[key] * m.x[key] for key in far))
    return m


def depots(private=True, shops=120, count=12):
    """Depots open or stay shut, and share the shops."""
    rng, m = random.Random(1), pyo.ConcreteModel()
    orders, far = [rng.uniform(30, 90) for _ in range(shops)], distances(rng, shops, count)
    m.d = demand(orders, private)
    m.x = pyo.Var(range(shops), range(count), within=pyo.NonNegativeReals)
    m.open = pyo.Var(range(count), within=pyo.Binary)
    m.one = pyo.Constraint(
        range(shops), rule=lambda m, i: sum(m.x[i, j] for j in range(count)) == 1
    )
    m.cap = pyo.Constraint(
        range(count),
        rule=lambda m, j: sum(m.d[i] * m.x[i, j] for i in range(shops)) <= 1350 * m.open[j],
    )
    m.goal = pyo.Objective(expr=sum(far[key] * m.x[key] for key in far) + 5 * sum(m.open.values()))
    return m


def knapsack(private=True, items=1000):
    rng, m = random.Random(1), pyo.ConcreteModel()
    m.d = demand([rng.uniform(10, 60) for _ in range(items)], private)
    m.x = pyo.Var(range(items), within=pyo.Binary)
    m.cap = pyo.Constraint(expr=sum(m.d[i] * m.x[i] for i in m.x) <= 3.5 * items)
    worth = sum(rng.uniform(10, 60) * m.x[i] for i in m.x)
    m.goal = pyo.Objective(expr=worth, sense=pyo.maximize)
    return m
