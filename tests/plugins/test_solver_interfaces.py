"""private_rhs reads each interface rightly: at a limit, and with a model already loaded."""

import random

import pyomo.environ as pyo
import pytest
from support import SOLVERS, _runs, need, release, scalar_model

from pyomo_private import PrivacyError, PrivateParam
from pyomo_private.pyomo_api.solver_internals import HAS_HIGHS, update_switches

GUROBI = ["gurobi", "gurobi_direct", "gurobi_persistent", "appsi_gurobi"]
GUROBI += ["gurobi_direct_v2", "gurobi_persistent_v2", "gurobi_direct_minlp"]
CPLEX = ["cplex_direct", "cplex_persistent", "appsi_cplex"]
XPRESS = ["xpress_direct", "xpress_persistent", "xpress_direct_v2", "xpress_persistent_v2"]
SCIP = ["scip_direct", "scip_persistent"]
HIGHS, CBC = ["highs", "appsi_highs"], ["cbc", "appsi_cbc"]
TOLD_OF_CHANGES = ["gurobi_persistent", "cplex_persistent", "xpress_persistent"]
WATCHING = [*HIGHS, "appsi_cbc", "appsi_gurobi", "appsi_cplex", "scip_persistent"]
WATCHING += ["gurobi_persistent_v2", "xpress_persistent_v2"]

ROWS, ITEMS = range(5), range(45)
_draw = random.Random(1)
WEIGHT = {(i, j): _draw.randrange(100) for i in ROWS for j in ITEMS}


def installed(name):
    if name in SOLVERS:
        return need(name)
    # These take no model in `solve` until they are given it, so their sibling is tried.
    sibling = name.replace("persistent", "direct") if name in TOLD_OF_CHANGES else name
    if name not in pyo.SolverFactory or not _runs(sibling):
        pytest.skip(f"{name} is not installed")
    return name


def private_solve(model, solver, **options):
    cost = {"epsilon": 1, "delta": 1e-6, "insecure_seed": 0}
    return pyo.SolverFactory("private_rhs").solve(model, solver, **cost, **options)


def cases(*families):
    return [
        pytest.param(name, options, id=f"{name}-{next(iter(options))}")
        for names, *limits in families
        for name in names
        for options in limits
    ]


def load(m, i):
    return sum(WEIGHT[i, j] * m.x[j] for j in ITEMS)


def knapsack(exact=False, domain=pyo.Binary):
    """Any solver soon has a plan but no proof. With exact loads, a plan is hard to find."""
    m = pyo.ConcreteModel()
    m.room = PrivateParam(ROWS, initialize=1100, sensitivity=1, within=pyo.NonNegativeIntegers)
    m.x = pyo.Var(ITEMS, within=domain)
    m.fit = pyo.Constraint(ROWS, rule=lambda m, i: load(m, i) <= m.room[i])
    if exact:
        m.exact = pyo.Constraint(
            ROWS, rule=lambda m, i: load(m, i) == sum(WEIGHT[i, j] for j in ITEMS[::3])
        )
    m.gain = pyo.Objective(expr=sum(load(m, i) for i in ROWS), sense=pyo.maximize)
    return m


@pytest.mark.parametrize("load_solutions", [True, False])
@pytest.mark.parametrize(
    ("name", "limit"),
    cases(
        (HIGHS, {"mip_max_improving_sols": 1}),
        (["glpk"], {"mipgap": 0.5}),
        (CBC, {"maxSolutions": 1}),
        (GUROBI, {"SolutionLimit": 1}, {"WorkLimit": 0.02}),
        (CPLEX, {"mip_limits_nodes": 1}, {"mip_limits_solutions": 2}),
        (XPRESS, {"maxnode": 1}),
        (SCIP, {"limits/solutions": 3}),
    ),
)
def test_the_incumbent_at_a_limit_is_the_plan(name, limit, load_solutions):
    if "mip_max_improving_sols" in limit and not HAS_HIGHS:
        pytest.skip("this Pyomo hands over no incumbent at that limit, even in a direct call")
    m = knapsack()
    results = private_solve(m, installed(name), options=limit, load_solutions=load_solutions)
    assert not pyo.check_optimal_termination(results)
    if not load_solutions:
        assert m.x[0].value is None
        m.solutions.load_from(results)
    assert all(min(abs(x.value), abs(x.value - 1)) < 1e-5 for x in m.x.values())
    assert all(pyo.value(load(m, i)) <= 1100 for i in ROWS)


