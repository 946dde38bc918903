"""For all data that a release allows, the recourse Vars can meet every row."""

import pickle
import random

import numpy as np
import pyomo.environ as pyo
import pytest
from frameworks import egret_commitment, oemof_site
from pooling_models import furthest
from pyomo.gdp import Disjunction
from pyomo.util.check_units import assert_units_consistent
from recourse_models import CASES, commitment, full_affine, power_flow, start, stock, transport
from support import CANARY, apply, holds_canary, need, refused, release, solve

from pyomo_private import (
    PrivacyBudget,
    PrivacyError,
    PrivateParam,
    Release,
    analysis,
    build_private,
    get_release,
    reveal,
)
from pyomo_private.core.pipeline import read_model
from pyomo_private.extensions import EXTENSIONS
from pyomo_private.facts.region import Region
from pyomo_private.modeling.footprints import Role, members_with
from pyomo_private.modeling.inventory import take_inventory
from pyomo_private.options import Request
from pyomo_private.recourse import column_generation
from pyomo_private.release import released_params_of
from pyomo_private.sums.extension import SumsExtension

TERMS = {"epsilon": 1, "delta": 1e-6, "insecure_seed": 0}


def released_copy(source, recourse, **options):
    return pyo.TransformationFactory("core.private_rhs").create_using(
        source, recourse=recourse, **(TERMS | options)
    )


def carries_out(solved, twin, recourse_names):
    """Without settle: fix the plan in a plain twin, and ask the solver for recourse."""
    for variable in twin.component_data_objects(pyo.Var):
        if not variable.fixed and not variable.name.startswith(recourse_names):
            level = solved.find_component(variable.name).value
            variable.fix(level or 0, skip_validation=True)
    results = pyo.SolverFactory("highs").solve(twin, load_solutions=False)
    return pyo.check_optimal_termination(results)


def twin_at(source, values):
    twin = reveal(source)
    twin.d.store_values(dict(zip(twin.d, values)))
    return twin


def corners(m, count):
    rng, intervals = random.Random(0), [get_release(m).interval(entry) for entry in m.d.values()]
    return [*zip(*intervals), *([rng.choice(ends) for ends in intervals] for _ in range(count))]


@pytest.mark.parametrize("case", CASES)
def test_the_plan_holds_at_the_corners_and_costs_no_more_than_the_full_affine_one(case):
    source, recourse = CASES[case]()
    names = tuple(component.name for component in recourse)
    m = solve(released_copy(source, recourse, calibration="paper"))
    assert all(carries_out(m, twin_at(source, corner), names) for corner in corners(m, 6))
    best = solve(full_affine(m.clone(), names))
    assert m.cost() == pytest.approx(best.cost(), rel=1e-3)
    settled = analysis.settle(m, source)
    assert settled.cost() <= 1.002 * analysis.settle(best, source).cost()
    assert analysis.violations(settled, source) == {}


@pytest.mark.parametrize("case", CASES)
def test_with_sums_and_columns_alone_the_plan_holds_and_costs_no_more(case, monkeypatch):
    monkeypatch.setattr(column_generation, "_MOST_FOR_ALL_RESPONSES", 0)
    source, recourse = CASES[case]()
    names = tuple(component.name for component in recourse)
    m = solve(released_copy(source, recourse))
    assert carries_out(m, reveal(source), names)
    assert m.cost() <= 1.001 * solve(full_affine(m.clone(), names)).cost()


def random_balanced(seed):
    """Stores over time, linked by routes, with random limits, losses and private bounds."""
    rng = random.Random(seed)
    cells = [(site, t) for site in range(rng.choice([1, 2])) for t in range(4)]
    demand = {cell: rng.choice([0, 5, rng.randrange(300)]) for cell in cells}
    direction, domain = rng.choice([None, None, "up"]), rng.choice([pyo.Reals, pyo.Integers])
    m = start(demand, within=domain, direction=direction)
    m.make = pyo.Var(cells, bounds=(0, 900), within=rng.choice([pyo.Reals, pyo.Integers]))
    m.r = pyo.Block()
    m.r.stock = pyo.Var(
        cells, within=pyo.NonNegativeReals, bounds=lambda *_: (None, rng.randrange(200, 500))
    )
    m.r.route = pyo.Var(range(4), bounds=rng.choice([(0, 0), (-40, 40)]))
    m.r.lost = pyo.Var(cells, bounds=rng.choice([(0, 0), lambda _, *cell: (0, 0.1 * m.d[cell])]))
    m.keep, m.rows = pyo.Param(initialize=rng.choice([1, 0.9]), mutable=True), pyo.ConstraintList()
    for site, t in cells:
        before = m.keep * m.r.stock[site, t - 1] if t else 0
        inflow = m.make[site, t] + (1 - 2 * site) * m.r.route[t] + m.r.lost[site, t]
        m.rows.add(m.r.stock[site, t] == before + inflow - m.d[site, t])
    m.rows.add(m.r.stock[0, 1] >= 0.2 * m.d[0, 2])
    m.rows.add((10, m.r.stock[0, 0] + m.r.stock[0, 3] - 0.1 * m.d[0, 1], 700))
    m.rows.add(m.make[0, 0] >= 0.5 * m.d[0, 0])
    m.cost = pyo.Objective(
        expr=sum(rng.uniform(1, 9) * v for v in m.component_data_objects(pyo.Var))
    )
    return m


