"""Routes for six vans through 40 districts, with a private number of patients in each."""

import argparse
from itertools import pairwise, permutations
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

from pyomo_private import PrivateParam, analysis, reveal

DISTRICTS, VANS, ROOM, DEPOT = range(40), range(6), 560, 40
rng = np.random.default_rng(4)
PLACES = np.vstack([30 * rng.random((len(DISTRICTS), 2)), [15, 15]])  # In km. The depot is last.
KM = np.linalg.norm(PLACES[:, None] - PLACES, axis=2)
PATIENTS = rng.integers(45, 106, len(DISTRICTS))  # Invented. Each gets one parcel.


def detour(district, van):
    """From a trip to the van's own side of town and back."""
    angle = 2 * np.pi * van / len(VANS)
    side = PLACES[DEPOT] + 12 * np.array([np.cos(angle), np.sin(angle)])
    return KM[DEPOT, district] + np.linalg.norm(PLACES[district] - side) - 12


def build():
    m = pyo.ConcreteModel("vans")
    m.patients = PrivateParam(
        DISTRICTS,
        initialize=dict(enumerate(PATIENTS.tolist())),
        sensitivity=1,
        within=pyo.NonNegativeIntegers,
    )
    m.serves = pyo.Var(DISTRICTS, VANS, within=pyo.Binary)
    m.once = pyo.Constraint(DISTRICTS, rule=lambda m, j: sum(m.serves[j, :]) == 1)
    m.fits = pyo.Constraint(
        VANS, rule=lambda m, k: sum(m.patients[j] * m.serves[j, k] for j in DISTRICTS) <= ROOM
    )
    m.detours = pyo.Objective(expr=sum(detour(j, k) * m.serves[j, k] for j, k in m.serves))
    return m


def shortest_tour(stops):
    """It uses the map alone, so it needs no privacy."""
    places = [DEPOT, *stops]
    m = pyo.ConcreteModel()
    m.drives = pyo.Var(list(permutations(places, 2)), within=pyo.Binary)
    m.position = pyo.Var(stops, bounds=(1, len(stops)))
    m.leaves = pyo.Constraint(places, rule=lambda m, i: sum(m.drives[i, :]) == 1)
    m.arrives = pyo.Constraint(places, rule=lambda m, j: sum(m.drives[:, j]) == 1)
    m.in_order = pyo.Constraint(
        list(permutations(stops, 2)),
        rule=lambda m, i, j: m.position[j] >= m.position[i] + 1 - len(stops) * (1 - m.drives[i, j]),
    )
    m.km = pyo.Objective(expr=sum(KM[arc] * m.drives[arc] for arc in m.drives))
    pyo.SolverFactory("highs").solve(m)
    return [DEPOT, *sorted(stops, key=lambda j: m.position[j].value or 0), DEPOT]


def routes_of(m):
    pyo.SolverFactory("highs").solve(m, timelimit=20)
    served = ([j for j in DISTRICTS if m.serves[j, k].value > 0.5] for k in VANS)
    return [shortest_tour(stops) for stops in served if stops]


def length(routes):
    return sum(KM[arc] for route in routes for arc in pairwise(route))


def draw(routes, folder):
    """The picture shows the plan and the public map, and so may be published too."""
    from figures import save, subplots

    figure, axes = subplots(1, 1, (6, 6))
    for van, route in enumerate(routes, start=1):
        axes.plot(*PLACES[route].T, marker="o", markersize=4, linewidth=1.2, label=f"van {van}")
    axes.scatter(*PLACES[DEPOT], marker="s", s=90, color="black", zorder=3, label="depot")
    axes.set(title=f"Private routes: {length(routes):.0f} km", xlabel="km", ylabel="km")
    axes.set_aspect("equal")
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    save(figure, folder, "vans.png")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, metavar="FOLDER", help="draw the routes there")
    folder, source = parser.parse_args().output, build()
    m = source.clone()
    print(pyo.TransformationFactory("core.private_rhs").apply_to(m, epsilon=1, delta=1e-6))
    routes = routes_of(m)
    print()
    for van, route in enumerate(routes, start=1):
        print(f"Van {van}: districts {route[1:-1]}")
    if folder:
        draw(routes, folder)

    plain = length(routes_of(reveal(source)))
    print("\nFor the data's holder only (not private):")
    print(f"  Vans overloaded: {len(analysis.violations(m, source))}")
    print(f"  Private routes: {length(routes):.0f} km, true optimum of this method: {plain:.0f} km")


if __name__ == "__main__":
    main()
