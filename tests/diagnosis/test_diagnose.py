"""Loosening by what a diagnosis says gives a plan that keeps the promise, and less does not."""

import math
import pickle
import random

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from recourse_models import commitment, power_flow, stock, transport
from support import CANARY, apply, holds_canary, need, printed, refused, release, scalar_model

from pyomo_private import PrivacyBudget, PrivacyError, PrivateParam, analysis, get_release, reveal
from pyomo_private.analysis import diagnose
from pyomo_private.modeling.copying import clone

BRANCHES = range(12)


def depot(supply=6060, domain=pyo.NonNegativeReals, demand=500):
    m = pyo.ConcreteModel()
    data = {} if demand is None else {"initialize": demand}
    m.d = PrivateParam(BRANCHES, sensitivity=1, bounds=(0, 1e5), **data)
    m.x = pyo.Var(BRANCHES, within=domain)
    m.supply = pyo.Constraint(expr=sum(m.x.values()) <= supply)
    m.meet = pyo.Constraint(BRANCHES, rule=lambda m, j: m.x[j] >= m.d[j])
    m.cost = pyo.Objective(expr=sum((1 + j / 10) * m.x[j] for j in BRANCHES))
    return m


def released(m, **options):
    """The model keeps its release when no certificate is found."""
    try:
        release(m, **options)
    except PrivacyError as error:
        assert get_release(m) is error.release
    return m


def intervals(m):
    return [get_release(m).interval(entry) for entry in m.d.values()]


def loosened(source, diagnosis, part=1):
    """A copy of an unreleased model, edited by hand as the page says."""
    m = clone(source)
    for name, amount, old, new, when in diagnosis._findings.loosenings:
        owner, level = m.find_component(name.removesuffix(when)), old + part * (new - old)
        assert diagnosis.loosen[name] == amount == pytest.approx(abs(new - old))
        if when:
            switch, state = when.removeprefix(" when ").split(" is ")
            on, (lesser, greater) = m.find_component(switch), owner.expr.args
            owner.set_value(lesser <= greater + part * amount * (on if state == "1" else 1 - on))
        elif owner.ctype is pyo.Var:
            (owner.setub if new > old else owner.setlb)(level)
        else:
            args = list(owner.expr.args)
            args[-1 if new > old else 0] += level - old
            owner.set_value(owner.expr.create_node_with_local_data(tuple(args)))
    return m


def has_plan(source, m, solver=None, **options):
    """Whether the source has a plan under m's release. That plan must meet the true rows."""
    copy = clone(source)
    try:
        apply(copy, release=get_release(m), **options)
        pyo.SolverFactory("private_rhs").solve(copy, solver=solver)
    except PrivacyError as error:
        assert "infeasible" in str(error) or "No plan was found" in str(error)
        return False
    if "recourse" in options:
        copy = analysis.settle(copy, source)
    assert analysis.violations(copy, source) == {}
    return True


def check_loosening(source, solver=None, too_little=0.98, **options):
    m = released(clone(source), **options)
    diagnosis = diagnose(m, solver)
    assert not diagnosis.feasible and diagnosis.loosen
    assert has_plan(loosened(source, diagnosis), m, solver, **options)
    assert not has_plan(loosened(source, diagnosis, too_little), m, solver, **options)
    return m, diagnosis


def test_the_amount_the_share_and_the_shortfalls_follow_from_the_intervals(solver):
    source = depot()
    m, diagnosis = check_loosening(source, solver)
    low, high = map(sum, zip(*intervals(m)))
    assert diagnosis.loosen == {"supply": pytest.approx(high - 6060, rel=1e-4)}
    assert diagnosis.margin_kept == pytest.approx(1 - (high - 6060) / (high - low) * 2, abs=2e-4)
    given_up = (high - 6060) / 12
    for j, (_, safe) in enumerate(intervals(m)):
        assert diagnosis.best_effort.x[j].value == pytest.approx(safe - given_up, abs=0.01)
        assert diagnosis._shortfalls[f"meet[{j}]"] == pytest.approx(given_up, abs=0.01)
    assert "NOT PROMISED" in diagnosis.best_effort.name and "NOT PROMISED" in str(diagnosis)
    assert "margins are the cause" in str(diagnosis)


def test_whole_deliveries_need_a_whole_amount():
    m, diagnosis = check_loosening(depot(domain=pyo.NonNegativeIntegers), too_little=0.999)
    assert diagnosis.loosen == {"supply": sum(math.ceil(high) for _, high in intervals(m)) - 6060}
    assert sum(diagnosis.best_effort.x[:].value) <= 6060 + 1e-6


