"""Invest pooled money at least risk (Markowitz) without revealing what anyone put in."""

import argparse

import numpy as np
import pyomo.environ as pyo
from market import add_returns_option, market

from pyomo_private import PrivacyError, PrivateParam, get_release, reveal

# HiGHS can cycle for ever on a small quadratic program.
TIME_LIMIT = 20.0
TIME_LIMIT_OPTIONS = {"highs": "time_limit", "cyipopt": "max_cpu_time"}


def add_time_limit_option(parser):
    def seconds(text):
        if not float(text) > 0:
            raise argparse.ArgumentTypeError("it must be a positive number of seconds")
        return float(text)

    parser.add_argument(
        "--time-limit",
        type=seconds,
        default=TIME_LIMIT,
        help="seconds for each solve (default: %(default)g)",
    )


def out_of_time(seconds):
    return SystemExit(
        f"The solver found no optimum within its time limit of {seconds:g} seconds. Check that "
        "--returns has a row for each period and a column for each asset. Then raise "
        "--time-limit, or run portfolio.py with another --solver."
    )


def ran_out_of_time(error):
    return pyo.TerminationCondition.maxTimeLimit.value in str(error)


def exit_for(error, seconds):
    return out_of_time(seconds) if ran_out_of_time(error) else SystemExit(error)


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
    add_time_limit_option(parser)
    parser.add_argument("--solver", choices=["highs", "cyipopt"], default="highs")
    parser.add_argument("--budget", type=float, default=500.0, help="the private total")
    parser.add_argument("--r-min", type=float, default=2.5, help="the least expected return")
    parser.add_argument("--epsilon", type=float, default=0.5)
    parser.add_argument("--delta", type=float, default=2.5e-4)
    parser.add_argument("--calibration", choices=["tight", "paper"], default="tight")
    args = parser.parse_args()
    privacy = {"epsilon": args.epsilon, "delta": args.delta, "calibration": args.calibration}
    limit = {TIME_LIMIT_OPTIONS[args.solver]: args.time_limit}

    def require_in_time(results):
        if results.solver.termination_condition == pyo.TerminationCondition.maxTimeLimit:
            raise out_of_time(args.time_limit)

    try:
        m = build(market(args.returns), args.budget, args.r_min)
        truth = reveal(m)
        # The private_rhs solver applies core.private_rhs, solves, and checks the plan.
        private_solver = pyo.SolverFactory("private_rhs")
        require_in_time(private_solver.solve(m, solver=args.solver, options=limit, **privacy))
    except PrivacyError as error:
        raise exit_for(error, args.time_limit) from None
    print(get_release(m))
    print(f"\nThe private plan invests {sum(m.x[:].value):.2f}.")

    require_in_time(pyo.SolverFactory(args.solver).solve(truth, options=limit))
    print("\nFor the data's holder only (not private):")
    print(f"  True budget: {args.budget:.2f}")
    print(
        f"  Variance of the private plan: {m.variance():.4f}, true optimum: {truth.variance():.4f}"
    )
    print(f"  Ratio: {m.variance() / truth.variance():.4f}")


if __name__ == "__main__":
    main()
