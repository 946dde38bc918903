import math
import subprocess
import sys

import pyomo.environ as pyo
import pytest
from support import release, scalar_model

from pyomo_private import PrivacyError
from pyomo_private.core.reading.row_matrices import RowReader, free_in, matrix_of


@pytest.fixture
def m():
    m = scalar_model()
    m.p = pyo.Param(initialize=3, mutable=True)
    m.one = pyo.Param(initialize=1, mutable=True)
    m.unset = pyo.Param(mutable=True)
    m.k = pyo.Var(bounds=(1, 9))
    m.k.fix(2)
    return m


@pytest.mark.parametrize("held_values", [False, True])
@pytest.mark.parametrize(
    ("write", "weights", "constant"),
    [
        (lambda m: m.p * m.x - m.k * m.y + m.k, [3, -2], 2),
        (lambda m: (m.x + m.p) / m.k + m.x, [1.5, 0], 1.5),
        (lambda m: (m.x + 4) ** m.one + m.x, [2, 0], 4),
        (lambda m: (m.p - 3) * m.x * m.y + m.y, [0, 1], 0),
        (lambda m: pyo.Expr_if(m.p >= 2, m.x, m.y), [1, 0], 0),
        (lambda m: pyo.Expr_if(m.k, m.y, m.x) + m.p, [0, 1], 3),
    ],
)
def test_mutable_params_and_fixed_vars_are_constants(m, held_values, write, weights, constant):
    row = RowReader([m.x, m.y], held_values).read(write(m))
    assert matrix_of([row.variables], 2).toarray().tolist() == [weights]
    assert (pyo.value(row.constant), row.nonlinear) == (constant, None)


def test_a_sealed_entry_gets_a_weight_by_the_same_rule(m):
    row = RowReader().read(m.x - m.p * m.k * m.d + m.d / m.k)
    assert (row.variables, row.entries) == ({0: 1}, {id(m.d): -5.5})


def test_a_released_entry_is_a_constant_only_on_request(m):
    m.row = pyo.Constraint(expr=m.x >= m.d)
    high = release(m).interval(m.d)[1]
    assert RowReader().read(m.x - 2 * m.d).entries == {id(m.d): -2}
    row = RowReader(held_values=True).read(m.d * m.x - 2 * m.d)
    assert (row.variables, row.entries, row.constant) == ({0: high}, {}, -2 * high)


def test_what_has_no_constant_weight_is_set_apart(m):
    row = RowReader([m.x, m.y]).read(m.d * m.x + m.unset * m.y + m.d**2 + m.k * m.free**2)
    assert list(row.products) == [0] and math.isnan(row.variables[1]) and row.entries is None
    assert [variable.name for variable in free_in(row.nonlinear)] == ["free"]


def test_recourse_refuses_a_coefficient_without_a_value(m):
    m.row = pyo.Constraint(expr=m.x + m.unset * m.free == m.d)
    with pytest.raises(PrivacyError, match="'row' has a coefficient without a value"):
        release(m, recourse=[m.free])


def test_a_fixed_var_does_not_hide_a_hopeless_equality(m):
    m.x.domain = pyo.Integers
    m.row = pyo.Constraint(expr=m.x == m.k * m.d)
    with pytest.raises(PrivacyError, match="'row' has only integer Vars"):
        release(m, exempt=[m.row])


def test_the_reader_loads_scipy_only_for_a_matrix():
    code = "import sys, pyomo_private.core.reading.row_matrices; sys.exit('scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