def test_a_model_with_a_plan_needs_nothing():
    diagnosis = diagnose(m := released(depot(9000)))
    assert (diagnosis.feasible, diagnosis.loosen, diagnosis.margin_kept) == (True, {}, 1)
    assert diagnosis.best_effort.x[0].value == pytest.approx(intervals(m)[0][1])
    assert "has a plan" in str(diagnosis)


def test_it_changes_and_spends_nothing_and_its_result_holds_no_true_value(capfd):
    m = depot(12 * CANARY + 60, demand=CANARY)
    m.privacy, m.dual = PrivacyBudget(5, 1e-3), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.meet.deactivate()
    m.again = pyo.Constraint(BRANCHES, rule=lambda m, j: (m.d[j], m.x[j], 1e6))
    before = printed(released(m)), m.privacy.spent
    capfd.readouterr()
    diagnosis = diagnose(m)
    assert (printed(m), m.privacy.spent) == before and capfd.readouterr() == ("", "")
    assert list(diagnosis.loosen) == ["supply"] and not holds_canary(diagnosis)
    assert b"pyomo_private" not in pickle.dumps(diagnosis.best_effort)
    assert [row.name for row in diagnosis.best_effort.component_objects(pyo.Constraint, True)] == [
        "supply",
        "again",
    ]


def test_an_analyst_without_data_gets_the_same_page():
    holder, analyst = released(depot()), depot(demand=None)
    apply(analyst, release=get_release(holder))
    assert str(diagnose(analyst)) == str(diagnose(holder))


def test_unreleased_data_is_refused():
    with refused(m := depot(), "diagnose: private Param 'd' is not released"):
        diagnose(m)
    released(m).d[3] = 400
    with refused(m, "new data"):
        diagnose(m)
    with pytest.raises(PrivacyError, match="no private Param"):
        diagnose(reveal(depot()))


def test_the_least_loosening_is_relative_and_loosen_names_the_candidates():
    m = scalar_model()
    m.x.setub(95)
    m.row = pyo.Constraint(expr=m.x + m.y + m.free >= m.d)
    m.none = pyo.Constraint(expr=m.free <= 0)
    lack = intervals(released(m))[0][1] - 105
    assert diagnose(m).loosen == {"x": pytest.approx(lack, rel=1e-5)}
    for named, name in ((m.y, "y"), (["y"], "y"), ([m.none, m.row], "none")):
        assert diagnose(m, loosen=named).loosen == {name: pytest.approx(lack, rel=1e-5)}
    for named, cause in ((m.row, "Nor can a private"), ("z", "'z' is not"), (m.d, "'d' is not")):
        with refused(m, cause):
            diagnose(m, loosen=named)


def test_a_reserve_on_a_private_value_is_never_loosened_past_zero():
    m = scalar_model()
    m.x.setub(101)
    m.row = pyo.Constraint(expr=m.x >= m.d + 2)
    diagnosis = diagnose(released(m), loosen=m.row)
    assert not diagnosis.feasible and diagnosis.loosen == {}
    assert "No loosening" in str(diagnosis)


@pytest.mark.parametrize("fixed", [False, True])
def test_private_var_bounds(fixed):
    source = scalar_model()
    source.x.setlb(source.d)
    source.free.setub(source.d)
    source.free.fix(98, skip_validation=True) if fixed else source.free.setlb(98)
    source.x.setub(103)
    m = released(source.clone())
    ((low, high),), diagnosis = intervals(m), diagnose(m)
    expected = {} if fixed else {"x": high - 103, "free": 98 - low}
    assert diagnosis.loosen == pytest.approx(expected, rel=1e-5)
    assert fixed or has_plan(loosened(source, diagnosis), m)
    centre, shift = (low + high) / 2, (high - low) / 2
    assert diagnosis.margin_kept == pytest.approx(min(103 - centre, centre - 98) / shift, abs=2e-4)


def test_a_sum_keeps_its_credit():
    source = depot(50_020)
    source.e = PrivateParam(range(500), initialize=100, sensitivity=1, bounds=(0, 500))
    source.del_component(source.meet), source.del_component(source.d)
    source.total = pyo.Constraint(expr=source.x[0] >= sum(source.e.values()))
    m, diagnosis = check_loosening(source)
    assert diagnosis.loosen["supply"] == pytest.approx(m.total.lb - 50_020, rel=1e-5)
    assert diagnosis.loosen["supply"] < 500 * get_release(m).shift(m.e) / 10


