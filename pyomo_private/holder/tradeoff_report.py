"""The result of `tradeoff`, as a table, a DataFrame or a figure."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from pyomo_private.errors import optional_module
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

    def __init__(self, points: tuple[Point, ...], optimum: float, runs: int) -> None:
        self._points = points
        self.optimum = optimum
        self._runs = runs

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

    def _report(self) -> Report:
        title = f"{_WARNING}. True optimum {self.optimum:.6g}, {self._runs} releases for each line."
        return [title, Table(Point._fields, self._points)]

    def to_pandas(self) -> Any:
        return optional_module("pandas").DataFrame(self._points)

    def plot(self, ax: Any = None) -> Any:
        """The mean objective and its spread against epsilon. Returns the matplotlib Axes."""
        if ax is None:
            _, ax = optional_module("matplotlib.pyplot").subplots(layout="constrained")
        lines: dict[tuple[str, float], list[Point]] = {}
        for point in sorted(self._points, key=lambda point: point.epsilon):
            lines.setdefault((point.method, point.delta), []).append(point)
        for (method, delta), points in lines.items():
            epsilons, means, spreads = zip(*((p.epsilon, p.objective, p.std) for p in points))
            label = f"{method}, δ = {delta:g}"
            ax.errorbar(epsilons, means, spreads, marker="o", capsize=3, label=label)
        for point in self._points:
            if point.infeasible:
                # A setting with no feasible release has no objective to stand at.
                height = self.optimum if point.infeasible == 1 else point.objective
                note = f"{point.infeasible:.0%} infeasible"
                ax.annotate(note, (point.epsilon, height), (5, 5), textcoords="offset points")
                ax.update_datalim([(point.epsilon, height)])
        ax.axhline(self.optimum, color="black", linestyle="--", linewidth=1, label="true optimum")
        ax.set(xscale="log", xlabel="ε", ylabel="objective (mean ± std)", title=_WARNING)
        ticks = sorted({point.epsilon for point in self._points})
        if len(ticks) <= 8:
            ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
            ax.set_xticks([], minor=True)
        ax.legend()
        return ax
