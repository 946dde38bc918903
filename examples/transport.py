"""Deliver a drug to hospital branches without revealing how many patients each one has."""

import pyomo.environ as pyo

from pyomo_private import PrivacyBudget, PrivateParam, reveal

PATIENTS = {"North": 312, "East": 187, "South": 254, "West": 96}  # Invented. One dose each.
SUPPLY = {"Airport": 700, "Harbour": 500, "Centre": 400}
COST = {
    "Airport": {"North": 2, "East": 4, "South": 7, "West": 5},
    "Harbour": {"North": 6, "East": 3, "South": 2, "West": 6},
    "Centre": {"North": 3, "East": 3, "South": 4, "West": 2},
}


def build():
    m = pyo.ConcreteModel("transport")
    m.privacy = PrivacyBudget(epsilon=1.0, delta=1e-6)
    m.I = pyo.Set(initialize=list(SUPPLY))
    m.J = pyo.Set(initialize=list(PATIENTS))
    # One person is one patient at one branch, and no branch can take more than 400.
    m.patients = PrivateParam(
        m.J, initialize=PATIENTS, within=pyo.NonNegativeIntegers, sensitivity=1, bounds=(0, 400)
    )
    m.x = pyo.Var(m.I, m.J, within=pyo.NonNegativeReals)
    m.stock = pyo.Constraint(m.I, rule=lambda m, i: sum(m.x[i, :]) <= SUPPLY[i])
    m.meet = pyo.Constraint(m.J, rule=lambda m, j: sum(m.x[:, j]) >= m.patients[j])
    m.cost = pyo.Objective(expr=sum(COST[i][j] * m.x[i, j] for i, j in m.x))
    return m


def main():
    m = build()
    truth = reveal(m)

    print(pyo.TransformationFactory("core.private_rhs").apply_to(m))
    pyo.SolverFactory("appsi_highs").solve(m)
    print("\nThe private plan, which may be published:")
    for (i, j), doses in m.x.extract_values().items():
        if doses > 0.5:
            print(f"  {i:8} -> {j:6} {doses:4.0f} doses")

    pyo.SolverFactory("appsi_highs").solve(truth)
    print("\nFor the data's holder only (not private):")
    delivered = {j: round(sum(m.x[:, j].value)) for j in m.J}
    for j in m.J:
        print(f"  {j:6} needs {PATIENTS[j]:3}, gets {delivered[j]:3}")
    print(f"  Branches short: {sum(delivered[j] < PATIENTS[j] for j in m.J)}")
    print(f"  Cost of the private plan: {m.cost():.0f}, true optimum: {truth.cost():.0f}")


if __name__ == "__main__":
    main()
