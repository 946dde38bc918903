"""The search that calibrates a law."""

from __future__ import annotations

from collections.abc import Callable


def least(holds: Callable[[int], bool], low: int, high: int) -> int | None:
    """A number in low .. high that holds, within a millionth of the least one."""
    if low > high or not holds(high):
        return None
    while high - low > high >> 20:
        middle = (low + high) // 2
        low, high = (low, middle) if holds(middle) else (middle + 1, high)
    return high
