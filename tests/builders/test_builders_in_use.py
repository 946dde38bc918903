"""build_private on what real builders do: side inputs, running totals and reporting Params."""

import pickle
import random
from itertools import accumulate

import pyomo.environ as pyo
import pytest
from support import CANARY, holds_canary, refused, release, solve

from pyomo_private import PrivacyError, PrivateParam, build_private, reveal
from pyomo_private.pyomo_api.walking import leaves

LOAD = {t: random.Random(t).uniform(800, 1400) for t in range(24)}


def sealed(extend, data=LOAD, **declaration):
    def build(d):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(list(d), within=pyo.NonNegativeReals)
        m.meet = pyo.Constraint(list(d), rule={j: m.x[j] >= d[j] for j in d})
        m.cost = pyo.Objective(expr=sum(m.x.values()))
        m.extra = extend(m, d)
        return m

    declaration = {"sensitivity": 1, "bounds": (0, 1e5)} | declaration
    return build_private(build, d=PrivateParam(list(data), initialize=data, **declaration))


UNDECLARED_USES = {
    "scaled": lambda m, d: pyo.Constraint(list(d), rule=lambda m, t: m.x[t] >= 0.03 * LOAD[t]),
    "rounded": lambda m, d: pyo.Param(list(d), initialize={t: round(LOAD[t] / 30, 2) for t in d}),
    "bound": lambda m, d: pyo.Var(list(d)[1:], bounds=lambda m, t: (0, 2000 - LOAD[t])),
    "weights": lambda m, d: pyo.Expression(expr=sum(2 * LOAD[t] * m.x[t] for t in d)),
    "mean": lambda m, d: pyo.Constraint(expr=m.x[0] - sum(LOAD.values()) / 24 >= 20),
    "total": lambda m, d: pyo.Param(initialize=sum(LOAD.values())),
    "maximum": lambda m, d: pyo.Constraint(expr=m.x[0] <= max(LOAD.values()) * m.x[1]),
}


@pytest.mark.parametrize("use", UNDECLARED_USES)
def test_undeclared_data_is_named_without_its_value(use, warned):
    sealed(UNDECLARED_USES[use])
    text = warned()
    assert "'extra'" in text and "holder only" in text and not any(map(str.isdigit, text))


def test_a_share_of_the_total_over_sites_is_named(warned):
    data = {(site, t): LOAD[t + 12 * site] for site in range(2) for t in range(12)}
    reserves = {t: 0.03 * (data[0, t] + data[1, t]) for t in range(12)}
    sealed(lambda m, d: pyo.Param(range(12), initialize=reserves), data)
    assert "Param 'extra'" in warned()


def test_unrelated_numbers_and_copies_of_the_argument_raise_no_alarm(warned):
    rng = random.Random(0)
    for size in (3, 4, 6, 24) * 5:
        data, costs = ({t: 10 * rng.randrange(1, 12) for t in range(size)} for _ in range(2))
        sealed(lambda m, d, costs=costs: pyo.Param(list(d), initialize=costs), data)
    sealed(lambda m, d: pyo.Param(list(d), initialize={t: 0.03 * d[t] for t in d}))
    assert warned() == ""


def fixed(m, d):
    variable = pyo.Var()
    variable.construct()
    variable.fix(d[0])
    return variable


@pytest.mark.parametrize("is_released", [False, True])
@pytest.mark.parametrize("keep", [fixed, lambda m, d: pyo.Param(initialize=d[0], mutable=True)])
def test_data_given_to_the_builders_own_component_is_refused_until_private_has_it(
    keep, is_released
):
    m = sealed(keep, {0: 100})
    if is_released:
        release(m)
    m = m.clone()
    m.extra.set_value(CANARY)
    with refused(m, r"'extra'.*m\.private\.d") as caught:
        pyo.SolverFactory("private_rhs").solve(m, epsilon=1, delta=1e-6)
    assert "73519" not in str(caught.value)
    m.private.d[0] = CANARY
    release(m)
    assert solve(m).x[0].value >= CANARY and not holds_canary(m)
    m.extra.set_value(5)
    m.extra.set_value(None) if keep is fixed else m.extra.clear()
    m.private.d[0] = 7
    release(m)
    assert m.extra.value == m.private.d[0].value


RUNNING = {
    "scaled and offset": lambda v: [1.1 * x + 5 for x in accumulate(v)],
    "offset": lambda v: [x + 5 for x in accumulate(v)],
    "backwards": lambda v: list(accumulate(v[::-1]))[::-1],
    "restarting": lambda v: [x for at in range(0, 600, 150) for x in accumulate(v[at : at + 150])],
}


@pytest.mark.parametrize("kind", RUNNING)
def test_running_totals_share_their_terms_and_keep_their_values(kind):
    def rows(m, d):
        totals = RUNNING[kind](list(d.values()))
        return pyo.Constraint(list(d), rule={t: m.x[t] >= totals[t] for t in d})

    data = {t: t * 37 % 500 for t in range(600)}
    m, expected = sealed(rows, data), RUNNING[kind](list(data.values()))
    assert len(list(leaves(row.expr for row in m.extra.values()))) < 10 * len(data)
    assert [row.lb for row in reveal(m).extra.values()] == pytest.approx(expected)
    release(m)
    rows = pickle.loads(pickle.dumps(m)).extra.values()
    assert all(row.lb >= true for row, true in zip(rows, expected))


@pytest.mark.parametrize("mutable", [False, True])
def test_a_scalar_param_at_its_default_is_followed(mutable):
    def row(m, d):
        m.limit = pyo.Param(default=4e5, mutable=mutable)
        m.least = pyo.Param(default=2 * d[0], mutable=mutable)
        return pyo.Constraint(expr=(m.least, m.x[0], m.limit))

    m = reveal(sealed(row))
    assert (m.extra.lb, m.extra.ub) == (2 * LOAD[0], 4e5)


def test_a_builder_that_needs_whole_numbers_is_told_to_declare_them():
    def counts(m, d):
        return pyo.Param(list(d), initialize=d, within=pyo.NonNegativeIntegers)

    with pytest.raises(PrivacyError, match="declare 'd' with within=Integers"):
        sealed(counts, {0: 31, 1: 12})
    assert reveal(sealed(counts, {0: 31, 1: 12}, within=pyo.Integers)).extra[0].value == 31


def test_a_reporting_param_with_weights_shows_the_release():
    def report(m, d):
        m.peak = pyo.Param(initialize=max(d.values()))
        return pyo.Param(initialize=sum((t + 0.5) * d[t] for t in d))

    m = sealed(report)
    release(m)
    assert m.extra.value == pytest.approx(sum((t + 0.5) * m.private.d[t].value for t in LOAD))
    assert m.peak(exception=False) is None


def test_a_large_weighted_report_does_not_take_a_build_for_each_entry():
    builds = []

    def report(m, d):
        builds.append(None)
        return pyo.Param(initialize=sum((t + 0.5) * d[t] for t in d))

    sealed(report, dict.fromkeys(range(401), 5))
    assert len(builds) < 120


def test_an_attribute_with_stand_ins_is_named_once(warned):
    def attributes(m, d):
        m.public, m.stamp = [1.5, 7], random.random()
        return {"demand": [x / 1000 for x in d.values()]}

    release(sealed(attributes))
    text = warned()
    assert text.count("analysis.for_reports(model, build)") == 1 and "attribute 'extra'." in text