def extreme_point(m, rng):
    """Of all that the release allows: its box, the sums that it bounded, and its pools."""
    low, high = np.array([get_release(m).interval(entry) for entry in m.d.values()], float).T
    inventory = take_inventory(m)
    safe_ends = read_model(
        inventory, Request(recourse=members_with(Role.RECOURSE, inventory.owners)), EXTENSIONS
    )
    sums = SumsExtension.of(safe_ends).needed
    region = Region(released_params_of(get_release(m)))
    credits = region.limits(sums).credits
    rows, limits = [np.zeros(low.size)], [0]
    for runs, credit in zip(sums, credits):
        rows.append(np.zeros(low.size))
        for first, end, weight in runs:
            rows[-1][int(first) : int(end)] = weight
        limits.append(rows[-1] @ np.where(rows[-1] > 0, high, low) - credit)
    return furthest(region, [rng.gauss(0, 1) for _ in low], rows, limits)


@pytest.mark.parametrize("seed", range(25))
def test_a_random_balanced_model_has_recourse_for_the_truth_and_at_extreme_points(seed):
    source, rng = random_balanced(seed), random.Random(seed)
    m = solve(released_copy(source, [source.r], insecure_seed=seed))
    assert carries_out(m, reveal(source), ("r.",))
    for _ in range(3):
        twin = reveal(source)
        twin.d.domain = pyo.Reals
        twin.d.store_values(dict(zip(twin.d, extreme_point(m, rng))))
        assert carries_out(m, twin, ("r.",))


@pytest.mark.parametrize("name", ["b[*].stock", "b[:].stock", "b[*].stock[*]"])
def test_a_name_with_a_slice_finds_the_indexed_vars_of_each_block(name):
    m = pyo.ConcreteModel()
    m.b = pyo.Block(range(2), rule=lambda b, k: stock(3)[0])
    release(m, recourse=name)
    assert len(members_with(Role.RECOURSE, take_inventory(m).owners)) == 6


def test_the_twin_notices_a_plan_without_a_certificate():
    source, recourse = stock(8)
    m = released_copy(source, recourse, calibration="paper")
    m.private_rhs_certificate.deactivate()
    assert not carries_out(solve(m), twin_at(source, corners(m, 0)[1]), ("stock",))


@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers])
@pytest.mark.parametrize("idle", [False, True])
def test_a_store_with_room_for_300_has_a_plan_over_52_weeks(domain, idle):
    source, recourse = stock(52, within=domain)
    source.stock.domain = domain
    if idle:
        source.d.store_values(dict.fromkeys(range(10, 45), 0))
    m = solve(released_copy(source, recourse))
    assert carries_out(m, reveal(source), ("stock",))
    with pytest.raises(PrivacyError, match=r"'stock\[51\]' needs a range of \d{4}.*has 300"):
        released_copy(source, recourse, calibration="paper")


def test_the_centre_lies_in_what_the_release_allows_even_where_bounds_cut_the_intervals():
    m, recourse = stock(1500, room=1200)
    m.d.store_values(dict.fromkeys(range(1000), 0))
    release(m, recourse=recourse)
    assert min(m.private_rhs_certificate.margin[:].value) >= -1e-6


