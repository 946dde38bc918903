"""plan= names what is published, and the advice of a refusal works when it is followed."""

import ast
import re
from itertools import pairwise
from operator import eq, ge

import pyomo.environ as pyo
import pytest
from frameworks import egret_commitment, oemof_investment
from pyomo.gdp import Disjunction
from recourse_models import battery, commitment, lot_sizing, power_flow, start, stock, transport
from support import apply, refused, release, solve

from pyomo_private import (
    PrivacyBudget,
    PrivacyError,
    PrivateParam,
    analysis,
    build_private,
)

TERMS = {"epsilon": 1, "delta": 1e-6, "insecure_seed": 0}


def copy_released(m, **options):
    return pyo.TransformationFactory("core.private_rhs").create_using(m, **TERMS, **options)


def refusal_of(m, **options):
    with pytest.raises(PrivacyError, match=r"equality|Disjunct") as caught:
        release(m, **options)
    return str(caught.value)


def lists_in(message):
    return [ast.literal_eval(text) for text in re.findall(r"(?<=[ =])\[['\"].*?['\"]\]", message)]


def settled(m, **options):
    """The model with a published plan and the true data. It raises if they do not fit."""
    return analysis.settle(solve(copy_released(m, **options)), m)


def blocks():
    m = start(dict.fromkeys(range(20), 150))
    m.b = pyo.Block(range(20))
    for t, b in m.b.items():
        b.coal, b.spill, b.gas = (pyo.Var(bounds=(0, None)) for _ in range(3))
        b.balance = pyo.Constraint(expr=b.coal + b.gas - b.spill == m.d[t])
    m.cost = pyo.Objective(expr=sum(b.coal + 2 * b.gas for b in m.b.values()))
    return m


def backlog():
    m, _ = stock(4)
    m.stock.setlb(None)
    m.held, m.owed = (pyo.Var(range(4), bounds=(0, None)) for _ in range(2))
    m.split = pyo.Constraint(range(4), rule=lambda m, t: m.stock[t] == m.held[t] - m.owed[t])
    m.cost.expr = sum(m.make[t] + m.held[t] + 4 * m.owed[t] for t in range(4))
    return m


def whole_stock():
    m, _ = stock(3, within=pyo.Integers)
    m.stock.domain = m.make.domain = pyo.Integers
    return m


def sized(as_bounds=False, **declaration):
    m = start({t: 200 + 7.3 * t for t in range(4)}, **declaration)
    m.size, m.make = pyo.Var(bounds=(0, None)), pyo.Var(range(4), bounds=(0, None))
    m.use = pyo.Var(range(4), bounds=(lambda m, t: (m.d[t], m.d[t])) if as_bounds else None)
    if not as_bounds:
        m.meet = pyo.Constraint(range(4), rule=lambda m, t: m.use[t] == m.d[t])
    m.balance = pyo.Constraint(range(4), rule=lambda m, t: m.make[t] == m.use[t])
    m.limit = pyo.Constraint(range(4), rule=lambda m, t: m.make[t] <= m.size)
    m.cost = pyo.Objective(expr=9 * m.size + sum(m.make.values()))
    return m


def held_spill(hold):
    m = start({0: 100})
    m.spill, m.size, m.make, m.other = (pyo.Var(bounds=(0, None)) for _ in range(4))
    m.balance = pyo.Constraint(expr=m.make - m.spill == m.d[0])
    m.limit = pyo.Constraint(expr=m.make <= m.size)
    m.none = pyo.Constraint(expr=m.other <= 0)
    m.cost = pyo.Objective(expr=m.size)
    m.hold = pyo.Constraint(expr=hold(m))
    return m


