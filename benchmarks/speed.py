"""One measurement, printed as JSON. run.py starts this in a new process for each."""

import json
import re
import sys
import tempfile
import time
from pathlib import Path

# Imports are inside the functions: one of the things measured is their time.


def timed(action, *arguments, **options):
    start = time.perf_counter()
    result = action(*arguments, **options)
    return time.perf_counter() - start, result


def peak_megabytes():
    # getrusage would report the parent's peak where that is higher: it survives exec.
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def release(model):
    import pyomo.environ as pyo

    return pyo.TransformationFactory("core.private_rhs").apply_to(model, epsilon=1, delta=1e-6)


def build_transport(variables, sources, private, meet=True):
    import pyomo.environ as pyo

    from pyomo_private import PrivateParam

    m = pyo.ConcreteModel()
    m.I, m.J = pyo.RangeSet(sources), pyo.RangeSet(variables // sources)
    demand = {j: 50.0 + j % 100 for j in m.J}
    if private:
        m.demand = PrivateParam(m.J, initialize=demand, sensitivity=1, bounds=(0, 500))
    else:
        m.demand = pyo.Param(m.J, initialize=demand, mutable=True)
    m.x = pyo.Var(m.I, m.J, within=pyo.NonNegativeReals)
    m.stock = pyo.Constraint(m.I, rule=lambda m, i: sum(m.x[i, j] for j in m.J) <= 1e9)
    if meet:
        m.meet = pyo.Constraint(m.J, rule=lambda m, j: sum(m.x[i, j] for i in m.I) >= m.demand[j])
    m.cost = pyo.Objective(expr=sum((2 + (i + j) % 7) * m.x[i, j] for i, j in m.x))
    return m


def transport(variables, sources, kind):
    release(build_transport(10, 1, private=True))  # Leaves first-use costs out of both kinds.
    build, model = timed(build_transport, int(variables), int(sources), kind == "private")
    apply = timed(release, model)[0] if kind == "private" else None
    memory = peak_megabytes()
    return {"build": build, "apply": apply, "memory": memory}


FORMS = {
    "sum(x) - d[j] >= 0": (
        lambda m: [m.J],
        lambda m, j: sum(m.x[i, j] for i in m.I) - m.demand[j] >= 0,
    ),
    "sum(x) >= 1.1 * d[j]": (
        lambda m: [m.J],
        lambda m, j: sum(m.x[i, j] for i in m.I) >= 1.1 * m.demand[j],
    ),
    "sum(d[j] * x[i, j]) <= cap": (
        lambda m: [m.I],
        lambda m, i: sum(m.demand[j] * m.x[i, j] for j in m.J) <= 1e9,
    ),
    "x[i, j] <= d[j] * y[i]": (
        lambda m: [m.I, m.J],
        lambda m, i, j: m.x[i, j] <= m.demand[j] * m.y[i],
    ),
}


def build_form(variables, form, private):
    import pyomo.environ as pyo

    m = build_transport(variables, 3, private, meet=False)
    m.y = pyo.Var(m.I, within=pyo.Binary)
    index_sets, rule = FORMS[form]
    m.row = pyo.Constraint(*index_sets(m), rule=rule)
    return m


def row_form(variables, form):
    """`apply_to` against the plain build, with the private rows in another usual form."""
    release(build_form(30, form, private=True))
    build = timed(build_form, int(variables), form, private=False)[0]
    return timed(release, build_form(int(variables), form, private=True))[0] / build


def running_totals(periods):
    """`apply_to` on totals that are bounded on both sides, against a plain build and solve."""
    import pyomo.environ as pyo
    from price import running_totals as build

    def build_and_solve():
        pyo.SolverFactory("glpk").solve(build(int(periods), private=False))

    release(build(10))
    model = build(int(periods))
    before = peak_megabytes()
    apply = timed(release, model)[0]
    megabytes = peak_megabytes() - before
    return {"time": apply / timed(build_and_solve)[0], "megabytes": megabytes}


def draws(count):
    from fractions import Fraction

    import numpy as np
    import opendp.prelude as dp

    from pyomo_private.mechanisms.choice import choose_mechanism
    from pyomo_private.mechanisms.randomness import RandomBits
    from pyomo_private.mechanisms.sensitivity import Influence

    dp.enable_features("contrib")
    values = np.random.default_rng(0).uniform(0, 500, int(count)).tolist()
    domain = dp.vector_domain(dp.atom_domain(T=float, nan=False))
    theirs = dp.m.make_laplace(domain, dp.l1_distance(T=float), scale=1.0)
    ours = choose_mechanism(
        Fraction(1), Fraction(1, 10**6), Influence.of(1), len(values), False, "tight"
    )
    upward = np.zeros(len(values), dtype=bool)
    return timed(theirs, values)[0] / timed(ours.intervals, values, upward, RandomBits())[0]


def imports():
    environ = timed(__import__, "pyomo.environ")[0]
    __import__("numpy")
    return timed(__import__, "pyomo_private")[0] / environ


def files(entries):
    from pyomo_private import Release

    build, model = timed(build_transport, int(entries), 1, private=True)
    made = release(model)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "release.json"
        return (timed(made.save, path)[0] + timed(Release.load, path)[0]) / build


def tradeoff(runs):
    import pyomo.environ as pyo

    from pyomo_private import analysis

    sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
    model = __import__("advertising").build()

    def loop(count):
        for _ in range(count):
            transformation = pyo.TransformationFactory("core.private_rhs")
            copy = transformation.create_using(model, epsilon=1, delta=1e-4)
            pyo.SolverFactory("appsi_highs").solve(copy)

    loop(1)
    ours = timed(analysis.tradeoff, model, [1], [1e-4], int(runs), progress=False)[0]
    return timed(loop, int(runs))[0] / ours


def build_chain(periods):
    import pyomo.environ as pyo

    from pyomo_private import PrivateParam

    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(periods)
    m.demand = PrivateParam(m.T, initialize=5.0, sensitivity=1, bounds=(0, 100))
    m.x = pyo.Var(m.T, within=pyo.NonNegativeReals)
    m.stock = pyo.Expression(
        m.T, rule=lambda m, t: (m.stock[t - 1] if t > 1 else 0) + m.x[t] - m.demand[t]
    )
    m.enough = pyo.Constraint(m.T, rule=lambda m, t: m.stock[t] >= 0)
    return m


def build_scalar(rows):
    import pyomo.environ as pyo

    from pyomo_private import PrivateParam

    m = pyo.ConcreteModel()
    m.I = pyo.RangeSet(rows)
    m.cap = PrivateParam(initialize=100.0, sensitivity=1, bounds=(0, 500))
    m.x = pyo.Var(m.I)
    m.row = pyo.Constraint(m.I, rule=lambda m, i: m.x[i] <= (2 + i % 5) * m.cap)
    return m


def growth(build, size):
    def best(count):
        return min(timed(release, build(count))[0] for _ in range(3)) / count

    return best(size) / best(size // 10)


def chain(periods):
    return growth(build_chain, int(periods))


def scalar(rows):
    return growth(build_scalar, int(rows))


def part(entries):
    """Applying a release to a model with 1,000 of its entries, against one of just that size."""
    import pyomo.environ as pyo

    def best(size):
        made, apply = (
            release(build_transport(size, 1, True)),
            pyo.TransformationFactory("core.private_rhs").apply_to,
        )
        return min(timed(apply, build_transport(1000, 1, True), release=made)[0] for _ in range(5))

    return best(int(entries)) / best(1000)


def building(case):
    return __import__("building").measure(case)


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
