"""`analysis.diagnose` against one plain solve, on a transport model with 1% spare supply."""

import argparse

import pyomo.environ as pyo
from speed import build_transport, release, timed

from pyomo_private import analysis

TARGET = 5


def tight_transport(variables, sources, private):
    m = build_transport(variables, sources, private)
    supply = 1.01 * sum(50 + j % 100 for j in m.J) / sources
    for row in m.stock.values():
        row.set_value(row.body <= supply)
    return m


def measure(variables, sources):
    plain = tight_transport(variables, sources, private=False)
    solve_seconds, results = timed(pyo.SolverFactory("highs").solve, plain)
    pyo.assert_optimal_termination(results)
    release(private := tight_transport(variables, sources, private=True))
    seconds, diagnosis = timed(analysis.diagnose, private)
    assert diagnosis.loosen and diagnosis.best_effort is not None
    return seconds / solve_seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--variables", type=int, default=100_000)
    parser.add_argument("--sources", type=int, default=100)
    args = parser.parse_args()
    measure(200, 2)  # Leaves imports out.
    ratio = measure(args.variables, args.sources)
    print(f"diagnose / plain solve: {ratio:.2f} (target <= {TARGET})")


if __name__ == "__main__":
    main()
