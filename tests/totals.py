"""Reading back the totals that Records made."""

import pyomo.environ as pyo
import pytest
from support import need_module

from pyomo_private import reveal


def values(param):
    m = pyo.ConcreteModel()
    m.d = param
    return reveal(m).d.extract_values()


def from_arrow(engine, table):
    """The table for Polars, PyArrow or DuckDB."""
    module = need_module(engine)
    has_uuids = need_module("pyarrow").uuid() in table.schema.types
    if engine == "polars" and has_uuids and not hasattr(module, "Extension"):
        pytest.skip("this Polars has no extension types, so it cannot hold a UUID")
    return table if engine == "pyarrow" else module.from_arrow(table)
