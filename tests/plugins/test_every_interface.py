"""Each kind of released constraint, on each of Pyomo's solver interfaces that is installed."""

import functools
import io

import pyomo.environ as pyo
import pytest
from pyomo.common.log import LoggingIntercept
from pyomo.core.base.param import ParamData
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver
from support import need, release, run_python, solve

from pyomo_private import PrivacyError, PrivateParam, analysis, build_private
from pyomo_private.modeling.entries import PrivateParamData

REQUIRED = ["highs", "appsi_highs", "glpk", "cbc", "cyipopt"]
OPTIONAL = [
    *("appsi_cbc", "appsi_ipopt", "ipopt", "ipopt_v2", "scip", "scip_direct", "scip_persistent"),
    *("gurobi", "gurobi_direct", "gurobi_persistent", "appsi_gurobi"),
    *("gurobi_direct_v2", "gurobi_persistent_v2", "gurobi_direct_minlp"),
    *("cplex", "cplex_direct", "cplex_persistent", "appsi_cplex"),
    *("xpress", "xpress_direct", "xpress_persistent", "xpress_direct_v2", "xpress_persistent_v2"),
]
J = range(30)
DEMAND = {j: 60 + j for j in J}


def start(private, scale=1):
    """A public mutable Param is read first, so that its type is known when ours are met."""
    m = pyo.ConcreteModel()
    m.least = pyo.Param([0], initialize=1, mutable=True)
    m.y = pyo.Var(bounds=(0, 1e4))
    m.first = pyo.Constraint(expr=m.y >= m.least[0])
    data = {j: scale * DEMAND[j] for j in J}
    if private:
        m.d = PrivateParam(J, initialize=data, sensitivity=1, bounds=(0, 500))
    else:
        m.d = pyo.Param(J, initialize=data, mutable=True)
    m.x = pyo.Var(J, bounds=(0, 1e3))
    return m


def entries(m):
    m.meet = pyo.Constraint(J, rule=lambda m, j: m.x[j] >= m.least[0] + m.d[j])


def scalar(m):
    if isinstance(m.d, PrivateParam):
        m.total = PrivateParam(initialize=400, sensitivity=1)
    else:
        m.total = pyo.Param(initialize=400, mutable=True)
    m.meet = pyo.Constraint(expr=m.y >= m.total)


def both_ends(m):
    m.meet = pyo.Constraint(J, rule=lambda m, j: m.x[j] >= m.d[j])
    m.sold = pyo.Var(J, bounds=(0, None))
    m.market = pyo.Constraint(J, rule=lambda m, j: m.sold[j] <= m.d[j])
    return -sum(m.sold.values())


def bounds(m):
    for j in J:
        m.x[j].setlb(m.d[j])
    m.all = pyo.Constraint(expr=sum(m.x.values()) <= 1e5)


def sums(m):
    m.meet = pyo.Constraint(expr=m.y >= m.least[0] + sum(m.d.values()))


def pooling(m):
    m.take = pyo.Var(J, bounds=(0, 1))
    m.seats = pyo.Constraint(expr=sum(m.d[j] * m.take[j] for j in J) <= 1500)
    return -sum(m.take.values())


def pooling_with_new_vars(m):
    m.take = pyo.Var(J, bounds=(0, 1))
    m.seats = pyo.Constraint(expr=sum(m.d[j] * m.take[j] for j in J) <= m.y)
    return -100 * sum(m.take.values())


def recourse(m):
    m.stock = pyo.Var(J, bounds=(0, 600))
    m.balance = pyo.Constraint(
        J, rule=lambda m, j: m.stock[j] == (m.stock[j - 1] if j else 0) + m.x[j] - m.d[j]
    )


KINDS = [entries, scalar, both_ends, bounds, sums, pooling, pooling_with_new_vars, recourse]
OPTIONS = {pooling_with_new_vars: {"pool": ["seats"]}, recourse: {"recourse": ["stock"]}}


def build(kind, private=True, scale=1):
    m = start(private, scale)
    gain = kind(m)
    m.cost = pyo.Objective(expr=m.y + sum(m.x.values()) + (0 if gain is None else gain))
    return m


def solve_directly(solver, m):
    if isinstance(solver, PersistentSolver):
        solver.set_instance(m)
    assert pyo.check_optimal_termination(solver.solve(m))


@functools.cache
def solves_a_plain_model(name):
    try:
        with LoggingIntercept(io.StringIO(), "pyomo"):
            solve_directly(pyo.SolverFactory(name), build(entries, private=False))
    except Exception:
        return False
    return True


@pytest.fixture(params=REQUIRED + OPTIONAL)
def interface(request):
    name = request.param
    if name in REQUIRED:
        return need(name)
    if name not in pyo.SolverFactory or not solves_a_plain_model(name):
        pytest.skip(f"{name} is not installed, or cannot solve the plain model")
    return name


@functools.cache
def optimum(kind, scale=1):
    m = build(kind, scale=scale)
    release(m, **OPTIONS.get(kind, {}))
    return pyo.value(solve(m, "appsi_highs").cost)


