"""Rows that add up entries pay about the square root of their number, and stay certain."""

import pickle
import random
from itertools import accumulate

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from pyomo.util.check_units import assert_units_consistent
from support import apply, release, solve

from pyomo_private import PrivateParam, Release, Sensitivity, analysis, get_release, reveal
from pyomo_private.mechanisms import composition
from pyomo_private.sums import row_sums

BOX = 13.66


def model(size=100, data=100, indices=None, **declaration):
    m = pyo.ConcreteModel()
    declaration = {"sensitivity": 1} | ({} if data is None else {"initialize": data}) | declaration
    m.d = PrivateParam(indices or range(size), **declaration)
    m.x = pyo.Var()
    m.cost = pyo.Objective(expr=m.x)
    return m


def total(m):
    return sum(m.d.values())


def covered(**options):
    m = model(**options)
    m.row = pyo.Constraint(expr=m.x >= total(m))
    return m


def box_of(made, m):
    return sum(made.interval(entry)[1] for entry in m.d.values())


@pytest.mark.parametrize(
    ("size", "declaration", "reference"),
    [
        (1000, {}, 263),
        (1000, {"within": pyo.Integers}, 263),
        (168, {"sensitivity": Sensitivity(1, 168), "data": 1000}, 4811),
    ],
)
def test_a_sum_costs_what_the_reference_says(size, declaration, reference):
    m = covered(size=size, **declaration)
    truth = reveal(m).row.lb
    made = release(m)
    shown = float(str(made).split("  row ")[1].split()[0])
    assert shown == pytest.approx(reference, rel=0.03)
    assert 0.3 * reference < m.row.lb - truth < 1.7 * reference
    assert made.shift(m.d) < 1.015 * release(model(size, **declaration)).shift(m.d)
    assert "use only totals of d" in str(made)


def test_running_totals_that_share_unnamed_sums_are_read_once(monkeypatch):
    monkeypatch.setattr(row_sums, "MOST_RUNS", 10_000)
    m = model(2000)
    m.rows = pyo.ConstraintList(rule=[m.x >= so_far for so_far in accumulate(m.d.values())])
    assert "size limit" not in str(release(m)) and 0 < m.rows[2000].lb - 200_000 < 800


def test_without_a_useful_sum_or_with_the_papers_calibration_the_law_is_unchanged():
    def intervals(m, **options):
        made = release(m, **options)
        return [made.interval(entry) for entry in m.d.values()]

    counts = {"within": pyo.Integers, "direction": "up"}
    lopsided, unused = model(), model(2, **counts)
    lopsided.row = pyo.Constraint(expr=lopsided.x >= lopsided.d[0] + 1e-3 * lopsided.d[1])
    assert intervals(lopsided) == intervals(model()) != intervals(covered())
    assert intervals(covered(), calibration="paper") == intervals(model(), calibration="paper")
    assert intervals(covered(size=2, **counts), epsilon=20) == intervals(unused, epsilon=20)


def through_expressions(m):
    m.e = pyo.Expression(range(100), rule=lambda m, t: (m.e[t - 1] if t else 0) + m.d[t])
    m.row = pyo.Constraint(expr=m.x - m.e[99] >= 0)


def through_a_deep_tree(m):
    level = 0
    for entry in m.d.values():
        level = -(-level - entry) / 1
    m.row = pyo.Constraint(expr=level <= m.x)


def beside_a_coefficient(m):
    m.y = pyo.Var(bounds=(0, 1))
    m.row = pyo.Constraint(expr=m.x >= total(m) + m.d[0] * m.y)


def in_a_disjunct(m):
    m.x.bounds = 0, 1e5
    m.either = Disjunction(expr=[[m.x >= total(m)], [m.x >= 5e4]])


SHAPES = {
    "bound": lambda m: m.x.setlb(total(m)),
    "scaled": lambda m: m.add_component("row", pyo.Constraint(expr=-m.x / 3 <= -total(m) / 3)),
    "range": lambda m: m.add_component("row", pyo.Constraint(expr=(0, m.x - total(m), 400))),
    "open range": lambda m: m.add_component("row", pyo.Constraint(expr=(None, total(m) - m.x, 0))),
    "expressions": through_expressions,
    "deep tree": through_a_deep_tree,
    "coefficient": beside_a_coefficient,
    "disjunct": in_a_disjunct,
}


@pytest.mark.parametrize("shape", SHAPES)
def test_every_form_of_a_sum_gets_its_bound_and_keeps_it_when_applied_again(shape):
    m = model()
    SHAPES[shape](m)
    release(m)
    if shape == "disjunct":
        pyo.TransformationFactory("gdp.bigm").apply_to(m)
    level = solve(m).x.value
    assert 10_000 < level < 10_150
    for copy in (m, m.clone()):
        pyo.SolverFactory("private_rhs").solve(copy)
        assert copy.x.value == pytest.approx(level)


