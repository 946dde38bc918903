"""A tool that works on a copy never changes the original through a part that the two share."""

import gc
from contextlib import nullcontext, suppress

import pyomo.environ as pyo
import pytest
from support import HAS_HIGHS, needs_highs_interface, printed, release, scalar_model, solve

from pyomo_private import PrivacyBudget, PrivacyError, PrivateParam, analysis, reveal

TERMS = {"epsilon": 1, "delta": 1e-6}


def create_using(m):
    return pyo.TransformationFactory("core.private_rhs").create_using(m, **TERMS)


def tradeoff(m):
    return analysis.tradeoff(m, epsilons=1, deltas=1e-6, runs=1)


def preview(m):
    return analysis.preview(m, **TERMS)


def models():
    m, other = scalar_model(bounds=(0, 200)), pyo.ConcreteModel()
    m.row = pyo.Constraint(expr=m.x >= m.d)
    return m, other


def private_block(m, other):
    other.b = pyo.Block()
    other.b.d = PrivateParam(initialize=70, sensitivity=1, bounds=(0, 200))
    m.b, m.more = pyo.Reference(other.b), pyo.Constraint(expr=m.x >= other.b.d)


def constraint_on_own_var(m, other):
    other.cap = pyo.Constraint(expr=m.x <= 50)
    m.cap = pyo.Reference(other.cap)


def expression_in_own_var(m, other):
    other.e = pyo.Expression(expr=2 * m.x)
    m.cap = pyo.Constraint(expr=other.e <= 100)


def var(m, other):
    other.extra = pyo.Var(bounds=(1, 2), initialize=1.5)
    m.more = pyo.Constraint(expr=m.x + other.extra >= m.d)


def var_in_an_expression(m, other):
    other.extra = pyo.Var(bounds=(1, 2), initialize=1.5)
    other.e = pyo.Expression(expr=2 * other.extra)
    m.more = pyo.Constraint(expr=m.x + other.e >= m.d)


def referenced_var(m, other):
    other.extra = pyo.Var(bounds=(1, 2), initialize=1.5)
    m.extra = pyo.Reference(other.extra)


def duals(m, other):
    other.b = pyo.Block()
    other.b.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.b = pyo.Reference(other.b)


ENTANGLED, SHARED = (
    [private_block, constraint_on_own_var, expression_in_own_var],
    [var, var_in_an_expression, referenced_var, duals],
)


def assert_refuses(tool, m, other):
    before = printed(m), printed(other)
    with pytest.raises(PrivacyError, match="lies outside"):
        tool(m)
    assert (printed(m), printed(other)) == before


@pytest.mark.parametrize("link", ENTANGLED)
@pytest.mark.parametrize("tool", [create_using, preview, reveal])
def test_a_copy_that_would_share_data_or_lead_back_is_refused(tool, link):
    link(*(both := models()))
    assert_refuses(tool, *both)


@pytest.mark.parametrize("tool", [tradeoff, analysis.always_feasible, analysis.diagnose])
def test_a_tool_that_solves_refuses_an_outside_private_param(tool):
    m, other = models()
    private_block(m, other)
    if tool is analysis.diagnose:
        release(m)
    assert_refuses(tool, m, other)


@pytest.mark.parametrize("link", ENTANGLED[1:] + SHARED)
def test_a_tool_that_solves_changes_neither_model(link):
    m, other = models()
    link(m, other)
    before = printed(m), printed(other)
    assert analysis.always_feasible(m) == (link in SHARED)
    with nullcontext() if link in SHARED else pytest.raises(PrivacyError, match="no optimum"):
        tradeoff(m)
    assert (printed(m), printed(other)) == before
    release(m)
    before = printed(m), printed(other)
    assert analysis.diagnose(m).feasible == (link in SHARED)
    assert (printed(m), printed(other)) == before


def supply_model(place):
    """The cheap supply, if it lies outside, has the same name as the model's own."""
    m, other = pyo.ConcreteModel(), pyo.ConcreteModel()
    m.d = PrivateParam(initialize=100, sensitivity=1, bounds=(0, 200))
    m.x, m.spare = pyo.Var(bounds=(0, 180)), pyo.Var(bounds=(0, None))
    cheap = pyo.Var(bounds=(0, 30), initialize=7)
    name = "x" if HAS_HIGHS else "cheap"  # appsi_highs fails on any two Vars of one name.
    m.add_component("cheap", cheap) if place == "inside" else other.add_component(name, cheap)
    if place == "referenced":
        m.cheap = pyo.Reference(cheap)
    m.row = pyo.Constraint(expr=m.x + cheap - m.spare >= m.d)
    m.cost = pyo.Objective(expr=3 * m.x + cheap + m.spare)
    return m, other, cheap


def released(m, **options):
    factory = pyo.TransformationFactory("core.private_rhs")
    return factory.create_using(m, insecure_seed=1, **TERMS, **options)


def ask_feasible(m):
    return lambda: analysis.always_feasible(m)


def ask_tradeoff(m, **options):
    return lambda: str(analysis.tradeoff(m, epsilons=1, deltas=1e-6, runs=2, seed=1, **options))


def ask_tradeoff_with_recourse(m):
    m.row.set_value(m.row.expr.args[1] == m.d)
    return ask_tradeoff(m, recourse=["spare"])


def ask_loss(m):
    solved = solve(released(m))
    return lambda: analysis.certify_loss(solved).optimum


def ask_diagnosis(m):
    m.x.fix(20)
    stuck = released(m)
    return lambda: sorted(analysis.diagnose(stuck).loosen.values())


