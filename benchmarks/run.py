"""Measure the price and the speed of privacy, and print the tables in docs/performance.md.

Every speed is a ratio within this run. Each measurement gets a new process, so that one model's
garbage does not slow the next, and peak memory is its own.
"""

import argparse
import json
import operator
import platform
import statistics
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import price
import speed

HERE = Path(__file__).parent
RELATIONS = {"<=": operator.le, ">=": operator.ge}
SHAPES = {"100 sources": 100, "3 sources": 3}


def measure(*arguments):
    command = [sys.executable, str(HERE / "speed.py"), *map(str, arguments)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def transport_ratios(variables, sources):
    plain = measure("transport", variables, sources, "plain")
    private = measure("transport", variables, sources, "private")
    tenth = measure("transport", variables // 10, sources, "private")
    return {
        ("`apply_to` / plain build", "<=", 0.20): private["apply"] / plain["build"],
        ("private build / plain build", "<=", 1.10): private["build"] / plain["build"],
        ("peak memory / plain model", "<=", 1.15): private["memory"] / plain["memory"],
        ("`apply_to` per variable / at a tenth of the size", "<=", 1.3): (
            private["apply"] / tenth["apply"] / 10
        ),
    }


def building_ratios():
    cases = {
        "transport": "100,000 reals",
        "counts": "100,000 counts",
        "totals": "8,760 hours with daily totals",
        "oemof": "oemof.solph over 8,760 hours",
    }
    ratios = {}
    for case, label in cases.items():
        measured = measure("building", case)
        ratios[f"`build_private`'s builds, {label}", "<=", 10] = measured["builds"]
        ratios[f"its own time / the builder's, {label}", "<=", 2] = measured["own"]
    return ratios


def all_ratios(variables):
    ratios = building_ratios()
    for shape, sources in SHAPES.items():
        for (label, *target), ratio in transport_ratios(variables, sources).items():
            ratios[(f"{label}, {shape}", *target)] = ratio
    totals = measure("running_totals", 8760)
    ratios["`apply_to` / plain build and solve, 8,760 running totals", "<=", 5] = totals["time"]
    ratios["its extra peak memory, in MB", "<=", 300] = totals["megabytes"]
    single = {
        ("Laplace draws a second / OpenDP's", ">=", 6): ("draws", variables // 5),
        ("`import pyomo_private` / `import pyomo.environ`", "<=", 0.25): ("imports",),
        ("save and load / build, a million entries", "<=", 1): ("files", variables),
        ("`tradeoff` releases a second / a plain loop's", ">=", 3): ("tradeoff", 50),
        **{
            (f"`apply_to` / plain build, `{form}`", "<=", 0.3): ("row_form", variables, form)
            for form in speed.FORMS
        },
        ("`release=` on 1,000 of 100,000 entries / of 1,000", "", ""): ("part", 100_000),
        ("chain of 8,760 periods, per row / a tenth of it", "", ""): ("chain", 8760),
        ("scalar in 100,000 rows, per row / a tenth of them", "", ""): ("scalar", 100_000),
    }
    return ratios | {key: measure(*arguments) for key, arguments in single.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--variables", type=int, default=10**6)
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    packages = ", ".join(f"{name} {version(name)}" for name in ("pyomo", "numpy", "opendp"))
    print(f"Python {platform.python_version()}, {packages}, {platform.machine()}\n")
    price.print_table()
    price.print_sums()

    runs = [all_ratios(args.variables) for _ in range(args.repeats)]
    print("\n| measure | target | median | range | met |\n|---|---|---|---|---|")
    for key in runs[0]:
        label, relation, target = key
        ratios = [run[key] for run in runs]
        median = statistics.median(ratios)
        met = relation and ("yes" if RELATIONS[relation](median, target) else "NO")
        spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
        print(f"| {label} | {relation} {target} | {median:.2f} | {spread} | {met} |")


if __name__ == "__main__":
    main()