def schools(spare, domain, areas=100, count=3):
    rng, m = random.Random(0), pyo.ConcreteModel()
    pupils = {a: rng.randrange(60, 120) for a in range(areas)}
    m.d = PrivateParam(range(areas), initialize=pupils, sensitivity=1, bounds=(0, 400))
    m.x = pyo.Var(range(areas), range(count), within=domain)
    m.placed = pyo.Constraint(range(areas), rule=lambda m, a: sum(m.x[a, :]) == 1)
    seats = round((1 + spare) * sum(pupils.values()) / count)
    m.seats = pyo.Constraint(
        range(count), rule=lambda m, s: sum(m.d[a] * m.x[a, s] for a in pupils) <= seats
    )
    m.cost = pyo.Objective(expr=sum(rng.random() * share for share in m.x.values()))
    return m


@pytest.mark.parametrize("options", [{}, {"pool": ["seats"]}])
def test_pooled_rows(options):
    source = schools(0.01, pyo.NonNegativeReals)
    _, diagnosis = check_loosening(source, too_little=0.7, **options)
    assert 0 < diagnosis.margin_kept < 1
    for name, excess in analysis.violations(diagnosis.best_effort, source).items():
        assert excess <= diagnosis._shortfalls[name]


def test_pool_comes_first_where_it_gives_a_plan():
    source = schools(0.1, pyo.NonNegativeReals)
    source.extra = pyo.Var()
    source.no_extra = pyo.Constraint(expr=source.extra <= 0)
    for row in source.seats.values():
        row.set_value(row.body <= row.ub + source.extra)
    m = released(source.clone())
    assert "pool=['seats']" in str(diagnose(m)).splitlines()[1]
    assert has_plan(source, m, pool=["seats"]) and not has_plan(source, m)


@pytest.mark.parametrize(
    ("supply", "cause"),
    [(5950, "cannot tell"), (3000, "true model has none"), (-1, "even without the constr")],
)
def test_the_noise_is_told_from_the_data_and_the_public_rows(supply, cause):
    diagnosis = check_loosening(depot(supply))[1]
    assert cause in " ".join(str(diagnosis).split())
    assert diagnosis.margin_kept is None and diagnosis.best_effort is None


def _tight_transport():
    m, recourse = transport()
    m.supply[:].setub(sum(reveal(m).d[:].value) / 3 + 3)
    return m, recourse


def _tight_commitment():
    m, recourse = commitment()
    m.output["coal", :].setub(290)
    m.output["gas", :].setub(max(reveal(m).d[:].value) + 5 - 290 - 150)
    return m, recourse


@pytest.mark.parametrize(
    "build",
    [
        lambda: stock(8, room=50),
        lambda: power_flow(sensitivity=3),
        _tight_transport,
        _tight_commitment,
    ],
)
def test_recourse_without_a_certificate(build):
    source, recourse = build()
    names = [component.name for component in recourse]
    m, diagnosis = check_loosening(source, too_little=0.8, recourse=names)
    assert 0 < diagnosis.margin_kept < 1 and diagnosis._shortfalls
    with pytest.raises(PrivacyError, match=r"if you loosen '.*' by \d.*diagnose") as caught:
        apply(m, release=get_release(m))
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)
    apply(wider := loosened(source, diagnosis), release=get_release(m), recourse=names)
    assert diagnose(wider).feasible


def test_with_recourse_a_shortage_in_the_data_is_not_blamed_on_the_noise():
    source, _ = stock(8)
    source.make[:].setub(60)
    assert "true model has none" in " ".join(
        str(check_loosening(source, recourse="stock")[1]).split()
    )


def test_other_recourse_comes_first_where_it_gives_a_plan():
    source, _ = stock(8, room=10)
    source.plant = pyo.Var()
    source.size = pyo.Constraint(range(8), rule=lambda m, t: m.make[t] <= m.plant)
    m = released(source.clone(), recourse="stock")
    assert "recourse=['make']" in str(diagnose(m)).splitlines()[1]
    assert has_plan(source, m, recourse=["stock", "make"])


def test_recourse_and_named_limits_in_blocks():
    source = pyo.ConcreteModel()
    source.b = pyo.Block([1, 2], rule=lambda *_: stock(3, room=20)[0])
    source.b[2].cost.deactivate()
    m, diagnosis = check_loosening(source, too_little=0.8, recourse=["b[1].stock", "b[2].stock"])
    assert diagnose(m, loosen="b[*].stock").loosen == pytest.approx(diagnosis.loosen)


