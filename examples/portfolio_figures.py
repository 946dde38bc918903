"""The paper's portfolio figure and its appendix's nine panels: the variance that privacy adds."""

import pyomo.environ as pyo
from figures import figure_parser, save, shade_of, subplots
from market import add_returns_option, market
from portfolio import (
    TIME_LIMIT,
    add_time_limit_option,
    build,
    exit_for,
    out_of_time,
    ran_out_of_time,
)

from pyomo_private import PrivacyError
from pyomo_private.analysis import tradeoff

PANELS = {500: (1.1, 1.2, 1.3), 1000: (2.2, 2.5, 2.7), 1500: (3.3, 3.8, 4.2)}


def measure(returns, investors, r_min, calibrations, quick, time_limit=TIME_LIMIT):
    """Each investor gives between 0 and 1, so the budget is their expected total."""
    epsilons = (0.5, 2.5) if quick else (0.5, 1, 1.5, 2, 2.5)
    deltas = (1 / investors**2, *(() if quick else (2.5e-5, 2.5e-4, 1e-3)), 2e-3)
    model, runs = build(returns, investors / 2, r_min), 2 if quick else 50
    solver = pyo.SolverFactory("highs")
    solver.options["time_limit"] = time_limit
    return tradeoff(
        model, epsilons, deltas, runs, solver, calibrations=calibrations, seed=investors
    )


def draw(ax, points, title):
    for epsilon in sorted({point.epsilon for point in points}):
        line = [point for point in points if point.epsilon == epsilon]
        shade = shade_of((epsilon - 0.5) / 2.4)
        deltas, ratios = [point.delta for point in line], [point.ratio for point in line]
        ax.plot(deltas, ratios, "o-", color=shade, markersize=4, label=f"ε = {epsilon:g}")
    worst = max(point.infeasible for point in points)
    ax.set(xscale="log", title=title + (f"\nup to {worst:.0%} infeasible" if worst else ""))
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.grid(alpha=0.3)


def main():
    parser = figure_parser(__doc__)
    add_returns_option(parser)
    add_time_limit_option(parser)
    args = parser.parse_args()
    returns = market(args.returns)
    source = "synthetic market" if args.returns is None else f"{returns.shape[1]} assets"
    y_label = "variance / true optimum"

    try:
        result = measure(returns, 1000, 2.5, ("paper", "tight"), args.quick, args.time_limit)
    except PrivacyError as error:
        raise exit_for(error, args.time_limit) from None
    print(result)
    figure, axes = subplots(1, 2, (9, 3.8), sharey=True)
    for ax, method in zip(axes, ("paper", "tight")):
        draw(ax, [point for point in result if point.method == method], f'calibration="{method}"')
        ax.set_xlabel("δ")
    axes[0].set_ylabel(y_label)
    axes[1].legend()
    figure.suptitle(f"Portfolio, 1,000 investors, minimum return 2.5 ({source})")
    save(figure, args.output, "portfolio.png")

    figure, grid = subplots(3, 3, (11, 8.5))
    for row, (investors, minimums) in zip(grid, PANELS.items()):
        for ax, r_min in zip(row, minimums):
            title = f"n = {investors}, minimum return {r_min}"
            try:
                points = measure(returns, investors, r_min, "paper", args.quick, args.time_limit)
                draw(ax, points, title)
            except PrivacyError as error:
                if ran_out_of_time(error):
                    raise out_of_time(args.time_limit) from None
                ax.set(title=f"{title}\nno optimum on the true data", xticks=[], yticks=[])
    grid[0, 0].legend()
    figure.suptitle(f'Portfolio, calibration="paper" ({source})')
    figure.supxlabel("δ")
    figure.supylabel(y_label)
    save(figure, args.output, "portfolio_panels.png")


if __name__ == "__main__":
    main()
