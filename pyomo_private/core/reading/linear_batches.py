"""Rows or Var bounds whose private terms were read together, and which of them that settles.

Each owner has up to three sides: `0 <= 2` for an inequality, and `0 <= 1 <= 2` for a range or a
Var, whose own value is side 1.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import compress, zip_longest
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.expr.relational_expr import InequalityExpression, RangedExpression

from pyomo_private.arrays import Bools, Ints
from pyomo_private.core.reading.linear_terms import Linear, LinearReader, LinearTerms, joined
from pyomo_private.facts.declaration import DOWN, UP
from pyomo_private.modeling.entries import plainly_public
from pyomo_private.pyomo_api import internals

LESSER, BODY, GREATER = range(3)


class LinearBatch(NamedTuple):
    owners: list[Any]
    is_range: Bools
    sides: dict[int, Linear]
    is_private: Bools
    """A row for each side."""
    needs_rules: Bools

    def private_owners(self, sides: Sequence[int] = (LESSER, BODY, GREATER)) -> Iterator[Any]:
        return compress(self.owners, self.is_private[list(sides)].sum(axis=0).tolist())

    def has_several_terms(self) -> Bools:
        """For each owner, whether it has two private terms, or a shared expression that may."""
        counts = np.zeros(len(self.owners), dtype=np.int64)
        for terms, links, *_ in self.sides.values():
            counts += np.bincount(terms.roots, minlength=counts.size)
            counts[[link.root for link in links]] += 2
        return counts > 1

    def required_ends(self) -> Iterator[tuple[Ints, Ints, Ints]]:
        """For the settled owners' terms: the owner, the entry, and the end that it needs."""
        for side, linear in self.sides.items():
            settled = ~self.needs_rules[linear.terms.roots]
            ends = _ends(linear.terms, side)
            yield linear.terms.roots[settled], linear.terms.entries[settled], ends[settled]


def read_rows(reader: LinearReader, rows: list[Any]) -> LinearBatch | None:
    """None if all of them are public."""
    relations = internals.expressions_of(rows)
    kinds = list(map(type, relations))
    if set(kinds) == {InequalityExpression}:
        lesser, greater = (
            list(map(arg, relations)) for arg in (internals.first_arg, internals.second_arg)
        )
        is_range = is_other = np.zeros(len(rows), dtype=bool)
        return _read(reader, rows, {LESSER: lesser, GREATER: greater}, is_range, is_other)
    is_range = np.array([kind is RangedExpression for kind in kinds])
    is_other = ~is_range & np.array([kind is not InequalityExpression for kind in kinds])
    args = (getattr(relation, "args", ()) for relation in relations)
    sides = (sides if len(sides) == 3 else (*sides[:1], None, *sides[1:]) for sides in args)
    return _read(reader, rows, dict(enumerate(map(list, zip_longest(*sides)))), is_range, is_other)


def read_bounds(reader: LinearReader, variables: list[Any]) -> LinearBatch | None:
    lower, upper = (
        list(map(bound, variables)) for bound in (internals.lower_bound, internals.upper_bound)
    )
    is_range = np.ones(len(variables), dtype=bool)
    return _read(reader, variables, {LESSER: lower, GREATER: upper}, is_range, ~is_range)


def _read(
    reader: LinearReader,
    owners: list[Any],
    columns: dict[int, list[Any]],
    is_range: Bools,
    is_other: Bools,
) -> LinearBatch | None:
    sides = {
        side: reader.read(column) for side, column in columns.items() if not plainly_public(column)
    }
    is_private, needs_rules = (
        np.zeros((3, len(owners)), dtype=bool),
        np.zeros(len(owners), dtype=bool),
    )
    for side, (terms, links, nonlinear, with_ends) in sides.items():
        irregular = [*(link.root for link in links), *nonlinear, *with_ends]
        is_private[side, terms.roots] = is_private[side, irregular] = needs_rules[irregular] = True
        needs_rules[terms.roots[~np.isfinite(terms.weights) | (terms.weights == 0)]] = True
    if not is_private.any():
        return None
    needs_rules |= is_other & is_private.any(axis=0)
    needs_rules |= is_private[BODY] | (is_range & is_private[LESSER] & is_private[GREATER])
    needs_rules[_pulled_both_ways(sides)] = True
    return LinearBatch(owners, is_range, sides, is_private, needs_rules)


def _ends(terms: LinearTerms, side: int) -> Ints:
    return np.where(np.signbit(terms.weights) == (side == GREATER), UP, DOWN)


def _pulled_both_ways(sides: dict[int, Linear]) -> Ints:
    """The owners in which one entry wants both ends."""
    ends = np.concatenate([_ends(linear.terms, side) for side, linear in sides.items()])
    terms = joined([linear.terms for linear in sides.values()])
    pairs = terms.roots.astype(np.int64) << 40 | terms.entries
    if (ends == ends[:1]).all():
        return pairs[:0]
    return np.intersect1d(pairs[ends == UP], pairs[ends == DOWN]) >> 40
