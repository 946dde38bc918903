"""build_private's builds, and its own time against the builder's."""

import sys
import time
from pathlib import Path

import pyomo.environ as pyo

from pyomo_private import PrivateParam, build_private

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))


def transport(demand, totals=False):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), list(demand), within=pyo.NonNegativeReals)
    m.meet = pyo.Constraint(
        list(demand), rule=lambda m, j: sum(m.x[i, j] for i in range(3)) >= demand[j]
    )
    m.cost = pyo.Objective(expr=sum((2 + (i + j) % 7) * m.x[i, j] for i, j in m.x))
    if totals:
        days = range(0, len(demand), 24)
        m.reserve = pyo.Var(days, bounds=lambda m, t: (sum(demand[t + h] for h in range(24)), None))
    return m


def measure(case):
    from frameworks import oemof_site

    build, entries, domain = {
        "transport": (transport, 100_000, pyo.Reals),
        "counts": (transport, 100_000, pyo.Integers),
        "totals": (lambda demand: transport(demand, totals=True), 8760, pyo.Reals),
        "oemof": (oemof_site, 8760, pyo.Reals),
    }[case]
    seconds = []

    def timed_build(demand):
        start = time.perf_counter()
        model = build(demand)
        seconds.append(time.perf_counter() - start)
        return model

    def run(size):
        data = {j: 300 + j % 200 for j in range(size)}
        demand = PrivateParam(
            range(size), initialize=data, within=domain, sensitivity=1, bounds=(0, 900)
        )
        seconds.clear()
        start = time.perf_counter()
        build_private(timed_build, demand=demand)
        return time.perf_counter() - start

    run(24)  # Leaves imports out.
    total = run(entries)
    return {"builds": len(seconds), "own": total / sum(seconds) - 1}
