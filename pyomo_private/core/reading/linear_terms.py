"""Reading the private terms of many linear expressions at once.

It takes a level of all the trees at a time, and sorts the nodes by type, so that its loops run in
C. Whatever it does not follow is left to the general rules in traces.py.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from enum import IntEnum
from functools import cached_property
from itertools import chain, compress, repeat
from operator import attrgetter, is_, is_not
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pyomo.core.base.expression import NamedExpressionData
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.base import ExpressionBase

from pyomo_private.arrays import Bools, Floats, Ints
from pyomo_private.core.reading.entry_table import EntryTable
from pyomo_private.core.reading.traces import Tracer
from pyomo_private.modeling.added_parts import AddedTerm
from pyomo_private.modeling.entries import (
    EndData,
    HoldsPrivateData,
    PrivateEntry,
    SealedEntry,
    owner_of,
    plainly_public,
)
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.walking import is_unit_type

# Deeper nodes, and large sums that were met before, are likely shared. They become links.
_DEEPEST = 8
_LONG_SUM = 32
_args = attrgetter("args")


class _Kind(IntEnum):
    NUMBER = 0
    PUBLIC_LEAF = 1
    ENTRY = 2
    END = 3
    SUM = 4
    NEGATION = 5
    PRODUCT = 6
    QUOTIENT = 7
    NAMED = 8
    OTHER = 9
    ADDED = 10


_BASES = {
    AddedTerm: _Kind.ADDED,
    EndData: _Kind.END,
    PrivateEntry: _Kind.ENTRY,
    (HoldsPrivateData, SealedEntry): _Kind.OTHER,
    nodes.SumExpression: _Kind.SUM,
    nodes.NegationExpression: _Kind.NEGATION,
    nodes.ProductExpression: _Kind.PRODUCT,
    nodes.DivisionExpression: _Kind.QUOTIENT,
    NamedExpressionData: _Kind.NAMED,
    ExpressionBase: _Kind.OTHER,
    (int, float, np.number): _Kind.NUMBER,
}


def _kind_of(node_type: type) -> int:
    known = (kind for base, kind in _BASES.items() if issubclass(node_type, base))
    is_leaf = issubclass(node_type, (type(None), VarData, ParamData)) or is_unit_type(node_type)
    return int(next(known, _Kind.PUBLIC_LEAF if is_leaf else _Kind.OTHER))


class LinearTerms(NamedTuple):
    """Each use of an entry, in arrays that are in step."""

    roots: Ints
    entries: Ints
    weights: Floats
    """They include the sign of the factor, and are NaN where that is unknown."""
    factors: Ints
    """What else multiplies the entry, as a number in the reader's Factors. -1 for nothing."""

    @property
    def constant(self) -> Bools:
        return self.factors < 0


class Link(NamedTuple):
    """A named or shared expression with something private in it, which is not followed."""

    root: int
    node: Any
    weight: float
    factor: int


class Linear(NamedTuple):
    terms: LinearTerms
    links: list[Link]
    nonlinear: list[int]
    """The roots that also use private values in some other way."""
    with_ends: list[int]
    """The roots that an earlier release has rewritten."""


class _Level(NamedTuple):
    nodes: list[Any]
    roots: Ints
    weights: Floats
    factors: Ints

    def where(self, mask: Bools) -> _Level:
        if mask.all():
            return self
        chosen = list(compress(self.nodes, mask.tolist()))
        return _Level(chosen, self.roots[mask], self.weights[mask], self.factors[mask])


def joined(terms: Sequence[LinearTerms]) -> LinearTerms:
    nothing = LinearTerms(np.empty(0, int), np.empty(0, int), np.empty(0), np.empty(0, int))
    return terms[0] if len(terms) == 1 else LinearTerms(*map(np.concatenate, zip(nothing, *terms)))


