"""The Suffixes that a solver fills, such as duals."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyomo.core import Suffix
from pyomo.core.base.suffix import active_import_suffix_generator


def imported_suffixes(model: Any) -> dict[str, Any]:
    return dict(active_import_suffix_generator(model))


def dual_suffixes(model: Any) -> list[Any]:
    return [suffix for name, suffix in imported_suffixes(model).items() if name in ("dual", "rc")]


@contextmanager
def not_importing(suffixes: list[Any]) -> Iterator[None]:
    directions = [suffix.direction for suffix in suffixes]
    try:
        for suffix in suffixes:
            suffix.direction = Suffix.EXPORT if suffix.export_enabled() else Suffix.LOCAL
        yield
    finally:
        for suffix, direction in zip(suffixes, directions):
            suffix.direction = direction


@contextmanager
def without_placeholders(model: Any) -> Iterator[None]:
    """oemof.solph sets `model.dual = None`, which some interfaces take for a Suffix."""
    names = [name for name in ("dual", "rc", "slack") if vars(model).get(name, True) is None]
    for name in names:
        delattr(model, name)
    try:
        yield
    finally:
        for name in names:
            setattr(model, name, None)
