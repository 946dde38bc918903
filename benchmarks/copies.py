"""How often the search for copies of the data warns: without a copy, and with one."""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

SIZES, RUNS = (3, 5, 10, 30, 200), 20


def main(models=10_000):
    from copy_models import COPIES, DRAWS, false_alarms, random_model, warns

    alarms = false_alarms(models, seed=1)
    print(f"{len(alarms)} false alarms in {models} models", *alarms, sep="\n", flush=True)
    print(f"Found among 3 public tables, in % of {RUNS} models, for {SIZES} entries:")
    rng = np.random.default_rng(2)
    for kind in DRAWS:
        for copy in COPIES:
            found = (
                sum(warns(random_model(rng, kind, size, 3, copy)) for _ in range(RUNS))
                for size in SIZES
            )
            print(f"{kind:14}{copy:19}", *(f"{100 * count // RUNS:4}" for count in found))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
