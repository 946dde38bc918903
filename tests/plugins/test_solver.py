import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from support import DEMAND, deliveries, need, needs_highs_interface, refused, release, scalar_model

from pyomo_private import PrivacyBudget, PrivacyError, get_release
from pyomo_private.pyomo_api.solver_internals import HAS_HIGHS

COST = {"epsilon": 1, "delta": 1e-6, "insecure_seed": 0}


def private_solve(model, **options):
    return pyo.SolverFactory("private_rhs").solve(model, **(COST | options))


@pytest.mark.parametrize("as_object", [False, True])
def test_it_releases_solves_and_returns_ordinary_results(solver, as_object):
    m = deliveries()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = private_solve(m, solver=pyo.SolverFactory(solver) if as_object else solver)
    pyo.assert_optimal_termination(results)
    assert m.x.extract_values() == pytest.approx(m.d.extract_values())
    assert abs(m.dual[m.meet["a"]]) == pytest.approx(1)


def test_it_can_leave_the_plan_in_the_results(solver):
    m = deliveries()
    results = private_solve(m, solver=solver, load_solutions=False)
    assert m.x["a"].value is None
    m.solutions.load_from(results)
    assert m.x["a"].value == pytest.approx(m.d["a"].value)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda m: None, "highs"),
        (lambda m: m.goal.deactivate(), "highs"),
        (lambda m: setattr(m.x, "domain", pyo.Integers), "highs"),
        (
            lambda m: m.goal.set_value((m.x - m.d) ** 2 + m.y**2),
            "highs" if HAS_HIGHS else "cyipopt",
        ),
        (lambda m: m.goal.set_value(m.x - m.y**2), "cyipopt"),
        (lambda m: m.goal.set_value(m.d * m.x**2), "cyipopt"),
        (lambda m: m.row.set_value(m.x**2 >= m.d**2), "cyipopt"),
    ],
)
def test_the_default_solver_follows_the_problem_class(change, expected):
    need(expected)
    m = scalar_model()
    m.row = pyo.Constraint(expr=m.x >= m.d)
    change(m)
    results = private_solve(m)
    assert (results.solver.name == "cyipopt") == (expected == "cyipopt")
    assert m.x.value >= 100


def test_ipopt_does_not_relax_the_bound():
    m = scalar_model(500, sense=pyo.maximize, bounds=(500, 600))
    m.row = pyo.Constraint(expr=m.x <= m.d)
    private_solve(m, solver=need("cyipopt"))
    assert 499.999 < m.x.value <= 500


def test_the_factory_can_name_the_inner_solver():
    plugin = pyo.SolverFactory("private_rhs", solver=need("cyipopt"), **COST)
    assert plugin.solve(deliveries()).solver.name == "cyipopt"


@needs_highs_interface
def test_options_reach_the_inner_solver():
    inner = pyo.SolverFactory("highs")
    plugin = pyo.SolverFactory("private_rhs", options={"random_seed": 5}, **COST)
    plugin.set_options("presolve=off")
    plugin.solve(deliveries(), inner, options={"time_limit": 9.0})
    given = dict(inner.config.solver_options.value())
    assert given == {"random_seed": 5, "presolve": "off", "time_limit": 9.0}


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (lambda m: None, {"solver": "no_such_solver"}, "not installed"),
        (lambda m: None, {"epsilom": 1}, "epsilom"),
        (lambda m: m.add_component("k", pyo.LogicalConstraint(expr=~m.b)), {}, "logical_to_linear"),
        (
            lambda m: m.add_component("or_", Disjunction(expr=[[m.y >= 1], [m.y >= 2]])),
            {"solver": "highs"},
            "Disjunction 'or_'",
        ),
        (lambda m: m.x.fix(None), {}, "'x' has no value"),
        (lambda m: m.goal.set_value(m.x**2), {"solver": "appsi_highs"}, "does not run"),
        (lambda m: m.row.set_value(m.x * m.n >= m.d), {}, "nonlinear and integer"),
        (
            lambda m: m.add_component("or_", Disjunction(expr=[[m.y <= 1], [m.y >= 2]])),
            {},
            "gdp.bigm",
        ),
        (lambda m: m.add_component("other", pyo.Objective(expr=m.y)), {}, "several"),
    ],
)
def test_a_solver_that_cannot_run_costs_nothing(change, options, cause):
    m = scalar_model()
    m.b = pyo.BooleanVar()
    m.n = pyo.Var(within=pyo.PositiveIntegers)
    m.row = pyo.Constraint(expr=m.x >= m.d)
    change(m)
    with refused(m, cause):
        private_solve(m, **options)


@pytest.mark.parametrize(
    ("solver", "options"), [("cyipopt", {}), ("glpk", {"nomip": ""})], indirect=["solver"]
)
def test_a_solver_that_ignores_integers_costs_nothing(solver, options):
    m = deliveries()
    m.x.domain = pyo.Integers
    with refused(m, f"'{solver}' does not run.*integer"):
        private_solve(m, solver=solver, options=options)


def test_a_released_model_is_only_solved_and_new_rows_are_guarded():
    m = deliveries(budget=PrivacyBudget(5, 1e-3))
    made = release(m)
    m.cap = pyo.Constraint(expr=m.x["a"] <= m.d["a"] + 50)
    private_solve(m)
    assert get_release(m) is made and m.privacy.spent == (1, 1e-6)
    assert m.cap.ub <= DEMAND["a"] + 50


def test_gdpopt_solves_disjunctions_directly():
    m = scalar_model()
    m.either = Disjunction(expr=[[m.x >= m.d], [m.x >= 2 * m.d]])
    private_solve(m, solver="gdpopt.loa", mip_solver=need("glpk"), nlp_solver="glpk")
    assert m.x.value == pytest.approx(m.d.value)


@pytest.mark.parametrize(
    "squeeze",
    [
        lambda m: [m.x >= m.d, m.x <= 100.001],
        lambda m: [m.x + m.y >= m.d, m.x + m.y <= 100.001],
        lambda m: [(m.d, m.x, 100.001)],
        lambda m: [m.free.setub(m.d), m.free.fix(99.999, skip_validation=True), m.x >= 1][2:],
    ],
)
def test_an_infeasible_release_is_explained_and_never_drawn_again(solver, squeeze):
    m = scalar_model()
    m.privacy = PrivacyBudget(5, 1e-3)
    m.rows = pyo.ConstraintList(rule=squeeze(m))
    with pytest.raises(PrivacyError, match=r"infeasible.*Do not release again.*diagnose"):
        private_solve(m, solver=solver)
    drawn = m.d.value
    results = private_solve(m, solver=solver, load_solutions=False)
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible
    assert (m.d.value, m.x.value, m.privacy.spent) == (drawn, None, (1, 1e-6))


def test_an_answer_that_breaks_a_released_row_is_discarded():
    class Careless:
        def solve(self, model):
            results = pyo.SolverFactory("highs").solve(model)
            if model.x.is_indexed():
                model.x["b"].value -= 0.01
            return results

    m = deliveries()
    with pytest.raises(PrivacyError, match=r"breaks the released 'meet\[b\]' by 0.01"):
        private_solve(m, solver=Careless())
    assert m.x["b"].value is None
