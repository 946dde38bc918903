"""Plan production for private demand. The stock balance is an equality, so it is exempt.

With direction="up" the balance sees at least the true demand in every week. True stock is
therefore never below planned stock, and never runs out.
"""

import pyomo.environ as pyo

from pyomo_private import PrivateParam, reveal

DEMAND = {1: 210, 2: 340, 3: 125, 4: 420, 5: 280, 6: 190}  # Invented. One customer, one unit.
CAPACITY, SETUP_COST, HOLDING_COST = 700, 400, 1


def build():
    m = pyo.ConcreteModel("lot sizing")
    m.T = pyo.RangeSet(len(DEMAND))
    m.demand = PrivateParam(
        m.T, initialize=DEMAND, within=pyo.Integers, sensitivity=1, bounds=(0, 600), direction="up"
    )
    m.make = pyo.Var(m.T, within=pyo.NonNegativeReals)
    m.stock = pyo.Var(m.T, within=pyo.NonNegativeReals)
    m.setup = pyo.Var(m.T, within=pyo.Binary)

    @m.Constraint(m.T)
    def balance(m, t):
        return m.stock[t] == (m.stock[t - 1] if t > 1 else 0) + m.make[t] - m.demand[t]

    m.run = pyo.Constraint(m.T, rule=lambda m, t: m.make[t] <= CAPACITY * m.setup[t])
    m.cost = pyo.Objective(expr=SETUP_COST * sum(m.setup[:]) + HOLDING_COST * sum(m.stock[:]))
    return m


def true_stock(m):
    return [sum(m.make[s].value - DEMAND[s] for s in m.T if s <= t) for t in m.T]


def main():
    m = build()
    truth = reveal(m)

    transformation = pyo.TransformationFactory("core.private_rhs")
    print(transformation.apply_to(m, epsilon=1.0, delta=1e-6, exempt=[m.balance]))
    pyo.SolverFactory("appsi_highs").solve(m)
    print("\nThe private plan makes:", [round(m.make[t].value) for t in m.T])

    pyo.SolverFactory("appsi_highs").solve(truth)
    stock = true_stock(m)
    cost = SETUP_COST * sum(m.setup[:].value) + HOLDING_COST * sum(stock)
    print("\nFor the data's holder only (not private):")
    print("  True stock by week:", [round(level) for level in stock])
    print(f"  Weeks short: {sum(level < -1e-6 for level in stock)}")
    print(f"  True cost of the private plan: {cost:.0f}, true optimum: {truth.cost():.0f}")


if __name__ == "__main__":
    main()
