"""The sums of entries, with constant weights, that rows and Var bounds must bound."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.base.expression import NamedExpressionData

from pyomo_private.arrays import Bools
from pyomo_private.facts.runs import MOST_RUNS, as_runs, merged, scaled
from pyomo_private.mechanisms.sums import Run
from pyomo_private.planning.linear_batches import BODY, GREATER, LESSER, LinearBatch
from pyomo_private.planning.linear_terms import Linear, Link
from pyomo_private.planning.uses import Uses
from pyomo_private.pyomo_api.walking import Fold, is_absent


class RowSum(NamedTuple):
    """`sum(weight * entry)`, on the lesser side of one comparison."""

    owner: Any
    side: int
    """The side of the owner that a credit loosens."""
    runs: list[Run]
    watched: range
    """The named Expressions that its weights may come from, as places in `RowSums.named`."""
    is_whole: bool
    """Whether nothing else in the comparison is private."""


class _Form(NamedTuple):
    runs: list[Run]
    is_whole: bool
    """Whether nothing else in it is private."""
    watched: range = range(0)


_TOO_LARGE = _Form([], is_whole=False)


class _Pieces(NamedTuple):
    runs: list[Run]
    links: list[Link]
    is_whole: bool


class RowSums:
    def __init__(self, uses: Uses, entries: int) -> None:
        self.sums: list[RowSum] = []
        self.named: list[Any] = []
        self.is_complete = True
        self.used_alone = np.zeros(entries, dtype=bool)
        """The entries that some row may need for more than such a sum."""
        self._reader = uses.linear_reader
        self._allowance = MOST_RUNS
        self._pieces: dict[int, _Pieces] = {}
        self._forms = _LinkForms(self._pieces, self._link_form)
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

    def _link_form(self, node: Any) -> _Form:
        form = self._combined([(self._pieces[id(node)], 1)])
        if not isinstance(node, NamedExpressionData) or form is _TOO_LARGE:
            return form
        self.named.append(node)
        return form._replace(watched=_hull([form.watched, range(len(self.named))[-1:]]))

    def _combined(self, signed: list[tuple[_Pieces, int]]) -> _Form:
        links = [
            (self._forms(k.node), sign * k.weight, k.constant)
            for p, sign in signed
            for k in p.links
        ]
        if any(form is _TOO_LARGE for form, _, _ in links):
            return _TOO_LARGE
        parts = [(pieces.runs, float(sign)) for pieces, sign in signed]
        parts += [(form.runs, weight) for form, weight, constant in links if constant]
        if not self.reserve_runs(sum(len(form.runs) for form, _, _ in links)):
            return _TOO_LARGE
        runs = merged([run for part, factor in parts for run in scaled(part, factor)])
        is_whole = all(pieces.is_whole for pieces, _ in signed)
        is_whole &= all(form.is_whole and constant for form, _, constant in links)
        return _Form(runs, is_whole, _hull([form.watched for form, _, _ in links]))

    def _add_batch(self, batch: LinearBatch) -> None:
        counts = np.zeros(len(batch.owners), dtype=np.int64)
        for terms, links, nonlinear, _ in batch.sides.values():
            counts += np.bincount(terms.roots[terms.constant], minlength=counts.size)
            counts[[link.root for link in links]] += 2
            self.used_alone |= bool(nonlinear)
        wanted = counts > 1
        for terms, *_ in batch.sides.values():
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
        # Netting may give a term the end that the rest of its row needs, and not its own.
        is_at_own_ends = form.is_whole or id(owner) not in self._netted
        if form.runs and is_at_own_ends and all(math.isfinite(run[2]) for run in form.runs):
            self.sums.append(RowSum(owner, side, form.runs, form.watched, form.is_whole))


class _LinkForms(Fold[_Form]):
    def __init__(self, pieces: dict[int, _Pieces], form_of: Callable[[Any], _Form]) -> None:
        super().__init__()
        self._pieces, self._form_of = pieces, form_of

    def children(self, node: Any) -> list[Any]:
        return [link.node for link in self._pieces[id(node)].links]

    def combine(self, node: Any, below: list[_Form]) -> _Form:
        return self._form_of(node)


def _hull(spans: list[range]) -> range:
    starts, stops = ([getattr(span, end) for span in spans if span] for end in ("start", "stop"))
    return range(min(starts, default=0), max(stops, default=0))


def _pieces_of(linear: Linear, wanted: Bools) -> dict[int, _Pieces]:
    terms = linear.terms
    mixed = {*linear.nonlinear, *terms.roots[~terms.constant].tolist()}
    pieces = {at: _Pieces([], [], at not in mixed) for at in np.flatnonzero(wanted).tolist()}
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
