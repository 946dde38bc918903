"""Which clinics to open, and which neighbourhoods each serves, with private numbers of patients."""

import argparse
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

from pyomo_private import PrivateParam, analysis, reveal

AREAS, CLINICS, PLACES, RENT = range(80), range(9), 1150, 4
rng = np.random.default_rng(3)
HOMES, SITES = rng.random((len(AREAS), 2)), 0.1 + 0.8 * rng.random((len(CLINICS), 2))
PATIENTS = rng.integers(30, 91, len(AREAS))  # Invented.


def build():
    m = pyo.ConcreteModel("clinics")
    m.patients = PrivateParam(
        AREAS,
        initialize=dict(enumerate(PATIENTS.tolist())),
        sensitivity=1,
        within=pyo.NonNegativeIntegers,
    )
    m.open = pyo.Var(CLINICS, within=pyo.Binary)
    m.goes = pyo.Var(AREAS, CLINICS, within=pyo.Binary)
    m.served = pyo.Constraint(AREAS, rule=lambda m, a: sum(m.goes[a, :]) == 1)
    m.fits = pyo.Constraint(
        CLINICS,
        rule=lambda m, c: sum(m.patients[a] * m.goes[a, c] for a in AREAS) <= PLACES * m.open[c],
    )
    travel = sum(np.linalg.norm(HOMES[a] - SITES[c]) * m.goes[a, c] for a, c in m.goes)
    m.cost = pyo.Objective(expr=travel + RENT * sum(m.open.values()))
    return m


def draw(m, folder):
    """The picture shows the plan and the public map, and so may be published too."""
    from figures import save, subplots

    figure, axes = subplots(1, 1, (6, 6))
    opened = [c for c in CLINICS if m.open[c].value > 0.5]
    for colour, c in enumerate(opened):
        homes = HOMES[[a for a in AREAS if m.goes[a, c].value > 0.5]]
        for home in homes:
            axes.plot(*zip(home, SITES[c]), color=f"C{colour}", linewidth=0.7)
        axes.scatter(*homes.T, color=f"C{colour}", s=14)
    shut = np.delete(SITES, opened, axis=0)
    axes.scatter(*SITES[opened].T, marker="s", s=90, color="black", zorder=3, label="open clinic")
    axes.scatter(*shut.T, marker="s", s=90, color="white", edgecolor="grey", label="unused site")
    axes.scatter([], [], color="grey", s=14, label="neighbourhood")
    axes.set(title="A private plan for the clinics", xticks=[], yticks=[], aspect="equal")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    save(figure, folder, "clinics.png")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, metavar="FOLDER", help="draw the plan there")
    folder, source = parser.parse_args().output, build()
    m = source.clone()
    print(pyo.TransformationFactory("core.private_rhs").apply_to(m, epsilon=1, delta=1e-6))
    pyo.SolverFactory("highs").solve(m)
    print("\nClinics to open:", [c for c in CLINICS if m.open[c].value > 0.5])
    if folder:
        draw(m, folder)

    truth = reveal(source)
    pyo.SolverFactory("highs").solve(truth)
    print("\nFor the data's holder only (not private):")
    print(f"  Clinics over capacity: {len(analysis.violations(m, source))}")
    print(f"  Cost of the private plan: {m.cost():.2f}, true optimum: {truth.cost():.2f}")


if __name__ == "__main__":
    main()
