"""Rows in which the plan picks the entries pay a few shifts, and stay certain."""

import json
import math
import pickle
import random

import numpy as np
import pyomo.environ as pyo
import pytest
from pooling_models import depots, furthest, picks, schools
from pyomo.gdp import Disjunction
from support import apply, printed, refused, release, solve

from pyomo_private import (
    PrivacyError,
    PrivateParam,
    Release,
    Sensitivity,
    analysis,
    build_private,
    get_release,
    reveal,
)
from pyomo_private.facts.region import Region
from pyomo_private.mechanisms import grid
from pyomo_private.release import released_params_of

SIZE = 40
ITEMS = range(SIZE)


def load(m, weight=lambda i: 1):
    return sum(weight(i) * m.data[i] * m.x[i] for i in ITEMS)


def capacity(m):
    m.row = pyo.Constraint(expr=load(m) <= 1500)


def cover(m):
    m.row = pyo.Constraint(expr=load(m) >= 1100)


def public_factors(m):
    m.row = pyo.Constraint(expr=load(m, lambda i: 1 + i % 3 / 4) + 9 * sum(m.x.values()) <= 1900)


def switched(m):
    m.y = pyo.Var(within=pyo.Binary)
    m.row = pyo.Constraint(expr=load(m) <= 1500 * m.y)


def overtime(m):
    m.y = pyo.Var(bounds=(0, 100))
    m.row = pyo.Constraint(expr=load(m) <= 1400 + m.y)


def named(m):
    m.used = pyo.Expression(expr=load(m))
    m.row = pyo.Constraint(expr=m.used - 1500 <= 0)


def mixed_signs(m):
    m.row = pyo.Constraint(expr=load(m, lambda i: 1 if i > 4 else -1) <= 1200)


def shares(m):
    m.x.setub(None)
    m.rest = pyo.Var(ITEMS, bounds=(0, None))
    m.one = pyo.Constraint(ITEMS, rule={i: m.x[i] + m.rest[i] == 1 for i in ITEMS})
    capacity(m)


def below_a_binary(m):
    m.x.setub(None)
    m.y = pyo.Var(within=pyo.Binary)
    m.one = pyo.Constraint(ITEMS, rule=lambda m, i: m.x[i] <= m.y)
    capacity(m)


def against_a_var(m):
    m.y = pyo.Var()
    m.most = pyo.Constraint(expr=m.y <= 1500)
    m.row = pyo.Constraint(expr=load(m) <= m.y)


def mutable_weights(m):
    m.w = pyo.Param(ITEMS, initialize=1, mutable=True, within=pyo.NonNegativeReals)
    m.y = pyo.Var(bounds=(0, 1500))
    m.row = pyo.Constraint(expr=load(m, m.w.__getitem__) <= m.y)


IN_PLACE = [capacity, cover, public_factors, switched, overtime, named, mixed_signs]
IN_PLACE += [shares, below_a_binary]
GENERAL = [against_a_var, mutable_weights]
DECLARATIONS = [
    {},
    {"within": pyo.Integers},
    {"bounds": (50, 72)},
    {"sensitivity": Sensitivity(0.1, SIZE)},
    {"group": "both"},
]


def model(rows=capacity, seed=0, has_data=True, **declaration):
    """The objective presses on the true row, so it picks the entries with the smallest gaps."""
    rng, m = random.Random(seed), pyo.ConcreteModel()
    truth = {i: rng.randint(55, 65) for i in ITEMS}
    parts = {"d": ITEMS[::2], "e": ITEMS[1::2]} if "group" in declaration else {"d": ITEMS}
    m.data = {}
    for name, items in parts.items():
        data = {"initialize": {i: truth[i] for i in items}} if has_data else {}
        options = {"sensitivity": 1, "bounds": (0, None)} | data | declaration
        m.add_component(name, PrivateParam(items, **options))
        m.data |= {i: m.component(name)[i] for i in items}
    m.x = pyo.Var(ITEMS, bounds=(0, 1))
    rows(m)
    del m.data
    signs = [-1 if rows is cover or (rows is mixed_signs and i < 5) else 1 for i in ITEMS]
    m.goal = pyo.Objective(expr=sum(signs[i] * truth[i] * m.x[i] for i in ITEMS), sense="maximize")
    return m


