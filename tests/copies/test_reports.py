import gc
import io
import logging
import pickle
import threading

import pyomo.environ as pyo
import pytest
from frameworks import egret_commitment, egret_power_flow, oemof_site
from pyomo.common.log import LoggingIntercept
from pyomo.contrib.appsi.solvers import Highs
from support import CANARY, deliveries, holds_canary, need, need_module, printed, release, solve

from pyomo_private import PrivacyBudget, PrivacyError, PrivateParam, build_private, reveal
from pyomo_private.analysis import diagnose, for_reports, preview, settle

HOURS = {hour: 300 + 41.5 * hour for hour in range(4)}


def sealed(build, data=HOURS):
    demand = PrivateParam(list(data), initialize=data, sensitivity=1, bounds=(0, 900))
    return build_private(build, demand=demand)


def solved_framework(build, data, with_recourse):
    """Without recourse the balance rows are exempt. Returns the released values too."""
    m = sealed(build, data)
    if with_recourse:
        continuous = (v for v in m.component_data_objects(pyo.Var) if v.is_continuous())
        release(m, recourse=[v for v in continuous if not v.fixed and "Unit" not in v.name])
    else:
        release(m, exempt=[c for c in m.component_objects(pyo.Constraint) if "balance" in c.name])
    if build is egret_power_flow:
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    shown = m.private.demand.extract_values()
    assert all(1e-3 < abs(shown[key] - data[key]) < 50 for key in data)
    return solve(m), shown


def plant(demand):
    m = pyo.ConcreteModel()
    m.inputs = dict(demand)
    m.T, m.hours = pyo.Set(initialize=demand.keys()), pyo.SetOf(demand.keys())
    m.size, m.made = pyo.Var(), pyo.Var(m.T)
    m.balance = pyo.Constraint(m.T, rule=lambda m, t: m.made[t] == demand[t])
    m.most = pyo.Constraint(m.T, rule=lambda m, t: m.made[t] <= m.size)
    m.cost = pyo.Objective(expr=m.size + 3 * sum(m.made.values()))
    return m


@pytest.mark.parametrize("build", [None, plant])
def test_the_report_has_the_plan_and_its_duals_and_nothing_of_ours(build):
    m = sealed(plant)
    m.privacy, m.dual = PrivacyBudget(1, 1e-6), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    release(m, recourse=["made"])
    before = printed(solve(m))
    report = for_reports(m, build)
    assert printed(m) == before
    assert [v.name for v in report.component_objects(pyo.Var)] == ["size", "made"]
    assert report.size.value == m.size.value
    assert report.dual[report.balance[0]] == pytest.approx(3)
    assert b"pyomo_private" not in pickle.dumps(report)
    assert (report.inputs == m.private.demand.extract_values()) == (build is not None)


def test_no_true_value_stays_in_a_rule_or_an_attribute():
    data = {"a": CANARY, "b": 80, "c": 200}
    m = deliveries(data)
    m.inputs = data
    m.spare = pyo.Var(m.J, initialize=lambda m, j: 0 * data[j], bounds=(0, 1))
    m.weight = pyo.Param(m.J, default=lambda m, j: len(data))
    m.most = pyo.Constraint(m.J, rule=lambda m, j: m.x[j] + m.spare[j] <= 2 * m.d[j] + len(data))
    m.total = pyo.Constraint(expr=3 * sum(m.x.values()) >= sum(m.d.values()))
    release(m)
    report = for_reports(solve(m))
    assert not holds_canary(report) and b"pyomo_private" not in pickle.dumps(report)
    assert [p.name for p in report.component_objects(pyo.Param)] == ["d", "weight"]
    assert report.d.extract_values() == m.d.extract_values() and report.weight["a"] == 3


