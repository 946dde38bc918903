"""The result of `tradeoff`, as a table, a DataFrame or a figure."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from pyomo_private.errors import optional_module
from pyomo_private.solver.residuals import TOLERANCE
from pyomo_private.tables import Report, Table, as_html, as_text

_WARNING = "NOT PRIVATE: for the data's holder only"


class Point(NamedTuple):
    """One method at one epsilon and delta. Objectives and violations count feasible releases."""

    method: str
    epsilon: float
    delta: float
    objective: float
    std: float
    ratio: float
    loss: float
    max_loss: float
    infeasible: float
    violated: float
    max_violation: float


class Tradeoff(Sequence[Point]):
    """A sequence of Points, and the true `optimum` that they are measured against."""

    _is_clipped = False  # Older pickles lack it.

    def __init__(
        self, points: tuple[Point, ...], optimum: float, runs: int, is_clipped: bool = False
    ) -> None:
        self._points = points
        self.optimum = optimum
        self._runs = runs
        self._is_clipped = is_clipped

    def __len__(self) -> int:
        return len(self._points)

    def __getitem__(self, position: Any) -> Any:
        return self._points[position]

    def __repr__(self) -> str:
        return f"<Tradeoff of {len(self)} settings. {_WARNING}>"

    def __str__(self) -> str:
        return as_text(self._report())

    def _repr_html_(self) -> str:
        return as_html(self._report())

    def _optimum_name(self) -> str:
        return "Optimum for the clipped totals" if self._is_clipped else "True optimum"

    def _report(self) -> Report:
        optimum = f"{self._optimum_name()} {self.optimum:.6g}"
        title = f"{_WARNING}. {optimum}, {self._runs} releases for each line."
        return [title, Table(Point._fields, self._points)]

    def to_pandas(self) -> Any:
        return optional_module("pandas").DataFrame(self._points)

    def plot(self, ax: Any = None) -> Any:
        """The mean objective and its spread against epsilon. Returns the matplotlib Axes."""
        lines: dict[str, list[Point]] = {}
        for point in sorted(self._points, key=lambda point: point.epsilon):
            lines.setdefault(f"Private plans ({point.method}, δ={point.delta:g})", []).append(point)
        labels = ["\n".join([name, *_failures(points)]) for name, points in lines.items()]
        legend: dict[str, Any] = {"fontsize": "small"}
        if ax is None:
            inches = 6.4, 4.6 + 0.15 * sum(len(label.splitlines()) for label in labels)
            _, ax = optional_module("matplotlib.pyplot").subplots(
                figsize=inches, layout="constrained"
            )
            legend |= {"loc": "upper left", "bbox_to_anchor": (0, -0.15), "frameon": False}
        name = self._optimum_name()
        ax.axhline(self.optimum, color="black", linestyle="--", linewidth=1, label=name)
        for label, points in zip(labels, lines.values()):
            epsilons, means, spreads = zip(*((p.epsilon, p.objective, p.std) for p in points))
            ax.errorbar(epsilons, means, spreads, marker="o", capsize=3, label=label)
        ax.set(title=_WARNING, ylabel="Objective (mean ± standard deviation)")
        ax.ticklabel_format(axis="y", useOffset=False)
        _add_epsilon_axis(ax, sorted({point.epsilon for point in self._points}))
        if abs(self.optimum) > TOLERANCE:
            _add_percent_axis(ax, self.optimum)
        ax.legend(**legend)
        return ax


def _failures(points: list[Point]) -> Iterator[str]:
    """For the legend, where no note can cover a point or another note."""
    no_plan = [f"{100 * p.infeasible:.3g}% at ε={p.epsilon:.3g}" for p in points if p.infeasible]
    broken = [f"ε={p.epsilon:.3g}" for p in points if p.violated]
    for what, where in (("Trials with no plan:", no_plan), ("Plans break constraints at", broken)):
        if where:
            yield from textwrap.wrap(f"{what} {', '.join(where)}", 70)


def _add_epsilon_axis(ax: Any, epsilons: list[float]) -> None:
    """It spans the epsilons that gave no plan too, and labels those that leave each other room."""
    low, high = epsilons[0] / 1.2, epsilons[-1] * 1.2
    ticks = epsilons[:1]
    for epsilon in epsilons:
        if epsilon / ticks[-1] > (high / low) ** 0.1:
            ticks.append(epsilon)
    ax.set(xscale="log", xlim=(low, high), xlabel="ε (smaller is more private)")
    ax.set_xticks(ticks, [f"{tick:.3g}" for tick in ticks])
    ax.set_xticks([], minor=True)


def _add_percent_axis(ax: Any, optimum: float) -> None:
    """In percent of the optimum's size, so that up is positive for a negative optimum too."""
    unit = abs(optimum) / 100
    axis = ax.secondary_yaxis(
        "right", (lambda y: (y - optimum) / unit, lambda y: optimum + y * unit)
    )
    axis.yaxis.set_major_formatter(lambda percent, _: f"{percent:+g}%" if percent else "0%")
    axis.set_ylabel("Difference from the optimum")