@pytest.mark.parametrize(
    ("build", "name"),
    [(lambda: stock(20, room=50), "stock"), (lambda: power_flow(sensitivity=3), "flow")],
)
def test_without_a_certificate_the_release_is_kept_and_no_plan_comes_until_the_advice_is_taken(
    build, name
):
    m, recourse = build()
    m.privacy, source = PrivacyBudget(1, 1e-6), m.clone()
    with pytest.raises(PrivacyError, match=f"room for recourse.*'{name}") as caught:
        release(m, recourse=recourse)
    assert get_release(m) is caught.value.release and m.privacy.spent == (1, 1e-6)
    assert pickle.loads(pickle.dumps(caught.value)).release.epsilon == 1
    results = pyo.SolverFactory("highs").solve(m, load_solutions=False)
    assert not pyo.check_optimal_termination(results)
    for model in (m, source):
        model.component(name)[...].setub(900)
        model.component(name)[...].setlb(0 if name == "stock" else -900)
    apply(m, release=caught.value.release, recourse=recourse)
    assert carries_out(solve(m), reveal(source), tuple(v.name for v in recourse))


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (lambda m: m.stock[0] * m.make[0] <= 9e5, "not linear in recourse Var 'stock"),
        (lambda m: m.d[0] * m.stock[1] <= 9e5, "times recourse Var 'stock"),
        (lambda m: m.stock[0] <= m.d[0] * m.make[0], "only a constant weight"),
        (lambda m: m.stock[0] >= pyo.sqrt(m.d[0]), "only a constant weight"),
        (lambda m: m.stock[3] == 10, "recourse Vars cannot meet.*'d\\[0\\]'"),
    ],
)
def test_a_row_that_recourse_cannot_keep_is_refused_before_the_charge(row, cause):
    m, recourse = stock(4)
    m.extra = pyo.Constraint(expr=row(m))
    with refused(m, cause):
        release(m, recourse=recourse)


def test_other_refusals_name_their_cause():
    m, _ = power_flow()
    with refused(m, "'balance.*cannot meet.*Add \\['output"):
        release(m, recourse=[m.angle, m.flow])
    with refused(m, "'cost' is not a Var or a Block"):
        release(m, recourse=m.cost)
    m, recourse = transport()
    m.ship.domain = pyo.Integers
    with refused(m, "'ship.*is integer, but private 'd"):
        release(m, recourse=recourse)
    m, recourse = stock(4, within=pyo.Integers)
    m.stock.domain = m.make.domain = pyo.Integers
    with refused(m, "is integer, but its share"):
        release(m, recourse=[m.stock, m.make])
    m.either = Disjunction(expr=[[m.stock[0] >= 50], [m.make[0] <= 9]])
    with refused(m, "inside a Disjunct"):
        release(m, recourse=recourse)


def test_recourse_takes_entries_and_slices_and_the_release_names_the_plan():
    m, _ = transport()
    text = str(release(m, recourse=[m.ship[0, :], m.ship[1, :], m.ship[2, 0]]))
    assert (
        "The plan: supply, the rest of ship." in text
        and "in private: ship[0,0], ship[0,1]," in text
    )
    text = str(release(transport()[0], recourse=["ship[0,*]", "ship[1,*]"]))
    assert "in private: ship[0,*], ship[1,*]." in text


def test_it_works_with_a_ledger_a_saved_release_new_data_and_the_solver_plugin(tmp_path, solver):
    m, recourse = stock(10)
    source, m.privacy = m.clone(), PrivacyBudget(4, 4e-6, ledger=tmp_path / "budget.db")
    plugin = pyo.SolverFactory("private_rhs")
    plugin.solve(m, solver=solver, recourse=recourse, epsilon=1, delta=1e-6, name="March")
    get_release(m).save(tmp_path / "release.json")
    analyst, _ = stock(10)
    apply(analyst, release=Release.load(tmp_path / "release.json"), recourse="stock")
    assert solve(analyst).cost() == pytest.approx(m.cost())
    for model in (m, source):
        model.cap = pyo.Constraint(expr=model.stock[4] + model.stock[5] >= 250)
    plugin.solve(m)
    assert carries_out(m, reveal(source), ("stock",))
    m.d.store_values(60)
    source = m.clone()
    plugin.solve(m, recourse=recourse, epsilon=1, delta=1e-6)
    assert analysis.violations(analysis.settle(m, source), source) == {}
    assert len(list(m.component_objects(pyo.Block))) == 1


def test_a_released_model_holds_no_true_value_and_the_public_worst_case_works():
    m = start({0: CANARY}, bounds=(7e4, 8e4))
    m.make, m.left = pyo.Var(), pyo.Var(bounds=(0, None))
    m.balance, m.cost = pyo.Constraint(expr=m.left == m.make - m.d[0]), pyo.Objective(expr=m.make)
    assert solve(released_copy(m, m.left, delta=0)).make.value == 8e4
    release(m, recourse=m.left)
    assert not holds_canary(solve(m))


def test_the_plan_may_be_nonlinear_and_hold_logic():
    source, recourse = transport()
    source.cost.expr += sum(0.01 * level**2 for level in source.supply.values())
    source.round = pyo.Constraint(expr=source.supply[0] ** 2 + source.supply[1] ** 2 <= 8e5)
    m = solve(released_copy(source, recourse, calibration="paper"), need("cyipopt"))
    best = solve(full_affine_of_linear_rows(m), "cyipopt")
    assert m.cost() == pytest.approx(best.cost(), rel=2e-3) and analysis.settle(m, source)
    source, recourse = stock(4)
    source.either = Disjunction(expr=[[source.make[1] <= 0], [source.make[1] >= 300]])
    m = released_copy(source, recourse)
    pyo.TransformationFactory("gdp.bigm").apply_to(m)
    assert analysis.violations(analysis.settle(solve(m), source), source) == {}


