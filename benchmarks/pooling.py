"""What rows pay where the plan picks the entries, at epsilon 1 and delta 1e-6.

Times are processor times, as ratios within this run.
"""

import gc
import logging
import math
import statistics
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import pooling_models as models
from support import release, solve


def timed(action):
    gc.collect()
    start = time.process_time()
    return action(), time.process_time() - start


def with_error(samples, form):
    return f"{np.mean(samples):{form}} ± {np.std(samples) / math.sqrt(len(samples)):{form}}"


def print_rows(runs=200):
    print("| picks | mean shift | target | with whole shifts | extra for a single entry |")
    print("|---|---|---|---|---|")
    for count, size, target in ((17, 100, 88), (100, 1000, 380)):
        m, paid = models.picks(count, size), []
        for i in m.x:
            m.x[i].value = int(i < count)
        for seed in range(runs):
            m.d.store_values(60)
            shift = release(m, insecure_seed=seed).shift(m.d)
            paid.append(m.cap.body() - 60 * count)
        m.d.store_values(60)
        m.cap.deactivate()
        m.single = pyo.Constraint(expr=m.x[0] <= m.d[0])
        alone = release(m).shift(m.d)
        print(
            f"| {count} of {size:,} | {with_error(paid, '.0f')} | {target} | {count * alone:,.0f} "
            f"| {shift / alone - 1:.1%} |"
        )


def print_models(runs=20):
    print("\n| model | loss | target | solve / plain solve | loss, with whole shifts |")
    print("|---|---|---|---|---|")
    for build, target in ((models.schools, 0.045), (models.depots, 0.01), (models.knapsack, 0.1)):
        plain = [timed(partial(solve, build(private=False))) for _ in range(3)]
        best, losses, times = plain[0][0].goal(), [], []
        for seed in range(runs):
            release(m := build(), insecure_seed=seed)
            times.append(timed(partial(solve, m))[1])
            losses.append(abs(m.goal() / best - 1))
        box = build(private=False)  # The last release's ends, with no pooling.
        box.d.store_values(m.d.extract_values())
        results = pyo.SolverFactory("highs").solve(box, load_solutions=False)
        has_plan = pyo.check_optimal_termination(results)
        ratio = statistics.mean(times) / statistics.median(seconds for _, seconds in plain)
        print(
            f"| {build.__name__} | {with_error(losses, '.1%')} | {target:.1%} | {ratio:.1f} | "
            + (f"{abs(solve(box).goal() / best - 1):.0%} |" if has_plan else "no plan |"),
            flush=True,
        )


def print_speeds():
    print("\n| 100,000 Vars | `apply_to` / plain build | target |\n|---|---|---|")
    for build, sizes in (
        (models.schools, (2000, 50)),
        (models.depots, (2000, 50)),
        (models.knapsack, (100_000,)),
    ):
        ratios = []
        for _ in range(3):
            reference = timed(partial(build, False, *sizes))[1]
            m = build(True, *sizes)
            ratios.append(timed(partial(release, m))[1] / reference)
        print(f"| {build.__name__} | {statistics.median(ratios):.2f} | 0.35 |", flush=True)


if __name__ == "__main__":
    logging.getLogger("pyomo.private").setLevel(logging.ERROR)
    print_speeds()
    print_rows()
    print_models()