def options_for(rows):
    return {"pool": ["row"]} if rows in GENERAL else {}


def boxed(m, source):
    """A plain model whose row holds for the whole box of this release."""
    plain, made = reveal(source), get_release(m)
    is_cover = m.row.has_lb() and not m.row.has_ub()
    for param in m.component_objects(pyo.Param):
        for i, entry in param.items() if isinstance(param, PrivateParam) else ():
            plain.component(param.name)[i] = made.interval(entry)[not is_cover]
    return plain


@pytest.fixture
def noise_at_the_edge(monkeypatch):
    """Some entries get gaps as small as the conditions accept, at one end or the other."""
    rng = np.random.default_rng(0)

    def intervals(law, values, upward, bits, accepts):
        middle = np.full(len(values), law.width // 2)
        chosen = rng.random(len(values)) < rng.choice([0.1, 0.3, 0.6])
        reach = chosen * rng.choice([1, 1, -1]) * (law.width // 2 - 1)
        least, most = 0.0, 1.0
        for _ in range(30):
            share = (least + most) / 2
            fits = accepts(middle - (share * reach).astype(int))
            least, most = (share, most) if fits else (least, share)
        drops = middle - (least * reach).astype(int)
        return grid.interval_ends(values, drops, law.width, law.exponent)

    monkeypatch.setattr(grid.Mechanism, "intervals", intervals)


@pytest.mark.usefixtures("noise_at_the_edge")
@pytest.mark.parametrize("rows", IN_PLACE + GENERAL)
def test_the_true_row_holds_with_the_noise_at_the_edge(rows):
    slacks = []
    for seed, declaration in enumerate(2 * DECLARATIONS):
        source = model(rows, seed, **declaration)
        release(m := source.clone(), **options_for(rows))
        assert not analysis.violations(solve(m), source)
        slacks.append(abs(solve(reveal(source)).goal() - m.goal()))
    assert min(slacks) < (65 if rows is public_factors else 30)  # The test comes near the limit.


@pytest.mark.parametrize("declaration", DECLARATIONS[:4])
@pytest.mark.parametrize("rows", IN_PLACE + GENERAL)
def test_the_row_holds_for_all_the_data_that_the_release_allows(rows, declaration):
    source = model(rows, **declaration)
    made = release(m := source.clone(), **options_for(rows))
    solve(m)
    twin, region = reveal(source), Region(released_params_of(made))
    twin.d.domain = pyo.Reals
    for variable in twin.component_data_objects(pyo.Var):
        variable.set_value(m.find_component(variable.name).value, skip_validation=True)
    slopes = pyo.differentiate(twin.row.body, wrt_list=list(twin.d.values()))
    for sign in (1, -1):
        twin.d.store_values(dict(enumerate(furthest(region, sign * np.array(slopes)))))
        assert min(twin.row.lslack(), twin.row.uslack()) > -1e-5


@pytest.mark.parametrize("rows", [r for r in IN_PLACE + GENERAL if r is not mixed_signs])
def test_the_row_gains_much_and_admits_every_plan_of_the_box(rows):
    source = model(rows)
    made = release(m := source.clone(), **options_for(rows))
    box, best = boxed(m, source), solve(reveal(source)).goal()
    assert best - solve(m).goal() < 0.5 * (best - solve(box).goal())
    assert (m.nvariables() > source.nvariables()) == (rows in GENERAL)
    (line,) = (line.split() for line in str(made).splitlines() if line.startswith("  row "))
    assert float(line[1]) < 0.6 * float(line[2]) and 10 < int(line[3]) < 30
    rng = random.Random(0)
    for _ in range(3):
        box.goal.set_value(sum(rng.uniform(-1, 1) * x for x in box.x.values()))
        for x, twin in zip(m.x.values(), solve(box).x.values()):
            x.setlb(twin.value - 1e-7)
            x.setub(twin.value + 1e-7)
        solve(m)


def test_a_small_limit_keeps_the_box_so_that_picking_little_stays_possible():
    def small(m):
        m.row = pyo.Constraint(expr=load(m) <= 80)

    source = model(small)
    release(m := source.clone())
    assert solve(m).goal() >= solve(boxed(m, source)).goal() - 1e-6


def test_single_entries_keep_their_law_and_pay_little_beside_a_pooled_row():
    def single(m):
        m.row = pyo.Constraint(ITEMS, rule=lambda m, i: 99 * m.x[i] >= m.data[i])

    alone, pooled = model(single), model()
    assert released_params_of(release(alone))[0].sums is None
    shift = get_release(alone).shift(alone.d)
    assert shift < release(pooled).shift(pooled.d) < 1.015 * shift


def test_a_row_keeps_its_name_and_its_dual():
    def solved(limit):
        m = model(shares)
        m.row.set_value(m.row.body <= limit)
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        release(m)
        return solve(m)

    m = solved(1500)
    assert m.dual[m.row] == pytest.approx(solved(1501).goal() - m.goal(), rel=0.01)


@pytest.mark.parametrize("rows", [shares, below_a_binary])
def test_dropping_the_row_that_bounded_the_vars_leaves_the_plan_safe(rows):
    source = model(rows)
    release(m := source.clone())
    for own in (m, source):
        own.one.deactivate()
    assert not analysis.violations(solve(m), source)
    apply(m, release=get_release(m))
    assert m.x[0].ub is None and not analysis.violations(solve(m), source)


@pytest.mark.parametrize("kind", [PrivateParam, pyo.Param])
def test_a_vars_own_bound_is_kept_if_it_is_private_or_can_change(kind):
    source = model(shares)
    options = {"sensitivity": 0.001} if kind is PrivateParam else {"mutable": True}
    source.most = kind(initialize=0.8, **options)
    source.x.setub(source.most)
    release(m := source.clone())
    for own in (m, source) if kind is pyo.Param else ():
        own.most = 0.1
    assert not analysis.violations(solve(m), source)


def test_no_implied_bound_is_written_on_a_var():
    release(m := model(shares))
    assert m.private_rhs_pooled[0].expr is m.private_rhs_pooled[0].amount
    assert all(x.ub is None for x in m.x.values())


def test_another_model_does_not_rely_on_an_implied_bound():
    release(first := model(shares))
    second = pyo.ConcreteModel()
    second.d = PrivateParam(ITEMS, initialize=60, sensitivity=1)
    second.row = pyo.Constraint(expr=sum(second.d[i] * first.x[i] for i in ITEMS) <= 1500)
    made = release(second)
    slopes = pyo.differentiate(second.row.body, wrt_list=list(solve(first).x.values()))
    assert slopes == pytest.approx([made.interval(entry)[1] for entry in second.d.values()])


def test_a_mutable_limit_on_the_vars_is_not_frozen():
    m = model(shares)
    m.most = pyo.Param(initialize=1, mutable=True)
    m.one.clear()
    m.few = pyo.Constraint(ITEMS, rule=lambda m, i: m.x[i] <= m.most)
    release(m)
    m.most = 3
    assert max(solve(m).x[:].value) == pytest.approx(3)


@pytest.mark.parametrize("weights", ["w", "fixed"])
def test_a_row_with_two_sides_keeps_its_other_side(weights, caplog):
    def band(m):
        m.w = pyo.Param(ITEMS, initialize=1, mutable=True, within=pyo.NonNegativeReals)
        m.fixed, m.y = pyo.Var(bounds=(0, 2)), pyo.Var(bounds=(0, 9999))
        m.fixed.fix(1)
        least = sum((m.w[i] if weights == "w" else m.fixed) * m.data[i] for i in ITEMS)
        m.row = pyo.Constraint(expr=pyo.inequality(least, m.y, 3500))

    m = model(band)
    m.goal.set_value(m.y)
    assert "pool=" not in str(release(m, pool=["row"]))
    assert solve(m).y.value == pytest.approx(3500)
    assert ("two sides" in caplog.text) == (weights == "w")


def test_a_start_that_cannot_be_evaluated_does_not_stop_the_release():
    def quotients(m):
        m.x.setlb(0.5)
        m.y = pyo.Var()
        m.row = pyo.Constraint(expr=sum(m.data[i] / m.x[i] for i in ITEMS) <= m.y)

    m = model(quotients)
    m.x[0].set_value(0, skip_validation=True)
    release(m, pool=["row"])
    assert len(m.private_rhs_pool.q) == SIZE


def test_the_solver_follows_a_widened_bound():
    source = model()
    release(m := source.clone())
    for own in (m, source):
        own.x.setub(30)
    made = get_release(m)
    worst = min(ITEMS, key=lambda i: made.interval(m.d[i])[1] - reveal(source).d[i].value)
    m.goal.set_value(m.x[worst])
    pyo.SolverFactory("private_rhs").solve(m)
    assert m.x[worst].value > 15 and not analysis.violations(m, source)


def test_an_edited_expression_or_new_data_takes_the_pooled_form_away():
    source = model(named)
    release(m := source.clone())
    for own in (m, source):
        own.used.set_value(30 * own.d[0] * own.x[0])
    assert not analysis.violations(solve(m), source)
    m = model()
    release(m)
    m.d.store_values(90)
    release(m, insecure_seed=1)
    assert 13 < sum(solve(m).x[:].value) <= 1500 / 90


def test_pool_can_be_added_later_for_free_and_the_printout_says_so():
    m = model(against_a_var)
    made = release(m)
    assert "pool=['row']" in str(made)
    before = solve(m).goal()
    assert "pool=" not in str(apply(m, release=made, pool=["row"]))
    after, size = solve(m).goal(), m.nvariables()
    assert after > before + 100
    pyo.SolverFactory("private_rhs").solve(m)
    apply(m, release=get_release(m))
    assert (solve(m).goal(), m.nvariables()) == (pytest.approx(after), size)
    apply(m, release=get_release(m), pool=[])
    assert solve(m).goal() == pytest.approx(before)


def test_pool_names_only_constraints_and_says_where_it_cannot_help(caplog):
    m = model(against_a_var)
    with refused(m, "pool: 'x' is not a Constraint"):
        release(m, pool=["x"])
    release(m, pool=m.row, calibration="paper")
    assert "pool= gains nothing for 'row'" in caplog.text


def test_weights_that_change_after_the_release_stay_safe():
    source = model(mutable_weights)
    release(m := source.clone(), pool=["row"])
    for own in (m, source):
        own.w.store_values({i: 40 * (i == 3) for i in ITEMS})
    assert not analysis.violations(solve(m), source)


@pytest.mark.parametrize("rows", [capacity, shares, against_a_var])
def test_an_analyst_gets_the_same_rows_from_a_file_or_a_pickle(rows, tmp_path):
    holder = model(rows)
    release(holder, **options_for(rows)).save(tmp_path / "release.json")
    made = get_release(holder)
    for kept in (Release.load(tmp_path / "release.json"), pickle.loads(pickle.dumps(made))):
        analyst = model(rows, has_data=False)
        apply(analyst, release=kept, **options_for(rows))
        assert printed(analyst.row) == printed(holder.row)
    best = solve(holder).goal()
    assert solve(pickle.loads(pickle.dumps(holder.clone()))).goal() == pytest.approx(best)


def test_a_file_of_version_2_gets_the_box(tmp_path):
    source, path = model(), tmp_path / "release.json"
    release(source.clone()).save(path)
    document = json.loads(path.read_text()) | {"version": 2}
    del document["checksum"]
    path.write_text(json.dumps(document))
    apply(m := model(has_data=False), release=Release.load(path))
    assert solve(m).goal() == pytest.approx(solve(boxed(m, source)).goal())


def test_other_data_inside_the_intervals_but_past_the_pool_is_refused():
    made = release(holder := model())
    m = model()
    m.d.store_values({i: made.interval(holder.d[i])[1] - 1 for i in ITEMS})
    with refused(m, "data's holder"):
        apply(m, release=made)


def test_a_sum_behind_a_switch_gets_its_credit():
    def switched_total(m):
        m.y, m.room = pyo.Var(within=pyo.Binary, initialize=1), pyo.Var()
        m.row = pyo.Constraint(expr=m.room >= sum(m.data.values()) * m.y)

    source = model(switched_total)
    release(m := source.clone())
    m.goal.set_value(-m.room)
    for on in (0, 1):
        m.y.fix(on)
        excess = solve(m).room.value - on * sum(reveal(source).d[:].value)
        assert 0 <= excess <= 120 * on


def test_a_model_from_a_builder_is_pooled():
    def builder(d):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(ITEMS, within=pyo.Binary)
        m.row = pyo.Constraint(expr=sum(d[i] * m.x[i] for i in ITEMS) <= 1300)
        m.goal = pyo.Objective(expr=-sum(m.x.values()))
        return m

    m = build_private(builder, d=PrivateParam(ITEMS, initialize=60, sensitivity=1, bounds=(1, 99)))
    release(m)
    assert 20 <= -solve(m).goal() <= 21


@pytest.mark.parametrize("rows", [capacity, against_a_var])
def test_a_row_in_a_disjunct_stays_safe(rows):
    def either(m):
        m.choice = Disjunction(expr=[[load(m) <= 1500], [load(m) <= 900]])
        rows(m)
        m.row.deactivate()

    source = model(either)
    release(m := source.clone())
    pyo.TransformationFactory("gdp.bigm").apply_to(m)
    assert 1350 < solve(m).goal() <= 1500


def test_the_responses_that_the_search_finds_get_the_pooled_credit():
    """The cheap plant takes up every change. Pro rata would share them with the dear one."""
    m = pyo.ConcreteModel()
    m.d = PrivateParam(ITEMS, initialize=60, sensitivity=1)
    m.size, m.made = pyo.Var(range(2)), pyo.Var(ITEMS, range(2), bounds=(0, None))
    m.meet = pyo.Constraint(ITEMS, rule=lambda m, i: sum(m.made[i, :]) == m.d[i])
    m.fits = pyo.Constraint(range(2), rule=lambda m, k: sum(m.made[:, k]) <= m.size[k])
    m.goal = pyo.Objective(expr=m.size[0] + 50 * m.size[1])
    source = m.clone()
    made = release(m, plan=[m.size])
    worst = furthest(Region(released_params_of(made)), np.ones(SIZE)).sum()
    assert solve(m).goal() < 60 * SIZE + 160 and sum(m.size[:].value) > 60 * SIZE
    assert m.goal() == pytest.approx(worst, abs=60)
    analysis.settle(m, source)


def test_the_tools_stay_true():
    source = model()
    best = solve(reveal(source)).goal()
    for rows, options in ((capacity, {}), (against_a_var, {"pool": ["row"]})):
        (point,) = analysis.tradeoff(model(rows), 1, 1e-6, 5, seed=0, progress=False, **options)
        assert point.violated == 0 and 0 < point.loss < 130
    release(m := source.clone())
    bracket = analysis.certify_loss(solve(m))
    assert best - m.goal() <= bracket.bound
    assert m.goal() == pytest.approx(analysis.for_reports(m).goal())


def test_the_everyday_models_have_a_cheap_plan():
    for build, sizes, most in ((schools, (60, 3), 0.1), (depots, (60, 5), 0.02), (picks, (), 0.1)):
        source = build(17, 100) if build is picks else build(True, *sizes)
        release(m := source.clone())
        assert not analysis.violations(solve(m), source)
        assert math.isclose(m.goal(), solve(reveal(source)).goal(), rel_tol=most)


def test_a_damaged_pool_is_refused(tmp_path):
    path = tmp_path / "release.json"
    release(model()).save(path)
    path.write_text(path.read_text().replace('"pool_level"', '"pool_levels"'))
    with pytest.raises(PrivacyError, match="pool_level"):
        Release.load(path)