@pytest.mark.parametrize("place", ["d", "x", "I", "note"])
def test_a_copy_on_a_component_is_warned_of_and_removed(place, pyomo_log):
    truth = {0: 1234.5678, 1: CANARY, 2: 3456.7891}
    m = pyo.ConcreteModel()
    m.I = pyo.Set(initialize=list(truth))
    m.d = PrivateParam(m.I, initialize=truth, sensitivity=1)
    m.x, m.note = pyo.Var(m.I), pyo.Suffix()
    m.cover = pyo.Constraint(m.I, rule=lambda m, i: m.x[i] >= m.d[i])
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    if place == "note":
        m.note.update((m.x[i], truth[i]) for i in truth)
    else:
        m.component(place).loc = list(truth.values())
    release(m)
    m.d.__reduce_ex__(pickle.HIGHEST_PROTOCOL)  # Pickle itself cannot store the lambda.
    assert f"'{place}', which may hold" in pyomo_log.text
    pyo.SolverFactory("highs").solve(m)
    assert not holds_canary(for_reports(m))


def test_a_reference_still_knows_what_it_refers_to():
    m = deliveries()
    m.same = pyo.Reference(m.x[:])
    release(m)
    assert str(pyo.ComponentUID(for_reports(solve(m)).same.referent)).startswith("x[")


def test_only_a_released_and_solved_model_is_taken():
    m = deliveries()
    with pytest.raises(PrivacyError, match="contains true values"):
        for_reports(solve(reveal(m)))
    with pytest.raises(PrivacyError, match="is not released"):
        for_reports(m)
    release(m)
    with pytest.raises(PrivacyError, match="Solve it first"):
        for_reports(m)
    with pytest.raises(PrivacyError, match="did not come from build_private"):
        for_reports(solve(m), plant)
    m.d["a"] = CANARY
    with pytest.raises(PrivacyError, match="has new data"):
        for_reports(m)


def test_another_builder_and_a_way_to_sealed_data_are_refused():
    m = sealed(plant)
    release(m, recourse=["made"])
    with pytest.raises(PrivacyError, match=r"made\[9\]', which is not in the solved model"):
        for_reports(solve(m), lambda demand: plant(demand | {9: 1}))
    m.others = [deliveries()]
    with pytest.raises(PrivacyError, match=r"attribute 'others' of the model, .* refer to another"):
        for_reports(m)


@pytest.mark.parametrize("with_recourse", [False, True])
def test_oemof_reports_the_released_values(with_recourse):
    m, shown = solved_framework(oemof_site, HOURS, with_recourse)
    for build in (None, oemof_site):
        results = need_module("oemof.solph").processing.results(for_reports(m, build))
        flows = {(str(a), str(b)): own["sequences"] for (a, b), own in results.items()}
        assert list(flows["power", "town"]["flow"][:4]) == pytest.approx(list(shown.values()))


@pytest.mark.parametrize("with_recourse", [False, True])
def test_egret_reports_the_released_values_of_a_commitment(with_recourse):
    m, shown = solved_framework(egret_commitment, HOURS, with_recourse)
    save = need_module("egret.models.unit_commitment")._save_uc_results
    elements = save(for_reports(m, egret_commitment), relaxed=False).data["elements"]
    expected = pytest.approx(list(shown.values()))
    assert elements["load"]["C"]["p_load"]["values"] == expected
    assert elements["bus"]["C"]["pl"]["values"] == expected
    outputs = (unit["pg"]["values"] for unit in elements["generator"].values())
    assert list(map(sum, zip(*outputs))) == expected


