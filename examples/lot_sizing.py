"""Plan production for private demand. The store takes up what the plan cannot know."""

import pyomo.environ as pyo

from pyomo_private import PrivateParam, analysis, get_release, reveal

DEMAND = {1: 210, 2: 340, 3: 125, 4: 420, 5: 280, 6: 190}  # Invented. One customer, one unit.
CAPACITY, ROOM, SETUP_COST, HOLDING_COST = 700, 450, 400, 1


def build():
    m = pyo.ConcreteModel("lot sizing")
    m.T = pyo.RangeSet(len(DEMAND))
    m.demand = PrivateParam(
        m.T, initialize=DEMAND, within=pyo.Integers, sensitivity=1, bounds=(0, 600)
    )
    m.make = pyo.Var(m.T, within=pyo.NonNegativeReals)
    m.stock = pyo.Var(m.T, bounds=(0, ROOM))
    m.setup = pyo.Var(m.T, within=pyo.Binary)

    @m.Constraint(m.T)
    def balance(m, t):
        return m.stock[t] == (m.stock[t - 1] if t > 1 else 0) + m.make[t] - m.demand[t]

    m.run = pyo.Constraint(m.T, rule=lambda m, t: m.make[t] <= CAPACITY * m.setup[t])
    m.cost = pyo.Objective(expr=SETUP_COST * sum(m.setup[:]) + HOLDING_COST * sum(m.stock[:]))
    return m


def main():
    m = build()
    private_rhs, highs = pyo.TransformationFactory("core.private_rhs"), pyo.SolverFactory("highs")
    released = private_rhs.create_using(m, epsilon=1.0, delta=1e-6, recourse=[m.stock])
    print(get_release(released))
    highs.solve(released)
    print("\nThe private plan makes:", [round(released.make[t].value) for t in m.T])

    actual, truth = analysis.settle(released, m), reveal(m)
    highs.solve(truth)
    stock = list(actual.stock[:].value)
    print("\nFor the data's holder only (not private):")
    print("  True stock by week:", [round(level) for level in stock])
    print(f"  Weeks short: {sum(level < -1e-6 for level in stock)}")
    print(f"  Weeks overfull: {sum(level > ROOM + 1e-6 for level in stock)}")
    print(f"  True cost of the private plan: {actual.cost():.0f}, true optimum: {truth.cost():.0f}")


if __name__ == "__main__":
    main()
