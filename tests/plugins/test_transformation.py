import math
import sys
from pathlib import Path

import pyomo.environ as pyo
import pytest
from support import (
    DEMAND,
    apply,
    deliveries,
    need,
    refused,
    release,
    run_python,
    scalar_model,
    solve,
)

from pyomo_private import BudgetError, PrivacyBudget, PrivacyError, PrivateParam, get_release

TRANSFORMATION = pyo.TransformationFactory("core.private_rhs")


def tight_shift(epsilon, delta, sensitivity=1):
    return sensitivity / epsilon * math.log1p(math.expm1(epsilon) / (2 * delta))


def test_every_solver_meets_the_true_demand(solver):
    m = deliveries(budget=PrivacyBudget(1, 1e-6))
    made = apply(m)
    solve(m, solver)
    for j, demand in DEMAND.items():
        assert demand - 1e-5 <= m.x[j].value <= demand + 2 * made.shift(m.d) + 1e-5
    assert (made.epsilon, made.delta) == m.privacy.spent == (1, 1e-6)
    assert get_release(m) is made


def test_the_release_prints_what_it_did():
    m = deliveries()  # The names of its constraints last only as long as it does.
    text = str(apply(m, epsilon=1, delta=1e-6))
    lines = [" ".join(line.split()) for line in text.splitlines()]
    assert lines[0].startswith("Release: epsilon=1, delta=1e-06")
    assert "d 1 1e-06 13.6637 high end truncated Laplace (tight)" in lines
    assert (
        "Any solution of the model as released meets 3 constraints (meet) for the true values."
        in lines
    )


def test_only_a_seed_repeats_and_it_is_marked():
    def values(**options):
        m = deliveries()
        assert ("NOT PRIVATE" in str(release(m, **options))) == (options["insecure_seed"] == 0)
        return m.d.extract_values()

    assert values(insecure_seed=0) == values(insecure_seed=0)
    assert values(insecure_seed=None) != values(insecure_seed=None)


def test_the_paper_calibration_counts_the_entries():
    m = deliveries(within=pyo.Integers)
    shift = release(m, calibration="paper").shift(m.d)
    assert shift == pytest.approx(math.log1p(3 * math.expm1(1) / 1e-6))


def test_create_using_leaves_the_source_sealed_and_charges_its_budget():
    m = deliveries(budget=PrivacyBudget(1, 1e-6), direction="up")
    m.balance = pyo.Constraint(expr=m.x["a"] == m.d["a"])
    copy = TRANSFORMATION.create_using(m, epsilon=0.25, delta=1e-7, exempt=iter([m.balance]))
    assert list(get_release(copy).exempt) == [copy.balance]
    assert get_release(copy).interval(m.d["a"])[1] == copy.d["a"].value
    assert m.d["a"](exception=False) is None and m.privacy.remaining == (0.75, 9e-7)
    with pytest.raises(PrivacyError, match="no release"):
        get_release(m)


def test_shares_split_the_budget_and_a_group_pays_once():
    m = pyo.ConcreteModel()
    m.b = pyo.Block(range(100))
    for block in m.b.values():
        block.d = PrivateParam(initialize=5, sensitivity=2, group="wards", share=3)
    m.other = PrivateParam(initialize=5, sensitivity=1)
    made = release(m)
    assert made.shift(m.b[7].d) == pytest.approx(tight_shift(0.75, 0.75e-6, 2))
    assert made.shift(m.other) == pytest.approx(tight_shift(0.25, 0.25e-6))
    assert len({block.d.value for block in m.b.values()}) == 100


@pytest.mark.parametrize(("direction", "sign"), [("up", 1), ("down", -1)])
def test_counts_pay_the_least_possible_shift_at_the_end_that_they_hold(direction, sign):
    m = pyo.ConcreteModel()
    m.d = PrivateParam(
        range(20_000), initialize=0, within=pyo.Integers, sensitivity=1, direction=direction
    )
    release(m)
    assert sign * sum(m.d[:].value) / 20_000 == pytest.approx(13.067, abs=0.04)


def test_a_group_with_a_real_member_is_not_treated_as_counts():
    m = scalar_model(group="g")
    m.n = PrivateParam(initialize=5, within=pyo.Integers, sensitivity=1, group="g")
    made = release(m)
    assert made.shift(m.n) == made.shift(m.d) == pytest.approx(tight_shift(1, 1e-6))
    assert type(m.n.value) is int


def test_a_group_must_agree_on_its_sensitivity():
    m = scalar_model(group="g")
    m.e = PrivateParam(initialize=5, sensitivity=2, group="g")
    with refused(m, "Group 'g': 'd' and 'e' differ"):
        release(m)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        *(({"epsilon": bad}, "epsilon must be") for bad in (0, -1, math.nan, math.inf, "1", True)),
        *(({"delta": bad}, "delta must be") for bad in (-1e-9, 1, math.nan, "1e-6")),
        ({"epsilon": 1e-40}, "'d'.*too small"),
        ({"epsilon": 11}, "has epsilon=10.0"),
        ({"delta": 0.01}, "delta=0.001 left"),
        ({"epsilom": 1}, "unknown option 'epsilom'. Did you mean 'epsilon'"),
        ({"calibration": "loose"}, "calibration"),
        ({"insecure_seed": -1}, "insecure_seed"),
        ({"exempt": ["nothing"]}, "'nothing' is not a Constraint"),
        ({"exempt": [deliveries().meet]}, "'meet' is not a Constraint of the model"),
        ({"release": "release.json"}, "Release.load"),
        ({"release": release(deliveries())}, "no effect"),
        ({"name": "march"}, "needs a ledger"),
    ],
)
@pytest.mark.parametrize("method", [TRANSFORMATION.apply_to, TRANSFORMATION.create_using])
def test_bad_options_spend_and_change_nothing(method, options, cause):
    m = deliveries()
    with refused(m, cause):
        method(m, **({"epsilon": 1, "delta": 1e-6} | options))