@pytest.mark.parametrize("with_recourse", [False, True])
def test_egret_reports_the_released_values_of_a_power_flow(with_recourse, monkeypatch):
    """Egret builds, solves and reports in one function, so its first two steps are replaced."""
    loads = {"B": 120.5, "C": 410}
    m, shown = solved_framework(egret_power_flow, loads, with_recourse)
    dcopf, made = need_module("egret.models.dcopf"), []
    create = dcopf.create_btheta_dcopf_model

    def keeping_data(*arguments, **options):
        made[:] = create(*arguments, **options)
        return made

    monkeypatch.setattr(dcopf, "create_btheta_dcopf_model", keeping_data)
    report = for_reports(m, egret_power_flow)
    monkeypatch.setattr(dcopf, "create_btheta_dcopf_model", lambda _: (pyo.Block(), made[1]))
    monkeypatch.setattr(
        "egret.common.solver_interface._solve_model", lambda *_, **__: (report, 0, 0)
    )
    results = dcopf.solve_dcopf(None, None, dcopf_model_generator=dcopf.create_btheta_dcopf_model)
    elements = results.data["elements"]
    assert {bus: elements["bus"][bus]["pl"] for bus in loads} == pytest.approx(shown)
    assert {bus: elements["load"][bus]["p_load"] for bus in loads} == pytest.approx(shown)
    assert abs(elements["bus"]["C"]["lmp"]) == pytest.approx(abs(m.dual[m.eq_p_balance["C"]]) / 100)


def test_copies_log_no_error_for_what_python_cannot_copy(pyomo_log):
    m = sealed(plant)
    assert list(reveal(m).hours) == list(HOURS)
    release(m, recourse=["made"])
    source = plant(HOURS)
    settled = settle(solve(m), source)
    assert settled.made.extract_values() == pytest.approx(HOURS)
    assert list(settled.hours) == list(HOURS) and "Unable to clone" not in pyomo_log.text
    source.lock = threading.Lock()
    settle(m, source)
    assert "'lock'" in pyomo_log.text
    assert max(record.levelno for record in pyomo_log.records) == logging.WARNING


def test_a_sum_takes_along_nothing_that_a_longer_sum_added():
    """Pyomo's sums share their lists of terms, here with a credit and with a true value."""
    m = pyo.ConcreteModel()
    m.need = PrivateParam(range(20), initialize=60, sensitivity=1, bounds=(0, 500))
    m.total = pyo.Expression(expr=sum(m.need.values()))
    m.made, m.bought = pyo.Var(bounds=(0, 900)), pyo.Var(bounds=(0, None))
    m.cover = pyo.Constraint(expr=m.made + m.bought >= m.total + 10)
    cost = m.made + 2 * m.bought
    m.cost = pyo.Objective(expr=cost)
    written = str(m.cover.expr)
    pyo.SolverFactory("private_rhs").solve(m, epsilon=1, delta=1e-6)
    assert pyo.value(cost - CANARY) < 0
    report = for_reports(m)
    assert str(report.cover.expr) == written and report.cost() == pytest.approx(m.cost())
    assert not holds_canary(report) and b"pyomo_private" not in pickle.dumps(report)


@pytest.mark.parametrize("build", [None, plant])
def test_a_relaxed_model_and_a_suffix_for_the_whole_model_are_taken(build):
    m = sealed(plant)
    m.size.domain, m.gap = pyo.Integers, pyo.Suffix(direction=pyo.Suffix.IMPORT)
    release(m, recourse=["made"])
    pyo.TransformationFactory("core.relax_integer_vars").apply_to(m)
    solve(m).gap[None] = 0
    assert for_reports(m, build).size.value == m.size.value
    assert diagnose(m).feasible


@pytest.mark.parametrize("kind", ["lp", "nl", "mps"])
def test_a_written_file_leaves_nothing_that_stops_a_copy(kind, tmp_path):
    m = sealed(plant)
    m.spare = pyo.Constraint(m.T, rule=lambda m, t: m.size <= 5000 + t)
    release(m, recourse=["made"])
    m.write(str(tmp_path / f"m.{kind}"))
    del m.spare
    pyo.SolverFactory("private_rhs").solve(m)
    gc.collect()
    with LoggingIntercept(log := io.StringIO(), "pyomo.core"):
        assert for_reports(m).size.value == m.size.value
        assert diagnose(m).feasible
        m.private.demand.store_values(HOURS)
        preview(m, epsilon=1, delta=1e-6, recourse=["made"])
    assert not log.getvalue()