def full_affine_of_linear_rows(m):
    copy = m.clone()
    copy.round.deactivate()
    full_affine(copy, ["ship"]).round.activate()
    return copy


def test_tradeoff_settles_each_plan_and_the_other_tools_refuse():
    source, recourse = commitment()
    low, high = analysis.tradeoff(
        source, [0.01, 1], 1e-6, runs=2, recourse=recourse, seed=0, progress=False
    )
    assert low.infeasible == 1 and high.infeasible == high.violated == 0 and 1 <= high.ratio < 1.05
    m = solve(released_copy(source, recourse))
    for tool in (
        analysis.certify_loss,
        analysis.always_feasible,
        lambda m: analysis.loss_bound(m, 1, 1e-6),
    ):
        with pytest.raises(PrivacyError, match="released with recourse"):
            tool(m)
    with pytest.raises(PrivacyError, match=r"Pass settle\("):
        analysis.violations(m, source)
    source.d[2] = 4000
    with pytest.raises(PrivacyError, match=r"no values of the recourse Vars.*holder only"):
        analysis.settle(m, source)


@pytest.mark.parametrize("framework", ["oemof", "egret"])
def test_a_frameworks_plan_can_be_carried_out_in_a_build_on_the_true_data(framework):
    build, hours = (oemof_site, 12) if framework == "oemof" else (egret_commitment, 4)
    data = {hour: 300 + 41.5 * hour for hour in range(hours)}
    m = build_private(
        build, demand=PrivateParam(list(data), initialize=data, sensitivity=1, bounds=(0, 900))
    )
    continuous = [v for v in m.component_data_objects(pyo.Var) if v.is_continuous()]
    recourse = [v for v in continuous if "grid" not in v.name and "Unit" not in v.name]
    release(m, recourse=recourse)
    solve(m)
    names = {variable.name for variable in recourse}
    safe_ends = {v.name: v.value for v in m.component_data_objects(pyo.Var) if v.name not in names}
    for numbers in (
        data,
        *(
            {t: get_release(m).interval(m.private.demand[t])[t % 2 == odd] for t in data}
            for odd in (0, 1)
        ),
    ):
        twin = build(numbers)
        for variable in twin.component_data_objects(pyo.Var):
            if not variable.fixed and safe_ends.get(variable.name) is not None:
                variable.fix(safe_ends[variable.name], skip_validation=True)
        solve(twin)
    assert len(safe_ends) > hours and analysis.settle(m, build(data)) is not None


def two_suppliers(units=None, **declaration):
    """Least squares would move y[0], for which the plan has little room."""
    m = start({0: 100}, units=units, **declaration)
    m.x, m.y = pyo.Var(bounds=(10, 12), units=units), pyo.Var([0, 1], bounds=(0, 500), units=units)
    m.rows = pyo.ConstraintList(rule=[m.y[0] + m.y[1] == m.d[0], m.y[0] <= m.x])
    m.cost = pyo.Objective(expr=m.x + m.y[0] + 5 * m.y[1])
    return m


def test_a_row_that_is_not_convex_does_not_hide_every_plan():
    source = two_suppliers()
    source.side = pyo.Var([0, 1], bounds=(0, 50))
    source.area = pyo.Constraint(expr=source.side[0] * source.side[1] >= source.x)
    source.cost.expr += sum(source.side.values())
    m = released_copy(source, "y")
    m.side.fix(20)
    assert analysis.settle(solve(m), source).y[0].value == pytest.approx(12)


def test_a_forced_integer_response_leaves_the_search_on_for_the_rest():
    source = two_suppliers(within=pyo.Integers)
    source.served = pyo.Var(within=pyo.Integers, bounds=(0, 500))
    source.rows.add(source.served == source.d[0])
    assert (
        analysis.settle(solve(released_copy(source, ["y", "served"])), source).served.value == 100
    )


def test_a_search_that_fails_does_not_lose_the_release():
    source = two_suppliers()
    source.price = pyo.Param(mutable=True)
    source.cost.expr += source.price * source.x
    with pytest.raises(PrivacyError, match="search failed") as caught:
        released_copy(source, "y")
    source.price = 1
    apply(source, release=caught.value.release, recourse="y")
    assert solve(source).x.value == 12


def test_the_certificate_keeps_units_consistent_and_a_blocks_references_stay_in_the_plan():
    m = two_suppliers(units=pyo.units.kg)
    m.day = pyo.Block()
    m.day.alias = pyo.Reference(m.x)
    assert "The plan: x." in str(release(m, recourse=[m.y, m.day]))
    assert_units_consistent(m)