def random_model(seed):
    rng = random.Random(seed)
    m = pyo.ConcreteModel()
    domain = rng.choice([pyo.Reals, pyo.Integers])
    sensitivity, group = rng.choice([1, Sensitivity(1, 30)]), rng.choice([None, "g"])
    for name in "de":
        data = {i: rng.choice([0, 3, 200, 500, rng.randrange(500)]) for i in range(20)}
        declaration = {"sensitivity": sensitivity, "group": group, "bounds": (0, 500)}
        m.add_component(
            name, PrivateParam(list(data), initialize=data, within=domain, **declaration)
        )
    entries = [*m.d.values(), *m.e.values()]

    def some_sum():
        sign = rng.choice([-1, 1])
        chosen = rng.choices(entries, k=rng.randrange(2, 60))
        return sum(rng.choice([sign, sign, -sign / 3, 1.1]) * entry for entry in chosen)

    m.x, m.y = pyo.Var(), pyo.Var(bounds=(some_sum(), None))
    m.shared = pyo.Expression(expr=some_sum())
    sides = (m.x - m.shared >= some_sum(), 2 * m.shared <= m.x, (-9e5, m.x + some_sum(), 9e5))
    m.rows = pyo.ConstraintList(rule=list(sides))
    return m


def slacks(m):
    m.x.value = 0
    return np.array(
        [-m.y.lb, *(slack for r in m.rows.values() for slack in (r.lslack(), r.uslack()))]
    )


def test_random_sums_hold_on_every_draw_even_where_the_bound_is_often_reached(monkeypatch):
    monkeypatch.setattr(composition, "log_odds_of_missing", lambda epsilon, delta: 0.01)
    margins = []
    for seed in range(150):
        m = random_model(seed)
        true_slacks = slacks(reveal(m))
        release(m, insecure_seed=seed)
        finite = np.isfinite(true_slacks)
        margins += (true_slacks[finite] - slacks(m)[finite]).tolist()
    assert 0 <= min(margins) < 5


def test_an_analysts_same_row_gets_the_same_bound_and_another_gets_the_pooled_one(tmp_path):
    holder = covered(data={i: 100 + i for i in range(100)})
    release(holder).save(tmp_path / "release.json")
    for kept in (
        Release.load(tmp_path / "release.json"),
        pickle.loads(pickle.dumps(get_release(holder))),
    ):
        m = covered(data=None, indices=random.Random(0).sample(range(100), 100))
        m.tripled = pyo.Constraint(expr=m.x >= 3 * total(m))
        m.other = pyo.Constraint(expr=m.x >= total(m) + m.d[7])
        m.opposite = pyo.Constraint(expr=m.x <= total(m))
        made = apply(m, release=kept)
        assert (m.row.lb, m.tripled.lb) == pytest.approx((holder.row.lb, 3 * holder.row.lb))
        truth = sum(range(100, 200))
        assert truth + 107 < m.other.lb < truth + 107 + 250 < box_of(made, m) - 1000
        assert truth - 250 < m.opposite.ub < truth
        made.save(tmp_path / "again.json")
        again = covered(data=None)
        apply(again, release=Release.load(tmp_path / "again.json"))
        assert again.row.lb == pytest.approx(holder.row.lb)


@pytest.mark.parametrize("weight", ["param", "fixed"])
def test_a_factor_that_can_change_takes_the_credit_with_it(weight):
    m = model()
    m.param, m.fixed = pyo.Param(initialize=1, mutable=True), pyo.Var(bounds=(0, 9))
    m.fixed.fix(1)
    m.row = pyo.Constraint(expr=m.x >= m.component(weight) * total(m))
    first = solve_after(m)
    m.component(weight).set_value(4)
    assert 10_000 < first < 10_150 and solve(m).x.value == pytest.approx(4 * first)


def solve_after(m):
    release(m)
    return solve(m).x.value


@pytest.mark.parametrize("solver", ["appsi_highs", "highs", "glpk", "cyipopt"], indirect=True)
def test_editing_an_expression_never_leaves_a_stale_bound(solver):
    m, runner = model(), pyo.SolverFactory(solver)
    through_expressions(m)
    release(m)
    runner.solve(m)
    assert m.x.value < 10_150
    m.e[50] = m.d[50]
    runner.solve(m)
    assert m.x.value == pytest.approx(sum(m.d[t].value for t in range(50, 100)))


def test_new_data_gets_a_new_bound_and_a_param_without_it_keeps_its_own():
    m = covered()
    m.e = PrivateParam(range(100), initialize=50, sensitivity=1)
    m.y = pyo.Var(bounds=(sum(m.e.values()), None))
    release(m)
    before = m.y.lb
    m.d.store_values(300)
    assert reveal_bound(m) == 30_000
    release(m)
    assert 30_000 < m.row.lb < 30_150 and m.y.lb == before < 5300
    m.d.store_values(300)
    release(m, calibration="paper")
    assert m.row.lb == pytest.approx(box_of(get_release(m), m))