@pytest.mark.parametrize(("options", "absent"), [({}, "epsilon"), ({"epsilon": 1}, "delta")])
def test_there_is_no_default_cost(options, absent):
    with pytest.raises(PrivacyError, match=f"no {absent}"):
        apply(deliveries(), **options)


def test_only_a_whole_built_model_with_private_data_is_taken():
    m = pyo.ConcreteModel()
    with refused(m, "nothing private"):
        release(m)
    m.part = deliveries()
    for target, cause in (
        (m.part, "whole model"),
        (pyo.AbstractModel(), "create_instance"),
        (3, "int"),
    ):
        with pytest.raises(PrivacyError, match=cause):
            TRANSFORMATION._apply_to(target, epsilon=1, delta=1e-6)


def test_a_second_release_needs_new_data_for_the_whole_param():
    m = deliveries()
    release(m)
    with refused(m, "already released"):
        release(m)
    m.d["a"] = 5
    with refused(m, "'d' at index 'b' is missing.*every entry"):
        release(m)


def test_a_param_without_new_data_keeps_its_interval_for_free():
    m = deliveries()
    m.beds = PrivateParam(initialize=900, sensitivity=1)
    m.limit = pyo.Constraint(expr=sum(m.x.values()) <= m.beds)
    first = release(m)
    m.d[:] = 10
    second = release(m, insecure_seed=None)
    assert second.interval(m.beds) == first.interval(m.beds)
    assert second.shift(m.d) == pytest.approx(tight_shift(1, 1e-6))
    assert "from an earlier release" in str(second) and "NOT PRIVATE" in str(second)


@pytest.mark.parametrize("name", ["appsi_highs", "highs"])
def test_a_rolling_horizon_keeps_one_persistent_solver(name):
    m = scalar_model(direction="up", sense=pyo.maximize)
    m.band = pyo.Constraint(expr=(0, m.x - m.d, 40))
    m.free.setub(m.d)
    m.goal.expr += m.free
    persistent = pyo.SolverFactory(name)
    for week, demand in enumerate((100, 300, 50)):
        m.d = demand
        with pytest.raises(PrivacyError, match="'d' is private"):
            pyo.value(m.free.upper)
        low, _ = release(m, insecure_seed=week).interval(m.d)
        persistent.solve(m)
        assert (m.x.value, m.free.value) == pytest.approx((low + 40, low))


@pytest.mark.parametrize("options", [{"delta": 0}, {"epsilon": 5, "delta": 0}])
def test_delta_zero_plans_for_the_worst_case_and_is_free(options):
    m = deliveries(None, budget=PrivacyBudget(1, 1e-6), bounds=(None, 300))
    made = apply(m, **options)
    assert solve(m).cost() == 900
    assert (made.epsilon, made.delta) == m.privacy.spent == (0, 0)


def test_delta_zero_is_refused_without_the_bound_that_is_needed():
    m = deliveries(bounds=(0, None))
    with refused(m, r"'d\[a\]' has no upper bound"):
        apply(m, delta=0)


def test_a_spent_delta_does_not_fall_back_to_the_worst_case():
    m = deliveries(budget=PrivacyBudget(2, 1e-6))
    TRANSFORMATION.create_using(m, epsilon=1)
    with pytest.raises(BudgetError):
        apply(m)


def test_the_pyomo_command_releases_and_solves(tmp_path):
    need("glpk")
    (tmp_path / "model.py").write_text(
        "import pyomo.environ as pyo\n"
        "from pyomo_private import PrivacyBudget, PrivateParam\n"
        "model = pyo.AbstractModel()\n"
        "model.privacy = PrivacyBudget(1, 1e-6)\n"
        "model.d = PrivateParam(sensitivity=1, bounds=(0, 101))\n"
        "model.x = pyo.Var()\n"
        "model.meet = pyo.Constraint(expr=model.x >= model.d)\n"
        "model.cost = pyo.Objective(expr=model.x)\n"
    )
    (tmp_path / "data.dat").write_text("param d := 100.9999;")
    command = "solve model.py data.dat --transform=core.private_rhs --solver=glpk --summary"
    done = run_python(Path(sys.executable).with_name("pyomo"), *command.split(), cwd=tmp_path)
    assert "Function Value: 101.0" in done.stdout and "100.9999" not in done.stdout


def test_importing_loads_nothing_heavy():
    check = (
        "import sys, pyomo_private; print({'scipy', 'sqlite3', 'matplotlib'} & set(sys.modules))"
    )
    assert run_python("-c", check).stdout.strip() == "set()"