def test_a_nonlinear_model():
    source = pyo.ConcreteModel()
    source.d = PrivateParam(initialize=100, sensitivity=1, bounds=(1, 500))
    source.x = pyo.Var([0, 1], bounds=(0.5, None), initialize=1)
    source.land = pyo.Constraint(expr=source.x[0] ** 2 + source.x[1] ** 2 <= 210)
    source.crop = pyo.Constraint(expr=sum(map(pyo.log, source.x.values())) >= pyo.log(source.d))
    source.cost = pyo.Objective(expr=source.x[0] + 2 * source.x[1])
    m, diagnosis = check_loosening(source, need("cyipopt"))
    ((low, high),) = intervals(m)
    assert diagnosis.loosen == {"land": pytest.approx(2 * high - 210, rel=1e-3)}
    assert diagnosis.margin_kept == pytest.approx(1 - 2 * (high - 105) / (high - low), abs=2e-3)


def test_a_disjunction():
    m = scalar_model()
    m.x.setub(103)
    m.either = Disjunction(expr=[[m.x >= m.d], [m.x + m.y >= 2 * m.d]])
    diagnosis = diagnose(released(m))
    assert diagnosis.loosen == {"x": pytest.approx(intervals(m)[0][1] - 103, rel=1e-5)}


def test_names_stay_text_in_a_notebook():
    m = depot()
    m.name = "<b>depot</b>"
    m.supply.deactivate()
    m.cap = pyo.Constraint(["<script>"], rule=lambda m, _: sum(m.x.values()) <= 6060)
    page = diagnose(released(m))._repr_html_()
    assert "&lt;script&gt;" in page and "<script>" not in page and "<b>" not in page


def test_the_solvers_error_names_the_limit_and_other_terms_get_a_warning(caplog):
    m, solver = depot(), pyo.SolverFactory("private_rhs")
    for epsilon, is_ignored in ((1, False), (1, False), (4, True)):
        with pytest.raises(PrivacyError, match=r"analysis\.diagnose") as caught:
            solver.solve(m, epsilon=epsilon, delta=1e-6)
        assert ("new epsilon is ignored" in caplog.text) == is_ignored
    assert f"'supply' by {diagnose(m).loosen['supply']:.6g}." in str(caught.value)
    assert "slack" not in str(caught.value) and "always_feasible" not in str(caught.value)


def test_each_side_of_a_row_gets_its_own_amount():
    m = scalar_model(95)
    m.band = pyo.Constraint(expr=(m.d + 20, m.x, 80))
    level = release(m).interval(m.d)[1] + 19
    m.at = pyo.Constraint(expr=m.x == level)
    expected = {"band (lower)": 1, "band (upper)": level - 80}
    assert diagnose(m, loosen=[m.band]).loosen == pytest.approx(expected, rel=1e-4)


def test_a_var_of_another_model_is_left_alone():
    other, m = pyo.ConcreteModel(), scalar_model()
    other.z = pyo.Var(bounds=(0, 100))
    m.z = pyo.Reference(other.z)
    m.row = pyo.Constraint(expr=other.z >= m.d + 1)
    release(m)
    with pytest.raises(PrivacyError, match="infeasible"):
        pyo.SolverFactory("private_rhs").solve(m)
    assert "z" in diagnose(m).loosen
    assert other.z.bounds == (0, 100)


def test_an_implied_bound_does_not_hold_back_the_row_that_it_follows_from():
    m = pyo.ConcreteModel()
    m.d = PrivateParam(range(40), initialize=60, sensitivity=1)
    m.x = pyo.Var(range(40), within=pyo.NonNegativeReals)
    m.one = pyo.Constraint(range(40), rule=lambda m, i: m.x[i] <= 1)
    m.cap = pyo.Constraint(expr=sum(m.d[i] * m.x[i] for i in m.x) <= 1500)
    m.first = pyo.Constraint(expr=m.x[0] >= 1.5)
    release(m)
    assert diagnose(m, loosen=[m.one]).loosen == pytest.approx({"one[0]": 0.5}, rel=1e-3)


def test_whole_seats_are_loosened_by_whole_numbers():
    m, areas = pyo.ConcreteModel(), range(24)
    m.d = PrivateParam(areas, initialize=60, sensitivity=1, within=pyo.NonNegativeIntegers)
    m.x = pyo.Var(areas, [0, 1], within=pyo.Binary)
    m.one = pyo.Constraint(areas, rule=lambda m, i: sum(m.x[i, :]) == 1)
    m.seats = pyo.Constraint(
        [0, 1], rule=lambda m, s: sum(m.d[i] * m.x[i, s] for i in areas) <= 700
    )
    release(m, insecure_seed=0)
    amounts = diagnose(m).loosen.values()
    assert amounts and all(amount == round(amount) for amount in amounts)
