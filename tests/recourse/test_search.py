"""The search for a response: its result in any units, its shortcuts, and its clock."""

import random

import numpy as np
import pyomo.environ as pyo
import pytest
from recourse_models import battery, commitment, full_affine, power_flow, start, transport
from scipy import sparse
from support import apply, refused, release, solve

from pyomo_private import PrivacyError, PrivateParam, analysis, get_release
from pyomo_private.recourse import cheapest_responses, column_generation, highs_runs
from pyomo_private.recourse import least_squares as least_squares
from pyomo_private.recourse.scaling import rescaled, sizes_of


def in_units(seed, scale):
    """Two Params, a lossy store and limited hire. `scale()` gives each part's unit."""
    rng, m, hours = random.Random(seed), pyo.ConcreteModel(), range(4)
    unit = {name: scale() for name in ("d", "e", "own", "hired", "level", "size")}
    is_integer = seed % 3 == 0
    unit["size"] = 1 if is_integer else unit["size"]
    for name in "de":
        data = {t: rng.randrange(50, 200) * unit[name] for t in hours}
        declared = {"sensitivity": unit[name] / 4, "bounds": (0, 500 * unit[name])}
        m.add_component(name, PrivateParam(hours, initialize=data, **declared))
    m.size = pyo.Var(within=pyo.NonNegativeIntegers if is_integer else pyo.NonNegativeReals)
    for name, most in (("own", None), ("hired", 15), ("level", rng.choice([20, 90]))):
        m.add_component(name, pyo.Var(hours, bounds=(0, most and most * unit[name])))
    d, e, own, hired, level = (
        [m.component(name)[t] / unit[name] for t in hours] for name in list(unit)[:5]
    )
    m.rows = pyo.ConstraintList()
    for t in hours:
        before = 0.9 * level[t - 1] if t else 0
        m.rows.add(scale() * (own[t] + hired[t] + before - level[t] - d[t] - e[t]) == 0)
        m.rows.add(scale() * (own[t] - m.size / unit["size"]) <= 0)
    m.cost = pyo.Objective(expr=scale() * (9 * m.size / unit["size"] + sum(own) + 2 * sum(hired)))
    release(m, recourse=[m.own, m.hired, m.level], calibration=rng.choice(["tight", "paper"]))
    return m, unit


@pytest.mark.parametrize("seed", range(18))
def test_the_room_does_not_depend_on_the_units_of_the_data_the_vars_or_the_rows(seed):
    rng, row_scales = random.Random(seed), []

    def scale():  # Powers of two give the same noise in every unit. These reach 1e-12 and 1e12.
        row_scales.append(2.0 ** rng.choice([-40, 40, rng.randint(-40, 40)]))
        return row_scales[-1]

    (plain, _), (odd, unit) = in_units(seed, lambda: 1), in_units(seed, scale)
    best = solve(plain).cost()
    # No solver can take the odd model, so its margins are tried in the plain one.
    units = [*row_scales[7:14:2], *[unit["own"]] * 4, *[unit["hired"]] * 8, *[unit["level"]] * 8]
    margins = zip(*(m.private_rhs_certificate.margin.values() for m in (plain, odd)), strict=True)
    for (own, theirs), size in zip(margins, units, strict=True):
        own.set_value(theirs() / size)
    assert solve(plain).cost() == pytest.approx(best, rel=1e-3)


def test_sizes_change_with_the_units_and_by_nothing_else():
    rng = np.random.default_rng(0)
    matrix = sparse.csr_array(rng.normal(size=(30, 40)) * (rng.random((30, 40)) < 0.15))
    known = np.where(np.arange(40) < 3, 2.0, np.nan)
    rows, columns = 10 ** rng.uniform(-12, 12, 30), 10 ** rng.uniform(-12, 12, 40)
    before = sizes_of(matrix, known)
    after = sizes_of(rescaled(matrix, rows, columns), known / columns)
    assert np.isfinite(before[0]).all()
    assert after[0] * rows == pytest.approx(before[0])
    assert after[1] * columns == pytest.approx(before[1], nan_ok=True)


def test_a_small_weight_beside_a_large_one_is_kept():
    m = start({0: 100})
    m.size = PrivateParam(initialize=1e16, sensitivity=1e14, bounds=(0, 1e17))
    m.make, m.left = pyo.Var(), pyo.Var(bounds=(0, None))
    m.balance = pyo.Constraint(expr=m.left == m.make - m.d[0] - 1e-14 * m.size)
    m.cost = pyo.Objective(expr=m.make)
    made = release(m, recourse=[m.left])
    worst = made.interval(m.d[0])[1] + 1e-14 * made.interval(m.size)[1]
    assert solve(m).make.value == pytest.approx(worst)


