"""Plain-text tables and lists."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

Item = TypeVar("Item")


def format_table(
    header: Sequence[str],
    items: Sequence[Item],
    cells_of: Callable[[Item], Sequence[Any]],
    most: int | None = None,
) -> str:
    """Numbers go to the right of their column, and text to the left."""
    rows = [cells_of(item) for item in items[:most]]
    texts = [
        [f"{c:.6g}" if isinstance(c, float) else str(c) for c in row] for row in [header, *rows]
    ]
    widths = [max(map(len, column)) for column in zip(*texts)]
    justify = [str.ljust if isinstance(c, str) else str.rjust for c in (rows or [header])[0]]
    lines = [
        "  ".join(pad(text, width) for pad, text, width in zip(justify, row, widths)).rstrip()
        for row in texts
    ]
    if len(rows) < len(items):
        lines.append(f"... and {len(items) - len(rows)} more")
    return "\n".join(f"  {line}" for line in lines)


def listing(names: Iterable[str], most: int = 6) -> str:
    distinct = list(dict.fromkeys(names))
    rest = f" and {len(distinct) - most} more" if len(distinct) > most else ""
    return ", ".join(distinct[:most]) + rest