def reveal_bound(m):
    copy = m.clone()
    copy.e.store_values(50)
    truth = reveal(copy)
    assert truth.y.lb == 5000
    return truth.row.lb


def test_a_scaled_model_drops_the_old_bound_for_new_data():
    m = covered()
    release(m)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.row] = 0.01
    pyo.TransformationFactory("core.scale_model").apply_to(m, rename=False)
    m.d.store_values(300)
    assert 30_000 < solve_after(m) < 30_150


def test_units_stay_consistent_and_an_integer_bound_stays_whole():
    m = model(units=pyo.units.kg, within=pyo.Integers)
    m.mass = pyo.Var(units=pyo.units.kg, within=pyo.Integers, bounds=(total(m), None))
    m.row = pyo.Constraint(expr=m.mass >= total(m))
    release(m)
    assert_units_consistent(m.row)
    assert m.row.lb < 10_150 and m.mass.lb == int(m.mass.lb) < 10_150


def test_past_the_size_limit_sums_get_the_box_and_the_release_says_so(monkeypatch):
    monkeypatch.setattr(row_sums, "MOST_RUNS", 20)
    m = model()
    through_expressions(m)
    assert solve_after(m) == pytest.approx(box_of(get_release(m), m))
    assert "past the size limit" in str(get_release(m))


def test_the_printed_release_shows_what_a_scaled_entry_pays():
    m = model(size=2)
    m.row = pyo.Constraint(range(2), rule=lambda m, j: m.x >= (10 + 90 * j) * m.d[j])
    text = str(release(m))
    assert "row  " in text and "1366.37" in text and "only totals" not in text


def test_overlapping_totals_are_not_advised_as_params():
    m = model()
    m.rows = pyo.Constraint(range(50), rule=lambda m, t: m.x >= sum(m.d[t + h] for h in range(50)))
    assert "only totals" not in str(release(m))


def test_the_analysis_stays_true_with_sums():
    source = covered(bounds=(0, 500))
    (point,) = analysis.tradeoff(source, 1, 1e-6, runs=30, seed=0, progress=False)
    assert point.loss == pytest.approx(86, abs=10) and point.violated == 0
    m = source.clone()
    loss = solve_after(m) - 10_000
    assert loss <= analysis.certify_loss(m).bound <= analysis.loss_bound(source, 1, 1e-6)
    assert analysis.loss_bound(source, 1, 1e-6) >= 200 * get_release(m).shift(m.d) > 200 * BOX


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_certify_loss_takes_private_objective_terms_of_known_direction(sense):
    source = model(size=3, bounds=(0, 500))
    source.x.setlb(0)
    source.row = pyo.Constraint(expr=source.x >= source.d[0])
    source.cost.set_value(sense * (source.d[1] * source.x - 500 * source.d[0] + source.d[2]))
    source.cost.sense = sense
    truth, m = solve(reveal(source)), source.clone()
    optimum = truth.cost()
    truth.x.value = solve_after(m)
    certificate = analysis.certify_loss(m)
    assert certificate.optimum[0] <= optimum <= certificate.optimum[1]
    assert certificate.optimum[0] <= truth.cost() <= certificate.optimum[1]


def test_a_credit_that_the_user_copies_is_never_counted_twice():
    m = covered()
    m.y, m.z = pyo.Var(bounds=(total(m), None)), pyo.Var()
    release(m)
    m.copied = pyo.Constraint(expr=m.z >= m.row.lower)
    m.y.setlb(5 + m.y.lower)
    apply(m, release=get_release(m))
    assert (m.copied.lb, m.y.lb - 5) == pytest.approx((m.row.lb, m.row.lb))


def test_the_credit_leaves_room_for_rounding_in_a_sum_of_huge_values():
    m = model(1000, data=1e15)
    m.row = pyo.Constraint(expr=m.x >= pyo.quicksum(m.d.values()))
    release(m)
    assert m.row.lb >= 1e18


def test_no_price_is_printed_for_a_row_whose_price_depends_on_more_than_its_sum():
    m = model()
    beside_a_coefficient(m)
    assert "  row " not in str(release(m))


def test_certify_loss_stays_true_where_a_row_uses_the_objective():
    m = model(1, bounds=(0, 500))
    m.cost.set_value(m.x + m.d[0])
    m.rows = pyo.ConstraintList(rule=[2 * m.x <= 3 * m.cost - 700, m.x <= m.d[0] + 1000])
    solve_after(m)
    low, high = analysis.certify_loss(m).optimum
    assert low <= 500 <= high