def assert_meets_the_true_constraints(m, kind, scale=1):
    twin = build(kind, private=False, scale=scale)
    for variable in twin.component_data_objects(pyo.Var):
        variable.set_value(m.find_component(variable.name).value, skip_validation=True)
    if kind is recourse:
        for j in J:
            twin.stock[j].set_value(
                sum(twin.x[i].value - twin.d[i].value for i in J[: j + 1]), True
            )
    for row in twin.component_data_objects(pyo.Constraint):
        assert row.slack() >= -1e-5, row.name
    for variable in twin.component_data_objects(pyo.Var):
        assert variable.value >= variable.lb - 1e-5, variable.name


@pytest.mark.parametrize("kind", KINDS)
def test_an_interface_solves_a_released_model_directly_and_through_private_rhs(interface, kind):
    options = {"epsilon": 1, "delta": 1e-6, "insecure_seed": 0} | OPTIONS.get(kind, {})
    direct, through = build(kind), build(kind)
    release(direct, **options)
    solve_directly(pyo.SolverFactory(interface), direct)
    pyo.SolverFactory("private_rhs").solve(through, solver=interface, **options)
    for m in (direct, through):
        assert pyo.value(m.cost) == pytest.approx(optimum(kind), rel=1e-5)
        assert_meets_the_true_constraints(m, kind)


@pytest.mark.parametrize("kind", [both_ends, bounds, sums, pooling, recourse])
def test_one_solver_object_follows_a_new_release(interface, kind):
    m, solver = build(kind), pyo.SolverFactory(interface)
    release(m, **OPTIONS.get(kind, {}))
    solve_directly(solver, m)
    m.d.store_values({j: 1.5 * DEMAND[j] for j in J})
    release(m, **OPTIONS.get(kind, {}))
    solve_directly(solver, m)
    assert pyo.value(m.cost) == pytest.approx(optimum(kind, 1.5), rel=1e-5)
    assert_meets_the_true_constraints(m, kind, 1.5)


@pytest.mark.parametrize("kind", [sums, pooling, pooling_with_new_vars])
def test_these_models_do_get_the_parts_that_they_stand_for(kind):
    m = build(kind)
    release(m, **OPTIONS.get(kind, {}))
    assert any(credit.value for credit in m.private_rhs_credit.values())


@pytest.mark.parametrize("public_first", [True, False])
@pytest.mark.parametrize("length", [2, 100])
def test_a_private_entry_among_public_params_is_not_taken_for_one(public_first, length):
    m = start(private=True)
    m.public = pyo.Param(range(length), initialize=1, mutable=True)
    pairs = [(m.public[i], m.x[i % len(J)]) for i in range(length)]
    pairs.insert(length if public_first else 0, (m.d[0], m.y))
    m.weighted = pyo.Constraint(expr=pyo.quicksum(a * x for a, x in pairs) <= 1e3)
    m.bare = pyo.Constraint(expr=pyo.quicksum([m.y, *(a for a, _ in pairs)]) <= 1e3)
    m.alone = pyo.Constraint(range(length + 1), rule=lambda m, i: m.y >= pairs[i][0])
    guarded = {row.name for row in release(m).constraints}
    assert guarded == {"weighted", "bare", f"alone[{length if public_first else 0}]"}


def test_a_report_is_refused_for_an_entry_that_is_kept_among_public_params():
    def builder(need, kept=()):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(initialize=1)
        m.meet = pyo.Constraint(expr=m.x >= need)
        m.kept = kept
        return m

    m = build_private(builder, need=PrivateParam(initialize=5, sensitivity=1, bounds=(0, 90)))
    release(m)
    kept = [kind(pyo.Param([0])) for kind in (ParamData, PrivateParamData, ParamData)]
    with pytest.raises(PrivacyError, match=r"'kept' of the model.*a PrivateParamData"):
        analysis.for_reports(m, build=lambda need: builder(need, kept))


@pytest.mark.parametrize("indices", [(), ([0],)])
def test_a_private_entry_in_a_nonlinear_term_is_not_taken_for_a_public_param(indices):
    m = pyo.ConcreteModel()
    m.p = pyo.Param(*indices, initialize=1, mutable=True)
    m.d = PrivateParam(*indices, initialize=88, sensitivity=1, bounds=(0, 500))
    (p,), (d,), m.x = m.p.values(), m.d.values(), pyo.Var()
    m.public = pyo.Constraint(expr=m.x >= p**2)
    m.least = pyo.Constraint(expr=m.x >= d)
    m.most = pyo.Constraint(expr=m.x <= p + d**2)
    m.long = pyo.Constraint(expr=pyo.quicksum([m.x, *[p] * 50, d]) <= 1e4)
    assert {row.name for row in release(m).constraints} == {"least", "most", "long"}
    assert m.most.ub <= 1 + 88**2


def test_pyomo_can_hash_a_private_entry_before_any_public_param():
    program = """
import pyomo.environ as pyo
from pyomo.common.collections import ComponentSet
from pyomo_private import PrivateParam

m = pyo.ConcreteModel()
m.d, m.e = PrivateParam([0, 1], sensitivity=1), PrivateParam(sensitivity=1)
print(len(ComponentSet([m.d[0], m.e, m.d[1], m.d[0]])))
"""
    assert run_python("-c", program).stdout.strip() == "3"