class Factors:
    """The public things that multiply private entries: Vars, mutable Params, expressions of them.

    A factor is a node times its sign, and times the factor around it if there is one.
    """

    def __init__(self) -> None:
        self._nodes: list[Any] = []
        self._added: list[tuple[Floats, Ints]] = [(np.empty(0), np.empty(0, np.int64))]

    def add(self, factors: list[Any], signs: Floats, outer: Ints) -> Ints:
        """Returns their numbers. All factors must be added before any is looked up."""
        self._nodes += factors
        self._added.append((signs, outer))
        return np.arange(len(self._nodes) - len(factors), len(self._nodes))

    def identities(self, numbers: Ints) -> Ints:
        """Equal for the uses of one node that has no factor around it."""
        return self._identities[numbers]

    def expressions(self, numbers: Ints) -> list[Any]:
        signs, outer = self._arrays
        found = list(map(self._nodes.__getitem__, numbers.tolist()))
        for at in np.flatnonzero((signs[numbers] < 0) | (outer[numbers] >= 0)).tolist():
            nested = [int(numbers[at])]
            while outer[nested[-1]] >= 0:
                nested.append(int(outer[nested[-1]]))
            found[at] = math.prod(int(signs[link]) * self._nodes[link] for link in nested)
        return found

    @cached_property
    def _arrays(self) -> tuple[Floats, Ints]:
        signs, outer = zip(*self._added)
        return np.concatenate(signs), np.concatenate(outer)

    @cached_property
    def _identities(self) -> Ints:
        ids = np.fromiter(map(id, self._nodes), np.int64, len(self._nodes))
        return np.where(self._arrays[1] < 0, ids, -1 - np.arange(ids.size))


