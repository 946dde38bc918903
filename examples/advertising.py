"""Sell page impressions to advertisers without revealing, or exceeding, their budgets."""

import numpy as np
import pyomo.environ as pyo

from pyomo_private import PrivateParam, reveal

IMPRESSIONS = 1e7  # In each group of pages.
SENSITIVITY = 100


def build(advertisers=10, groups=200, seed=0):
    """Synthetic bids and budgets, drawn as in the paper."""
    rng = np.random.default_rng(seed)
    bid = rng.uniform(0, 1, (advertisers, groups)) * (rng.random((advertisers, groups)) < 0.8)
    budgets = 1e7 + rng.uniform(-SENSITIVITY / 2, SENSITIVITY / 2, advertisers)

    m = pyo.ConcreteModel("advertising")
    m.I = pyo.RangeSet(0, advertisers - 1)
    m.J = pyo.RangeSet(0, groups - 1)
    m.budget = PrivateParam(m.I, initialize=budgets, sensitivity=SENSITIVITY, bounds=(0, None))
    m.x = pyo.Var(m.I, m.J, within=pyo.NonNegativeReals)
    m.paid = pyo.Expression(m.I, rule=lambda m, i: sum(float(bid[i, j]) * m.x[i, j] for j in m.J))
    m.supply = pyo.Constraint(m.J, rule=lambda m, j: sum(m.x[i, j] for i in m.I) <= IMPRESSIONS)
    m.afford = pyo.Constraint(m.I, rule=lambda m, i: m.paid[i] <= m.budget[i])
    m.revenue = pyo.Objective(expr=sum(m.paid.values()), sense=pyo.maximize)
    return m


def main():
    m = build()
    truth = reveal(m)

    print(pyo.TransformationFactory("core.private_rhs").apply_to(m, epsilon=0.1, delta=1e-4))
    pyo.SolverFactory("appsi_highs").solve(m)

    pyo.SolverFactory("appsi_highs").solve(truth)
    print("\nFor the data's holder only (not private):")
    print(f"  Budgets exceeded: {sum(m.paid[i]() > truth.budget[i].value + 0.005 for i in m.I)}")
    print(
        f"  Revenue of the private plan: {m.revenue():,.0f}, true optimum: {truth.revenue():,.0f}"
    )


if __name__ == "__main__":
    main()
