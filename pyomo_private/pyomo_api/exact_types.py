"""Subclasses of Pyomo's nodes, for solver interfaces that look a node up by its exact type.

APPSI's C++ layer and Pyomo's SCIP, Gurobi and Xpress interfaces keep dicts that are keyed by type.
Our nodes must be subclasses, since they compute their value or refuse to give one. So these
metaclasses make a dict or a set take our class for Pyomo's.

A table of types then cannot tell a private leaf from a public Param. To tell them apart, use
`isinstance`, `is`, or the `id` of the type.
"""

from __future__ import annotations

from pyomo.common.collections import ComponentSet
from pyomo.core.base.expression import Expression, ExpressionData
from pyomo.core.base.param import ParamData, ScalarParam

PARAM_TYPES = frozenset([ParamData, ScalarParam])


class FoundAsParamData(type):
    def __eq__(cls, other: object) -> bool:
        return other is ParamData or other is cls

    # It runs in C, because Pyomo hashes a leaf's type for each term that it builds.
    __hash__ = hash(ParamData).__int__


class FoundAsScalarParam(type):
    def __eq__(cls, other: object) -> bool:
        return other is ScalarParam or other is cls

    __hash__ = hash(ScalarParam).__int__


class _FoundAsExpression(type):
    def __eq__(cls, other: object) -> bool:
        return other is Expression or other is cls

    __hash__ = hash(Expression).__int__


class NamedForXpress(metaclass=_FoundAsExpression):
    """xpress_direct_v2 knows a named Expression only by finding `Expression` among its bases."""

    __slots__ = ()


class FoundAsExpressionData(_FoundAsExpression):
    def __eq__(cls, other: object) -> bool:
        return other is ExpressionData or other is cls

    __hash__ = hash(ExpressionData).__int__


# Pyomo learns how to hash a class from its bases, and would go round in circles on one of ours.
# It has nothing left to learn once it has met its own.
ComponentSet([ParamData(ScalarParam()), ScalarParam(), ExpressionData()])
