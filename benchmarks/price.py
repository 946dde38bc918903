"""The mean shift of each mechanism, beside the limit and the paper's."""

import math
from fractions import Fraction

import numpy as np

from pyomo_private import Sensitivity
from pyomo_private.analysis import minimum_shift
from pyomo_private.mechanisms.choice import choose_mechanism
from pyomo_private.mechanisms.randomness import RandomBits
from pyomo_private.mechanisms.sensitivity import Influence

DELTA = 1e-6
DRAWS = 10**6


def row(label, epsilon, sensitivity, size, integer, target):
    terms = Fraction(str(epsilon)), Fraction(str(DELTA)), Influence.of(sensitivity), size, integer
    law, paper = (choose_mechanism(*terms, calibration) for calibration in ("tight", "paper"))
    low, _ = law.intervals([0] * DRAWS, np.zeros(DRAWS, dtype=bool), RandomBits(insecure_seed=0))
    mean, error = -low.mean(), low.std() / math.sqrt(DRAWS)
    met = "yes" if mean <= target else "NO"
    limit = f"{minimum_shift(epsilon, DELTA, 1):.3f}" if sensitivity == 1 else "unknown"
    print(
        f"| {label} | {epsilon} | {law.name} | {mean:.3f} ± {error:.3f} | {limit} "
        f"| {target:.3f} | {met} | {paper.shift:,.2f} |"
    )


def print_table():
    print("| data | ε | mechanism | mean shift | limit | target | met | paper's shift |")
    print("|---|---|---|---|---|---|---|---|")
    for epsilon in (0.1, 1, 2.5, 5):
        row("1,000 counts", epsilon, 1, 1000, True, 1.001 * minimum_shift(epsilon, DELTA, 1))
    for size in (1, 1000, 10**6):
        row(f"{size:,} real", 1, 1, size, False, 1.05 * minimum_shift(1, DELTA, 1))
    for entries, target in ((24, 121), (8760, 2540)):
        row(f"one person in {entries:,}", 1, Sensitivity(1, entries), entries, False, target)