def ask_settled(m):
    m.row.set_value(m.row.expr.args[1] == m.d)
    solved = solve(released(m, recourse=["spare"]))

    def ask():
        settled = analysis.settle(solved, m)
        gc.collect()
        return settled.cost(), settled.spare.value, analysis.violations(settled, m)

    return ask


def ask_violations(m):
    solved = solve(released(m))
    solved.x.value = 50
    return lambda: analysis.violations(solved, m)


QUESTIONS = [ask_feasible, ask_tradeoff, ask_tradeoff_with_recourse, ask_loss, ask_diagnosis]


def state_of(variable):
    return variable.value, variable.stale, variable.fixed, variable.bounds, variable.domain


@pytest.mark.parametrize("place", ["direct", "referenced"])
@pytest.mark.parametrize("question", [*QUESTIONS, ask_settled, ask_violations])
def test_an_outside_var_gives_the_same_answer_and_stays_as_it_was(question, place):
    expected = question(supply_model("inside")[0])()
    m, _other, cheap = supply_model(place)
    ask = question(m)
    before = state_of(cheap)
    assert ask() == expected and state_of(cheap) == before


def test_a_limit_on_a_block_is_still_found_beside_an_outside_var():
    m, _other, _ = supply_model("direct")
    m.b = pyo.Block()
    m.b.y = pyo.Var(bounds=(0, 5))
    m.tie = pyo.Constraint(expr=m.x == m.b.y)
    assert list(analysis.diagnose(released(m), loosen=["b.y"]).loosen) == ["b.y"]


def test_violations_leaves_an_outside_var_fixed():
    m, _other, cheap = supply_model("referenced")
    cheap.fix()
    assert ask_violations(m)() == {"row": 43} and cheap.fixed


def test_a_tool_that_raises_leaves_an_outside_var_as_it_was():
    m, _other, cheap = supply_model("referenced")
    m.row.set_value(m.row.expr.args[1] == m.d)
    solved = solve(released(m, recourse=["spare"]))
    solved.x.value, cheap.value = 0, 30
    before = state_of(cheap)
    with pytest.raises(PrivacyError, match="no values of the recourse"):
        analysis.settle(solved, m)
    assert state_of(cheap) == before


@needs_highs_interface
def test_two_outside_vars_that_cannot_be_told_apart_are_refused_until_renamed():
    m, _other, _ = supply_model("direct")
    third = pyo.ConcreteModel()
    third.x = pyo.Var(bounds=(0, 1))
    m.more = pyo.Constraint(expr=third.x >= 1)
    solved = solve(released(m))
    with pytest.raises(PrivacyError, match="different names"):
        analysis.violations(solved, m)
    third.name = "third"
    assert analysis.violations(solved, m) == {}


@pytest.mark.parametrize("link", SHARED)
def test_a_copy_for_the_user_may_share_a_var_as_any_clone_does(link):
    m, other = models()
    link(m, other)
    assert solve(create_using(m)).x.value >= 100 and reveal(m).d.value == 100


def test_the_solvers_search_for_a_cause_leaves_an_outside_constraint_alone():
    m, other = models()
    constraint_on_own_var(m, other)
    before = printed(other)
    with pytest.raises(PrivacyError, match="infeasible"):
        pyo.SolverFactory("private_rhs").solve(m, **TERMS)
    assert printed(other) == before


def test_an_outside_var_that_nothing_uses_is_no_obstacle():
    m, last_week = models()
    last_week.x = pyo.Var(initialize=3)
    m.earlier = [last_week.x]
    release(m)
    assert analysis.diagnose(m).feasible


def test_a_fixed_var_of_another_model_is_no_obstacle():
    m, other = models()
    var(m, other)
    other.extra.fix()
    assert analysis.always_feasible(m)
    release(m)
    assert analysis.diagnose(m).feasible and other.extra.value == 1.5


@pytest.mark.parametrize("tool", [analysis.for_reports, analysis.diagnose, analysis.certify_loss])
def test_a_shared_block_keeps_its_budget_and_all_else(tool):
    m, other = models()
    other.b = shared = pyo.Block()
    shared.privacy, shared.note = PrivacyBudget(**TERMS), "mine"
    shared.weight = pyo.Suffix()
    shared.weight[shared] = 2
    m.shared = pyo.Reference(shared)
    release(m)
    solve(m)
    before = printed(other)
    with suppress(PrivacyError):  # A copy for reports may not lead to a budget.
        tool(m)
    assert shared.privacy.remaining == (0, 0) and shared.note == "mine" and printed(other) == before


def test_a_bound_on_the_loss_leaves_a_shared_suffix_in_place():
    m, other = models()
    duals(m, other)
    assert analysis.loss_bound(m, **TERMS) and other.b.component("dual") is not None


def fixed_var(m, other):
    var(m, other)
    other.extra.fix()


def param(m, other):
    other.p = pyo.Param(initialize=1, mutable=True)
    m.more = pyo.Constraint(expr=m.x >= other.p)


def block(m, other):
    other.b = pyo.Block()
    m.b = pyo.Reference(other.b)


@pytest.mark.parametrize("link", [var, referenced_var, fixed_var, param, block])
def test_a_copy_for_publishing_takes_no_other_model_along(link):
    m, other = models()
    link(m, other)
    release(m)
    with pytest.raises(PrivacyError, match="refer to another model"):
        analysis.for_reports(solve(m))
    assert analysis.diagnose(m).best_effort is None
