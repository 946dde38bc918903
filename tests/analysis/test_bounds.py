import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from support import apply, deliveries, need, printed, release, scalar_model, solve

from pyomo_private import PrivacyBudget, PrivacyError, PrivateParam, reveal
from pyomo_private.analysis import always_feasible, certify_loss, loss_bound, minimum_shift


@pytest.mark.parametrize("epsilon", [0.001, 0.1, 1, 2.5, 30])
@pytest.mark.parametrize("delta", [1e-9, 1e-4, 0.3, 0.9])
def test_minimum_shift_follows_its_recursion(epsilon, delta):
    mass = total = 0
    while mass < 1:
        mass = min(math.exp(epsilon) * mass + delta, 1 - math.exp(-epsilon) * (1 - mass - delta), 1)
        total += 1 - mass
    assert minimum_shift(epsilon, delta, 3) == pytest.approx(3 * total)


def test_minimum_shift_at_the_extremes():
    assert minimum_shift(1, 1e-6, 1) == pytest.approx(13.067, abs=1e-3)
    assert minimum_shift(1, 0, 1) == math.inf
    assert minimum_shift(1e300, 0.01, 1) == pytest.approx(0.99)
    assert minimum_shift(1e-300, 0.01, 1) == pytest.approx(49.5)  # Uniform on 0 .. 99.


@pytest.mark.parametrize(("supply", "expected"), [(900, True), (899, False)])
def test_always_feasible_solves_the_worst_case_without_data(solver, supply, expected):
    m = deliveries(None, bounds=(0, 300), budget=PrivacyBudget(1, 1e-6))
    m.supply = pyo.Constraint(expr=sum(m.x.values()) <= supply)
    m.cost.sense = pyo.maximize
    before = printed(m)
    assert always_feasible(m, solver) is expected
    assert (printed(m), m.privacy.spent) == (before, (0, 0))


@pytest.mark.parametrize(("room", "expected"), [(499, True), (498, False)])
def test_always_feasible_takes_both_ends_and_disjunctions(room, expected):
    m = scalar_model()
    m.either = Disjunction(expr=[[m.x >= m.d, m.x <= m.d + room], [m.x <= m.d - 2]])
    assert always_feasible(m) is expected


def test_always_feasible_is_false_without_a_bound_and_says_why(pyomo_log):
    assert always_feasible(deliveries(bounds=(0, None))) is False
    assert "'d[a]' has no public bound" in pyomo_log.text
    assert always_feasible(deliveries(bounds=(None, 300))) is True


def test_always_feasible_takes_a_model_that_has_only_bounds(solver):
    m = scalar_model()
    m.x.setub(m.d)
    assert always_feasible(m, solver) is True
    m.x.setlb(2)
    assert always_feasible(m, solver) is False


def test_always_feasible_sees_logical_constraints():
    m = scalar_model()
    m.open = pyo.BooleanVar()
    m.on = pyo.Var(within=pyo.Binary)
    m.open.associate_binary_var(m.on)
    m.row = pyo.Constraint(expr=m.y >= m.d * m.on)
    assert always_feasible(m) is True
    m.must = pyo.LogicalConstraint(expr=m.open.equivalent_to(True))
    assert always_feasible(m) is False


@pytest.mark.parametrize("tool", [always_feasible, lambda m: loss_bound(m, 1, 1e-6)])
def test_the_public_tools_refuse_an_equality_with_advice_that_can_be_followed(tool):
    m = scalar_model()
    m.balance = pyo.Constraint(expr=m.x == m.d)
    with pytest.raises(PrivacyError, match=r"'balance' is an equality in private 'd'\. .*tradeoff"):
        tool(m)


def test_a_certificate_covers_disjunctions_and_ignores_unused_vars():
    m = scalar_model()
    m.either = Disjunction(expr=[[m.x >= m.d], [m.x >= 2 * m.d]])
    m.y.set_value(99, skip_validation=True)
    made = release(m)
    m.x.value = m.d.value
    with pytest.raises(PrivacyError, match="'either' fails"):
        certify_loss(m)
    m.either.disjuncts[0].indicator_var = True
    assert certify_loss(m).optimum == pytest.approx(made.interval(m.d))