def schedule():
    m = start({"a": 30, "b": 50, "c": 20})
    m.start, m.finish = (pyo.Var(list("abc"), bounds=(0, 900)) for _ in range(2))
    m.end = pyo.Var(bounds=(0, 900))
    m.lasts = pyo.Constraint(list("abc"), rule=lambda m, j: m.finish[j] == m.start[j] + m.d[j])
    m.done = pyo.Constraint(list("abc"), rule=lambda m, j: m.finish[j] <= m.end)
    m.order = Disjunction(
        ["ab", "ac", "bc"],
        rule=lambda m, p: [[m.finish[a] <= m.start[b]] for a, b in (p, p[::-1])],
    )
    m.cost = pyo.Objective(expr=m.end)
    return m


def built(build, data):
    demand = PrivateParam(list(data), initialize=data, sensitivity=0.1, bounds=(0, 900))
    return build_private(build, demand=demand)


HOURS = {hour: 300 + 41.5 * hour for hour in range(4)}
SEVERAL_CHOICES = {
    "stock": (
        lambda: lot_sizing()[0],
        "make (in the equality), stock (in the equality), setup (integer).",
        ["make"],
    ),
    "blocks": (blocks, "b[*].coal (in the equality), b[*].spill (in", ["b[*].coal", "b[*].gas"]),
    "battery": (lambda: battery(4)[0], "run.level", ["line", "plant", "size"]),
    "oemof": (
        lambda: built(oemof_investment, HOURS),
        "InvestmentFlowBlock.invest",
        ["InvestmentFlowBlock.invest", "GenericInvestmentStorageBlock.invest"],
    ),
    "egret": (
        lambda: built(egret_commitment, HOURS),
        "UnitOn (in the equality, integer)",
        ["UnitOn"],
    ),
}


@pytest.mark.parametrize("case", SEVERAL_CHOICES)
def test_with_several_choices_the_user_is_asked_and_given_names_that_plan_reads(case):
    build, listed, plan = SEVERAL_CHOICES[case]
    m = build()
    message = refusal_of(m)
    places = [message.index(text) for text in ("an inequality", "plan=", listed, "exempt=")]
    assert places == sorted(places)
    assert not lists_in(message)
    assert all(name in message for name in plan)
    settled(m, plan=plan)


@pytest.mark.parametrize(
    ("build", "plan"),
    [
        (sized, ["size"]),
        (lambda: sized(as_bounds=True), ["size"]),
        (lambda: transport()[0], ["supply"]),
        (lambda: power_flow()[0], ["reserved"]),
        (lambda: commitment()[0], ["on"]),
    ],
)
def test_the_only_choice_is_offered_and_works(build, plan):
    m = build()
    assert f"Pass plan={plan}." in refusal_of(m)
    settled(m, plan=plan)


@pytest.mark.parametrize(
    "hold",
    [
        lambda m: m.spill == 0,
        lambda m: m.spill <= 0,
        lambda m: m.spill <= 50 * m.other,
        lambda m: m.spill + m.other == 0,
        lambda m: m.spill.setub(0) or m.size >= 0,
    ],
)
def test_a_var_that_is_held_at_zero_is_no_choice(hold):
    m = held_spill(hold)
    assert lists_in(refusal_of(m)) == [["size"]]
    assert settled(m, plan=["size"]).make.value == pytest.approx(100)
    assert lists_in(refusal_of(m, recourse=["other"])) == [["make"]]
    m.make.fix(150)
    assert not lists_in(message := refusal_of(m))
    assert "Add a slack Var" in message


def test_nothing_is_offered_where_no_var_could_be_published():
    m = start({0: 50})
    m.output = pyo.Var(["coal", "gas"], bounds=(0, 90))
    m.balance = pyo.Constraint(expr=sum(m.output.values()) == m.d[0])
    m.cost = pyo.Objective(expr=m.output["gas"])
    assert "name single members" in refusal_of(m)
    assert sum(settled(m, plan=["output[coal]"]).output[:].value) == pytest.approx(50)


def test_hundreds_of_vars_give_a_short_list_that_keeps_each_kind():
    m = sized()
    for at in range(300):
        m.add_component(f"unit{at}", block := pyo.Block())
        block.level, block.on = pyo.Var(), pyo.Var(within=pyo.Binary)
    m.late = pyo.Var()
    message = refusal_of(m)
    assert "use (in the equality), size, make, late, unit0.level" in message
    assert "288 more, unit0.on (integer)" in message
    assert "285 more (integer)." in message
    assert len(message) < 1500


