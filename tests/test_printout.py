"""What a release, a budget and a trade-off show: in print, in a notebook, and as a DataFrame."""

import gc
import pydoc
import re
from fractions import Fraction
from html.parser import HTMLParser

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from support import apply, deliveries, release, scalar_model

import pyomo_private
from pyomo_private import (
    PrivacyBudget,
    PrivacyError,
    PrivateParam,
    Release,
    Sensitivity,
    analysis,
    get_release,
)

HOSTILE = "<img src=x onerror='alert(1)'> & $a$"


class Page(HTMLParser):
    def __init__(self, shown):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(shown._repr_html_())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


def test_a_loaded_release_gives_a_row_for_each_entry_without_its_model(tmp_path):
    m = deliveries(100, indices=[("a", 1), ("b", 2)])
    m.fund = PrivateParam(initialize=5, sensitivity=1)
    made = release(m)
    made.save(tmp_path / "release.json")
    table = Release.load(tmp_path / "release.json").to_pandas()
    assert list(zip(table["param"], table["index"])) == [
        ("d", ("a", 1)),
        ("d", ("b", 2)),
        ("fund", None),
    ]
    assert list(zip(table["low"], table["high"])) == list(
        map(made.interval, [*m.d.values(), m.fund])
    )


def test_the_printout_says_what_an_approver_needs_and_a_loaded_one_keeps_it(tmp_path):
    m = deliveries(sensitivity=Sensitivity(2, 3), bounds=(0, 500))
    made = apply(m, epsilon=0.5, delta=1e-6)
    made.save(tmp_path / "release.json")
    for text in (str(made), str(Release.load(tmp_path / "release.json"))):
        facts = (
            "2 in each of 3",
            "0 to 500",
            "epsilon=0.5",
            "at most 1.65 times",
            "clipped",
            "anything else taken from the data",
        )
        assert all(
            fact in text
            for fact in (*facts, f"made with pyomo-private {pyomo_private.__version__}")
        )
    assert "(meet) for the true values." in str(made)


def test_the_printout_claims_no_more_privacy_than_there_is():
    m = deliveries()
    m.fund = PrivateParam(initialize=5, sensitivity=1)
    assert "No privacy" in str(release(m.clone()))
    apply(m, epsilon=1, delta=1e-6)
    m.fund = 6
    text = str(apply(m, epsilon=0.1, delta=1e-6))
    assert "epsilon=0.1, delta=1e-06, plus epsilon=0.5, delta=5e-07 spent earlier" in text
    assert "at most 1.83 times its chance" in text and "plus 1.5e-06." in text


@pytest.mark.parametrize(
    ("epsilon", "delta", "claim"),
    [(1, Fraction(1, 10**400), "plus 1e-400."), (1e7, 1e-6, "at most e^1e+07 times")],
)
def test_extreme_terms_are_not_rounded_to_a_stronger_claim(epsilon, delta, claim):
    assert claim in str(apply(deliveries(), epsilon=epsilon, delta=delta))


def with_recourse(data=100):
    m = deliveries(data)
    m.used = pyo.Var(m.J, bounds=(0, 1000))
    m.balance = pyo.Constraint(m.J, rule=lambda m, j: m.used[j] == m.d[j])
    return m


def test_a_seeded_plan_is_not_called_publishable():
    m = with_recourse()
    text = str(release(m, recourse=[m.used]))
    assert "The plan: x." in text and "may be published" not in text


def test_the_recourse_of_any_block_is_shown_and_never_called_a_plan():
    first, second, m = with_recourse(), with_recourse(None), pyo.ConcreteModel()
    first.balance.deactivate()
    apply(second, release=apply(first, epsilon=1, delta=1e-6), recourse=[second.used])
    m.first, m.second = first, second
    text = str(pyomo_private.get_release(m))
    assert "may be published: x." in text and "set in private: used." in text