def with_portal(demand):
    abstract = pyo.AbstractModel()
    abstract.T = pyo.Set(initialize=list(demand))
    abstract.demand, abstract.x = pyo.Param(abstract.T), pyo.Var(abstract.T)
    abstract.meet = pyo.Constraint(abstract.T, rule=lambda m, t: m.x[t] >= m.demand[t])
    abstract.cost = pyo.Objective(rule=lambda m: sum(m.x.values()))
    portal = pyo.DataPortal(model=abstract)
    portal["demand"] = demand
    m = abstract.create_instance(portal)
    m.portal, m.nested, abstract.last_year = portal, {"inputs": [portal]}, CANARY
    return m


@pytest.mark.parametrize("build", [None, with_portal])
def test_a_data_portal_stays_without_its_abstract_model(build):
    m = sealed(with_portal)
    release(m)
    report = for_reports(solve(m), build)
    assert not holds_canary(report) and holds_canary(m.portal._model.last_year)
    shown = m.portal["demand"] if build is None else m.private.demand.extract_values()
    assert report.portal["demand"] == report.nested["inputs"][0]["demand"] == shown


@pytest.mark.parametrize("rebuild", [False, True])
def test_data_that_the_builder_loaded_itself_is_noticed(rebuild, pyomo_log):
    def build(demand):
        m = with_portal(demand)
        m.portal["demand"], m.inputs = dict(HOURS), {"raw": dict(HOURS)}
        return m

    def as_advised(demand):
        m = build(demand)
        del m.portal, m.nested
        return m

    release(m := sealed(build))
    with pytest.raises(PrivacyError, match=r"attribute 'portal' .* seems to hold the private"):
        for_reports(solve(m), build if rebuild else None)
    del m.portal, m.nested
    for_reports(m, as_advised if rebuild else None)
    assert "for_reports before you check attribute 'inputs'" in pyomo_log.text


def test_a_refusal_names_the_component_or_the_attribute():
    other = pyo.ConcreteModel()
    other.most = pyo.Param(initialize=900, mutable=True)
    m = sealed(plant)
    m.site = pyo.Block()
    m.site.cap = pyo.Constraint(expr=m.size <= other.most)
    release(m, recourse=["made"])
    with pytest.raises(PrivacyError, match=r"Constraint 'site\.cap', .* refer to another model"):
        for_reports(solve(m))
    del m.site.cap
    m.site.books = [PrivacyBudget(1, 1e-6)]
    with pytest.raises(
        PrivacyError, match=r"attribute 'books' of 'site', .* refer to a PrivacyBudget"
    ):
        for_reports(m)
    del m.site.books
    assert for_reports(m).size.value == m.size.value


