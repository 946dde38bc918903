"""The diagonal family of the paper's lower bound: measured loss between its two theorems."""

import math

import numpy as np
import pyomo.environ as pyo
from figures import figure_parser, save, subplots

from pyomo_private import PrivateParam
from pyomo_private.analysis import condition_number, loss_bound, minimum_shift, tradeoff

EPSILON, DELTA = 1.0, 1e-4


def build(diagonal):
    m = pyo.ConcreteModel("diagonal")
    m.I = pyo.RangeSet(0, len(diagonal) - 1)
    m.b = PrivateParam(m.I, initialize=1000, sensitivity=1)
    m.x = pyo.Var(m.I)
    m.row = pyo.Constraint(m.I, rule=lambda m, i: float(diagonal[i]) * m.x[i] <= m.b[i])
    m.total = pyo.Objective(expr=sum(m.x.values()), sense=pyo.maximize)
    return m


def measure(size, runs):
    """Each loss over alpha(A), the sum of 1 / a_i, so that all sizes share one scale."""
    diagonal = np.random.default_rng(size).uniform(0.5, 2, size)
    model = build(diagonal)
    paper, tight = tradeoff(model, EPSILON, DELTA, runs, calibrations=("paper", "tight"), seed=size)
    alpha = condition_number(np.diag(diagonal), math.inf, 1)
    return {
        "paper's upper bound": loss_bound(model, EPSILON, DELTA, "paper") / alpha,
        "upper bound, tight": loss_bound(model, EPSILON, DELTA) / alpha,
        "measured, paper": paper.loss / alpha,
        "measured, tight": tight.loss / alpha,
        "minimum_shift": minimum_shift(EPSILON, DELTA, 1),
        "paper's lower bound": math.log1p(math.expm1(EPSILON) / (2 * DELTA)) / (4 * EPSILON),
    }


def main():
    args = figure_parser(__doc__).parse_args()
    sizes, runs = ((1, 10), 10) if args.quick else ((1, 3, 10, 30, 100, 300, 1000), 200)
    rows = [measure(size, runs) for size in sizes]
    print(f"{'m':20}", *(f"{size:7}" for size in sizes))
    figure, ax = subplots(1, 1, (8, 4.2))
    for label, style in zip(rows[0], ("C1--", "C0--", "C1s-", "C0o-", "k:", "k--")):
        print(f"{label:20}", *(f"{row[label]:7.2f}" for row in rows))
        ax.plot(sizes, [row[label] for row in rows], style, label=label, markersize=4)
    ax.set(xscale="log", xlabel="private entries, m", ylabel="loss / condition number")
    ax.set(ylim=(0, None), title=f"Diagonal family, ε = {EPSILON:g}, δ = {DELTA:g}")
    ax.grid(alpha=0.3)
    figure.legend(loc="outside right center")
    save(figure, args.output, "lower_bound.png")


if __name__ == "__main__":
    main()
