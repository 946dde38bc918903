"""Making tradeoff's plans. A trial with recourse or pooling has other rows, so its own copy."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from pyomo_private.arrays import Floats
from pyomo_private.budget import terms_under
from pyomo_private.copies.scratch import clone_for, scratch_copy
from pyomo_private.core.calibration import Law, vectors_of
from pyomo_private.core.drawing import Draw, check_data
from pyomo_private.core.exemptions import named_rows
from pyomo_private.core.pipeline import read_model
from pyomo_private.core.safe_ends import ParamEnds, SafeEnds
from pyomo_private.core.writing import finish_release, write_release, write_values
from pyomo_private.errors import PrivacyError
from pyomo_private.extensions import EXTENSIONS
from pyomo_private.facts.region import Region
from pyomo_private.facts.released import Terms
from pyomo_private.mechanisms.grid import narrow
from pyomo_private.mechanisms.randomness import RandomBits
from pyomo_private.modeling import vault
from pyomo_private.modeling.edits import make
from pyomo_private.modeling.inventory import take_inventory
from pyomo_private.options import Request
from pyomo_private.recourse.extension import NoCertificate, RecourseExtension
from pyomo_private.release import Release
from pyomo_private.solver.checking import repeated_solver
from pyomo_private.sums.conditions import ConditionedLaw
from pyomo_private.sums.credits import Credits
from pyomo_private.sums.extension import SumsExtension

BASELINE = "baseline"
_NO_CREDITS = repeat(0.0)
Intervals = Iterable[tuple[ParamEnds, Floats, Floats]]
Trial = Callable[[], Any]
"""Releases and solves once. It returns the solved model, or None if there is no plan."""


class TrialCopies(NamedTuple):
    """Makes a new copy of the model for each trial whose rows depend on the draw."""

    model: Any
    request: Request
    solver: Any
    bits: RandomBits

    def read_copy(self) -> SafeEnds:
        copy, own = clone_for(self.model, self.request, to_solve=True)
        return read_model(take_inventory(copy), own, EXTENSIONS)

    def solved(self, terms: Terms) -> Any:
        """A released and solved copy, or None if it has no plan."""
        safe_ends = self.read_copy()
        for param_ends in safe_ends.params:
            check_data(param_ends)
        region = Draw(safe_ends, vectors_of(safe_ends), terms).run(self.bits, seeded=True)
        write_release(safe_ends, release := Release(region.params, terms), region)
        try:
            finish_release(safe_ends, release)
        except NoCertificate:
            return None
        return safe_ends.model if repeated_solver(safe_ends.model, self.solver)() else None


class RecourseTrials:
    """Each trial releases and solves its own copy."""

    def __init__(self, copies: TrialCopies) -> None:
        self._copies, self.safe_ends = copies, copies.read_copy()
        if RecourseExtension.of(self.safe_ends) is None:
            raise PrivacyError("tradeoff: no Var is left to be recourse. Leave out plan=.")

    def trial(self, method: str, epsilon: Fraction, delta: Fraction) -> Trial:
        if method == BASELINE:
            raise PrivacyError(
                "tradeoff: the paper's baseline cannot be used with recourse. Leave one out."
            )
        terms = terms_under(self.safe_ends.inventory.budget, epsilon, delta, method)
        return lambda: self._copies.solved(terms)


class InPlaceTrials:
    """One copy of the model and one solver. Only Param values change between solves."""

    def __init__(self, copies: TrialCopies, seed: int | None) -> None:
        named_rows(copies.model, copies.request.pool or (), "pool")
        self._copies = copies
        self.safe_ends = safe_ends = scratch_copy(copies.model, copies.request.exempt or ())
        self._vectors = vectors_of(safe_ends)
        for param_ends in safe_ends.params:
            check_data(param_ends)
        self._generator = np.random.default_rng(seed)
        self._sums = sums = SumsExtension.added_to(safe_ends)
        self._credits = Credits(safe_ends, sums.row_sums.sums, sums.row_sums.named)
        make(safe_ends.edits)
        # The solver is chosen by reading the model, whose Params must have values by then.
        self._write((p, exact := _true_values(p), exact) for p in safe_ends.params)
        self._solve = repeated_solver(safe_ends.model, copies.solver)

    def trial(self, method: str, epsilon: Fraction, delta: Fraction) -> Trial:
        if method == BASELINE and delta == 0:
            raise PrivacyError("tradeoff: the baseline's shift needs a positive delta.")
        calibration = "paper" if method == BASELINE else method
        terms = terms_under(self.safe_ends.inventory.budget, epsilon, delta, calibration)
        draw = Draw(self.safe_ends, self._vectors, terms)
        if method == BASELINE:
            return lambda: self._solved(self._baseline(draw.laws))
        if self._sums.picking and any(isinstance(law, ConditionedLaw) for law in draw.laws):
            return lambda: self._copies.solved(terms)
        return lambda: self._solved_for(draw.run(self._copies.bits, seeded=True))

    def _write(self, intervals: Intervals, credits: Iterable[float] = _NO_CREDITS) -> None:
        for param_ends, low, high in intervals:
            write_values(param_ends, low, high)
        self._credits.write(credits)

    def _solved(self, intervals: Intervals, credits: Iterable[float] = _NO_CREDITS) -> Any:
        self._write(intervals, credits)
        return self.safe_ends.model if self._solve() else None

    def _solved_for(self, region: Region) -> Any:
        intervals = [(p, r.low, r.high) for p, r in zip(self.safe_ends.params, region.params)]
        return self._solved(intervals, region.limits(self._sums.needed).credits.tolist())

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
