"""Subclasses of ParamData for solver interfaces that look a leaf up by its exact type.

APPSI's C++ layer and Pyomo's SCIP, Gurobi and Xpress interfaces keep dicts that are keyed by type.
Our leaves must be subclasses, since they compute their value or refuse to give one.
"""

from __future__ import annotations

from pyomo.core.base.param import ParamData


class FoundAsParamData(type):
    """The metaclass of a class that a dict or a set takes for ParamData.

    So a table of types cannot tell a private leaf from a public Param. To tell them apart, use
    `isinstance`, `is`, or the `id` of the type.
    """

    def __eq__(cls, other: object) -> bool:
        return other is ParamData or other is cls

    # It runs in C, because Pyomo hashes a leaf's type for each term that it builds.
    __hash__ = hash(ParamData).__int__
