"""For the data's holder: many trial releases, to see what each epsilon and delta costs."""

from __future__ import annotations

import numbers
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import product
from typing import Any

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_private.errors import PrivacyError, called
from pyomo_private.exact import read_delta, read_epsilon
from pyomo_private.holder.scoring import Score, Scorer
from pyomo_private.holder.tradeoff_report import Point, Tradeoff
from pyomo_private.holder.trials import BASELINE, InPlaceTrials, RecourseTrials, TrialCopies
from pyomo_private.mechanisms.choice import read_calibration
from pyomo_private.mechanisms.randomness import RandomBits
from pyomo_private.modeling.inventory import check_whole_model, take_inventory
from pyomo_private.options import read_components, read_request, read_seed
from pyomo_private.pyomo_api.internals import keeping_stale_flags
from pyomo_private.records.clipping import warn_of_clipping
from pyomo_private.solver.classify import objective_of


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
    copies = TrialCopies(model, request, solver, RandomBits(seed))
    has_recourse = request.recourse or request.plan is not None
    simulator = RecourseTrials(copies) if has_recourse else InPlaceTrials(copies, seed)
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
