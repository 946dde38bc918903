"""The README's figure: each branch's plan under ordinary noise, and under core.private_rhs."""

import numpy as np
import pyomo.environ as pyo
from figures import figure_parser, save, subplots

from pyomo_private import PrivateParam

COUNTS = {"North": 312, "East": 187, "South": 254}


def spare_doses(runs):
    m = pyo.ConcreteModel()
    m.patients = PrivateParam(list(COUNTS), sensitivity=1, bounds=(0, 500))
    m.doses = pyo.Var(list(COUNTS), within=pyo.NonNegativeReals)
    m.meet = pyo.Constraint(list(COUNTS), rule=lambda m, j: m.doses[j] >= m.patients[j])
    m.cost = pyo.Objective(expr=sum(m.doses.values()))
    private_rhs, solver = pyo.TransformationFactory("core.private_rhs"), pyo.SolverFactory("highs")
    for seed in range(runs):
        m.patients.store_values(COUNTS)
        private_rhs.apply_to(m, epsilon=1, delta=1e-6, insecure_seed=seed)
        solver.solve(m)
        yield from (m.doses[branch].value - count for branch, count in COUNTS.items())


def main():
    arguments = figure_parser(__doc__).parse_args()
    runs = 20 if arguments.quick else 2000
    ours = np.array(list(spare_doses(runs)))
    ordinary = np.random.default_rng(0).laplace(scale=1, size=ours.size)
    figure, ax = subplots(1, 1, (7.5, 3))
    ax.axvspan(-7, 0, color="0.93")
    for label, spare, colour in (
        ("ordinary noise", ordinary, "tab:red"),
        ("core.private_rhs", ours, "tab:blue"),
    ):
        ax.hist(
            spare,
            np.arange(-7, 21, 0.5),
            color=colour,
            weights=np.full(spare.size, 100 / spare.size),
        )
        ax.text(
            spare.mean(), 24, f"{label}\n{np.mean(spare < 0):.0%} short", color=colour, ha="center"
        )
    ax.axvline(0, ymax=0.75, color="black", linewidth=1)
    ax.text(-6.7, 8, "too few doses", color="0.35")
    ax.set(
        xlim=(-7, 21),
        ylim=(0, 30),
        xlabel="a branch's doses, less its patients",
        ylabel="% of plans",
    )
    ax.set_title("Both hide each patient at ε = 1. Only one never leaves a branch short.")
    ax.spines[["top", "right"]].set_visible(False)
    save(figure, arguments.output, "hospital.png")


if __name__ == "__main__":
    main()
