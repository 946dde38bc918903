"""Invest pooled money at least risk (Markowitz) without revealing what anyone put in."""

import argparse

import numpy as np
import pyomo.environ as pyo
from market import add_returns_option, market

from pyomo_private import PrivacyError, PrivateParam, get_release, reveal


def build(returns, budget=500.0, r_min=2.5):
    mean, covariance = returns.mean(axis=0), np.atleast_2d(np.cov(returns, rowvar=False))
    m = pyo.ConcreteModel("portfolio")
    m.A = pyo.RangeSet(0, len(mean) - 1)
    # Each investor puts in between 0 and 1.
    m.budget = PrivateParam(initialize=budget, sensitivity=1, bounds=(0, None))
    m.x = pyo.Var(m.A, within=pyo.NonNegativeReals)
    m.earn = pyo.Constraint(expr=sum(mean[a] * m.x[a] for a in m.A) >= r_min)
    m.spend = pyo.Constraint(expr=sum(m.x.values()) <= m.budget)
    m.variance = pyo.Objective(
        expr=sum(covariance[a, b] * m.x[a] * m.x[b] for a in m.A for b in m.A)
    )
    return m


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_returns_option(parser)
    parser.add_argument("--solver", choices=["highs", "cyipopt"], default="highs")
    parser.add_argument("--budget", type=float, default=500.0, help="the private total")
    parser.add_argument("--r-min", type=float, default=2.5, help="the least expected return")
    parser.add_argument("--epsilon", type=float, default=0.5)
    parser.add_argument("--delta", type=float, default=2.5e-4)
    parser.add_argument("--calibration", choices=["tight", "paper"], default="tight")
    args = parser.parse_args()
    privacy = {"epsilon": args.epsilon, "delta": args.delta, "calibration": args.calibration}

    try:
        m = build(market(args.returns), args.budget, args.r_min)
        truth = reveal(m)
        # The private_rhs solver applies core.private_rhs, solves, and checks the plan.
        pyo.SolverFactory("private_rhs").solve(m, solver=args.solver, **privacy)
    except PrivacyError as error:
        raise SystemExit(error) from None
    print(get_release(m))
    print(f"\nThe private plan invests {sum(m.x[:].value):.2f}.")

    pyo.SolverFactory(args.solver).solve(truth)
    print("\nFor the data's holder only (not private):")
    print(f"  True budget: {args.budget:.2f}")
    print(
        f"  Variance of the private plan: {m.variance():.4f}, true optimum: {truth.variance():.4f}"
    )
    print(f"  Ratio: {m.variance() / truth.variance():.4f}")


if __name__ == "__main__":
    main()
