"""Recourse against a plain solve, the full affine formulation, and PyROS.

With arguments, such as `wind`, it measures only those years of storage.
"""

import math
import multiprocessing
import sys
import time
from functools import partial
from pathlib import Path

import pyomo.environ as pyo
from speed import peak_megabytes

from pyomo_private import PrivateParam, Sensitivity, analysis, build_private, get_release, reveal
from pyomo_private.solver.results import without_placeholders

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import frameworks
import recourse_models as models

TIME_LIMIT = 240
GRID = {"sensitivity": 0.2, "rating": 120}


def solve(m):
    with without_placeholders(m):
        pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(m))
    return m


def release(m, recourse, **options):
    transformation = pyo.TransformationFactory("core.private_rhs")
    transformation.apply_to(m, epsilon=1, delta=1e-6, recourse=recourse, insecure_seed=0, **options)
    return m


def seconds(action):
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def seconds_within_limit(action):
    """The limit itself, and False, for work that has not ended by then."""
    worker = multiprocessing.get_context("fork").Process(target=action)
    taken = seconds(lambda: (worker.start(), worker.join(TIME_LIMIT)))
    finished = not worker.is_alive()
    worker.kill()
    if finished and worker.exitcode:
        raise RuntimeError("the comparison failed")
    return taken, finished


def stock_ratio(periods, domain):
    def build():
        return models.stock(periods, room=5000, within=domain)

    plain = reveal(build()[0])
    reference = seconds(build) + seconds(lambda: solve(plain))
    m, recourse = build()
    return seconds(lambda: solve(release(m, recourse))) / reference


def year_of_storage(kind, hours=8760):
    """The private build, release and solve over the plain build and solve, and the peak in GB."""
    if kind == "oemof":
        load = {t: 600 - 250 * math.sin(t * math.pi / 12) + t * 37 % 100 for t in range(hours)}
        declared = {"sensitivity": Sensitivity(0.04, hours), "bounds": (0, 2000)}

        def plain():
            return frameworks.oemof_investment(load)

        def private():
            demand = PrivateParam(list(load), initialize=load, **declared)
            m = build_private(frameworks.oemof_investment, demand=demand)
            kept = {
                id(v) for c in m.component_objects(pyo.Var) if is_investment(c) for v in c.values()
            }
            return m, [v for v in m.component_data_objects(pyo.Var) if id(v) not in kept]
    else:
        plain, private = (
            lambda: models.battery(hours, kind, private=False)[0],
            partial(models.battery, hours, kind),
        )
    reference = seconds(lambda: solve(plain()))
    ours = seconds(lambda: solve(release(*private())))
    return reference, ours / reference, peak_megabytes() / 1024


def is_investment(variable):
    return variable.local_name in ("invest", "total")


def print_years(kinds=("spill", "wind", "three sites", "oemof")):
    print("\n| 8,760 hours with a battery | plain s | ratio | target | GB |\n|---|---|---|---|---|")
    for kind in kinds:
        with multiprocessing.get_context("spawn").Pool(1) as pool:  # So that the peak is its own.
            plain, ratio, peak = pool.apply(year_of_storage, [kind])
        target = 15 if kind == "oemof" else 10
        print(f"| {kind} | {plain:.0f} | {ratio:.1f} | {target} | {peak:.1f} |", flush=True)


def pyros(m, recourse):
    """With affine rules, over the same box."""
    from pyomo.contrib.pyros import BoxSet

    box = BoxSet([get_release(m).interval(entry) for entry in m.d.values()])
    plain = reveal(models.power_flow(len(m.angle), **GRID)[0])
    second_stage = [v for c in recourse for v in plain.component(c.name).values() if not v.fixed]
    highs = pyo.SolverFactory("appsi_highs")
    pyo.SolverFactory("pyros").solve(
        plain,
        list(plain.reserved.values()),
        second_stage,
        list(plain.d.values()),
        box,
        highs,
        highs,
        decision_rule_order=1,
        bypass_local_separation=True,
        progress_logger="quiet",
    )


def print_costs():
    print("\n| case | settled cost / true optimum | / full affine, box alone |\n|---|---|---|")
    for name, build in models.CASES.items():
        source, recourse = build()
        names = [component.name for component in recourse]
        tight, box = (
            solve(release(source.clone(), names, calibration=c)) for c in ("tight", "paper")
        )
        optimum = solve(reveal(source)).cost()
        full = solve(models.full_affine(box.clone(), names))
        tight, box, full = (analysis.settle(m, source).cost() for m in (tight, box, full))
        print(f"| {name.replace('_', ' ')} | {tight / optimum:.4f} | {box / full:.4f} |")


def print_speeds():
    print("\n| release and solve | against | ratio | target |\n|---|---|---|---|")
    for label, domain in (("reals", pyo.Reals), ("counts", pyo.Integers)):
        ratio = stock_ratio(8760, domain)
        print(
            f"| 8,760 hours of stock, {label} | the plain build and solve | {ratio:.2f} | 10 |",
            flush=True,
        )
    # The paper's calibration has no sums, so all three solve the same problem, over the box.
    m, recourse = models.power_flow(300, **GRID)
    ours = seconds(lambda: solve(release(m, recourse, calibration="paper")))
    for label, action, target in (
        ("the full affine formulation", lambda: solve(models.full_affine(m, recourse)), 0.1),
        ("PyROS", lambda: pyros(m, recourse), ""),
    ):
        theirs, finished = seconds_within_limit(action)
        note = "" if finished else f", stopped at {TIME_LIMIT} s"
        ratio = f"{'' if finished else 'below '}{ours / theirs:.3f}"
        print(f"| 300 buses, in {ours:.0f} s | {label}{note} | {ratio} | {target} |", flush=True)


if __name__ == "__main__":
    if sys.argv[1:]:
        print_years(sys.argv[1:])
    else:
        print_costs()
        print_speeds()
        print_years()