def test_the_solver_refuses_a_plan_that_has_no_room_but_for_its_tolerance():
    m = start({0: 100.5})
    m.make, m.stock = pyo.Var(within=pyo.NonNegativeIntegers), pyo.Var(bounds=(0, None))
    m.balance = pyo.Constraint(expr=1e8 * m.stock == m.make - m.d[0])
    m.cost = pyo.Objective(expr=m.make)
    with pytest.raises(PrivacyError, match=r"breaks the released 'private_rhs_certificate\.room"):
        pyo.SolverFactory("private_rhs").solve(
            m, epsilon=1, delta=1e-6, insecure_seed=0, recourse=[m.stock]
        )


def test_a_response_that_fails_an_equality_is_never_used(monkeypatch):
    source, recourse = power_flow()
    honest = cheapest_responses.Pricing._cheapest
    monkeypatch.setattr(cheapest_responses.Pricing, "_cheapest", lambda *a: 0.5 * honest(*a))
    names = [v.name for v in recourse]
    m = source.clone()
    release(m, recourse=names, calibration="paper")
    assert solve(m).cost() >= solve(full_affine(m.clone(), names)).cost() * (1 - 1e-6)


@pytest.mark.parametrize("kind", ["spill", "wind", "three sites"])
def test_local_responses_reach_the_cost_of_the_full_affine_formulation(kind, monkeypatch):
    monkeypatch.setattr(least_squares, "_MOST_FOR_LEAST_SQUARES", 0)
    source, _ = battery(4 if kind == "three sites" else 14, kind, per_entry=0.01)
    m = source.clone()
    release(m, recourse=["run"])
    assert solve(m).cost() == pytest.approx(solve(full_affine(m.clone(), ["run"])).cost(), rel=3e-4)
    assert analysis.violations(analysis.settle(m, source), source) == {}


def test_a_longer_horizon_does_not_price_every_entry(monkeypatch):
    monkeypatch.setattr(least_squares, "_MOST_FOR_LEAST_SQUARES", 0)
    solves, honest = [], cheapest_responses.Pricing._cheapest
    monkeypatch.setattr(
        cheapest_responses.Pricing, "_cheapest", lambda *a: solves.append(1) or honest(*a)
    )
    m, recourse = battery(400, "wind", per_entry=0.002)
    release(m, recourse=recourse)
    assert len(solves) < 100


def test_a_search_with_no_time_keeps_a_safe_response_and_says_so(warned):
    m, recourse = battery(24, "wind", per_entry=0.002)
    source = m.clone()
    release(m, recourse=recourse, search_seconds=0)
    assert "stopped early, with a limit of 0 seconds. It had found no way" in warned()
    hasty = solve(m).cost()
    assert analysis.violations(analysis.settle(m, source), source) == {}
    apply(m, release=get_release(m), search_seconds=60)
    assert "stopped early" not in warned() and solve(m).cost() < hasty


def test_the_default_limit_waits_for_a_certificate_and_its_stated_gap_is_true(monkeypatch, warned):
    best, recourse = battery(48, "wind", per_entry=0.004)
    m = best.clone()
    release(best, recourse=recourse)
    monkeypatch.setattr(highs_runs, "DEFAULT_SECONDS", 0.0)
    release(m, recourse=["run"])
    stated = float(warned().split("It may cost ")[1].split()[0])
    assert 0 <= solve(m).cost() - solve(best).cost() + 1e-6 <= 1.01 * stated


@pytest.mark.parametrize("most", [0, 10_000])
def test_an_integer_plan_is_found_after_the_default_limit_too(monkeypatch, most):
    monkeypatch.setattr(highs_runs, "DEFAULT_SECONDS", 0.0)
    monkeypatch.setattr(column_generation, "_MOST_FOR_ALL_RESPONSES", most)
    m, recourse = commitment()
    source = m.clone()
    release(m, recourse=recourse)
    assert analysis.violations(analysis.settle(solve(m), source), source) == {}


@pytest.mark.parametrize("seconds", [-1, "60", True, float("nan")])
def test_a_limit_that_is_not_a_time_is_refused(seconds):
    m, recourse = transport()
    with refused(m, "search_seconds must be a number"):
        release(m, recourse=recourse, search_seconds=seconds)
