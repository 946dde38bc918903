"""Reserve generating capacity on a congested grid, without revealing any customer's load.

The reservations are the plan. Dispatch and flows are recourse: the operator sets them on the day.
"""

import pyomo.environ as pyo

from pyomo_private import PrivateParam, analysis, get_release, reveal

LOAD = {"Mill": 120.5, "Town": 310.0}  # Invented, in MW. No customer draws more than 0.5.
PLANTS = {"Dam": (2, 10), "Town": (9, 55)}  # The price of reserving a MW, and of running it.
LINES = {("Dam", "Mill"): 300, ("Mill", "Town"): 300, ("Dam", "Town"): 190}  # Equal reactances.
BUSES = ["Dam", "Mill", "Town"]


def build():
    m = pyo.ConcreteModel("grid")
    m.demand = PrivateParam(list(LOAD), initialize=LOAD, sensitivity=0.5, bounds=(0, 500))
    m.reserved = pyo.Var(PLANTS, within=pyo.NonNegativeReals)
    m.day = day = pyo.Block()
    day.output = pyo.Var(PLANTS, within=pyo.NonNegativeReals)
    day.flow = pyo.Var(LINES, bounds=lambda _, *line: (-LINES[line], LINES[line]))
    day.loop = pyo.Constraint(
        expr=day.flow["Dam", "Mill"] + day.flow["Mill", "Town"] == day.flow["Dam", "Town"]
    )
    day.limit = pyo.Constraint(PLANTS, rule=lambda day, g: day.output[g] <= day.model().reserved[g])

    @day.Constraint(BUSES)
    def balance(day, bus):
        used = day.model().demand[bus] if bus in LOAD else 0
        made = day.output[bus] if bus in PLANTS else 0
        return made + sum(day.flow[:, bus]) - sum(day.flow[bus, :]) == used

    m.cost = pyo.Objective(
        expr=sum(a * m.reserved[g] + b * day.output[g] for g, (a, b) in PLANTS.items())
    )
    return m


def main():
    m = build()
    private_rhs, highs = pyo.TransformationFactory("core.private_rhs"), pyo.SolverFactory("highs")
    released = private_rhs.create_using(m, epsilon=1.0, delta=1e-6, recourse=[m.day])
    print(get_release(released))
    highs.solve(released)
    print("\nThe private plan reserves:", {g: round(released.reserved[g].value) for g in PLANTS})

    actual, truth = analysis.settle(released, m), reveal(m)
    highs.solve(truth)
    print("\nFor the data's holder only (not private):")
    print(
        "  Flows on the day:", {line: round(flow.value) for line, flow in actual.day.flow.items()}
    )
    print(f"  Rows broken: {len(analysis.violations(actual, m))}")
    print(f"  True cost of the private plan: {actual.cost():.0f}, true optimum: {truth.cost():.0f}")


if __name__ == "__main__":
    main()
