"""The holder's check of a reused release covers every bound that the plan relies on."""

import json

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from support import apply, refused, release, solve, stored_by

from pyomo_private import PrivacyBudget, PrivacyError, PrivateParam, Release, get_release

HOLDER = "a sum of the true values of 'd'.*holder only"


def model(level=100, use="row", size=100, **declaration):
    m = pyo.ConcreteModel()
    data = {} if level is None else {"initialize": level}
    m.d = PrivateParam(range(size), sensitivity=1, **data, **declaration)
    m.x, m.stock = pyo.Var(), pyo.Var(bounds=(0, None))
    total = sum(m.d.values())
    if use == "bound":
        m.x.setlb(total)
    elif use != "none":
        forms = {"row": m.x >= total, "ceiling": m.x <= total, "recourse": m.stock == m.x - total}
        m.row = pyo.Constraint(expr=forms[use])
    return m


@pytest.mark.parametrize("by_name", [False, True])
@pytest.mark.parametrize("use", ["row", "bound", "ceiling", "recourse"])
def test_data_within_every_interval_but_past_a_sums_bound_is_refused(use, by_name, tmp_path):
    def apply_to(m, **options):
        m.privacy = PrivacyBudget(9, 1e-5, ledger=tmp_path / "budget.db")
        return apply(m, recourse=["stock"] if use == "recourse" else [], **options)

    first = {"epsilon": 1, "delta": 1e-6, "insecure_seed": 0, "name": "March"}
    made = apply_to(model(use=use), **first)
    again = first if by_name else {"release": made}
    harmful = -3 if use == "ceiling" else 3
    # Recourse relies on both ends of the intervals.
    apply_to(model(100 - (0.1 if use == "recourse" else harmful), use), **again)
    with pytest.raises(PrivacyError, match=HOLDER):
        apply_to(model(100 + harmful, use), **again)


def test_the_check_is_at_the_rows_own_bound():
    holder = model()
    made = release(holder)
    level = holder.row.lb / 100
    apply(model(level - 1e-4), release=made)
    m = model(level + 1e-4)
    with refused(m, HOLDER):
        apply(m, release=made)


def test_the_check_follows_a_model_whose_indices_are_in_another_order():
    def build(indices, first_half):
        m = pyo.ConcreteModel()
        data = {i: first_half if i < 100 else 100 for i in indices}
        m.d = PrivateParam(indices, initialize=data, sensitivity=1)
        m.x = pyo.Var(bounds=(sum(m.d[i] for i in range(100)), None))
        return m

    made = release(build(list(range(200)), 100))
    apply(build(list(range(199, -1, -1)), 100), release=made)
    with pytest.raises(PrivacyError, match=HOLDER):
        apply(build(list(range(199, -1, -1)), 103), release=made)


def test_a_sum_that_was_not_there_to_be_checked_gets_no_credit_later():
    made, m = release(model()), model(103, use="none")
    apply(m, release=made)
    m.row = pyo.Constraint(expr=m.x >= sum(m.d.values()))
    for again in (made, get_release(m)):
        apply(m, release=again)
        assert m.row.lb == pytest.approx(sum(made.interval(d)[1] for d in m.d.values()))
    analyst = model(None, use="none")
    apply(analyst, release=made)
    analyst.row = pyo.Constraint(expr=analyst.x >= sum(analyst.d.values()))
    apply(analyst, release=made)
    assert analyst.row.lb < 10_150


def test_a_clone_with_other_data_is_checked_by_itself_and_can_be_saved(tmp_path):
    first, m = model(), pyo.ConcreteModel()
    made = release(first)
    m.first, m.second = first, first.clone()
    m.second.d.store_values(103)
    with refused(m, "a sum of the true values of 'second.d'"):
        apply(m, release=made)
    del m.second.row
    apply(m, release=made)
    m.second.row = pyo.Constraint(expr=m.second.x >= sum(m.second.d.values()))
    m.both = pyo.Constraint(expr=m.first.x >= 2 * sum(m.first.d.values()))
    m.other = PrivateParam(initialize=1, sensitivity=1)
    release(m).save(tmp_path / "release.json")
    assert m.second.row.lb > 11_000 and 10_000 < m.first.row.lb < 10_150
    assert Release.load(tmp_path / "release.json").epsilon == 1


def test_one_changed_entry_cannot_be_checked_against_a_sum():
    m = model()
    made = release(m)
    m.d[0] = 101
    with refused(m, "give them all their values"):
        apply(m, release=made)


def test_a_credit_that_is_wider_than_its_box_is_refused(tmp_path):
    document = json.loads((stored_by("48d9772") / "sums.json").read_text())
    width = 30 * 2 * document["params"][0]["shift"]

    def with_credit(credit):
        document["sums"][0]["credits"] = [credit]
        (tmp_path / "release.json").write_text(json.dumps(document))
        return Release.load(tmp_path / "release.json")

    with pytest.raises(PrivacyError, match="credit that is wider"):
        with_credit(1.01 * width)
    # A Param that was carried over may be a part of its draw, so only the sum itself can tell.
    document.update(epsilon="0", delta="0")
    document["params"][0]["carried"] = True
    m = pyo.ConcreteModel()
    m.north = pyo.Block()
    m.north.need = PrivateParam(range(30), sensitivity=1, bounds=(0, 2000))
    m.x = pyo.Var(bounds=(sum(m.north.need.values()), None))
    with refused(m, "release is damaged"):
        apply(m, release=with_credit(1.01 * width))


def scaled(m):
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.x] = 0.5
    pyo.TransformationFactory("core.scale_model").apply_to(m, rename=False)


@pytest.mark.parametrize("nested", [False, True])
def test_new_data_is_refused_where_scaling_made_a_sum_that_cannot_be_checked(nested):
    inner, m = model(use="bound"), pyo.ConcreteModel()
    made = release(inner)
    scaled(inner)
    inner.d.store_values(103)
    m.inner = inner if nested else None
    m = m if nested else inner
    with refused(m, "into numbers"):
        apply(m, release=made)


@pytest.mark.parametrize("reformulation", ["gdp.bigm", "gdp.hull"])
def test_a_reformulated_row_stays_safe_for_revised_data_under_its_old_release(reformulation):
    m = model(use="none")
    m.x.bounds, m.cost = (0, 1e5), pyo.Objective(expr=m.x)
    m.either = Disjunction(expr=[[m.x >= sum(m.d.values())], [m.x >= 5e4]])
    made = release(m)
    pyo.TransformationFactory(reformulation).apply_to(m)
    m.d.store_values(103)
    apply(m, release=made)
    assert solve(m).x.value >= 10_300


def test_a_scaled_model_is_not_given_a_certificate_that_misses_its_private_bound():
    m = model(use="recourse", size=2)
    m.stock.setub(m.d[0])
    made = release(m, recourse=[m.stock])
    scaled(m)
    with refused(m, "private bound of recourse Var 'stock'"):
        apply(m, release=made)


@pytest.mark.parametrize("use", ["row", "recourse"])
def test_inconsistent_units_do_not_lose_a_release(use):
    m = model(use="none", units=pyo.units.kg)
    m.mass = pyo.Var(units=pyo.units.kg, bounds=(0, None))
    total = sum(m.d.values()) + 5
    m.row = pyo.Constraint(expr=m.x >= total if use == "row" else m.mass + total <= m.x + 1)
    assert release(m, recourse=[m.mass] if use == "recourse" else []).constraints == (m.row,)
