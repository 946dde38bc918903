"""The terms of an expression that hold no free Var, and how released values enter it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import NumericValue

from pyomo_private.modeling.added_parts import CreditData, MarginData
from pyomo_private.modeling.entries import is_private_leaf
from pyomo_private.pyomo_api import internals
from pyomo_private.pyomo_api.walking import Fold, is_operation, is_variable, operands


class Parts(NamedTuple):
    public: float = 0.0
    """The sum of the terms that hold neither a free Var nor a released value."""
    released: float = 0.0
    """The sum of the terms that are a number times one released value. It needs `reads_release`."""
    binaries: Mapping[int, float] = {}
    """The public coefficient of each free binary Var, by its position."""
    has_other_variables: bool = False
    has_data: bool = False
    has_data_term: bool = False
    """Whether some term holds a released value and no free Var."""
    is_mixed: bool = False
    """Whether a released value is in a term that is more than a number times that value."""

    @property
    def has_variables(self) -> bool:
        return self.has_other_variables or bool(self.binaries)

    @property
    def is_number(self) -> bool:
        return not (self.has_variables or self.has_data)

    def times(self, factor: float) -> Parts:
        binaries = {at: weight * factor for at, weight in self.binaries.items()}
        return Parts(self.public * factor, self.released * factor, binaries, *self[3:])


_VARIABLE = Parts(has_other_variables=True)


class ConstantTerms(Fold[Parts]):
    """Credits and margins count as released values. Fixed Vars count as numbers."""

    def __init__(self, reads_release: bool = False, binaries: Mapping[int, int] = {}) -> None:
        """`binaries` has the position of each Var that may be a switch, by its id."""
        super().__init__()
        self._reads_release, self._binaries = reads_release, binaries

    def difference(self, first: Any, second: Any) -> Parts:
        return _total([self(first), self(second).times(-1)])

    def children(self, node: Any) -> Sequence[Any]:
        if type(node) is not nodes.LinearExpression or self._binaries:
            return operands(node)
        # One plain term stands for all of them, which are most of a large model.
        terms = node.args
        if set(map(type, terms)) == {VarData} and not any(internals.are_fixed(terms)):
            return [_VARIABLE]
        others = [term for term in terms if not _is_plain_term(term)]
        return others if len(others) == len(terms) else [*others, _VARIABLE]

    def combine(self, node: Any, below: list[Parts]) -> Parts:
        if not is_operation(node):
            return node if node is _VARIABLE else self._leaf(node)
        if isinstance(node, nodes.SumExpression) or node.is_named_expression_type():
            return _total(below)
        if isinstance(node, nodes.NegationExpression):
            return below[0].times(-1)
        if isinstance(node, nodes.ProductExpression) and any(part.is_number for part in below):
            factor, other = below if below[0].is_number else below[::-1]
            return other.times(factor.public)
        if isinstance(node, nodes.DivisionExpression) and below[1].is_number and below[1].public:
            return below[0].times(1 / below[1].public)
        whole = _total(below)
        if whole.is_number:
            return self._leaf(node(exception=False))
        is_data_term = whole.has_data and not whole.has_variables
        mixed = Parts(0, 0, {}, whole.has_variables, whole.has_data, is_data_term, whole.has_data)
        if isinstance(node, nodes.ProductExpression) and whole.binaries:
            factor, other = below if below[1].binaries else below[::-1]
            if not factor.has_variables:  # The M in (d + M) * on is still a big M.
                return _total([mixed, other.times(factor.public)])
        return mixed

    def _leaf(self, leaf: Any) -> Parts:
        if is_variable(leaf) and not leaf.fixed:
            at = self._binaries.get(id(leaf))
            return _VARIABLE if at is None else Parts(binaries={at: 1})
        if is_private_leaf(leaf) or isinstance(leaf, (CreditData, MarginData)):
            return Parts(0, leaf() if self._reads_release else 0, {}, False, True, True)
        level = leaf(exception=False) if isinstance(leaf, NumericValue) else leaf
        return Parts(float(level) if hasattr(level, "__float__") else 0.0)


def _is_plain_term(term: Any) -> bool:
    if type(term) is nodes.MonomialTermExpression:
        is_number = type(internals.first_arg(term)) in (int, float)
        return is_number and not internals.second_arg(term).fixed
    return type(term) is VarData and not term.fixed


def _total(parts: list[Parts]) -> Parts:
    public, released, tables, *flags = zip(Parts(), *parts)
    binaries: Any = Counter()
    for table in filter(None, tables):
        binaries.update(table)
    return Parts(sum(public), sum(released), binaries, *map(any, flags))
