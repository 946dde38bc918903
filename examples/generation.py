"""Schedule a week of hourly generation without revealing any household's load.

A household is in all 168 hours. Declaring that, and not its weekly total, makes the shift
seven times smaller.
"""

import numpy as np
import pyomo.environ as pyo

from pyomo_private import PrivateParam, Sensitivity, reveal

HOURS, HOUSEHOLDS, METER_LIMIT = 168, 50_000, 4.0  # kW
PLANTS = {"hydro": (30_000, 0.02), "gas": (35_000, 0.07), "peaker": (135_000, 0.20)}  # kW, $/kWh


def total_load():
    """Synthetic meter readings. Clipping each one is what makes the sensitivity true."""
    rng = np.random.default_rng(7)
    typical = 1 + 0.4 * np.sin(2 * np.pi * (np.arange(HOURS) - 12) / 24)
    return [np.minimum(rng.gamma(2, mean / 2, HOUSEHOLDS), METER_LIMIT).sum() for mean in typical]


def build():
    m = pyo.ConcreteModel("generation")
    m.T = pyo.RangeSet(0, HOURS - 1)
    m.demand = PrivateParam(
        m.T,
        initialize=total_load(),
        sensitivity=Sensitivity(per_entry=METER_LIMIT, entries=HOURS),
        bounds=(0, 200_000),
    )
    m.output = pyo.Var(list(PLANTS), m.T, bounds=lambda m, plant, t: (0, PLANTS[plant][0]))
    m.cover = pyo.Constraint(m.T, rule=lambda m, t: sum(m.output[:, t]) >= m.demand[t])
    m.cost = pyo.Objective(expr=sum(PLANTS[plant][1] * m.output[plant, t] for plant, t in m.output))
    return m


def main():
    m = build()
    truth = reveal(m)

    print(pyo.TransformationFactory("core.private_rhs").apply_to(m, epsilon=1.0, delta=1e-6))
    pyo.SolverFactory("appsi_highs").solve(m)

    pyo.SolverFactory("appsi_highs").solve(truth)
    print("\nFor the data's holder only (not private):")
    print(f"  Hours short: {sum(sum(m.output[:, t].value) < truth.demand[t].value for t in m.T)}")
    print(f"  Cost of the private plan: {m.cost():,.0f}, true optimum: {truth.cost():,.0f}")


if __name__ == "__main__":
    main()
