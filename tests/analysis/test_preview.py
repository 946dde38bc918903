"""A preview says what the release then does, and needs no data."""

import pyomo.environ as pyo
import pytest
from pooling_models import schools
from recourse_models import stock
from support import CANARY, apply, deliveries, holds_canary, printed, refused

from pyomo_private import PrivacyBudget, PrivateParam, Sensitivity, get_release
from pyomo_private.analysis import preview

TERMS = {"epsilon": 1, "delta": 1e-6}


def totals(data=100, **declaration):
    m = deliveries(data, indices=range(50), **declaration)
    m.total = pyo.Constraint(expr=sum(m.x.values()) >= 2 * sum(m.d.values()))
    return m


def line_of(name, page):
    return [line.split() for line in str(page).splitlines() if line.startswith(f"  {name} ")][-1]


@pytest.mark.parametrize(
    ("declaration", "options"),
    [
        ({}, TERMS),
        ({"within": pyo.Integers}, TERMS),
        ({"sensitivity": Sensitivity(1, 50), "data": 1000}, TERMS),
        ({}, TERMS | {"calibration": "paper"}),
        ({}, {"delta": 0}),
        ({"budget": (2, 1e-6)}, {}),
        ({"budget": (2, 1e-6, None, 52)}, {}),
        ({"budget": (2, 1e-6, None, None, 3)}, {}),
    ],
)
def test_it_prints_the_tables_and_promises_of_the_release(declaration, options):
    budget = declaration.get("budget") and PrivacyBudget(*declaration["budget"])
    m = totals(**declaration | {"budget": budget})
    before = printed(m)
    shown = preview(m, **options)
    assert printed(m) == before and (budget is None or budget.spent == (0, 0))
    made = apply(m, **options)
    assert shown.shift(m.d) == made.shift(m.d)
    assert str(shown).partition("  Param")[2] == str(made).partition("  Param")[2]


def test_it_is_the_same_with_any_data_or_none():
    pages = [preview(totals(data), **TERMS) for data in (None, 100, CANARY)]
    assert len(set(map(str, pages))) == 1 and not holds_canary(pages[-1]._repr_html_().encode())


def test_it_raises_the_refusals_that_need_no_data():
    m = totals(None)
    m.same = pyo.Constraint(expr=m.x[0] == m.d[0])
    with refused(m, "'same'"):
        preview(m, **TERMS)
    assert "Exempt Constraint" in str(preview(m, exempt=[m.same], **TERMS))
    with refused(m, "left"):
        preview(m, exempt=[m.same], epsilon=99)
    with refused(m, "preview: unknown option"):
        preview(m, epsilom=1)


def test_a_ledger_is_not_charged_and_a_stored_release_is_shown(tmp_path):
    m = totals(budget=PrivacyBudget(2, 2e-6, ledger=tmp_path / "budget.db"))
    (tmp_path / "budget.db").chmod(0o444)
    shift = preview(m, name="May", **TERMS).shift(m.d)
    (tmp_path / "budget.db").chmod(0o644)
    assert m.privacy.spent == (0, 0)
    apply(m, name="May", **TERMS)
    assert preview(m, name="May").shift(m.d) == shift
    assert preview(m, release=get_release(m)).shift(m.d) == shift
    with refused(m, "already released"):
        preview(m, **TERMS)
    m.d.store_values(5)
    assert preview(m, epsilon=0.5, delta=1e-6).shift(m.d) > 1.8 * shift


def test_rows_that_pick_entries_get_an_estimate_or_a_hint():
    m = schools()
    m.most = pyo.Var()
    m.even = pyo.Constraint(m.cap.index_set(), rule=lambda m, j: m.cap[j].body <= m.most)
    m.cap.deactivate()
    assert "pool=['even']" in str(preview(m, **TERMS))
    assert "pool=" not in str(preview(m, pool=[m.even], **TERMS))
    m = schools()
    shown = preview(m, **TERMS)
    assert "the data decides how many fit" in str(shown)
    expected = float(line_of("cap", apply(m, **TERMS))[1])
    assert float(line_of("cap", shown)[1]) == pytest.approx(expected, rel=0.1)


def test_it_shows_the_room_that_recourse_needs():
    m, recourse = stock(20)
    shown = preview(m, recourse=recourse, **TERMS)
    apply(m, recourse=recourse, insecure_seed=0, **TERMS)
    needed = max(m.private_rhs_certificate.margin[:].value)
    assert float(line_of("stock", shown)[1]) == pytest.approx(needed, rel=0.5)


def test_names_stay_text_in_a_notebook():
    m = totals()
    m.add_component("<b>", PrivateParam(sensitivity=1))
    assert "<b>" not in preview(m, **TERMS)._repr_html_().replace("<p><b>", "")


@pytest.mark.parametrize("capacity", [100, 1500])
def test_a_preview_of_an_existing_release_shows_what_it_really_pools(capacity):
    def knapsack():
        m = pyo.ConcreteModel()
        m.d = PrivateParam(range(40), initialize=60, sensitivity=1)
        m.x = pyo.Var(range(40), within=pyo.Binary)
        m.cap = pyo.Constraint(expr=sum(m.d[i] * m.x[i] for i in m.x) <= capacity)
        return m

    made = apply(knapsack(), **TERMS, insecure_seed=0)
    shown = str(preview(knapsack(), release=made))
    assert shown[shown.index("  Param") :] == str(made)[str(made).index("  Param") :]
