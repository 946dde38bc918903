"""Make an existing model private, with no edit to the function that builds it."""

import pyomo.environ as pyo

from pyomo_private import PrivateParam, build_private

PUPILS = {"Hill": 212, "Park": 147, "Quay": 0, "Wood": 96}  # Invented. One meal each.
KITCHENS = {"East": (900, 1.0), "West": (650, 1.5)}  # The cost of opening, and of a meal.


def plan_meals(pupils):
    """It takes plain numbers, and copies them into a Param, a big M, a reserve and a report."""
    m = pyo.ConcreteModel("school meals")
    m.pupils = pyo.Param(list(pupils), initialize=pupils)
    total = sum(pupils.values())
    m.meals = pyo.Var(KITCHENS, list(pupils), within=pyo.NonNegativeReals)
    m.open = pyo.Var(KITCHENS, within=pyo.Binary)
    m.spare = pyo.Var(bounds=(0.05 * total, None))
    m.feed = pyo.Constraint(list(pupils), rule=lambda m, j: sum(m.meals[:, j]) >= m.pupils[j])
    m.cook = pyo.Constraint(
        KITCHENS, rule=lambda m, k: sum(m.meals[k, :]) <= (total + 200) * m.open[k]
    )
    m.cost = pyo.Objective(
        expr=m.spare + sum(f * m.open[k] + c * sum(m.meals[k, :]) for k, (f, c) in KITCHENS.items())
    )
    return m


def main():
    pupils = PrivateParam(
        list(PUPILS), initialize=PUPILS, within=pyo.Integers, sensitivity=1, bounds=(0, 400)
    )
    m = build_private(plan_meals, pupils=pupils)
    print(pyo.TransformationFactory("core.private_rhs").apply_to(m, epsilon=1, delta=1e-6))
    pyo.SolverFactory("highs").solve(m)
    meals = {school: round(sum(m.meals[:, school].value)) for school in PUPILS}
    print("\nThe private plan, which may be published:", meals)

    truth = plan_meals(PUPILS)
    pyo.SolverFactory("highs").solve(truth)
    print("\nFor the data's holder only (not private):")
    print(f"  Schools short: {sum(meals[school] < PUPILS[school] for school in PUPILS)}")
    print(f"  Cost of the private plan: {m.cost():.0f}, true optimum: {truth.cost():.0f}")


if __name__ == "__main__":
    main()
