"""For the data's holder: many trial releases, to see what each epsilon and delta costs."""

from __future__ import annotations

import numbers
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from fractions import Fraction
from itertools import product, repeat
from typing import Any

import numpy as np

from pyomo_private.arrays import Floats
from pyomo_private.budget import parts_of
from pyomo_private.copies.scratch import scratch_copy
from pyomo_private.core.calibration import Law, vectors_of
from pyomo_private.core.drawing import Draw, check_data
from pyomo_private.core.exemptions import named_rows
from pyomo_private.core.safe_ends import ParamEnds
from pyomo_private.core.writing import write_values
from pyomo_private.errors import FOR_THE_HOLDER, PrivacyError, called
from pyomo_private.exact import read_delta, read_epsilon
from pyomo_private.facts.region import Region
from pyomo_private.facts.released import Terms
from pyomo_private.holder.tradeoff_report import Point, Tradeoff
from pyomo_private.holder.trials import RecourseTrials, Score, Scorer, TrialCopies
from pyomo_private.mechanisms.choice import read_calibration
from pyomo_private.mechanisms.grid import narrow
from pyomo_private.mechanisms.randomness import RandomBits
from pyomo_private.modeling import vault
from pyomo_private.modeling.copying import by_identity
from pyomo_private.modeling.edits import make
from pyomo_private.modeling.inventory import check_whole_model, take_inventory
from pyomo_private.options import read_components, read_request, read_seed
from pyomo_private.pyomo_api.internals import keeping_stale_flags
from pyomo_private.records.clipping import warn_of_clipping
from pyomo_private.solver.classify import objective_of
from pyomo_private.solver.repeated_solves import repeated_solver
from pyomo_private.sums.conditions import ConditionedLaw
from pyomo_private.sums.credits import Credits
from pyomo_private.sums.extension import SumsExtension

BASELINE = "baseline"
_NO_CREDITS = repeat(0.0)
Intervals = list[tuple[ParamEnds, Floats, Floats]]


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
    seed = None if seed is None else read_seed(seed)
    options = {"exempt": exempt, "plan": plan, "pool": pool, "search_seconds": search_seconds}
    request = read_request(options | {"recourse": read_components(recourse) or None}, "tradeoff")
    copies = TrialCopies(model, request, solver, RandomBits(seed))
    simulator: _InPlaceTrials | RecourseTrials
    if not request.recourse and request.plan is None:
        simulator = _InPlaceTrials(copies, seed)
    elif baseline:
        raise PrivacyError(
            "tradeoff: the paper's baseline cannot be used with recourse. Leave one of them out."
        )
    else:
        simulator = RecourseTrials(copies)
    runners = [simulator.runner(*setting) for setting in settings]
    best = simulator.true_optimum()
    if best is None:
        raise PrivacyError(
            f"tradeoff: the model{called(model.name)} has no optimum on its true data, so there is "
            f"nothing to compare with. Check it with reveal(model). {FOR_THE_HOLDER}"
        )
    optimum = best, 1 if objective.is_minimizing() else -1
    warn_of_clipping("tradeoff", model)
    points = []
    with _progress(len(settings) * runs, progress) as advance:
        for (method, epsilon, delta), run_trial in zip(settings, runners):
            trials = []
            for _ in range(runs):
                trials.append(run_trial())
                advance()
            setting = method, float(epsilon), float(delta)
            points.append(_summarise(setting, trials, optimum, simulator.checked))
    return Tradeoff(tuple(points), optimum[0], int(runs))


def _listed(given: Any) -> list[Any]:
    return [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)