def test_equal_bounds_are_refused_as_an_equality_and_each_way_out_works():
    m = sized(as_bounds=True)
    message = refusal_of(m)
    assert "keep only the lower bound" in message
    assert "write the bounds as a Constraint, pass exempt=" in message
    with refused(m, r"recourse Vars cannot meet.*Take \['make'\] out of plan="):
        release(m, plan=["size", "make"])
    assert "Add ['make'] to recourse=" in refusal_of(m, recourse=["use"])
    assert settled(m, plan=["size"], search_seconds=0).make[3].value == pytest.approx(221.9)
    m.use.setub(None)
    assert solve(copy_released(m)).make[3].value >= 221.9
    m = sized(direction="up")
    assert solve(copy_released(m, exempt=["meet"])).make[3].value >= 221.9


def test_an_inequality_is_offered_with_data_on_both_sides():
    m = start({0: 100, 1: 30})
    m.make = pyo.Var()
    m.balance = pyo.Constraint(expr=m.d[0] == m.make + m.d[1])
    m.cost = pyo.Objective(expr=m.make)
    assert "(the side with 'd[0]') <= (the other side)" in refusal_of(m)
    m.balance.set_value(m.d[0] <= m.make + m.d[1])
    assert solve(copy_released(m)).make.value >= 70


@pytest.mark.parametrize("options", [{}, {"plan": ["start", "end"]}, {"recourse": ["finish"]}])
def test_recourse_in_a_disjunct_works_after_the_advised_reformulation(options):
    m = schedule()
    assert "TransformationFactory('gdp.bigm').apply_to(model, bigM=M)" in refusal_of(m, **options)
    pyo.TransformationFactory("gdp.bigm").apply_to(m, bigM=900)
    released = solve(copy_released(m, **(options or {"plan": ["start", "end"]})))
    jobs = sorted((released.start[j].value, d) for j, d in {"a": 30, "b": 50, "c": 20}.items())
    for (begins, lasts), (following, _) in pairwise([*jobs, (released.end.value, 0)]):
        assert begins + lasts <= following + 1e-6
    assert released.end.value < 250
    analysis.settle(released, m)


def test_an_equality_in_a_disjunct_becomes_an_inequality_before_the_reformulation():
    def machines(relation):
        m = start({"old": 90, "new": 30})
        m.finish, m.end = (pyo.Var(bounds=(0, 900)) for _ in range(2))
        m.done = pyo.Constraint(expr=m.finish <= m.end)
        m.machine = Disjunction(expr=[[relation(m.finish, lasts)] for lasts in m.d.values()])
        m.cost = pyo.Objective(expr=m.end)
        return m

    assert "equality in a Disjunct as an inequality" in refusal_of(
        machines(eq), recourse=["finish"]
    )
    m = machines(ge)
    pyo.TransformationFactory("gdp.bigm").apply_to(m, bigM=5000)
    assert 30 <= settled(m, recourse=["finish"]).end.value < 90


def test_each_addition_that_a_short_list_is_told_of_works():
    m = backlog()
    assert "Add ['make'] or ['held'] or ['owed'] to recourse=." in refusal_of(m, recourse=["stock"])
    for name in ("make", "held", "owed"):
        settled(m, recourse=["stock", name])
    assert "Take ['make'] or ['stock'] out of plan=." in refusal_of(m, plan=["make", "stock"])
    for name in ("make", "stock"):
        settled(m, plan=[name])
    m, _ = power_flow()
    assert "Add ['output', 'angle'] to recourse=." in refusal_of(m, recourse=["flow"])
    settled(m, recourse=["flow", "output", "angle"])


