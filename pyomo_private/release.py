"""Release: an interval for each private entry, and what it cost. None of it is private."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from pyomo_private.errors import PrivacyError
from pyomo_private.mechanisms.randomness import Floats
from pyomo_private.tables import format_table

if TYPE_CHECKING:
    from pyomo_private.modeling.declaration import Declaration

_NOT_PRIVATE = "NOT PRIVATE: drawn with insecure_seed"


@dataclass(frozen=True, eq=False)
class Declared:
    """Everything that was publicly declared about a Param."""

    declaration: Declaration
    floor: Floats
    ceiling: Floats
    integer: bool
    units: str | None


@dataclass(frozen=True, eq=False)
class ReleasedParam:
    path: tuple[Any, ...]
    name: str
    indices: list[Any]
    low: Floats
    high: Floats
    declared: Declared
    mechanism: str
    shift: float
    epsilon: Fraction = Fraction(0)
    delta: Fraction = Fraction(0)
    seeded: bool = False
    carried: bool = False
    """Drawn and paid for by an earlier release."""

    def __deepcopy__(self, memo: dict[Any, Any]) -> ReleasedParam:
        return self

    @cached_property
    def positions(self) -> dict[Any, int]:
        return {index: position for position, index in enumerate(self.indices)}

    def interval(self, index: Any) -> tuple[float, float]:
        position = self.positions[index]
        low, high = float(self.low[position]), float(self.high[position])
        if self.declared.integer:
            return int(low) if low.is_integer() else low, int(high) if high.is_integer() else high
        return low, high


@dataclass(frozen=True)
class Terms:
    epsilon: Fraction
    delta: Fraction
    calibration: str

    def __deepcopy__(self, memo: dict[Any, Any]) -> Terms:
        return self


@dataclass(frozen=True)
class Coverage:
    """What a release does in the one model that it was applied to."""

    constraints: tuple[Any, ...] = ()
    variables: tuple[Any, ...] = ()
    exempt: dict[Any, float] = field(default_factory=dict)
    holds: dict[tuple[Any, ...], str] = field(default_factory=dict)


class Release:
    """What `core.private_rhs` released. It is safe to print, save and publish."""

    def __init__(self, parts: tuple[ReleasedParam, ...], terms: Terms) -> None:
        self._parts = parts
        self._by_path = {part.path: part for part in parts}
        self._terms = terms
        self._coverage = Coverage()

    def __reduce__(self) -> tuple[Any, ...]:
        # The rows would drag their whole model into a pickle, with any data sealed in it since.
        return Release, (self._parts, self._terms)

    @property
    def epsilon(self) -> float:
        return float(self._terms.epsilon)

    @property
    def delta(self) -> float:
        return float(self._terms.delta)

    @property
    def constraints(self) -> tuple[Any, ...]:
        """The constraints that are promised to hold for the true values."""
        return self._coverage.constraints

    @property
    def exempt(self) -> Mapping[Any, float]:
        """Each exempt constraint, and the most by which it can be off for the true values."""
        return MappingProxyType(self._coverage.exempt)

    def shift(self, param: Any) -> float:
        """Half the width of the Param's intervals, before its bounds cut them."""
        return self._part(param).shift

    def interval(self, entry: Any) -> tuple[float, float]:
        """(low, high), certain to hold the entry's true value."""
        part = self._part(entry)
        if entry.is_indexed() or entry.index() not in part.positions:
            raise PrivacyError(
                f"'{entry.name}' is not a released entry. Pass one entry, such as {part.name}[i]."
            )
        return part.interval(entry.index())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the release as JSON. The file is replaced whole, or not at all."""
        from pyomo_private.storage.release_file import save

        save(self, path)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> Release:
        """Read a saved release, to pass as `release=`."""
        from pyomo_private.storage.release_file import load

        return load(path)

    def _part(self, member: Any) -> ReleasedParam:
        if not hasattr(member, "parent_component"):
            raise PrivacyError(f"Expected a private Param, but got a {type(member).__name__}.")
        component = member.parent_component()
        part = self._by_path.get(path_of(component))
        block = component.parent_block()
        if part is None and block is not None:
            for sibling in block.component_map().values():
                if getattr(sibling, "declared_from", None) is component:
                    part = self._by_path.get(path_of(sibling))
        if part is None:
            raise PrivacyError(f"'{component.name}' is not in this release. Pass a private Param.")
        return part

    def __repr__(self) -> str:
        warning = f", {_NOT_PRIVATE}" if any(part.seeded for part in self._parts) else ""
        return f"<Release: epsilon={self.epsilon:g}, delta={self.delta:g}{warning}>"

    def __str__(self) -> str:
        coverage = self._coverage
        lines = [repr(self)[1:-1], self._param_table()]
        if coverage.holds:
            lines.append(
                f"Guards {len(coverage.constraints)} constraint(s) "
                f"and the bounds of {len(coverage.variables)} Var(s)."
            )
        if coverage.exempt:
            rows = list(coverage.exempt.items())
            lines.append("Exempt, and so not promised for the true values:")
            header = ("Constraint", "off by at most")
            lines.append(format_table(header, rows, lambda row: (row[0].name, row[1]), most=200))
        return "\n".join(lines)

    def _param_table(self) -> str:
        def cells(part: ReleasedParam) -> tuple[Any, ...]:
            declaration = part.declared.declaration
            return (
                part.name + ("" if declaration.group is None else f" ({declaration.group})"),
                len(part.indices),
                str(declaration.influence),
                float(part.epsilon),
                float(part.delta),
                part.shift,
                self._coverage.holds.get(part.path, "-"),
                part.mechanism + (", paid for earlier" if part.carried else ""),
            )

        header = (
            "Param",
            "entries",
            "sensitivity",
            "epsilon",
            "delta",
            "shift",
            "holds",
            "mechanism",
        )
        return format_table(header, self._parts, cells, most=200)


def path_of(component: Any) -> tuple[Any, ...]:
    """Names and indices from the model down. Unlike a name, it does not depend on key types."""
    steps = [component.local_name]
    block = component.parent_block()
    while block is not None and block.parent_block() is not None:
        steps += [block.index(), block.parent_component().local_name]
        block = block.parent_block()
    return tuple(reversed(steps))


def parts_of(release: Release) -> tuple[ReleasedParam, ...]:
    return release._parts


def terms_of(release: Release) -> Terms:
    return release._terms


def cover(release: Release, coverage: Coverage) -> None:
    release._coverage = coverage
