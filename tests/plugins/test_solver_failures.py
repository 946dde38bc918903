"""After the charge there is a plan, or an error that names the real cause."""

import pyomo.environ as pyo
import pytest
from support import need, refused, release, run_python, scalar_model

from pyomo_private import PrivacyError, get_release

COST = {"epsilon": 1, "delta": 1e-6, "insecure_seed": 0}


def private_solve(model, solver=None, **options):
    return pyo.SolverFactory("private_rhs").solve(model, solver, **(COST | options))


UNDEFINED_AT_ZERO = """
import pyomo.environ as pyo
from pyomo_private import PrivacyError, PrivateParam, analysis

def model(shape, start=None):
    m = pyo.ConcreteModel()
    m.reach = PrivateParam(initialize=90, sensitivity=1, bounds=(20, 200))
    m.a, m.b = (pyo.Var(bounds=(0, None), initialize=start) for _ in "ab")
    body, gain = shape(m.a, m.b)
    m.row = pyo.Constraint(expr=body <= m.reach)
    m.gain = pyo.Objective(expr=gain, sense=pyo.maximize)
    return m

shapes = [
    lambda a, b: (pyo.sqrt(a**2 + 4 * b**2), a + b),
    lambda a, b: (a + b, pyo.sqrt(a) + pyo.sqrt(b)),
    lambda a, b: (a + b, pyo.log(a) + pyo.log(b)),
    lambda a, b: (a**1.5 + b + 1 / b, a + b),
]
for shape in shapes:
    for start in (None, 0):
        m = model(shape, start)
        results = pyo.SolverFactory("private_rhs").solve(m, epsilon=1, delta=1e-6, insecure_seed=0)
        pyo.assert_optimal_termination(results)
        assert abs(shape(m.a, m.b)[0]() - m.reach.value) < 1e-3
assert analysis.always_feasible(model(shapes[0]))

pinned = model(shapes[3], start=1)
pinned.a.bounds = pinned.b.bounds = (0, 0)
try:
    pyo.SolverFactory("private_rhs").solve(pinned, epsilon=1, delta=1e-6, insecure_seed=0)
except PrivacyError as error:
    assert "cannot evaluate 'row'" in str(error)
    print("finished")
"""


def test_a_start_where_derivatives_are_undefined_gives_a_plan():
    need("cyipopt")
    assert "finished" in run_python("-c", UNDEFINED_AT_ZERO).stdout


def test_a_row_that_is_undefined_near_the_start_is_named_and_the_fix_works():
    m = scalar_model()
    m.row = pyo.Constraint(expr=m.x >= m.d - pyo.log(m.y - 8))
    with pytest.raises(PrivacyError, match=r"cannot evaluate 'row'.*start values.*stays released"):
        private_solve(m, need("cyipopt"))
    assert m.y.value is None
    m.y.value = 9
    pyo.assert_optimal_termination(private_solve(m))


@pytest.mark.parametrize("error", [OSError("disk is full"), SystemExit("disk is full")])
def test_whatever_the_solver_raises_becomes_a_privacy_error(error):
    class Fails:
        def solve(self, model):
            if model is m:
                m.x.value = 7
                raise error
            return pyo.SolverFactory("highs").solve(model)

    m = scalar_model()
    m.row = pyo.Constraint(expr=m.x >= m.d)
    with pytest.raises(PrivacyError, match=r"disk is full.*stays released"):
        private_solve(m, Fails())
    assert m.x.value is None and get_release(m)


@pytest.mark.parametrize("name", ["highs", "appsi_highs", "glpk", "cbc"])
@pytest.mark.parametrize("fixed", [False, True])
def test_a_mip_that_asks_for_duals_gets_its_plan(name, fixed):
    m = scalar_model()
    m.n = pyo.Var(within=pyo.Binary)
    if fixed:
        m.n.fix(1)
    m.row = pyo.Constraint(expr=m.x + m.n >= m.d)
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    private_solve(m, need(name))
    assert m.x.value == pytest.approx(m.d.value - 1)
    assert m.dual.import_enabled()


def test_a_suffix_that_the_solver_rejects_costs_nothing():
    m = scalar_model()
    m.row = pyo.Constraint(expr=m.x >= m.d)
    m.basis = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    with refused(m, "basis"):
        private_solve(m, need("cbc"))


@pytest.mark.parametrize("name", ["highs", "glpk", "cbc"])
def test_an_integer_var_may_have_a_fractional_released_bound(name):
    m = scalar_model()
    m.x.domain = pyo.Integers
    m.x.setlb(m.d)
    m.row = pyo.Constraint(expr=m.x + m.y >= 1)
    private_solve(m, need(name))
    assert m.x.value == int(m.d.value) + 1
    assert m.x.lower is m.d


def _public_rows_clash(m):
    m.clash = pyo.Constraint(expr=m.y >= 11)


def _capacity_is_far_short(m):
    m.x.setub(50)


def _exempt_row_needs_a_whole_number(m):
    m.x.domain = pyo.Integers
    m.y.setub(0)  # Hides from the planner that only x can take the value.
    m.row.set_value(m.x + m.y == m.d)
    return {"exempt": [m.row]}


def _worst_case_is_too_much(m):
    m.x.setub(300)
    return {"delta": 0}


def _cutoff_excludes_the_optimum(m):
    m.x.domain = pyo.Integers
    return {"solver": need("cbc"), "options": {"cutoff": 50}}


def _objective_is_unbounded(m):
    m.x.domain = pyo.Integers
    m.goal.set_value(m.x + m.free)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (_public_rows_clash, "even without the constraints and bounds that use private data"),
        (_capacity_is_far_short, "most favourable end"),
        (_exempt_row_needs_a_whole_number, "exempt constraints in 'row'"),
        (_worst_case_is_too_much, "delta=0"),
        (_cutoff_excludes_the_optimum, "option 'cutoff'"),
        (_objective_is_unbounded, "is unbounded"),
    ],
)
def test_more_budget_is_not_advised_where_it_cannot_help(change, cause):
    m = scalar_model(direction="up")
    m.row = pyo.Constraint(expr=m.x >= m.d)
    options = change(m) or {}
    with pytest.raises(PrivacyError, match=cause) as caught:
        private_solve(m, **options)
    assert "epsilon" not in str(caught.value)
    assert not (cause == "delta=0" and "Do not release again" in str(caught.value))


def test_more_budget_is_advised_where_noise_is_the_cause(solver):
    m = scalar_model()
    m.x.setub(103)
    m.row = pyo.Constraint(expr=m.x >= m.d)
    with pytest.raises(PrivacyError, match="larger epsilon"):
        private_solve(m, solver)
    m.d = 100
    release(m, epsilon=15)
    pyo.assert_optimal_termination(private_solve(m, solver))
