"""Release: an interval for each private entry, and what it cost. None of it is private."""

from __future__ import annotations

import os
from collections.abc import Mapping
from functools import lru_cache
from types import MappingProxyType
from typing import Any

import numpy as np

from pyomo_private.errors import PrivacyError, optional_module
from pyomo_private.facts.coverage import Coverage
from pyomo_private.facts.printout import headline, page_of, report_of
from pyomo_private.facts.released import ReleaseContents, ReleasedParam, Terms
from pyomo_private.pyomo_api.paths import path_of
from pyomo_private.tables import as_html


class Release:
    """A noisy interval for each private value, and the epsilon and delta that were spent on them.

    You get one from `apply_to`, `get_release` or `Release.load`, and never build one yourself. It
    contains nothing private, so it is safe to print, save and publish.

    It prints as [a page for whoever approves the plan](approval.md#read-the-printout).
    Each table shows as many rows as fit on a screen, or up to 200 in a notebook.

    `shift` and `interval` find a Param by its name. So they also take a clone's Param, or a
    Constraint that was declared private. `constraints` and `exempt` describe the model that the
    release was applied to, and are empty in a loaded or unpickled release.

    Examples:
        With the model in `help(pyomo_private)`:

        >>> release = private_rhs.apply_to(m, epsilon=1, delta=1e-6)
        >>> release.epsilon, release.delta
        (1.0, 1e-06)
        >>> [constraint.name for constraint in release.constraints], dict(release.exempt)
        (['meet'], {})
    """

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
        """The epsilon that this release spent.

        Intervals that were kept from an earlier release do not count here, because they were paid
        for then. The printout adds what they spent.
        """
        return float(self._terms.epsilon)

    @property
    def delta(self) -> float:
        """The delta that this release spent, counted in the same way as `epsilon`."""
        return float(self._terms.delta)

    @property
    def constraints(self) -> tuple[Any, ...]:
        """A tuple of the constraints that are promised to hold for the true values."""
        return self._coverage.constraints

    @property
    def exempt(self) -> Mapping[Any, float]:
        """A mapping from each exempt constraint to the most it can be off for the true values."""
        return MappingProxyType(self._coverage.exempt)

    def shift(self, param: Any) -> float:
        """Get a Param's shift: how far, on average, an end of an interval is from the true value.

        A constraint that [sums many entries](rows.md#sums) needs fewer spare units than their
        shifts add up to.

        Args:
            param: A private Param of this release.

        Returns:
            Half the width of the Param's intervals, before its bounds cut them.

        Examples:
            With the model in `help(pyomo_private)`:

            >>> release = private_rhs.apply_to(m, epsilon=1, delta=1e-6)
            >>> round(release.shift(m.patients), 1)
            13.7
        """
        return self._released_param(param).shift

    def interval(self, entry: Any) -> tuple[float, float]:
        """Get the interval that was released for one value.

        Args:
            entry: One entry of a private Param, such as `m.demand["North"]`, or a scalar Param.

        Returns:
            `(low, high)`, which is certain to contain the true value.

        Examples:
            With the model in `help(pyomo_private)`:

            >>> low, high = private_rhs.apply_to(m, epsilon=1, delta=1e-6).interval(m.patients)
            >>> low <= 312 <= high
            True
        """
        released = self._released_param(entry)
        if entry.is_indexed() or entry.index() not in released.positions:
            raise PrivacyError(
                f"'{entry.name}' is not a released entry. "
                f"Pass one entry, such as {released.name}[i]."
            )
        return released.interval(entry.index())

    def to_pandas(self) -> Any:
        """Put all the intervals in a table.

        Returns:
            A pandas DataFrame with a row for each entry of each Param.

        Examples:
            With the model in `help(pyomo_private)`:

            >>> list(private_rhs.apply_to(m, epsilon=1, delta=1e-6).to_pandas().columns)
            ['param', 'index', 'low', 'high', 'shift']
        """
        pandas = optional_module("pandas")
        tables = [
            pandas.DataFrame(
                {
                    "param": released.name,
                    "index": pandas.Series(released.indices, dtype=object),
                    "low": released.low,
                    "high": released.high,
                    "shift": released.shift,
                }
            )
            for released in self._released_params
        ]
        return pandas.concat(tables, ignore_index=True)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the release as [versioned JSON](formats.md).

        Args:
            path: The file to write. It is replaced whole, or not at all.

        Examples:
            With the model in `help(pyomo_private)`:

            >>> private_rhs.apply_to(m, epsilon=1, delta=1e-6).save("release.json")
        """
        from pyomo_private.storage.release_file import save

        save(contents_of(self), path)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> Release:
        """Read a saved release.

        Args:
            path: A file that `save` wrote.

        Returns:
            The `Release`. Pass it as `release=` to apply it, which spends nothing.

        Examples:
            With the model in `help(pyomo_private)`:

            >>> private_rhs.apply_to(m, epsilon=1, delta=1e-6).save("release.json")
            >>> Release.load("release.json").epsilon
            1.0
        """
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
        return f"<{headline(contents_of(self))}>"

    def __str__(self) -> str:
        return page_of(contents_of(self), self._coverage)

    def _repr_html_(self) -> str:
        return as_html(report_of(contents_of(self), self._coverage, most_rows=200))


def released_params_of(release: Release) -> tuple[ReleasedParam, ...]:
    return release._released_params


def find_released(release: Release, param: Any) -> ReleasedParam | None:
    """The Param's part of the release: by its path, or by the path that it had before it moved."""
    path, held = path_of(param), getattr(param, "released", None)
    if held is not None and not path == held.path == (param.released_at or path):
        for candidate in map(release._by_path.get, (path, held.path, param.released_at)):
            if includes(candidate, held):
                return candidate
    return release._by_path.get(path)


@lru_cache(maxsize=16)
def includes(whole: ReleasedParam | None, part: ReleasedParam | None) -> bool:
    """Whether both come from one draw, and `whole` has every interval of `part`."""
    if whole is None or part is None:
        return False
    if whole is part:
        return True
    if whole.draw != part.draw:
        return False
    if whole.indices is part.indices or whole.indices == part.indices:
        return np.array_equal(whole.low, part.low) and np.array_equal(whole.high, part.high)
    positions = [whole.positions.get(index, -1) for index in part.indices]
    return -1 not in positions and all(
        np.array_equal(ends[positions], own)
        for ends, own in ((whole.low, part.low), (whole.high, part.high))
    )


def is_same_draw(first: Release, second: Release) -> bool:
    """Whether two releases are one, which may have been loaded or unpickled twice."""
    if first._released_params is second._released_params:
        return True
    if first._terms != second._terms or first._by_path.keys() != second._by_path.keys():
        return False
    return all(
        includes(released, second._by_path[path]) for path, released in first._by_path.items()
    )


def twin_of(release: Release) -> Release:
    """The same release for another model, in time that does not grow with it."""
    twin = Release.__new__(Release)
    vars(twin).update(vars(release), _coverage=Coverage())
    return twin


def contents_of(release: Release) -> ReleaseContents:
    return ReleaseContents(release._released_params, release._terms)


def set_coverage(release: Release, coverage: Coverage) -> None:
    release._coverage = coverage