def random_program(seed, integer=False):
    rng = np.random.default_rng(seed)
    matrix, sign = rng.uniform(0.2, 2, (3, 3)).round(2), [1, -1][seed % 2]
    m = pyo.ConcreteModel()
    m.b = PrivateParam(range(3), initialize=rng.uniform(150, 300, 3), sensitivity=1)
    m.x = pyo.Var(range(3), within=pyo.NonNegativeIntegers if integer else pyo.NonNegativeReals)
    m.rows = pyo.ConstraintList()
    for row, b, scale in zip(matrix, m.b.values(), (1, 2, 1)):
        m.rows.add(sign * (sum(float(a) * x for a, x in zip(row, m.x.values())) - scale * b) <= 0)
    m.rows.add(m.x[0] >= m.b[0] / 20)
    value = sum(float(c) * x for c, x in zip(rng.uniform(1, 3, 3), m.x.values())) - 500
    m.goal = pyo.Objective(expr=value, sense=pyo.maximize if sign > 0 else pyo.minimize)
    return m


@pytest.mark.parametrize("seed", range(12))
def test_no_release_loses_more_than_the_bound_or_its_certificate(seed):
    source, calibration = random_program(seed), ["tight", "paper"][seed // 6]
    bound, optimum = loss_bound(source, 1, 1e-3, calibration), solve(reveal(source)).goal()
    for run in range(4):
        m = source.clone()
        release(m, delta=1e-3, calibration=calibration, insecure_seed=run)
        loss, certificate = abs(solve(m).goal() - optimum), certify_loss(m)
        assert 0 < loss <= certificate.bound + 1e-7 <= bound + 2e-7
        assert certificate.optimum[0] - 1e-7 <= optimum <= certificate.optimum[1] + 1e-7


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("solver", ["highs", "appsi_highs", "glpk", "cbc"], indirect=True)
def test_a_mips_certificate_holds_its_true_optimum(solver, seed):
    m = random_program(seed, integer=True)
    optimum = solve(reveal(m)).goal()
    release(m)
    before = printed(solve(m))
    low, high = certify_loss(m, solver).optimum
    assert low - 1e-6 <= optimum <= high + 1e-6 and high - low < 150
    assert printed(m) == before


def test_a_mip_stopped_early_is_certified_by_its_dual_bound():
    m = random_program(0, integer=True)
    release(m)
    hasty = pyo.SolverFactory("highs")
    hasty.options.update({"mip_rel_gap": 10.0, "presolve": "off"})
    assert certify_loss(solve(m), hasty).bound >= certify_loss(m).bound - 1e-6


@pytest.mark.parametrize(("calibration", "edges"), [("paper", 40), ("tight", 0.5 / 0.9)])
def test_loss_bound_is_the_papers_on_the_diagonal_family(calibration, edges):
    m = pyo.ConcreteModel()
    m.I = pyo.RangeSet(40)
    m.b = PrivateParam(m.I, sensitivity=1)
    m.x = pyo.Var(m.I, within=pyo.NonNegativeReals)
    m.row = pyo.Constraint(m.I, rule=lambda m, i: m.x[i] / i <= m.b[i])
    m.goal = pyo.Objective(expr=sum(m.x.values()), sense=pyo.maximize)
    papers = 2 * sum(m.I) * math.log1p(edges * math.expm1(1) / 1e-6)
    assert loss_bound(m, 1, 1e-6, calibration) == pytest.approx(papers)
    m.goal.expr = sum(pyo.sin(x) for x in m.x.values())
    assert loss_bound(m, 1, 1e-6, calibration, lipschitz=3) == pytest.approx(3 * papers)


def covering(count, **declaration):
    m = pyo.ConcreteModel()
    m.d = PrivateParam(range(20), initialize=100, sensitivity=1, bounds=(0, 500), **declaration)
    m.x = pyo.Var()
    m.cover = pyo.Constraint(expr=m.x >= sum(m.d[i] for i in range(count)))
    m.cost = pyo.Objective(expr=m.x)
    return m


@pytest.mark.parametrize("within", [pyo.Reals, pyo.Integers])
@pytest.mark.parametrize("delta", [0.3, 1e-3])
def test_loss_bound_covers_a_release_drawn_for_a_model_with_a_sum(within, delta):
    other = covering(20, within=within)
    low, high = release(other, delta=delta).interval(other.d[0])
    assert loss_bound(covering(1, within=within), 1, delta) >= high - low - 1e-9


def test_loss_bound_covers_the_intervals_that_a_model_holds_until_it_has_new_data():
    larger, m = covering(1), covering(1)
    larger.other = PrivateParam(initialize=100, sensitivity=1, bounds=(0, 500), share=3)
    larger.row = pyo.Constraint(expr=larger.x >= larger.other)
    unreleased = loss_bound(m, 1, 1e-3)
    made = release(larger, delta=1e-3)
    pyo.TransformationFactory("core.private_rhs").apply_to(m, release=made)
    low, high = made.interval(m.d[0])
    assert loss_bound(m, 1, 1e-3) == pytest.approx(high - low) and high - low > 3 * unreleased
    m.d.store_values(dict.fromkeys(range(20), 90))
    assert loss_bound(m, 1, 1e-3) == unreleased


def test_loss_bound_reads_a_row_that_a_mutable_param_makes_linear():
    m = covering(1)
    plain = loss_bound(m, 1, 1e-6)
    m.power = pyo.Param(initialize=1, mutable=True)
    m.cover.set_value(m.x**m.power / 2 >= m.d[0])
    assert loss_bound(m, 1, 1e-6) == pytest.approx(2 * plain)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda m: setattr(m.x, "domain", pyo.Integers), "integer"),
        (lambda m: m.row.set_value(m.x**2 >= m.d), "nonlinear"),
        (lambda m: m.row.set_value(m.d * m.x >= 1), "coefficient"),
        (lambda m: m.goal.set_value(m.x**2), "lipschitz"),
        (lambda m: m.goal.set_value((m.x - m.d) ** 2), "objective uses private"),
    ],
)
def test_loss_bound_points_to_the_certificate_outside_its_reach(change, cause):
    m = scalar_model()
    m.row = pyo.Constraint(expr=m.x >= m.d)
    change(m)
    with pytest.raises(PrivacyError, match=f"{cause}.*certify_loss"):
        loss_bound(m, 1, 1e-6)


