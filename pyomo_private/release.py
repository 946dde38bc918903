"""Release: an interval for each private entry, and what it cost. None of it is private."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from types import MappingProxyType
from typing import Any, NamedTuple

from pyomo_private.errors import PrivacyError
from pyomo_private.facts.released import ReleaseContents, ReleasedParam, Terms
from pyomo_private.pyomo_api.paths import path_of
from pyomo_private.tables import format_table, listing

_NOT_PRIVATE = "NOT PRIVATE: drawn with insecure_seed"


class RowPrice(NamedTuple):
    shift: float
    box: float
    """What the row would pay with each entry at its safe end."""


@dataclass(frozen=True, eq=False)
class Prices:
    rows: dict[str, RowPrice] = field(default_factory=dict)
    """By the name of a Constraint or a Var, for the dearest of its rows or bounds."""
    only_totals: tuple[str, ...] = ()
    are_sums_complete: bool = True

    def lines(self) -> Iterator[str]:
        if self.rows:
            yield "Rows that scale or add up entries move, on average, by up to:"
            header = ("Constraint or Var", "shift", "entry by entry")
            yield format_table(
                header, list(self.rows.items()), lambda row: (row[0], *row[1]), most=8
            )
        if self.only_totals:
            yield (
                f"No row needs a single entry of {listing(self.only_totals)}. Declaring the "
                "total as the private Param would cost less again."
            )
        if not self.are_sums_complete:
            yield "The model's sums are past the size limit, so some rows pay entry by entry."


_NO_PRICES = Prices()


@dataclass(frozen=True)
class Coverage:
    """What a release does in the one model that it was applied to."""

    constraints: tuple[Any, ...] = ()
    variables: tuple[Any, ...] = ()
    exempt: dict[Any, float] = field(default_factory=dict)
    holds: dict[tuple[Any, ...], str] = field(default_factory=dict)
    unpromised: tuple[Any, ...] = ()
    """The Vars of exempt rows that have bounds or other rows."""
    prices: Prices = _NO_PRICES
    plan_names: tuple[str, ...] = ()
    recourse_names: tuple[str, ...] = ()


class Release:
    """What `core.private_rhs` released. It is safe to print, save and publish."""

    def __init__(self, released_params: tuple[ReleasedParam, ...], terms: Terms) -> None:
        self._released_params = released_params
        self._by_path = {released.path: released for released in released_params}
        self._terms = terms
        self._coverage = Coverage()

    def __reduce__(self) -> tuple[Any, ...]:
        # The rows would drag their whole model into a pickle, with any data sealed in it since.
        return Release, (self._released_params, self._terms)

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
        return self._released_param(param).shift

    def interval(self, entry: Any) -> tuple[float, float]:
        """(low, high), certain to hold the entry's true value."""
        released = self._released_param(entry)
        if entry.is_indexed() or entry.index() not in released.positions:
            raise PrivacyError(
                f"'{entry.name}' is not a released entry. "
                f"Pass one entry, such as {released.name}[i]."
            )
        return released.interval(entry.index())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the release as JSON. The file is replaced whole, or not at all."""
        from pyomo_private.storage.release_file import save

        save(contents_of(self), path)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> Release:
        """Read a saved release, to pass as `release=`."""
        from pyomo_private.storage.release_file import load

        return Release(*load(path))

    def _released_param(self, member: Any) -> ReleasedParam:
        if not hasattr(member, "parent_component"):
            raise PrivacyError(f"Expected a private Param, but got a {type(member).__name__}.")
        component = member.parent_component()
        released = find_released(self, component)
        block = component.parent_block()
        if released is None and block is not None:
            for sibling in block.component_map().values():
                if getattr(sibling, "declared_from", None) is component:
                    released = find_released(self, sibling)
        if released is None:
            raise PrivacyError(f"'{component.name}' is not in this release. Pass a private Param.")
        return released

    def __repr__(self) -> str:
        warning = (
            f", {_NOT_PRIVATE}"
            if any(released.seeded for released in self._released_params)
            else ""
        )
        return f"<Release: epsilon={self.epsilon:g}, delta={self.delta:g}{warning}>"

    def __str__(self) -> str:
        coverage = self._coverage
        lines = [repr(self)[1:-1], self._param_table()]
        if coverage.holds:
            lines.append(
                f"Guards {len(coverage.constraints)} constraint(s) "
                f"and the bounds of {len(coverage.variables)} Var(s)."
            )
        clipped = [r.name for r in self._released_params if r.declared.declaration.clipped]
        if clipped:
            lines.append(
                f"The promise is for the clipped totals of {listing(clipped)}. The plan may fall "
                "short of the unclipped ones."
            )
        if coverage.recourse_names:
            lines.append(
                f"The plan, which may be published: {listing(coverage.plan_names) or 'no Var'}."
            )
            lines.append(f"Recourse, to be settled in private: {listing(coverage.recourse_names)}.")
        lines += coverage.prices.lines()
        if coverage.exempt:
            rows = list(coverage.exempt.items())
            lines.append("Exempt, and so not promised for the true values:")
            header = ("Constraint", "off by at most")
            lines.append(format_table(header, rows, lambda row: (row[0].name, row[1]), most=200))
        if coverage.unpromised:
            names = listing(variable.parent_component().name for variable in coverage.unpromised)
            lines.append(f"Nor are the bounds and the other rows of their Vars: {names}.")
        return "\n".join(lines)

    def _param_table(self) -> str:
        def cells(released: ReleasedParam) -> tuple[Any, ...]:
            declaration = released.declared.declaration
            return (
                released.name + ("" if declaration.group is None else f" ({declaration.group})"),
                len(released.indices),
                str(declaration.influence),
                float(released.epsilon),
                float(released.delta),
                released.shift,
                self._coverage.holds.get(released.path, "-"),
                released.mechanism + (", paid for earlier" if released.carried else ""),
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
        return format_table(header, self._released_params, cells, most=200)


def released_params_of(release: Release) -> tuple[ReleasedParam, ...]:
    return release._released_params


def terms_of(release: Release) -> Terms:
    return release._terms


def find_released(release: Release, param: Any) -> ReleasedParam | None:
    """By its path, or by the one that it had when its model was not yet a Block of a larger one."""
    earlier = getattr(param, "released", None)
    return release._by_path.get(path_of(param)) or (earlier and release._by_path.get(earlier.path))


def is_same_draw(first: Release, second: Release) -> bool:
    """It may have been loaded, or unpickled, once for each."""
    if first._released_params is second._released_params:
        return True
    return first._by_path.keys() == second._by_path.keys() and all(
        _intervals_of(released) == _intervals_of(second._by_path[path])
        for path, released in first._by_path.items()
    )


def _intervals_of(released: ReleasedParam) -> dict[Any, tuple[float, float]]:
    return dict(zip(released.indices, zip(released.low.tolist(), released.high.tolist())))


def merged_coverage(coverages: Sequence[Coverage]) -> Coverage:
    def joined(name: str) -> tuple[Any, ...]:
        return tuple(chain.from_iterable(getattr(coverage, name) for coverage in coverages))

    lists: dict[str, Any] = {
        name: joined(name) for name in ("constraints", "variables", "unpromised")
    }
    exempt = {row: drift for coverage in coverages for row, drift in coverage.exempt.items()}
    holds = {path: ends for coverage in coverages for path, ends in coverage.holds.items()}
    return replace(coverages[0], exempt=exempt, holds=holds, **lists)


def with_coverage(release: Release, coverage: Coverage) -> Release:
    """The same release for another model, in time that does not grow with it."""
    twin = Release.__new__(Release)
    vars(twin).update(vars(release), _coverage=coverage)
    return twin


def contents_of(release: Release) -> ReleaseContents:
    return ReleaseContents(release._released_params, release._terms)


def cover(release: Release, coverage: Coverage) -> None:
    release._coverage = coverage
