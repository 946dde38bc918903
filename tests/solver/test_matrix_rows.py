import pyomo.environ as pyo
import pytest
from pyomo.repn.beta.matrix import compile_block_linear_constraints
from support import need, release, scalar_model

from pyomo_private.solver.checking import solve_and_check
from pyomo_private.solver.residuals import plan_breaches
from pyomo_private.solver.runner import Runner


def test_rows_without_an_expression_are_solved_and_checked():
    m = scalar_model()
    m.part = pyo.Block()
    m.part.z = pyo.Var()
    m.row = pyo.Constraint(expr=m.x >= m.d + m.part.z)
    release(m)
    m.part.floor = pyo.Constraint(expr=(4, m.part.z, 8))
    compile_block_linear_constraints(m.part, "matrix")
    solve_and_check(Runner(m, need("glpk")), m, True, explain_infeasibility=None)
    assert m.x.value == pytest.approx(m.d.value + 4)
    m.x.value, m.part.z.value = 500, 1
    assert [breach.amount for breach in plan_breaches(m, [])] == [3]