@pytest.mark.parametrize("solver", ["appsi_highs", "highs", "glpk"])
def test_a_new_build_gets_what_the_solve_stored_and_no_copy_of_the_data(solver, pyomo_log):
    def build(demand):
        m = plant(demand)
        m.plan, m.actuals, m.status = {}, None, "unsolved"
        m.busy = [hour for hour in demand if hour > 0 and demand[hour] > 1000]
        return m

    data = HOURS | {0: CANARY}
    m = build_private(
        build, demand=PrivateParam(list(data), initialize=data, sensitivity=1, bounds=(0, 1e5))
    )
    release(m, recourse=["made"])
    m.results = pyo.SolverFactory(need(solver)).solve(m)
    m.status = str(m.results.solver.termination_condition)
    m.plan = {"peak": CANARY, "status": m.status}
    m.actuals, m.peak = list(data.items()), CANARY
    report = for_reports(m, build)
    assert pyo.check_optimal_termination(report.results) and report.results is not m.results
    assert report.status == "optimal" and not report.plan and not holds_canary(report)
    assert m.busy and not report.busy
    assert all(f"attribute '{name}' of" in pyomo_log.text for name in ("actuals", "peak", "plan"))


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("solver", ["highs", "glpk", "cbc", "native", "newer"])
def test_the_results_of_a_solve_on_the_true_data_are_told_from_the_plans(solver, sense, warned):
    def build(need):
        m = pyo.ConcreteModel()
        m.x = pyo.Var()
        m.meet = pyo.Constraint(expr=m.x >= need)
        m.cost = pyo.Objective(expr=sense * (1000 * m.x + 7), sense=sense)
        return m

    def run(m):
        if solver == "newer":
            return pytest.importorskip("pyomo.contrib.solver.solvers.highs").Highs().solve(m)
        return (Highs() if solver == "native" else pyo.SolverFactory(need(solver))).solve(m)

    m = build_private(build, need=PrivateParam(initialize=4321, sensitivity=1, bounds=(0, 1e4)))
    m.baseline, m.best = run(reveal(m)), {"best_feasible_objective": 4_321_007.0}
    release(m)
    m.results = run(m)
    m.best["best_objective_bound"] = m.cost()
    m.cost.deactivate()
    report = for_reports(m, build)
    assert [hasattr(report, name) for name in ("baseline", "best", "results")] == [0, 0, 1]
    assert "left out attribute 'baseline'" in warned()
    if solver not in ("native", "newer"):  # Those results hold a solver, which cannot be copied.
        m.runs = {"true": m.baseline}
        for_reports(m)
        message = warned()
        assert all(words in message for words in ("DO NOT PUBLISH", "'baseline'", "'runs'"))
        assert "'results'" not in message


@pytest.mark.parametrize("solver", ["glpk", "cbc"])
def test_a_model_with_no_active_objective_keeps_its_results(solver):
    def build(need):
        m = pyo.ConcreteModel()
        m.x, m.y = pyo.Var(), pyo.Var(initialize=0)
        m.meet = pyo.Constraint(expr=m.x >= need)
        return m

    m = build_private(build, need=PrivateParam(initialize=4321, sensitivity=1, bounds=(0, 1e4)))
    m.baseline = pyo.SolverFactory(need(solver)).solve(reveal(m), load_solutions=False)
    release(m)
    m.results = pyo.SolverFactory(solver).solve(m)
    m.ratio = pyo.Objective(expr=m.x / m.y)
    m.ratio.deactivate()
    report = for_reports(m, build)
    assert pyo.check_optimal_termination(report.results) and not hasattr(report, "baseline")


@pytest.mark.newest_only  # The oemof.solph for Python 3.10 has other results.
@pytest.mark.parametrize("solver", ["highs", "cbc"])
def test_oemof_finds_the_results_of_its_own_solve(solver, pyomo_log):
    solph = need_module("oemof.solph")
    m = sealed(oemof_site)
    release(m, exempt=[c for c in m.component_objects(pyo.Constraint) if "balance" in c.name])
    need(solver)
    own = m.solve(solver=solver)
    report = for_reports(m, oemof_site)
    results = solph.Results(report)
    assert results["objective"] == pytest.approx(own["objective"])
    flows = {(str(a), str(b)): list(flow) for (a, b), flow in results["flow"].items()}
    assert flows["power", "town"] == pytest.approx(list(m.private.demand.extract_values().values()))
    assert "left out" not in pyomo_log.text
    if solver == "cbc":
        assert solph.processing.meta_results(report) == solph.processing.meta_results(m)


def test_a_new_build_that_keeps_the_released_centres_gets_no_warning(warned):
    def build(demand):
        m = pyo.ConcreteModel()
        m.inputs, m.made, m.size = dict(demand), pyo.Var(list(demand)), pyo.Var()
        m.meet = pyo.Constraint(list(demand), rule=lambda m, t: m.made[t] == demand[t])
        m.fits = pyo.Constraint(list(demand), rule=lambda m, t: m.made[t] <= m.size)
        m.cost = pyo.Objective(expr=m.size)
        return m

    release(m := sealed(build), recourse=["made"])
    assert for_reports(solve(m), build).inputs != HOURS and "DO NOT PUBLISH" not in warned()