class LinearReader:
    def __init__(self, table: EntryTable, tracer: Tracer) -> None:
        self._table = table
        self._tracer = tracer
        self._large_sums: dict[int, Any] = {}
        self.factors = Factors()
        self.added_terms: list[Any] = []
        """The terms that earlier releases added, as far as it came across them."""

    def read(self, roots: list[Any], follow_roots: bool = False) -> Linear:
        """`follow_roots` is for reading links, which must not become links again."""
        self._terms: list[LinearTerms] = []
        self._found = Linear(joined([]), [], [], [])
        count = len(roots)
        levels = [_Level(roots, np.arange(count), np.ones(count), np.full(count, -1))]
        for depth in range(_DEEPEST + 1):
            with np.errstate(all="ignore"):
                levels = [
                    below
                    for level in levels
                    for below in self._descend(level, depth, follow_roots and depth == 0)
                    if below.nodes
                ]
        return self._found._replace(terms=joined(self._terms))

    def _descend(self, level: _Level, depth: int, is_link: bool) -> Iterator[_Level]:
        kinds = _kinds_of(level.nodes)
        for kind in np.flatnonzero(np.bincount(kinds)):
            if kind <= _Kind.PUBLIC_LEAF:
                continue
            same = level.where(kinds == kind)
            if kind in (_Kind.ENTRY, _Kind.END):
                self._add_terms(same, are_ends=kind == _Kind.END)
            elif kind == _Kind.ADDED:
                self.added_terms += same.nodes
            elif kind == _Kind.OTHER:
                self._add_nonlinear(same)
            elif kind == _Kind.NAMED and is_link:
                yield same._replace(nodes=[named.expr for named in same.nodes])
            elif kind == _Kind.NAMED or depth == _DEEPEST:
                self._add_links(same)
            elif kind == _Kind.SUM:
                yield self._summands(same, is_link)
            elif kind == _Kind.NEGATION:
                inner = [args[0] for args in map(_args, same.nodes)]
                yield same._replace(nodes=inner, weights=-same.weights)
            else:
                yield from self._factors(same, is_quotient=kind == _Kind.QUOTIENT)

    def _add_terms(self, level: _Level, are_ends: bool) -> None:
        entries = level.nodes
        if are_ends:
            self._found.with_ends.extend(level.roots.tolist())
            entries = [end.source if owner_of(end) is not None else end for end in entries]
        positions = self._table.positions(entries)
        known = positions >= 0
        self._found.nonlinear.extend(level.roots[~known].tolist())
        level = level.where(known)
        self._terms.append(LinearTerms(level.roots, positions[known], level.weights, level.factors))

    def _add_nonlinear(self, level: _Level) -> None:
        self._found.nonlinear.extend(compress(level.roots.tolist(), map(self._tracer, level.nodes)))

    def _add_links(self, level: _Level) -> None:
        links = map(
            Link, level.roots.tolist(), level.nodes, level.weights.tolist(), level.factors.tolist()
        )
        self._found.links.extend(link for link in links if self._tracer(link.node))

    def _summands(self, level: _Level, is_link: bool) -> _Level:
        args = list(map(_args, level.nodes))
        counts = np.fromiter(map(len, args), np.int64, len(args))
        is_large = counts > _LONG_SUM
        if nodes.NPV_SumExpression in set(map(type, level.nodes)):
            is_large |= [bool(own) and type(own[0]) is nodes.NPV_SumExpression for own in args]
        again = np.zeros(len(args), dtype=bool)
        large = np.flatnonzero(is_large).tolist()
        for at in large:
            again[at] = id(level.nodes[at]) in self._large_sums and not is_link
            self._large_sums[id(level.nodes[at])] = level.nodes[at]
        for at in large:
            is_skipped = again[at] or plainly_public([level.nodes[at]])
            args[at] = () if is_skipped else self._unnested(args[at])
            counts[at] = len(args[at])
        if again.any():
            self._add_links(level.where(again))
        roots, weights = level.roots.repeat(counts), level.weights.repeat(counts)
        return _Level(list(chain.from_iterable(args)), roots, weights, level.factors.repeat(counts))

    def _unnested(self, args: Sequence[Any]) -> list[Any]:
        """Python's `sum` of Params is a pair of a term and the sum so far, all the way down."""
        terms: list[Any] = []
        while type(args[0]) is nodes.NPV_SumExpression and id(args[0]) not in self._large_sums:
            terms += reversed(args[1:])
            args = args[0].args or (0,)
        return [*args, *reversed(terms)]

    def _factors(self, level: _Level, is_quotient: bool) -> Iterator[_Level]:
        """Follow the side that may be private, if the other is a number or a public leaf."""
        sides = [list(map(arg, level.nodes)) for arg in (internals.first_arg, internals.second_arg)]
        kinds = [_kinds_of(side) for side in sides]
        is_leaf = [side_kinds <= _Kind.PUBLIC_LEAF for side_kinds in kinds]
        left_over = ~(is_leaf[0] & is_leaf[1])
        for followed in (0,) if is_quotient else (0, 1):
            for kind in (_Kind.NUMBER, _Kind.PUBLIC_LEAF):
                chosen = left_over & (kinds[1 - followed] == kind)
                if not chosen.any():
                    continue
                left_over &= ~chosen
                inner = level._replace(nodes=sides[followed]).where(chosen)
                factors = list(compress(sides[1 - followed], chosen.tolist()))
                if kind == _Kind.NUMBER:
                    scales, numbers = np.array(factors, dtype=np.float64), inner.factors
                else:
                    scales, are_units = self._signs(factors)
                    factors = [1 / leaf for leaf in factors] if is_quotient else factors
                    numbers = self.factors.add(factors, scales, inner.factors)
                    numbers = np.where(are_units, inner.factors, numbers)
                weights = inner.weights / scales if is_quotient else inner.weights * scales
                yield _Level(inner.nodes, inner.roots, weights, numbers)
        if is_quotient:
            self._add_nonlinear(level.where(left_over))
        elif left_over.any():
            products = level.where(left_over)
            traced = [getattr(self._tracer(node), "node", node) for node in products.nodes]
            is_expanded = np.array(list(map(is_not, traced, products.nodes)))
            yield products._replace(nodes=traced).where(is_expanded)
            if not is_expanded.all():
                yield self._beside_public_expressions(products.where(~is_expanded))

    def _beside_public_expressions(self, level: _Level) -> _Level:
        """Products of two expressions. One that holds nothing private is the other's factor."""
        pairs = [sorted(node.args, key=lambda arg: not self._tracer(arg)) for node in level.nodes]
        has_factor = np.array([bool(self._tracer(a)) and not self._tracer(b) for a, b in pairs])
        self._add_nonlinear(level.where(~has_factor))
        inner = level._replace(nodes=[private for private, _ in pairs]).where(has_factor)
        factors = [public for _, public in compress(pairs, has_factor.tolist())]
        signs = np.array([self._tracer.ranges(factor).sign or np.nan for factor in factors])
        numbers = self.factors.add(factors, signs, inner.factors)
        return _Level(inner.nodes, inner.roots, inner.weights * signs, numbers)

    def _signs(self, leaves: list[Any]) -> tuple[Floats, Bools]:
        """NaN for a leaf of unknown sign. Also which leaves are units, whose value is 1."""
        signs, are_units = np.full(len(leaves), np.nan), np.zeros(len(leaves), dtype=bool)
        if all(issubclass(kind, VarData) for kind in set(map(type, leaves))):
            signs[self._tracer.ranges.of_variables(leaves)[0] >= 0] = 1
        for at in np.flatnonzero(np.isnan(signs)):
            signs[at] = self._tracer.ranges(leaves[at]).sign or np.nan
            are_units[at] = is_unit_type(type(leaves[at]))
        return signs, are_units


def _kinds_of(level: list[Any]) -> NDArray[np.uint8]:
    """Types go by their ids, since a dict takes those of our own leaves for Pyomo's."""
    types = list(map(type, level))
    if types and all(map(is_, types, repeat(types[0]))):
        return np.full(len(types), _kind_of(types[0]), np.uint8)
    ids = list(map(id, types))
    by_id = {key: _kind_of(own) for key, own in dict(zip(ids, types)).items()}
    return np.frombuffer(bytes(map(by_id.__getitem__, ids)), np.uint8)
