"""The mean shift of each mechanism, beside the limit and the paper's."""

import math
from fractions import Fraction

import numpy as np
import pyomo.environ as pyo

from pyomo_private import PrivateParam, Sensitivity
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


def running_totals(periods, private=True):
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(periods)
    options = {"sensitivity": 1} if private else {"mutable": True}
    m.d = (PrivateParam if private else pyo.Param)(m.T, initialize=100.0, **options)
    m.made = pyo.Var(m.T)
    m.sold = pyo.Expression(m.T, rule=lambda m, t: (m.sold[t - 1] if t > 1 else 0) + m.d[t])
    m.row = pyo.Constraint(m.T, rule=lambda m, t: (0, m.made[t] - m.sold[t], 5000))
    m.cost = pyo.Objective(expr=sum(m.made.values()))
    return m


def one_total(size, **declaration):
    m = pyo.ConcreteModel()
    m.d = PrivateParam(range(size), initialize=100, **({"sensitivity": 1} | declaration))
    m.x = pyo.Var()
    m.row = pyo.Constraint([size], rule=lambda m, _: m.x >= sum(m.d.values()))
    return m


def print_sums():
    """The mean, over seeded releases, of how far the last row's lower bound is from the truth."""
    cases = [
        ("a sum of 1,000 reals", one_total(1000), 275, 400),
        ("a sum of 1,000 counts", one_total(1000, within=pyo.Integers), 275, 400),
        ("the last of 52 running totals, both sides", running_totals(52), 78, 400),
        ("the last of 8,760", running_totals(8760), 1100, 30),
        ("one person in each of 168", one_total(168, sensitivity=Sensitivity(1, 168)), 4800, 400),
    ]
    print("\n| sum | mean shift | target | met | with whole shifts | extra for one entry |")
    print("|---|---|---|---|---|---|")
    apply = pyo.TransformationFactory("core.private_rhs").apply_to
    for label, m, target, runs in cases:
        shifts, size = [], len(m.d)
        for seed in range(runs):
            m.d.store_values(100)
            shift = apply(m, epsilon=1, delta=DELTA, insecure_seed=seed).shift(m.d)
            shifts.append(m.row[size].lb - 100 * size)
        terms = Fraction(1), Fraction(str(DELTA)), m.d.declaration.influence, size
        plain = choose_mechanism(*terms, m.d.public_bounds.integer, "tight")
        wider = choose_mechanism(
            terms[0], terms[1] * 9 / 10, *terms[2:], m.d.public_bounds.integer, "tight"
        )
        assert wider.shift == shift
        before, after = (math.ldexp(law.tails()[0].mean, law.exponent) for law in (plain, wider))
        mean, error = np.mean(shifts), np.std(shifts) / math.sqrt(runs)
        met = "yes" if mean <= target else "NO"
        print(
            f"| {label} | {mean:,.0f} ± {error:.0f} | {target} | {met} "
            f"| {size * before:,.0f} | {after / before - 1:.1%} |"
        )
