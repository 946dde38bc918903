"""The paper's advertising figure: revenue and broken budgets, against plain Laplace noise."""

from advertising import build
from figures import figure_parser, save, subplots

from pyomo_private.analysis import tradeoff

DELTA = 1e-4
STYLES = {
    "tight": {"label": "tight (the default)", "color": "tab:blue", "marker": "o"},
    "paper": {"label": "paper", "color": "tab:orange", "marker": "s", "markersize": 4},
    "baseline": {"label": "Laplace baseline", "color": "tab:red", "marker": "^", "linestyle": ":"},
}


def main():
    args = figure_parser(__doc__).parse_args()
    if args.quick:
        model, epsilons, runs = build(4, 20), (1e-5, 1e-3, 1), 5
    else:
        model, epsilons, runs = build(), (1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 1e-2, 1e-1, 1), 400
    result = tradeoff(
        model, epsilons, DELTA, runs, calibrations=("tight", "paper"), baseline=True, seed=1
    )
    print(result)

    lines = {method: [point for point in result if point.method == method] for method in STYLES}
    figure, (share, versus, broken) = subplots(1, 3, (12, 3.8))
    for method, points in lines.items():
        share.plot(epsilons, [point.ratio for point in points], **STYLES[method])
        broken.plot(epsilons, [100 * point.violated for point in points], **STYLES[method])
        if method != "baseline":
            ratios = [p.objective / b.objective for p, b in zip(points, lines["baseline"])]
            versus.plot(epsilons, ratios, **STYLES[method])
    share.set(title="Revenue / true optimum", ylim=(0, 1.05))
    versus.set(title="Revenue / the baseline's")
    broken.set(title="Budgets exceeded (%)")
    for ax in (share, versus, broken):
        ax.set(xscale="log", xlabel="ε")
        ax.grid(alpha=0.3)
    share.legend()
    figure.suptitle(
        f"Advertising: {len(model.I)} advertisers, {len(model.J)} groups, δ = {DELTA:g}, "
        f"{runs} releases a point"
    )
    save(figure, args.output, "advertising.png")


if __name__ == "__main__":
    main()
