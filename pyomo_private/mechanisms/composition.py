"""What one vector of one release may spend, when several releases share epsilon and delta.

The method and its allowance must be fixed before the first draw, since each later model can be
chosen after seeing the earlier releases. The proofs are in docs/composition.md.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

from pyomo_private.errors import PrivacyError
from pyomo_private.mechanisms.allowance import SHARE_FOR_EDGES, Allowance
from pyomo_private.mechanisms.choice import choose_mechanism, choose_within
from pyomo_private.mechanisms.gaussian import gaussian_within
from pyomo_private.mechanisms.grid import Mechanism
from pyomo_private.mechanisms.laplace import calibrate_laplace, shift_in_sensitivities
from pyomo_private.mechanisms.sensitivity import Influence
from pyomo_private.mechanisms.sums import SHARE_FOR_SUMS, log_odds_of_missing

# Steps to a sensitivity, on the grid where the two methods are compared.
_STEPS = 2**20


@dataclass(frozen=True)
class Portion:
    """A `share` of one of the `parts` releases that are together (epsilon, delta)-private."""

    epsilon: Fraction
    delta: Fraction
    calibration: str
    parts: int
    share: Fraction
    composes: bool = False
    """Whether the first release chose to compose, where the default is an even split."""

    def __post_init__(self) -> None:
        if self.calibration == "paper" and self.parts > 1:
            raise PrivacyError(
                'calibration="paper" covers one release, but this budget is promised for several '
                "together. Leave out calibration=, or use a PrivacyBudget without releases= and "
                "per_person=."
            )

    @property
    def _fraction(self) -> Fraction:
        return self.share / self.parts

    @property
    def allowance(self) -> Allowance | None:
        return composed_allowance(self.epsilon, self.delta, self.parts, self.composes)

    def mechanism(
        self, influence: Influence, size: int, integer: bool, *, conditioned: bool
    ) -> Mechanism:
        epsilon, delta = self.epsilon * self._fraction, self.delta * self._fraction
        if (allowance := self.allowance) is None:
            for_law = delta * (1 - SHARE_FOR_SUMS) if conditioned else delta
            return choose_mechanism(epsilon, for_law, influence, size, integer, self.calibration)
        exponent = calibrate_laplace(epsilon, delta, influence, size, "tight").exponent
        return choose_within(allowance.times(self._fraction), influence, size, exponent)

    @property
    def log_odds(self) -> float:
        """ln(1 / beta), where the noise may miss its conditions with the chance beta."""
        delta = self.delta * self._fraction
        if self.allowance is None:
            return log_odds_of_missing(self.epsilon * self._fraction, delta)
        # Here beta costs 1 + e**epsilon times itself, at the epsilon of all releases together.
        return log_odds_of_missing(self.epsilon, delta) + math.log1p(math.exp(-self.epsilon))


@lru_cache(maxsize=64)
def composed_allowance(
    epsilon: Fraction, delta: Fraction, parts: int, is_chosen: bool = False
) -> Allowance | None:
    """What all the releases may spend together, or None if they split epsilon and delta evenly.

    All releases of a budget must get the same answer, on any machine and in any version of the
    package. So no float takes part, and the answer for given arguments must never change.
    """
    if parts == 1 or delta > Fraction(1, 2):
        return None
    # The share for conditions is set aside whether or not a release uses it.
    for_moment = delta * (1 - SHARE_FOR_EDGES - SHARE_FOR_SUMS)
    allowance = Allowance.of(epsilon, for_moment, delta * SHARE_FOR_EDGES)
    if is_chosen:
        return allowance
    # Counts pay up to one sensitivity less than Laplace's shift.
    even = shift_in_sensitivities(epsilon / parts, delta / parts) - 1
    rival = gaussian_within(allowance.times(Fraction(1, parts)), _STEPS, 0, int(even * _STEPS))
    return None if rival is None else allowance