class _InPlaceTrials:
    """One copy of the model and one solver. Only Param values change between solves."""

    def __init__(self, copies: TrialCopies, seed: int | None) -> None:
        named_rows(copies.model, copies.request.pool or (), "pool")
        self._copies = copies
        self._safe_ends = safe_ends = scratch_copy(copies.model, copies.request.exempt or ())
        self._vectors = vectors_of(safe_ends)
        for param_ends in safe_ends.params:
            check_data(param_ends)
        self._truth: Intervals = [(p, exact := _true_values(p), exact) for p in safe_ends.params]
        objective = objective_of(safe_ends.model)
        self._bits, self._generator = copies.bits, np.random.default_rng(seed)
        self._sums = sums = SumsExtension.added_to(safe_ends)
        self._credits = Credits(safe_ends, sums.row_sums.sums, sums.row_sums.named)
        make(safe_ends.edits)
        rows = [*safe_ends.rows, *safe_ends.exempt]
        self._scorer = Scorer(
            objective, rows, safe_ends.variables, lambda: self._write(self._truth)
        )
        self.checked = self._scorer.checked
        self._solve = repeated_solver(safe_ends.model, copies.solver)

    def true_optimum(self) -> float | None:
        score = self._trial(self._truth)
        return None if score is None else score.objective

    def _write(self, intervals: Intervals, credits: Iterable[float] = _NO_CREDITS) -> None:
        for param_ends, low, high in intervals:
            write_values(param_ends, low, high)
        self._credits.write(credits)

    def _trial(self, intervals: Intervals, credits: Iterable[float] = _NO_CREDITS) -> Score | None:
        self._write(intervals, credits)
        return self._scorer.score() if self._solve() else None

    def runner(self, method: str, epsilon: Fraction, delta: Fraction) -> Callable[[], Score | None]:
        if method == BASELINE and delta == 0:
            raise PrivacyError("tradeoff: the baseline's shift needs a positive delta.")
        calibration = "paper" if method == BASELINE else method
        terms = Terms(epsilon, delta, calibration, parts=parts_of(self._safe_ends.inventory.budget))
        draw = Draw(self._safe_ends, self._vectors, terms)
        if method == BASELINE:
            return lambda: self._trial(list(self._baseline(draw.laws)))
        if self._sums.picking and any(isinstance(law, ConditionedLaw) for law in draw.laws):
            return lambda: self._score_of(self._copies.solved(terms))
        return lambda: self._trial_of(draw.run(self._bits, seeded=True))

    def _score_of(self, solved: Any) -> Score | None:
        if solved is None:
            return None
        plan, own = by_identity(take_inventory(solved).variables, solved), self._safe_ends.inventory
        for identity, variable in by_identity(own.variables, own.model).items():
            variable.set_value(plan[identity].value, skip_validation=True)
        return self._scorer.score()

    def _trial_of(self, region: Region) -> Score | None:
        intervals = [(p, r.low, r.high) for p, r in zip(self._safe_ends.params, region.params)]
        return self._trial(intervals, region.limits(self._sums.needed).credits.tolist())

    def _baseline(self, laws: list[Law]) -> Iterator[tuple[ParamEnds, Floats, Floats]]:
        for law in laws:
            for param_ends in law.vector.members:
                influence, shift = param_ends.param.declaration.influence, law.mechanism.shift
                scale = float(influence.total(law.vector.size) / law.epsilon)
                noisy = self._generator.laplace(_true_values(param_ends), scale)
                facts = param_ends.facts
                low, high = (
                    np.clip(noisy + s, facts.floor, facts.ceiling) for s in (-shift, shift)
                )
                yield param_ends, *narrow(low, high, facts.floor, facts.ceiling, facts.integer)


def _true_values(param_ends: ParamEnds) -> Floats:
    return np.array(vault.read_for_holder(param_ends.param, param_ends.indices), dtype=np.float64)


def _summarise(
    setting: tuple[str, float, float],
    trials: list[Score | None],
    optimum: tuple[float, int],
    checked: int,
) -> Point:
    solved = [trial for trial in trials if trial is not None]
    objectives = np.array([trial.objective for trial in solved] or [np.nan])
    breaches = [amount for trial in solved for amount in trial.breaches]
    best, sign = optimum
    mean = float(objectives.mean())
    return Point(
        *setting,
        objective=mean,
        std=float(objectives.std(ddof=1 if len(solved) > 1 else 0)),
        ratio=mean / best if best else float("nan"),
        loss=sign * (mean - best),
        max_loss=float((sign * (objectives - best)).max()),
        infeasible=1 - len(solved) / len(trials),
        violated=len(breaches) / max(1, checked * len(solved)),
        max_violation=float(max(breaches, default=0.0)),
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
