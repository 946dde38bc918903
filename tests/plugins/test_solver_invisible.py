"""The plugin behaves as its inner solver does."""

import gc
import logging
import sys
from concurrent.futures import ThreadPoolExecutor

import pyomo.environ as pyo
import pytest
from support import deliveries, need, release, scalar_model

from pyomo_private import PrivacyError

COST = {"epsilon": 1, "delta": 1e-6, "insecure_seed": 0}


def private_solve(model, solver=None, **options):
    return pyo.SolverFactory("private_rhs").solve(model, solver, **(COST | options))


def process_state():
    loggers = map(logging.getLogger, ("", "pyomo", "pyomo.opt"))
    return (
        [(g.level, g.propagate, [(h, list(h.filters)) for h in g.handlers]) for g in loggers],
        sys.stdout,
        gc.isenabled(),
    )


def test_a_thread_pool_gets_every_plan_and_leaves_the_process_as_it_was(solver):
    models = [deliveries() for _ in range(12)]
    before = process_state()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda m: private_solve(m, solver), models))
    assert process_state() == before
    for m in models:
        assert m.x.extract_values() == pytest.approx(m.d.extract_values())


def test_a_solve_elsewhere_does_not_switch_off_the_check_of_bounds():
    class Interrupted:
        def solve(self, model):
            results = pyo.SolverFactory("highs").solve(model)
            model.x.set_value(-5, skip_validation=True)
            pyo.SolverFactory("highs").solve(other)  # It makes every other Var stale.
            return results

    m, other = scalar_model(), deliveries()
    m.x.setlb(m.d)
    for model in (m, other):
        release(model)
    with pytest.raises(PrivacyError, match="breaks the released 'x'"):
        private_solve(m, Interrupted())


def test_deferred_results_are_those_of_the_inner_solver(solver):
    def deferred(solve):
        m = scalar_model()
        m.row = pyo.Constraint(expr=m.x + m.y >= m.d)
        m.goal.set_value(m.x + 4 * m.y)
        names = {"cyipopt": ["ipopt_zL_out"], "appsi_highs": ["rc", "slack"]}.get(solver, ["rc"])
        suffixes = {name: pyo.Suffix(direction=pyo.Suffix.IMPORT) for name in ("dual", *names)}
        for name, suffix in suffixes.items():
            m.add_component(name, suffix)
        release(m)
        results = solve(m)
        assert m.x.value is None and not any(suffixes.values())
        status = results.solution(0).status
        m.solutions.load_from(results)
        imported = {(n, c.name): v for n, suffix in suffixes.items() for c, v in suffix.items()}
        return status, imported | {"x": m.x.value}

    status, numbers = deferred(lambda m: pyo.SolverFactory(solver).solve(m, load_solutions=False))
    assert deferred(lambda m: private_solve(m, solver, load_solutions=False)) == (
        status,
        pytest.approx(numbers, abs=1e-5),
    )


def test_a_model_without_an_objective_can_be_loaded_later(solver):
    m = deliveries()
    m.cost.deactivate()
    m.solutions.load_from(private_solve(m, solver, load_solutions=False))
    assert m.x["a"].value >= 120


def test_a_solver_that_cannot_defer_still_leaves_its_plan_in_the_results():
    class AlwaysLoads:
        def solve(self, model):
            return pyo.SolverFactory("highs").solve(model)

    m = deliveries()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = private_solve(m, AlwaysLoads(), load_solutions=False)
    assert m.x["a"].value is None and not m.dual
    assert results.solution(0).status == "optimal"
    m.solutions.load_from(results)
    assert (m.x["a"].value, m.dual[m.meet["a"]]) == (m.d["a"].value, 1)


@pytest.mark.parametrize("on_object", [False, True])
@pytest.mark.parametrize(("name", "option"), [("cbc", "cutoff"), ("highs", "objective_bound")])
def test_a_cutoff_is_not_held_against_the_rehearsal(name, option, on_object):
    m = scalar_model()
    m.x.domain = pyo.Integers
    m.row = pyo.Constraint(expr=m.x >= m.d)
    m.goal.set_value(m.x - 500)
    inner, options = pyo.SolverFactory(need(name)), {option: -20.0}
    if on_object:
        inner.options[option] = options.pop(option)
    pyo.assert_optimal_termination(private_solve(m, inner, options=options))


@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning")
def test_bounds_that_the_solver_tightens_follow_the_next_release():
    m = scalar_model(300, pyo.maximize)
    m.x.setub(m.d)
    m.on = pyo.Var(within=pyo.Binary)
    m.curve = pyo.Constraint(expr=m.y**2 + m.on <= 50)
    m.follow = pyo.Constraint(expr=m.free <= m.x)
    m.goal.set_value(m.free + m.y + m.on)
    options = {"mip_solver": need("glpk"), "nlp_solver": need("cyipopt"), "use_fbbt": True}
    for true in (300, 60, 450):
        m.d = true
        private_solve(m, "mindtpy", **options)
        assert true - 30 < m.free.value <= true