def test_a_printout_with_many_exempt_rows_and_params_fits_a_screen():
    m = deliveries(100, indices=range(96), direction="up")
    m.stock = pyo.Var(m.J, bounds=(0, 50))
    m.balance = pyo.Constraint(m.J, rule=lambda m, j: m.stock[j] == m.x[j] - m.d[j])
    m.site = pyo.Block(range(30))
    for site in m.site.values():
        site.need = PrivateParam(initialize=5, sensitivity=1)
    made = release(m, exempt=[m.balance])
    lines = str(made).splitlines()
    assert len(lines) <= 24 and max(map(len, lines)) <= 100
    assert any(line.split()[:2] == ["balance", "96"] for line in lines)
    assert "site[29].need" in Page(made).text


@pytest.mark.parametrize("kind", ["release", "budget", "tradeoff"])
def test_a_notebook_gets_a_table_in_which_users_text_stays_text(kind, tmp_path):
    m = deliveries(budget=PrivacyBudget(2, 2e-6, tmp_path / "budget.db"), group=HOSTILE)
    m.site = pyo.Block([HOSTILE])
    m.site[HOSTILE].row = pyo.Constraint(expr=m.x["a"] >= 2 * m.d["a"])
    tradeoff = analysis.tradeoff(m, 1, 1e-6, runs=1, progress=False)
    page = Page(
        {"release": release(m, name=HOSTILE), "budget": m.privacy, "tradeoff": tradeoff}[kind]
    )
    assert page.tags == {"div", "p", "table", "thead", "tbody", "tr", "th", "td"}
    assert ("NOT PRIVATE" if kind == "tradeoff" else HOSTILE) in page.text


def test_help_starts_with_the_arguments_and_an_example():
    page = pydoc.render_doc(PrivateParam, renderer=pydoc.plaintext)
    start = page[: page.index("Method resolution order")]
    start = re.sub(r"\n \| +", " ", start)  # Python 3.13 gives each argument a line.
    assert "sensitivity=None, bounds=None" in start and "m.patients = PrivateParam(" in start


def test_a_var_that_is_partly_recourse_in_one_block_is_only_partly_the_plan():
    first, second, m = with_recourse(), with_recourse(None), pyo.ConcreteModel()
    first.balance.deactivate()
    second.balance["b"].deactivate()
    second.balance["c"].deactivate()
    made = apply(first, epsilon=1, delta=1e-6, recourse=[first.x])
    apply(second, release=made, recourse=[second.used["a"]])
    m.first, m.second = first, second
    assert "may be published: part of x, part of used." in str(pyomo_private.get_release(m))


@pytest.mark.parametrize(("options", "label"), [({}, ""), ({"name": "a"}, " 'a'")])
def test_a_message_names_a_model_only_if_the_user_named_it(options, label):
    with pytest.raises(PrivacyError, match=f"^The model{label} has no release"):
        get_release(pyo.ConcreteModel(**options))


def test_the_promise_for_constraints_carries_its_conditions():
    def printed(m, **options):
        return " ".join(str(release(m, **options)).split())

    either, balance, inactive = (scalar_model() for _ in range(3))
    either.choice = Disjunction(expr=[[either.x >= either.d], [either.x >= 2 * either.d]])
    assert "only if that Disjunct is chosen" in printed(either)
    balance.row = pyo.Constraint(expr=balance.x - balance.free == balance.d)
    assert "true values, once the recourse is set" in printed(balance, recourse=["free"])
    inactive.row = pyo.Constraint(expr=inactive.x >= inactive.d)
    inactive.row.deactivate()
    assert "when the release was applied, no active one used" in printed(inactive)
    assert "(meet) for the true values. Not promised" in printed(deliveries())


def test_it_names_the_constraints_of_a_model_that_the_user_has_dropped():
    made = release(deliveries())
    gc.collect()
    assert "3 constraints (meet)" in " ".join(str(made).split())


def test_an_objective_with_private_counts_is_not_promised():
    m = deliveries()
    assert "objective" not in str(release(m))
    m.covered = pyo.Expression(expr=sum(m.d[j] * m.x[j] for j in m.J))
    m.cost.set_value(m.covered)
    assert "value of the objective (cost)" in str(apply(m, release=get_release(m)))
    m.cost.deactivate()
    assert "objective" not in str(apply(m, release=get_release(m)))
