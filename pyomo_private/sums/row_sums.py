"""The sums of entries, that rows and Var bounds must bound, alone or times a factor."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.base.expression import NamedExpressionData

from pyomo_private.arrays import Bools, Floats, Ints
from pyomo_private.core.reading.linear_batches import BODY, GREATER, LESSER, LinearBatch
from pyomo_private.core.reading.linear_terms import Linear, Link
from pyomo_private.core.uses import Uses
from pyomo_private.facts.runs import MOST_RUNS, RunArrays, as_runs, entry_count, merged, scaled
from pyomo_private.mechanisms.sums import Run
from pyomo_private.pyomo_api.walking import Fold, is_absent

# In the Expressions that rows use. Products past it pay entry by entry.
_MOST_SHARED_PRODUCTS = 2_000_000


class Products(NamedTuple):
    """Terms `weight * entry * factor`, in arrays that are in step. No factor is negative."""

    entries: Ints
    weights: Floats
    factors: Ints

    def times(self, scale: float) -> Products:
        return self if scale == 1 else self._replace(weights=self.weights * scale)


NO_PRODUCTS = Products(np.empty(0, np.int64), np.empty(0), np.empty(0, np.int64))


class RowSum(NamedTuple):
    """`factor * sum(weight * entry)`, on the lesser side of one comparison."""

    owner: Any
    side: int
    """The side of the owner that a credit loosens."""
    runs: list[Run]
    watched: range
    """The named Expressions that its weights may come from, as places in `RowSums.named`."""
    is_whole: bool
    """Whether nothing else in the comparison is private."""
    factor: Any = None
    """A public expression that is never negative, or None for 1."""


class Form(NamedTuple):
    """The private terms of an expression."""

    runs: list[Run]
    products: Products
    is_complete: bool
    """Whether it has no private term but these."""
    watched: range = range(0)

    @property
    def is_whole(self) -> bool:
        return self.is_complete and not self.products.entries.size


_TOO_LARGE = Form([], NO_PRODUCTS, is_complete=False)


class _Pieces(NamedTuple):
    runs: list[Run]
    products: Products
    links: list[Link]
    is_complete: bool


class RowSums(Fold[Form]):
    """The fold gives the Form of each shared expression, once for all the rows that use it."""

    def __init__(self, uses: Uses, entries: int) -> None:
        super().__init__()
        self.sums: list[RowSum] = []
        self.picking: list[tuple[Any, int, Form]] = []
        """The rows, with their sides, in which entries have several different factors."""
        self.named: list[Any] = []
        self.is_complete = True
        self.used_alone = np.zeros(entries, dtype=bool)
        """The entries that some row may need for more than such a sum."""
        self._reader, self._ranges = uses.linear_reader, uses.tracer.ranges
        self._allowance, self._product_allowance = MOST_RUNS, _MOST_SHARED_PRODUCTS
        self._pieces: dict[int, _Pieces] = {}
        self._netted = {id(use.owner) for use in uses.traced if any(t.net for t in use.terms)}
        links = (linear.links for batch in uses.batches for linear in batch.sides.values())
        self._read_links(list(chain.from_iterable(links)))
        for batch in uses.batches:
            self._add_batch(batch)

    def reserve_runs(self, runs: int) -> bool:
        """Count so many more runs towards the size limit, and return whether they fit."""
        fits = runs <= self._allowance
        self._allowance -= runs if fits else 0
        self.is_complete &= fits
        return fits

    def _read_links(self, links: list[Link]) -> None:
        while nodes := list(
            {id(k.node): k.node for k in links if id(k.node) not in self._pieces}.values()
        ):
            linear = self._reader.read(nodes, follow_roots=True)
            pieces = _pieces_of(linear, np.ones(len(nodes), dtype=bool))
            self._pieces.update((id(node), pieces[at]) for at, node in enumerate(nodes))
            links = linear.links

    def children(self, node: Any) -> list[Any]:
        return [link.node for link in self._pieces[id(node)].links]

    def combine(self, node: Any, below: list[Form]) -> Form:
        form = self._combined([(self._pieces[id(node)], 1)])
        if not isinstance(node, NamedExpressionData) or form is _TOO_LARGE:
            return form
        self.named.append(node)
        return form._replace(watched=_hull([form.watched, range(len(self.named))[-1:]]))

    def _combined(self, signed: list[tuple[_Pieces, int]]) -> Form:
        links = [(self(k.node), sign * k.weight, k.factor) for p, sign in signed for k in p.links]
        if any(form is _TOO_LARGE for form, _, _ in links):
            return _TOO_LARGE
        parts = [(pieces.runs, float(sign)) for pieces, sign in signed]
        parts += [(form.runs, weight) for form, weight, factor in links if factor < 0]
        if not self.reserve_runs(sum(len(form.runs) for form, _, _ in links)):
            return _TOO_LARGE
        runs = merged([run for part, factor in parts for run in scaled(part, factor)])
        shared = [self._products_of(*link) for link in links]
        products = [p.products.times(sign) for p, sign in signed] + list(filter(None, shared))
        is_complete = all(pieces.is_complete for pieces, _ in signed) and None not in shared
        is_complete &= all(f.is_complete if k < 0 else f.is_whole for f, _, k in links)
        watched = _hull([form.watched for form, _, _ in links])
        return Form(runs, _joined(products), is_complete, watched)

    def _products_of(self, form: Form, weight: float, factor: int) -> Products | None:
        """Of a shared expression, where it is used with this weight and factor."""
        size = form.products.entries.size if factor < 0 else entry_count(form.runs)
        if not size:
            return NO_PRODUCTS
        if size > self._product_allowance:
            self.is_complete = False
            return None
        self._product_allowance -= size
        if factor < 0:
            return form.products.times(weight)
        runs = RunArrays.of([form.runs])
        return Products(runs.positions, runs.each(runs.weights) * weight, np.full(size, factor))

    def _add_batch(self, batch: LinearBatch) -> None:
        wanted = batch.has_several_terms()
        for terms, _, nonlinear, _ in batch.sides.values():
            self.used_alone |= bool(nonlinear)
            self.used_alone[terms.entries[~(wanted[terms.roots] & terms.constant)]] = True
        if not wanted.any():
            return
        sides = {side: _pieces_of(linear, wanted) for side, linear in batch.sides.items()}
        for at in np.flatnonzero(wanted).tolist():
            owner = batch.owners[at]
            for loosened, lesser, greater in _comparisons(owner, batch.is_range[at]):
                signs = ((lesser, 1), (greater, -1))
                self._add(
                    owner, loosened, [(sides[s][at], sign) for s, sign in signs if s in sides]
                )

    def _add(self, owner: Any, side: int, signed: list[tuple[_Pieces, int]]) -> None:
        form = self._combined(signed)
        if not form.is_whole:
            self.used_alone[:] = True
        weights = form.products.weights
        has_products = bool(weights.size) and bool(np.isfinite(weights).all())
        if not all(math.isfinite(run[2]) for run in form.runs):
            return
        sums = [(form.runs, None)] if form.runs else []
        if id(owner) in self._netted and not form.is_whole:
            # A term may then have the end that the rest of its row needs, and not its own.
            is_known = form.is_complete and has_products
            sums = self._netted_sums(sums + self._by_factor(form.products, 1)) if is_known else []
        elif has_products:
            sums += self._by_factor(form.products, 2)
            identities = self._reader.factors.identities(form.products.factors)
            if not owner.is_variable_type() and (identities != identities[0]).any():
                self.picking.append((owner, side, form))
        self.sums += [RowSum(owner, side, r, form.watched, form.is_whole, f) for r, f in sums]

    def _by_factor(self, products: Products, least: int) -> list[tuple[list[Run], Any]]:
        """The sum that each factor multiplies, if that has at least so many terms."""
        identities = self._reader.factors.identities(products.factors)
        order = np.argsort(identities, kind="stable")
        starts = np.flatnonzero(np.diff(identities[order], prepend=0))
        sizes = np.diff(starts, append=order.size)
        chosen = zip(starts[sizes >= least].tolist(), sizes[sizes >= least].tolist())
        sums: list[tuple[list[Run], Any]] = []
        for own in (order[start : start + size] for start, size in chosen):
            runs = merged(as_runs(products.entries[own].tolist(), products.weights[own].tolist()))
            (factor,) = self._reader.factors.expressions(products.factors[own[:1]])
            sums += [(runs, factor)] if runs and self.reserve_runs(len(runs)) else [([], None)]
        return [pair for pair in sums if pair[0] or least == 1]

    def _netted_sums(self, sums: list[tuple[list[Run], Any]]) -> list[tuple[list[Run], Any]]:
        """Multiples of one sum are taken together, as a sum and a big M that holds it are.

        That sum then has one factor. Sums that share only some of their entries get nothing.
        """
        if not all(runs for runs, _ in sums):
            return []
        factors: dict[tuple[Run, ...], Any] = {}
        for runs, factor in sums:
            shape = tuple((start, end, weight / runs[0][2]) for start, end, weight in runs)
            factors[shape] = factors.get(shape, 0) + runs[0][2] * (1 if factor is None else factor)
        covered = merged([(start, end, 1.0) for shape in factors for start, end, _ in shape])
        if any(times > 1 for _, _, times in covered):
            return []
        signs = ((shape, factor, self._ranges(factor).sign) for shape, factor in factors.items())
        return [(scaled(list(shape), sign), sign * f) for shape, f, sign in signs if sign]


def _joined(products: list[Products]) -> Products:
    own = [part for part in products if part.entries.size] or [NO_PRODUCTS]
    return own[0] if len(own) == 1 else Products(*map(np.concatenate, zip(*own)))


def _hull(spans: list[range]) -> range:
    starts, stops = ([getattr(span, end) for span in spans if span] for end in ("start", "stop"))
    return range(min(starts, default=0), max(stops, default=0))


def _pieces_of(linear: Linear, wanted: Bools) -> dict[int, _Pieces]:
    terms = linear.terms
    products = np.flatnonzero(wanted[terms.roots] & ~terms.constant)
    products = products[np.argsort(terms.roots[products], kind="stable")]
    starts = np.searchsorted(terms.roots[products], np.arange(wanted.size + 1)).tolist()
    nonlinear, pieces = set(linear.nonlinear), {}
    for at in np.flatnonzero(wanted).tolist():
        own = products[starts[at] : starts[at + 1]]
        found = Products._make(column[own] for column in terms[1:]) if own.size else NO_PRODUCTS
        pieces[at] = _Pieces([], found, [], at not in nonlinear)
    chosen = wanted[terms.roots] & terms.constant
    runs = as_runs(terms.entries[chosen].tolist(), terms.weights[chosen].tolist())
    for root, run in zip(terms.roots[chosen].tolist(), runs):
        pieces[root].runs.append(run)
    for link in linear.links:
        pieces[link.root].links.append(link)
    return pieces


def _comparisons(owner: Any, is_range: bool) -> Iterator[tuple[int, int, int]]:
    """The side to loosen, the lesser side and the greater. An inequality's is decided later."""
    if not is_range:
        yield GREATER, LESSER, GREATER
        return
    for loosened, lesser, greater in ((LESSER, LESSER, BODY), (GREATER, BODY, GREATER)):
        if owner.is_variable_type() or not is_absent(owner.expr.args[loosened]):
            yield loosened, lesser, greater
