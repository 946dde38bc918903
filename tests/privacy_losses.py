"""Privacy curves of whole laws on a small grid, composed without the package's own bounds."""

import numpy as np
from dp_accounting.pld import privacy_loss_distribution
from scipy import signal, stats

from pyomo_private.mechanisms.beta import SymmetricBeta

LOSS_STEP = 2e-4


def beta_chances(shape, width):
    """The upper half mirrors the lower, where the differences are accurate."""
    chances = np.diff(stats.beta.cdf(np.arange(width + 1) / width, shape, shape))
    return np.where(np.arange(width) < width / 2, chances, chances[::-1])


def chances_of(law):
    if isinstance(law, SymmetricBeta):
        return beta_chances(law.shape, law.width)
    weights = np.exp(-(np.arange(-law.half_width, law.half_width + 1) ** 2) / (2 * law.sigma**2))
    return weights / weights.sum()


def convolved_delta(draws, epsilon):
    """For draws given as (chances, move, how many). Losses are rounded up, so this is no less."""
    total, lowest, log_kept = np.ones(1), 0, 0.0
    for chances, move, count in draws:
        losses = np.log(chances[move:] / chances[:-move]).clip(min=-3)
        cells = np.ceil(losses / LOSS_STEP).astype(int)
        one = np.bincount(cells - cells.min(), chances[move:])
        lowest += count * cells.min()
        log_kept += count * np.log1p(-chances[:move].sum())
        for bit in reversed(f"{count:b}"):
            total = signal.fftconvolve(total, one) if bit == "1" else total
            count //= 2
            one = signal.fftconvolve(one, one) if count else one
    losses = (lowest + np.arange(total.size)) * LOSS_STEP
    over = losses > epsilon
    return -np.expm1(log_kept) - total[over] @ np.expm1(epsilon - losses[over])


def accountants_delta(chances, move, count, epsilon):
    logs = np.log(chances)
    one = privacy_loss_distribution.from_two_probability_mass_functions(
        dict(enumerate(logs)), dict(enumerate(logs, move)), value_discretization_interval=2e-4
    )
    return one.self_compose(count).get_delta_for_epsilon(epsilon)
