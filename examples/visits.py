"""From a table of visits to a weekly plan that may be published."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pyomo_private import Records, analysis, reveal

BRANCHES, WEEKS = ["North", "East", "South", "West"], range(1, 7)  # Public, and not from the table.


def invented_visits():
    """A row for each dose. West has not opened yet, and the plan must not show that."""
    rng = np.random.default_rng(0)
    patient = np.repeat(np.arange(9000), rng.integers(1, 4, 9000))
    branch = np.array(BRANCHES)[patient % 3]
    return pd.DataFrame(
        {"patient": patient, "branch": branch, "week": rng.choice(WEEKS, patient.size)}
    )


def build(table):
    visits = Records(table, person="patient")
    m = pyo.ConcreteModel("doses")
    # A course is three doses at most, so that is the most that one patient can add.
    m.doses = visits.count(BRANCHES, WEEKS, by=["branch", "week"], per_person=3)
    m.crates = pyo.Var(BRANCHES, WEEKS, within=pyo.NonNegativeIntegers)
    m.meet = pyo.Constraint(
        BRANCHES, WEEKS, rule=lambda m, b, w: 25 * m.crates[b, w] >= m.doses[b, w]
    )
    m.cost = pyo.Objective(expr=sum(m.crates.values()))
    return m


def main():
    source = build(invented_visits())
    m = source.clone()
    print(pyo.TransformationFactory("core.private_rhs").apply_to(m, epsilon=1, delta=1e-6))
    pyo.SolverFactory("highs").solve(m)
    print("\nCrates of 25 doses by week, which may be published:")
    for branch in BRANCHES:
        print(f"  {branch:6}", [round(m.crates[branch, week].value) for week in WEEKS])

    truth = reveal(source)
    pyo.SolverFactory("highs").solve(truth)
    print("\nFor the data's holder only (not private):")
    print(f"  Weeks short: {len(analysis.violations(m, source))}")
    print(f"  Crates in the private plan: {m.cost():.0f}, true optimum: {truth.cost():.0f}")


if __name__ == "__main__":
    main()
