"""Noticing that something which a credit or a margin was computed from has changed."""

from __future__ import annotations

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from operator import attrgetter, is_
from typing import Any, TypeVar

from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.paths import is_attached

# Blocks that form a chain would each list all the ones before. Past this, they share one list.
_MOST_WATCHED = 1_000_000


class ExpressionWatch:
    """Named Expressions, as they were when their weights were read."""

    def __init__(self, named: list[Any]) -> None:
        self._named = named
        self._then = list(map(internals.named_contents, named))

    def is_unchanged(self, places: range) -> bool:
        chosen = slice(places.start, places.stop)
        now = map(internals.named_contents, self._named[chosen])
        return len(self._named) >= places.stop and all(map(is_, now, self._then[chosen]))

    def __getstate__(self) -> dict[str, Any]:
        """Pyomo cannot clone a member of a deleted component. Such a copy counts as changed."""
        return vars(self) if all(map(is_attached, self._named)) else {"_named": [], "_then": []}


class RevisionWatch:
    """Private Params, which can be released again in a model that their rows have left."""

    _read = attrgetter("revision")

    def __init__(self, members: list[Any]) -> None:
        self._members = members
        self._then: list[Any] = []

    def begin(self) -> None:
        self._then = list(map(self._read, self._members))

    def is_unchanged(self, places: range) -> bool:
        chosen = slice(places.start, places.stop)
        now = list(map(self._read, self._members[chosen]))
        return len(self._members) >= places.stop and all(map(_is_same, now, self._then[chosen]))

    def __getstate__(self) -> dict[str, Any]:
        """A deleted Param may hold new data, which must not get into a pickle."""
        return vars(self) if all(map(is_attached, self._members)) else {"_members": [], "_then": []}


def _is_same(now: Any, then: Any) -> bool:
    return type(now) is type(then) and now == then


class BoundWatch(RevisionWatch):
    """In the pickles of version 0.3: Vars whose upper bounds a release has written."""

    _read = internals.upper_bound


Watch = TypeVar("Watch", ExpressionWatch, RevisionWatch)


def attach_watches(
    kind: Callable[[list[Any]], Watch],
    items: Sequence[Any],
    spans: Iterable[tuple[Any, int, int]],
) -> list[Watch]:
    """Have each entry watch the items from a start up to a stop. Returns the new watches.

    Each Block watches only what it uses, so that it takes no other Block along when it is copied.
    """
    by_home: dict[int, list[tuple[Any, int, int]]] = defaultdict(list)
    for span in spans:
        by_home[id(span[0].home)].append(span)
    watches: list[Watch] = []
    places: Sequence[int] = ()
    watched = 0
    for own in by_home.values():
        if watched <= _MOST_WATCHED:
            places = _union(span[1:] for span in own)
            watched += len(places)
            places = places if watched <= _MOST_WATCHED else range(len(items))
            watches.append(kind([items[place] for place in places]))
        for entry, start, stop in own:
            first = bisect_left(places, start)
            entry.watches.append((watches[-1], range(first, first + stop - start)))
    return watches


def _union(spans: Iterable[tuple[int, int]]) -> list[int]:
    places: list[int] = []
    for start, stop in sorted(spans):
        places += range(max(start, places[-1] + 1) if places else start, stop)
    return places