def assert_no_plan(m, name, limit, caplog):
    """The start values are a plan, which must not be passed off as the solver's."""
    start = {j: int(j % 3 == 0) for j in ITEMS}
    if name.startswith("xpress") and name.endswith("_v2"):  # These would make it their incumbent.
        start = dict.fromkeys(ITEMS)
    m.x.set_values(start)
    results = private_solve(m, installed(name), options=limit, load_solutions=False)
    assert "and no plan" in caplog.text
    assert len(results.solution) == 0 and m.x.extract_values() == start


@pytest.mark.parametrize(
    ("name", "limit"),
    cases(
        (HIGHS, {"time_limit": 0.0}),
        (["glpk"], {"tmlim": 0}),
        (CBC, {"maxNodes": 1}, {"sec": 0}),
        (GUROBI, {"NodeLimit": 1}, {"TimeLimit": 0}),
        (CPLEX, {"mip_limits_nodes": 1}),
        (XPRESS, {"maxnode": 1}),
        (SCIP, {"limits/time": 0}),
    ),
)
def test_a_limit_without_an_incumbent_gives_no_plan(name, limit, caplog):
    assert_no_plan(knapsack(exact=True), name, limit, caplog)


@pytest.mark.parametrize(
    ("name", "limit"),
    cases(
        (HIGHS, {"simplex_iteration_limit": 1, "presolve": "off"}),
        (CBC, {"maxIterations": 1}),
        (GUROBI, {"IterationLimit": 1}),
        (CPLEX, {"simplex_limits_iterations": 1}),
    ),
)
def test_an_unfinished_simplex_gives_no_plan(name, limit, caplog):
    assert_no_plan(knapsack(exact=True, domain=pyo.UnitInterval), name, limit, caplog)


def demand_model():
    m = scalar_model()
    m.row = pyo.Constraint(expr=m.x >= m.d)
    return m


@pytest.mark.parametrize("watches", [True, False])
@pytest.mark.parametrize("name", TOLD_OF_CHANGES + WATCHING)
def test_a_solver_that_holds_the_model_gives_the_plan_for_the_new_release(name, watches):
    m, solver = demand_model(), pyo.SolverFactory(installed(name))
    settings, switches = update_switches(solver)
    assert bool(switches) == (name in WATCHING)
    for switch in switches:
        settings[switch] = watches
    release(m)
    solver.set_instance(m)
    solver.solve(m)
    for demand, release_first in [(400, True), (50, True), (200, False)]:
        m.d = demand
        if release_first:
            release(m)
        private_solve(m, solver)
        assert demand <= m.x.value <= demand + 30


@pytest.mark.parametrize("name", TOLD_OF_CHANGES)
def test_a_persistent_solver_is_not_left_holding_one_of_our_models(name):
    m, solver = demand_model(), pyo.SolverFactory(installed(name))
    with pytest.raises(PrivacyError, match="epsilon"):
        pyo.SolverFactory("private_rhs").solve(m, solver)
    with pytest.raises(RuntimeError, match="set_instance"):
        solver.solve()
    m.x.setub(103)
    with pytest.raises(PrivacyError, match="infeasible"):
        private_solve(m, solver)
    with pytest.raises(RuntimeError, match="set_instance"):
        solver.solve()


@pytest.mark.parametrize("name", HIGHS)
def test_our_runs_of_highs_and_the_users_may_differ_in_threads(name):
    def solve_directly(threads):
        plain = pyo.ConcreteModel()
        plain.x = pyo.Var(bounds=(1, 2))
        plain.row, plain.cost = pyo.Constraint(expr=plain.x <= 3), pyo.Objective(expr=plain.x)
        pyo.SolverFactory(name).solve(plain, options={"threads": threads})
        assert plain.x.value == 1

    m = scalar_model()
    m.cheap, m.dear = pyo.Var(bounds=(0, 10)), pyo.Var(bounds=(0, 200))
    m.row = pyo.Constraint(expr=m.x + m.cheap + m.dear == m.d)
    m.goal.set_value(m.x + 2 * m.cheap + 9 * m.dear)
    for threads in (3, 5):
        m.d = 100
        release(m, recourse=[m.cheap, m.dear])
        solve_directly(threads)
    pyo.assert_optimal_termination(private_solve(m, need(name), options={"threads": 4}))
    solve_directly(2)
    pyo.assert_optimal_termination(private_solve(m, name))
