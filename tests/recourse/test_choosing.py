"""plan= names what is published, and a refusal offers a list that works when it is pasted."""

import ast
import re

import pyomo.environ as pyo
import pytest
from frameworks import egret_commitment, egret_power_flow, oemof_investment, oemof_site
from pyomo.gdp import Disjunction
from recourse_models import battery, expansion, lot_sizing, power_flow, start, stock, transport
from support import apply, refused, release, solve

from pyomo_private import (
    PrivacyBudget,
    PrivacyError,
    PrivateParam,
    analysis,
    build_private,
    get_release,
)

TERMS = {"epsilon": 1, "delta": 1e-6, "insecure_seed": 0}


def copy_released(m, **options):
    return pyo.TransformationFactory("core.private_rhs").create_using(m, **TERMS, **options)


def offer_for(m):
    with pytest.raises(PrivacyError) as caught:
        release(m)
    option, names = re.search(
        r"Pass (plan|recourse)=(\[.*?['\"]\])(?:\.| to)", str(caught.value)
    ).groups()
    return {option: ast.literal_eval(names)}


def blocks():
    m = start(dict.fromkeys(range(20), 150))
    m.b = pyo.Block(range(20))
    for t, b in m.b.items():
        b.coal, b.spill, b.gas = (pyo.Var(bounds=(0, None)) for _ in range(3))
        b.balance = pyo.Constraint(expr=b.coal + b.gas - b.spill == m.d[t])
    m.cost = pyo.Objective(expr=sum(b.coal + 2 * b.gas for b in m.b.values()))
    return m


def shedding():
    m = start({0: 100}, 0.1)
    m.on = pyo.Var(within=pyo.Binary)
    m.above, m.output, m.shed, m.dump = (pyo.Var(bounds=(0, None)) for _ in range(4))
    m.total = pyo.Constraint(expr=m.output == 40 * m.on + m.above)
    m.most = pyo.Constraint(expr=m.above <= 200 * m.on)
    m.balance = pyo.Constraint(expr=m.output + m.shed - m.dump == m.d[0])
    m.cost = pyo.Objective(expr=50 * m.on + 20 * m.output + 1000 * (m.shed + m.dump))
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


def generators(names=("it's, odd", "b")):
    m = start({0: 50, 1: 50}, 0.01)
    m.pg = pyo.Var(names, bounds=(0, 90))
    m.balance = pyo.Constraint(expr=sum(m.pg.values()) == m.d[0] + m.d[1])
    m.cost = pyo.Objective(expr=sum(m.pg.values()))
    return m


def built(build, data):
    demand = PrivateParam(list(data), initialize=data, sensitivity=0.1, bounds=(0, 900))
    return build_private(build, demand=demand)


HOURS = {hour: 300 + 41.5 * hour for hour in range(4)}
SIZES = [
    f"{block}Block.{name}"
    for block in ("InvestmentFlow", "GenericInvestmentStorage")
    for name in ("invest", "total")
]
OFFERS = {
    "stock": (lambda: lot_sizing()[0], "recourse", ["stock"]),
    "blocks": (blocks, "recourse", ["b[*].spill"]),
    "shedding": (shedding, "recourse", ["above", "output"]),
    "backlog": (backlog, "recourse", ["stock", "held", "owed"]),
    "integer": (whole_stock, "recourse", ["stock"]),
    "one generator": (generators, "recourse", [r"pg['it\'s, odd']"]),
    "network": (lambda: power_flow()[0], "recourse", ["output[3]", "angle", "flow"]),
    "supply": (lambda: transport()[0], "plan", ["supply"]),
    "expansion": (lambda: expansion()[0], "plan", ["size"]),
    "battery": (lambda: battery(24)[0], "plan", ["line", "plant", "size"]),
    "oemof": (lambda: built(oemof_site, HOURS), "recourse", ["flow[grid,*,*]"]),
    "oemof sizes": (lambda: built(oemof_investment, dict.fromkeys(range(12), 300)), "plan", SIZES),
    "egret flow": (
        lambda: built(egret_power_flow, {"B": 120.5, "C": 410}),
        "recourse",
        ["va", "pg[gas]", "pf", "delta_pg[gas,*]"],
    ),
    "egret commitment": (
        lambda: built(egret_commitment, HOURS),
        "recourse",
        ["PowerGeneratedAboveMinimum", "ProductionCost"],
    ),
}


@pytest.mark.parametrize("case", OFFERS)
def test_the_offer_can_be_pasted_and_leaves_a_plan_that_settles(case):
    build, option, names = OFFERS[case]
    m = build()
    offer = offer_for(m)
    assert sorted(offer[option]) == sorted(names)
    released = solve(copy_released(m, **offer))
    assert "no Var" not in str(get_release(released))
    analysis.settle(released, m)


def test_a_list_that_falls_short_is_told_the_cause_and_the_fix():
    m = backlog()
    with refused(m, r"'held\[0\]' in Constraint 'split\[0\]'.*Add \['held', 'owed'\] to recourse="):
        release(m, recourse=["stock"])
    with refused(m, r"Take \['stock'\] out of plan="):
        release(m, plan=["make", "stock"])
    m = whole_stock()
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