CONVEX = [
    lambda m: (m.x**2 + m.x * m.y + m.y**2, m.x >= m.d),
    lambda m: (pyo.exp(m.x / 100) + (m.y - 1) ** 4, m.x >= m.d),
    lambda m: (-pyo.log(m.x + 1) - pyo.sqrt(m.y + 1), m.x + m.y <= m.d),
    lambda m: (100 / (m.x + 1), pyo.sqrt((m.x - 1) ** 2 + m.y**2 + 1) <= m.d),
    lambda m: (-m.x, m.d * m.x**2 <= 9000),
]


@pytest.mark.parametrize("parts", CONVEX)
def test_a_convex_models_certificate_holds_its_true_optimum(parts):
    m = scalar_model()
    m.goal.expr, row = parts(m)
    m.row = pyo.Constraint(expr=row)
    m.x.value = m.y.value = 1
    optimum = solve(reveal(m), need("cyipopt")).goal()
    release(m)
    low, high = certify_loss(solve(m, "cyipopt")).optimum
    assert low < optimum < high


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda m: m.goal.set_value(m.x * m.y), "'goal' is not provably convex"),
        (lambda m: m.goal.set_value(pyo.sqrt(m.x)), "'goal' is not provably convex"),
        (lambda m: m.goal.set_value(m.x + pyo.exp(-(m.y**2))), "'goal' is not provably convex"),
        (lambda m: m.row.set_value(m.x**2 >= m.d), "'row' is not provably convex"),
        (lambda m: m.goal.set_value((m.x - m.d) ** 2), "objective 'goal' uses private"),
        (lambda m: m.x.set_value(None), "Solve the model first"),
        (lambda m: m.x.set_value(1), "'row' fails"),
        (lambda m: m.d.set_value(5), "not released"),
        (lambda m: (m.d.set_value(5), release(m, exempt=[m.row])), "'row' is exempt"),
    ],
)
def test_certify_loss_refuses_where_its_argument_fails(change, cause):
    m = scalar_model()
    m.row = pyo.Constraint(expr=m.x >= m.d)
    release(m)
    m.x.value, m.y.value = 200, 1
    change(m)
    with pytest.raises(PrivacyError, match=cause):
        certify_loss(m)


def test_the_bound_is_for_one_release_of_the_budgets_series():
    m = deliveries(budget=PrivacyBudget(1, 1e-6, releases=52))
    bound = loss_bound(m, 1, 1e-6)
    assert bound >= 3 * 2 * apply(m).shift(m.d) > 5 * loss_bound(deliveries(), 1, 1e-6)