def test_where_no_plan_can_do_the_cause_and_the_fix_are_told():
    m = whole_stock()
    assert "use recourse= instead" in refusal_of(m)
    settled(m, recourse=["stock"])
    with refused(m, r"pass recourse=\['stock'\] instead"):
        release(m, plan=["make"])
    m, _ = stock(4)
    m.make.fix(150)
    m.curved = pyo.Constraint(range(4), rule=lambda m, t: m.stock[t] ** 2 <= 9e4)
    with refused(m, "must stay in the plan, since Constraint 'curved.*is not linear"):
        release(m, plan=[])
    m, _ = power_flow()
    m.output.fix(100)
    with refused(m, "balance exactly"):
        release(m, plan=["reserved"])


def test_plan_gives_the_model_that_the_other_vars_as_recourse_give():
    m, recourse = stock(6)
    expected = solve(copy_released(m, recourse=recourse)).cost()
    assert solve(copy_released(m, plan=m.make)).cost() == pytest.approx(expected)
    by_plan, by_recourse = (
        analysis.tradeoff(m, 1, 1e-6, 1, seed=0, progress=False, search_seconds=9, **option)[0]
        for option in ({"plan": ["make[:]"]}, {"recourse": recourse})
    )
    assert by_plan.objective == pytest.approx(by_recourse.objective)
    pyo.SolverFactory("private_rhs").solve(m, plan=["make"], **TERMS)
    assert m.cost() == pytest.approx(expected)


def test_vars_that_cannot_be_recourse_stay_in_the_plan():
    m, _ = stock(3)
    m.curved, m.scaled, m.beside, m.chosen, m.free = (pyo.Var(bounds=(0, 9)) for _ in range(5))
    m.whole, m.special = pyo.Var(within=pyo.Binary), pyo.Var([0, 1], bounds=(0, 1))
    m.square = pyo.Constraint(expr=m.curved**2 <= 4)
    m.product = pyo.Constraint(expr=m.d[0] * m.scaled + m.beside <= 900)
    m.either = Disjunction(expr=[[m.chosen >= 5], [m.chosen <= 1]])
    m.one = pyo.SOSConstraint(var=m.special, sos=1)
    assert "in private: stock, free." in str(release(m, plan=[m.make]))


def test_plan_works_with_a_stored_release_and_is_remembered_by_a_block_that_moves(tmp_path):
    first, second, third = (stock(4)[0] for _ in range(3))
    for m in (first, second):
        m.privacy = PrivacyBudget(1, 1e-6, ledger=tmp_path / "budget.db")
        made = apply(m, name="week", plan=["make"])
    apply(third, release=made, plan=["make"])
    expected = solve(first).cost()
    assert [solve(m).cost() for m in (second, third)] == pytest.approx([expected] * 2)
    outer = pyo.ConcreteModel()
    outer.inner = third
    pyo.SolverFactory("private_rhs").solve(outer)
    assert third.cost() == pytest.approx(expected)


def test_an_empty_plan_is_warned_of(caplog):
    copy_released(stock(3)[0], plan=["make"])
    assert "plan is empty" not in caplog.text
    copy_released(stock(3)[0], plan=[])
    assert "plan is empty" in caplog.text


@pytest.mark.parametrize("name", ["b[*].spil", "b[99].spill", "b[*,*].spill", "b[[", "", "cost"])
def test_a_name_that_matches_no_var_is_refused(name):
    m = blocks()
    with refused(m, "plan: .* is not a Var or a Block"):
        release(m, plan=[name])


def test_plan_excludes_recourse():
    m, recourse = stock(3)
    with refused(m, "Pass only one"):
        release(m, plan=[], recourse=recourse)


@pytest.mark.parametrize("options", [{}, {"recourse": ["use"]}])
def test_bounds_of_one_form_in_different_private_values_are_no_equality(options):
    m = start({0: 100, 1: 300})
    m.use, m.size = pyo.Var(bounds=(2 * m.d[0], 2 * m.d[1])), pyo.Var()
    m.fits = pyo.Constraint(expr=m.use <= m.size)
    m.cost = pyo.Objective(expr=m.size)
    assert solve(copy_released(m, **options)).size.value >= 200
