"""For the data's holder: what each epsilon and delta costs, as a table or a figure."""

from __future__ import annotations

import numbers
import sys
import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_private.errors import PrivacyError, called, optional_module
from pyomo_private.exact import read_delta, read_epsilon
from pyomo_private.holder.trials import BASELINE, Score, Scorer, Trials
from pyomo_private.mechanisms.choice import read_calibration
from pyomo_private.modeling.inventory import check_whole_model, take_inventory
from pyomo_private.options import read_components, read_request, read_seed
from pyomo_private.pyomo_api.internals import keeping_stale_flags
from pyomo_private.records.clipping import warn_of_clipping
from pyomo_private.solver.classify import objective_of
from pyomo_private.solver.residuals import TOLERANCE
from pyomo_private.tables import Report, Table, as_html, as_text

_WARNING = "NOT PRIVATE: for the data's holder only"


@keeping_stale_flags()
def tradeoff(
    model: Any,
    epsilons: float | Iterable[float],
    deltas: float | Iterable[float],
    runs: int = 50,
    solver: Any = None,
    *,
    calibrations: str | Iterable[str] = "tight",
    baseline: bool = False,
    exempt: Any = (),
    seed: int | None = None,
    progress: bool = True,
    recourse: Any = (),
    plan: Any = None,
    search_seconds: float | None = None,
    pool: Any = (),
    truth: Any = None,
) -> Tradeoff:
    """NOT PRIVATE. Measure what each epsilon and delta costs, by trial releases of the true data.

    It spends no budget. An epsilon that is chosen from true data leaks that data, so use last
    year's data or synthetic data. If the model's budget has `releases=` or `per_person=`, each
    epsilon and delta is for that whole budget, and each trial is one of its releases.

    Args:
        model: A model with an objective and with data, not yet released. It is not changed.
        epsilons: The epsilons to try, or a single one.
        deltas: The deltas to try with each epsilon, or a single one.
        runs: How many times to release and solve for each setting.
        solver: A name, or an object from `SolverFactory`. By default it is chosen as the
            `private_rhs` solver chooses.
        calibrations: "tight", "paper", or a list of both.
        baseline: Whether to try the paper's baseline too. It has the paper's shift but untruncated
            Laplace noise, so it can break constraints.
        exempt: As for `core.private_rhs`. These constraints count towards the violations too.
        seed: A whole number that makes the result repeatable.
        progress: Whether to show progress on standard error. The `plot` extra brings a bar.
        recourse: As for `core.private_rhs`. Each plan is settled, and scored by its true cost.
        plan: As for `core.private_rhs`, in place of `recourse`.
        search_seconds: As for `core.private_rhs`, for each trial.
        pool: As for `core.private_rhs`.
        truth: A second model with the same Vars and constraints, plain or not yet released, such
            as one with the totals before clipping. The optimum, the loss and the violations are
            then measured on it. It is not changed.

    Returns:
        A sequence with a named tuple for each setting, which prints as a table. Its fields are
        `method`, `epsilon`, `delta`, `objective`, `std`, `ratio`, `loss`, `max_loss`, `infeasible`,
        `violated` and `max_violation`: see [the manual](analysis.md). The sequence also has the
        true `optimum`, `to_pandas()`, and `plot(ax=None)`, which needs the `plot` extra.

    Examples:
        With the model in `help(pyomo_private)`:

        >>> result = analysis.tradeoff(m, [0.1, 1], 1e-6, runs=5, seed=0, progress=False)
        >>> result.optimum, result[0].loss > result[1].loss
        (624.0, True)
    """
    methods = [*map(read_calibration, _listed(calibrations)), *([BASELINE] if baseline else [])]
    rates, chances = map(read_epsilon, _listed(epsilons)), map(read_delta, _listed(deltas))
    settings = list(product(methods, rates, chances))
    if not settings or not isinstance(runs, numbers.Integral) or runs < 1:
        raise PrivacyError("tradeoff needs an epsilon, a delta, a calibration and runs >= 1.")
    check_whole_model(model)
    objective = objective_of(model)
    if objective is None:
        raise PrivacyError(
            f"tradeoff: the model{called(model.name)} has no objective. Activate one."
        )
    if truth is not None and not (isinstance(truth, BlockData) and truth.is_constructed()):
        raise PrivacyError(
            "tradeoff: truth= takes a second model, and not its data. Build a ConcreteModel from "
            "that data, with the same Vars and constraints."
        )
    seed = None if seed is None else read_seed(seed)
    options = {"exempt": exempt, "plan": plan, "pool": pool, "search_seconds": search_seconds}
    request = read_request(options | {"recourse": read_components(recourse) or None}, "tradeoff")
    simulator = Trials(model, request, solver, seed)
    trials = [simulator.trial(*setting) for setting in settings]
    scorer = Scorer(model, truth, simulator.safe_ends, solver)
    source = model if truth is None else truth
    warn_of_clipping("tradeoff", source)
    optimum = scorer.optimum, 1 if objective.is_minimizing() else -1
    points = []
    with _progress(len(settings) * runs, progress) as advance:
        for (method, epsilon, delta), trial in zip(settings, trials):
            scores = []
            for _ in range(runs):
                if (solved := trial()) is not None:
                    scores.append(scorer.score(solved))
                advance()
            points.append(_summarise((method, float(epsilon), float(delta)), scores, runs, optimum))
    is_clipped = any(param.declaration.clipped for param in take_inventory(source).params)
    return Tradeoff(tuple(points), scorer.optimum, int(runs), is_clipped)


def _listed(given: Any) -> list[Any]:
    return [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)


def _summarise(
    setting: tuple[str, float, float], scores: list[Score], runs: int, optimum: tuple[float, int]
) -> Point:
    # A plan that cannot be settled has no objective.
    objectives = np.array([s.objective for s in scores if not np.isnan(s.objective)] or [np.nan])
    best, sign = optimum
    mean = float(objectives.mean())
    return Point(
        *setting,
        objective=mean,
        std=float(objectives.std(ddof=1 if len(objectives) > 1 else 0)),
        ratio=mean / best if best else float("nan"),
        loss=sign * (mean - best),
        max_loss=float((sign * (objectives - best)).max()),
        infeasible=1 - len(scores) / runs,
        violated=sum(score.violated for score in scores) / max(1, len(scores)),
        max_violation=max((score.max_violation for score in scores), default=0.0),
    )


@contextmanager
def _progress(total: int, shown: bool) -> Iterator[Callable[[], Any]]:
    try:
        from tqdm import tqdm
    except ImportError:
        done = iter(range(1, total + 1))

        def advance() -> None:
            count = next(done)
            if shown and 10 * count // total > 10 * (count - 1) // total:
                print(f"tradeoff: {count}/{total} releases", file=sys.stderr)

        yield advance
    else:
        with tqdm(total=total, desc="tradeoff", unit="release", disable=not shown) as bar:
            yield bar.update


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
