"""Print the tables in docs/composition.md, for a person in many entries or many releases."""

import time
from fractions import Fraction

from price import one_total

from pyomo_private import Sensitivity
from pyomo_private.copies.scratch import scratch_copy
from pyomo_private.core.calibration import vectors_of
from pyomo_private.core.drawing import Draw
from pyomo_private.facts.released import Terms
from pyomo_private.mechanisms.choice import choose_mechanism
from pyomo_private.mechanisms.composition import Portion
from pyomo_private.mechanisms.sensitivity import Influence

DELTA = Fraction(1, 10**6)
# The label, epsilon, releases, entries that a person is in, and the target.
CASES = [
    ("one release, a person in 168 entries", 1, 1, 168, 250),
    ("one release, a person in 8,760 entries", 1, 1, 8760, 1550),
    ("each of 12 releases", 1, 12, 1, 88),
    ("each of 52", 1, 52, 1, 157),
    ("each of 365", 1, 365, 1, 350),
    ("each of 3, a person in 168 entries of each", 1, 3, 168, 403),
    ("each of 52, a person in 168 entries of each", 1, 52, 168, 1550),
    ("each of any number, a person in 3", 2, 3, 1, 22),
]


def print_table():
    print("| case | ε | mechanism | shift | even split | target | met | seconds to calibrate |")
    print("|---|---|---|---|---|---|---|---|")
    for label, epsilon, parts, entries, target in CASES:
        facts = Influence.of(Sensitivity(1, entries) if entries > 1 else 1), entries, False
        portion = Portion(Fraction(epsilon), DELTA, "tight", parts, Fraction(1), entries > 1)
        start = time.process_time()
        law = portion.mechanism(*facts, conditioned=False)
        seconds = time.process_time() - start
        even = choose_mechanism(Fraction(epsilon, parts), DELTA / parts, *facts, "tight")
        print(
            f"| {label} | {epsilon} | {law.name} | {law.shift:,.1f} | {even.shift:,.1f} "
            f"| {target:,} | {'yes' if law.shift <= target else 'NO'} | {seconds:.2f} |"
        )


def print_sums():
    """What a sum of 1,000 reals pays, over what it would under an even split."""
    safe_ends, counts = scratch_copy(one_total(1000)), (4, 8, 12, 24, 52)

    def paid(epsilon, delta, parts):
        (law,) = Draw(
            safe_ends, vectors_of(safe_ends), Terms(epsilon, delta, "tight", parts=parts)
        ).laws
        return law.condition.shifts[0]

    print(f"\n| releases | {' | '.join(map(str, counts))} |\n|{'---|' * (len(counts) + 1)}")
    for delta in (DELTA, DELTA**2):
        ratios = (paid(Fraction(1), delta, n) / paid(Fraction(1, n), delta / n, 1) for n in counts)
        print(f"| δ = {float(delta):g} | {' | '.join(f'{ratio:.2f}' for ratio in ratios)} |")


if __name__ == "__main__":
    print_table()
    print_sums()
