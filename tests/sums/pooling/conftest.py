"""The worst noise that a release accepts."""

import numpy as np
import pytest
from support import release

from pyomo_private.mechanisms import grid


def edge_noise(law, upward, accepts, unlucky):
    """The first entries share the smallest accepted gaps at the end that costs, to one step."""
    middle, count = law.width // 2, min(unlucky, upward.size)
    widest = int(law.gaps(np.zeros(1, np.int64))[1][0])

    def drops(steps):
        gaps = np.full(upward.size, middle)
        gaps[:count] -= (steps + np.arange(count)) // count
        return np.where(upward, widest - gaps, gaps)

    accepted, refused = 0, count * middle + 1
    assert accepts(drops(accepted))
    while refused - accepted > 1:
        steps = (accepted + refused) // 2
        accepted, refused = (steps, refused) if accepts(drops(steps)) else (accepted, steps)
    return drops(accepted)


@pytest.fixture
def release_at_the_edge(monkeypatch):
    """Returns the release, and the law and the ends that cost for its first vector."""

    def run(m, unlucky, **options):
        drawn = []

        def intervals(law, values, upward, bits, accepts):
            drawn.append((law, upward))
            drops = edge_noise(law, upward, accepts, unlucky)
            return grid.interval_ends(values, drops, law.width, law.exponent)

        monkeypatch.setattr(grid.Mechanism, "intervals", intervals)
        return release(m, **options), *drawn[0]

    return run
