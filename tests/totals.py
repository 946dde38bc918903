"""Reading back the totals that Records made."""

import pyomo.environ as pyo

from pyomo_private import reveal


def values(param):
    m = pyo.ConcreteModel()
    m.d = param
    return reveal(m).d.extract_values()
