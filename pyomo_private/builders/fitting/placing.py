"""Replacing each number that changes with the data, in the model of one build."""

from __future__ import annotations

from collections import Counter, defaultdict
from functools import cache
from typing import Any

import numpy as np
from pyomo.core import base as core
from pyomo.core.expr.numeric_expr import NPV_SumExpression, ProductExpression, SumExpression
from pyomo.core.expr.numvalue import is_potentially_variable

from pyomo_private.builders.fitting.affine import Fit, Total
from pyomo_private.builders.fitting.snapshot import (
    ATOM_BITS,
    ATOM_MASK,
    CONSTANT,
    Form,
    Snapshot,
    is_value,
    owner_and_position,
    side_of,
)
from pyomo_private.builders.mirrors import Mirror
from pyomo_private.errors import PrivacyError
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.walking import sides_of

_STRIDE = 8


def sealed_expressions(fit: Fit, entries: list[Any]) -> list[Any]:
    """One for each of the fit's numbers. None for one that nothing uses and that has no fit."""
    totals = _total_expressions(fit.totals, entries)

    @cache
    def expression(total: int, factor: float, offset: float) -> Any:
        if total < 0:
            return None
        scaled = factor * totals[total]
        # A release flattens a sum that comes first in another, and would lose what totals share.
        return offset + scaled if isinstance(scaled, SumExpression) else scaled + offset

    return list(map(expression, fit.total_of.tolist(), fit.factors.tolist(), fit.offsets.tolist()))


class Placer:
    """Fixed Vars and Params that change with the data are replaced, wherever they are used."""

    def __init__(self, snapshot: Snapshot, replacements: dict[int, Any]) -> None:
        self._snapshot = snapshot
        self._replacements = replacements
        self._values = {
            owner_and_position(key >> ATOM_BITS)[0]: replacement
            for key, replacement in replacements.items()
            if is_value(key)
        }
        self._sides = {key >> ATOM_BITS for key in replacements if not is_value(key)}
        if self._values:
            self._sides.update(
                k >> ATOM_BITS for k in snapshot.numbers if k & ATOM_MASK in self._values
            )
        for side in list(self._sides):
            while side in snapshot.outer_side:
                self._sides.add(side := snapshot.outer_side[side])
        self.rows: list[Any] = []

    def place(self) -> list[Mirror]:
        snapshot = self._snapshot
        tops = sorted(self._sides - snapshot.outer_side.keys())
        for token in dict.fromkeys(owner_and_position(side)[0] for side in tops):
            self._rewrite(token, snapshot.members[token])
        return [Mirror(self._mutable(token), shown) for token, shown in self._values.items()]

    def _mutable(self, token: int) -> Any:
        if token not in self._snapshot.constants:
            return self._snapshot.members[token]
        param, index = self._snapshot.constants[token]
        internals.make_mutable(param)
        return param[index]

    def _rewrite(self, token: int, member: Any) -> None:
        if member.ctype is core.Var:
            bounds = internals.lower_bound(member), internals.upper_bound(member)
            for upper, bound in enumerate(bounds):
                if side_of(token, upper) in self._sides:
                    # No solver looks at a fixed Var's bounds, and a mirror leaves the rows.
                    new = None if token in self._values else self._side(token, upper, bound)
                    internals.set_bound(member, bool(upper), new)
        elif member.ctype is not core.Constraint:
            member.expr = self._side(token, 0, member.expr)
        elif internals.is_matrix_row(member):
            raise PrivacyError(
                f"Constraint '{member.name}' has the data in matrix form, which cannot be "
                "rewritten. Have the builder write it as an ordinary Constraint."
            )
        else:
            old = sides_of(member)
            args = [_as_variable_as(self._side(token, at, arg), arg) for at, arg in enumerate(old)]
            member.set_value(member.expr.create_node_with_local_data(tuple(args)))
            self.rows.append(member)

    def _side(self, token: int, position: int, expression: Any) -> Any:
        side = side_of(token, position)
        if side not in self._sides:
            return expression
        return self._rebuilt(side, self._snapshot.reader.read(expression))

    def _rebuilt(self, side: int, form: Form) -> Any:
        weights = {
            atom: self._replacements.get(side << ATOM_BITS | atom, weight)
            for atom, weight in form.weights.items()
        }
        constant = weights.pop(CONSTANT)
        terms = [weight * self._atom(side, atom, form) for atom, weight in weights.items()]
        return sum(terms) + constant

    def _atom(self, side: int, atom: int, form: Form) -> Any:
        snapshot = self._snapshot
        if atom in self._values:
            unit = snapshot.members[atom].parent_component().get_units()
            return self._values[atom] if unit is None else self._values[atom] * unit
        if atom not in form.operations:
            return (
                snapshot.members[atom]
                if atom in snapshot.members
                else snapshot.reader.other_leaves[atom]
            )
        node, forms = form.operations[atom]
        sides = [snapshot.inner_side(side, atom, position) for position in range(len(forms))]
        if self._sides.isdisjoint(sides):
            return node
        args = [
            self._rebuilt(inner, inner_form) if inner in self._sides else arg
            for inner, inner_form, arg in zip(sides, forms, node.args)
        ]
        is_product = isinstance(node, ProductExpression)
        return args[0] * args[1] if is_product else node.create_node_with_local_data(tuple(args))


def _as_variable_as(new: Any, old: Any) -> Any:
    """If a side stopped counting as variable, Pyomo would swap the sides, and negate the dual."""
    lost = is_potentially_variable(old) and not is_potentially_variable(new)
    return SumExpression([new]) if lost else new


def _total_expressions(totals: list[Total], entries: list[Any]) -> list[Any]:
    """One for each total."""
    firsts, lasts = (Counter(int(t.entries[end]) for t in totals) for end in (0, -1))
    chains = defaultdict(list)
    for at, total in enumerate(totals):
        first, last = int(total.entries[0]), int(total.entries[-1])
        chains[(first, 1) if firsts[first] >= lasts[last] else (last, -1)].append(at)
    expressions: list[Any] = [None] * len(totals)
    for (_, way), members in chains.items():
        chain: list[tuple[Total, Any]] = []
        for at in sorted(members, key=lambda at: totals[at].entries.size):
            total = _part(totals[at], slice(None, None, way))
            if chain and not _begins_with(total, chain[-1][0]):
                chain = []
            terms, done = [], 0
            if chain:
                earlier, expression = chain[_link_before(len(chain))]
                terms, done = [expression], earlier.entries.size
            terms += _terms(_part(total, slice(done, None)), entries)[::way]
            expressions[at] = terms[0] if len(terms) == 1 else NPV_SumExpression(terms)
            chain.append((total, expressions[at]))
    return expressions


def _link_before(position: int) -> int:
    """Every 8th link skips 8, every 64th 64, and so on, since clone and pickle recurse."""
    step = 1
    while position % (step * _STRIDE) == 0:
        step *= _STRIDE
    return position - step


def _part(total: Total, part: slice) -> Total:
    return Total(total.entries[part], None if total.weights is None else total.weights[part])


def _begins_with(total: Total, start: Total) -> bool:
    return all(map(np.array_equal, _part(total, slice(start.entries.size)), start))  # type: ignore[arg-type]


def _terms(total: Total, entries: list[Any]) -> list[Any]:
    terms = [entries[at] for at in total.entries.tolist()]
    if total.weights is None:
        return terms
    return [weight * term for weight, term in zip(total.weights.tolist(), terms)]
