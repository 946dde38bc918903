"""An analyst tries out plans on the release that holder.py saved. This file has no private data."""

import argparse

import pyomo.environ as pyo

from pyomo_private import PrivacyError, PrivateParam, Release

BRANCHES = {"North": 3.0, "East": 2.0, "South": 4.0, "West": 5.0}  # Delivery cost of a dose.


def build():
    m = pyo.ConcreteModel("deliveries")
    m.J = pyo.Set(initialize=list(BRANCHES))
    m.patients = PrivateParam(m.J, within=pyo.NonNegativeIntegers, sensitivity=1, bounds=(0, 400))
    m.doses = pyo.Var(m.J, within=pyo.NonNegativeReals)
    m.meet = pyo.Constraint(m.J, rule=lambda m, j: m.doses[j] >= m.patients[j])
    m.cost = pyo.Objective(expr=sum(BRANCHES[j] * m.doses[j] for j in m.J))
    return m


def in_crates():
    """Another formulation. Its limit on waste needs the other end of the same intervals."""
    m = build()
    m.crates = pyo.Var(m.J, within=pyo.NonNegativeIntegers)
    m.pack = pyo.Constraint(m.J, rule=lambda m, j: m.doses[j] == 25 * m.crates[j])
    m.waste = pyo.Constraint(m.J, rule=lambda m, j: m.doses[j] <= m.patients[j] + 60)
    return m


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", nargs="?", default="release.json", help="the file to read")
    args = parser.parse_args()
    try:
        release = Release.load(args.release)
        print(release)
        for label, m in (("Loose doses", build()), ("Crates of 25", in_crates())):
            pyo.SolverFactory("private_rhs").solve(m, release=release)
            print(f"{label}: cost {m.cost():.0f},", {j: round(m.doses[j].value) for j in m.J})
    except PrivacyError as error:
        raise SystemExit(error) from None


if __name__ == "__main__":
    main()
