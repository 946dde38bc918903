"""build_private on builders that know nothing of this package."""

import gc
import logging
import math
import random
import warnings
import weakref

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.visitor import identify_mutable_parameters
from pyomo.gdp import Disjunction
from pyomo.network import Port
from pyomo.util.check_units import assert_units_consistent
from support import CANARY, apply, holds_canary, refused, release, solve, whole_chain

from pyomo_private import PrivacyError, PrivateParam, analysis, build_private, progress, reveal

DATA = {"a": 120.5, "b": 80, "c": 200}


def private(data=DATA, indices=DATA, **declaration):
    data = {} if data is None else {"initialize": data}
    return PrivateParam(
        list(indices), **({"sensitivity": 1, "bounds": (0, 1e5)} | data | declaration)
    )


def cover(d):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(list(d), within=pyo.NonNegativeReals)
    m.meet = pyo.Constraint(list(d), rule={j: m.x[j] >= d[j] for j in d})
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    return m


def everywhere(d):
    m = cover(d)
    m.raw = dict(d)
    m.kept = pyo.Param(list(d), initialize=d)
    m.peak = pyo.Param(initialize=max(d.values()), mutable=True)
    m.twice = pyo.Param(initialize=2 * d["a"] + 1, mutable=True)
    m.draw = pyo.Var(bounds=(0, 2 * d["b"]))
    m.draw.fix(d["b"])
    m.y, m.on = pyo.Var(bounds=(d["c"] / 3, 4e5 - d["a"])), pyo.Var(bounds=(0, 1))
    m.spare = pyo.Expression(expr=m.x["b"] - m.draw - 0.1 * d["c"])
    m.site = pyo.Block([1])
    m.site[1].row = pyo.Constraint(expr=m.spare >= 3)
    m.turned = pyo.Constraint(expr=m.draw <= m.y)
    m.big = pyo.Constraint(expr=m.x["c"] <= (sum(d.values()) + 500) * m.on)
    m.band = pyo.Constraint(expr=(m.twice, m.x["a"] + 2, 1e6))
    m.cost.expr += m.y + (d["a"] + 7) * m.on
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def counting(build):
    def counted(**data):
        counted.builds += 1
        return build(**data)

    counted.builds = 0
    return counted


def test_the_revealed_model_has_the_true_builds_optimum_names_and_duals():
    ours, theirs = solve(reveal(build_private(everywhere, d=private()))), solve(everywhere(DATA))
    assert ours.cost() == pytest.approx(theirs.cost(), rel=1e-12)
    duals = [{row.name: dual for row, dual in m.dual.items()} for m in (ours, theirs)]
    assert duals[0] == pytest.approx(duals[1]) and duals[0]["turned"] != 0


def test_the_plan_meets_the_true_build_and_reports_show_released_values():
    m = build_private(everywhere, d=private())
    assert m.draw.value is None and str(m.meet["a"].expr) == "private.d[a]  <=  x[a]"
    source = m.clone()
    release(m)
    d = m.private.d.extract_values()
    assert (m.draw.value, m.twice.value, m.kept["c"].value) == (d["b"], 2 * d["a"] + 1, d["c"])
    assert m.peak(exception=False) is None
    assert analysis.violations(solve(m), everywhere(DATA)) == analysis.violations(m, source) == {}


def test_the_model_does_not_depend_on_the_data(tmp_path):
    holder = build_private(everywhere, d=private({"a": CANARY, "b": 0, "c": 1}))
    other, analyst = (build_private(everywhere, d=private(data)) for data in (DATA, None))
    assert holder.raw == other.raw == analyst.raw
    made = release(holder)
    apply(analyst, release=made)
    files = [tmp_path / "holder.lp", tmp_path / "analyst.lp"]
    holder.write(str(files[0]))
    analyst.write(str(files[1]))
    assert files[0].read_text() == files[1].read_text() and not holds_canary(holder)


def test_a_builder_that_overwrites_a_shared_object_leaves_no_data_in_it():
    settings = {}

    def build(d):
        settings["demand"], m = d, cover(d)
        m.settings = settings
        return m

    m = build_private(build, d=private(CANARY))
    release(m)
    assert not holds_canary(m)


class Planner:
    """Its models reach it through a rule."""

    def __init__(self, remember):
        self.remember, self.memory = remember, {}
        self.costs = pd.DataFrame({"cap": dict.fromkeys(DATA, 1e6)})

    def cap(self, m, j):
        return m.x[j] <= self.costs["cap"][j]

    def build(self, d):
        self.model = cover({j: level for j, level in d.items() if level})
        self.model.cap = pyo.Constraint(self.model.x.index_set(), rule=self.cap)
        self.remember(self, d)
        return self.model


def overwrite(planner, d):
    planner.memory["last"] = d


@pytest.mark.parametrize(
    "remember",
    [
        lambda planner, d: planner.memory.update({tuple(d.values()): None}),
        lambda planner, d: planner.memory.setdefault("log", []).append(f"built with {d}"),
        lambda planner, d: planner.memory.setdefault("runs", []).append(planner.model),
        lambda planner, d: planner.memory.update(sum=planner.memory.get("sum", 0) + d["a"] / 7),
    ],
)
def test_a_builder_whose_models_reach_what_it_accumulates_is_refused(remember):
    with pytest.raises(PrivacyError, match=r"may have reached.*'cap'"):
        build_private(Planner(remember).build, d=private())


def test_the_module_behind_a_compiled_function_is_no_shared_object(monkeypatch):
    """Pyomo's own compiled modules fill their caches while a model is built."""
    compiled, cache = np.random.default_rng, []
    monkeypatch.setattr(np.random._generator, "cache", cache, raising=False)

    def build(d):
        cache.append(None)
        m = cover(d)
        m.make_generator = compiled
        return m

    assert build_private(build, d=private()).make_generator is compiled


def test_a_builder_that_keeps_its_last_model_keeps_no_data():
    m = build_private(Planner(overwrite).build, d=private({"a": CANARY, "b": 0, "c": 1}))
    release(m)
    assert not holds_canary(m)


@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers])
def test_very_wide_bounds_lose_no_constant(domain):
    build = with_row(lambda m, d: m.x["a"] >= d["b"] + 5)
    assert (
        reveal(build_private(build, d=private(80, bounds=(0, 1e15), within=domain))).extra.lb == 85
    )
    with pytest.raises(PrivacyError, match="narrow them"):
        build_private(build, d=private(80, bounds=(-1e17, 1e17)))


def test_a_big_m_suffix_that_moves_is_refused():
    def build(d):
        m = cover(d)
        m.BigM = pyo.Suffix()
        m.BigM[None] = d["a"]
        return m

    with pytest.raises(PrivacyError, match="Suffix 'BigM' depends on the data"):
        build_private(build, d=private())


def test_defaults_ports_and_units_are_followed():
    def build(d):
        m = cover(d)
        m.lazy = pyo.Param(list(d), default=lambda m, j: d[j])
        m.feed, m.tank = pyo.Var(units=pyo.units.kg), pyo.Var(units=pyo.units.kg)
        m.feed.fix(d["a"])
        m.inlet = Port(initialize={"flow": m.feed})
        m.fill = pyo.Constraint(expr=m.tank >= m.feed)
        return m

    m = build_private(build, d=private())
    release(m)
    assert_units_consistent(m.fill)
    assert m.lazy["b"].value == m.private.d["b"].value


def test_an_index_set_of_another_model_does_not_bring_that_model_along():
    plain = pyo.ConcreteModel()
    plain.J, plain.raw = pyo.Set(initialize=list(DATA)), CANARY
    m = build_private(
        cover, d=PrivateParam(plain.J, initialize=DATA, sensitivity=1, bounds=(0, 999))
    )
    assert not holds_canary(m) and solve(reveal(m)).cost() == 400.5


def test_numbers_are_found_in_nonlinear_terms_and_disjuncts():
    def build(d, scale):
        m = cover(d)
        x, y = m.x["a"], m.x["b"]
        m.curved = pyo.Constraint(expr=d["a"] * x * y + pyo.exp(y / 50) + (x - scale) ** 2 <= 1e9)
        m.either = Disjunction(expr=[[x >= 2 * d["b"] - scale], [y >= d["c"]]])
        return m

    scale = PrivateParam(initialize=3, sensitivity=1, bounds=(1, 5))
    ours, theirs = reveal(build_private(build, d=private(), scale=scale)), build(DATA, 3)
    for m in (ours, theirs):
        m.x.set_values({"a": 7, "b": 11})
    assert ours.curved() == pytest.approx(theirs.curved(), rel=1e-14)
    assert ours.either_disjuncts[0].constraint[1].lb == 157


def row_for_each(number_of, count):
    def build(d):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(count))
        m.row = pyo.Constraint(range(count), rule=lambda m, i: m.x[i] >= number_of(d, i))
        return m

    return build


GRID = [(region, hour) for region in "abcde" for hour in range(48)]
SCATTERED = random.Random(0).sample(range(240), 240)
NUMBERS = {
    "one entry each": (range(3000), 3000, lambda d, i: 1.1 * d[i * 7 % 3000] + i, 9),
    "the total": (range(240), 3, lambda d, i: (i + 1) * sum(d.values()), 9),
    "totals by hour": (GRID, 48, lambda d, i: 0.1 * sum(d[r, i] for r in "abcde"), 9),
    "daily totals": (range(240), 10, lambda d, i: sum(d[24 * i + h] for h in range(24)), 9),
    "totals by hour of day": (range(240), 24, lambda d, i: sum(d[t] for t in range(i, 240, 24)), 9),
    "running totals": (range(240), 240, lambda d, i: sum(d[t] for t in range(i + 1)), 9),
    "differences": (range(1000), 999, lambda d, i: d[i + 1] - d[i], 60),
    "scattered": (range(240), 60, lambda d, i: sum(d[t] for t in SCATTERED[i::60]), 70),
    "weighted": (range(100), 2, lambda d, i: sum(d[t] / (t + i + 3) for t in d), 115),
}


@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers])
@pytest.mark.parametrize("kind", NUMBERS)
def test_affine_numbers_are_found_in_few_builds(kind, domain):
    indices, count, number_of, most_builds = NUMBERS[kind]
    data = {index: (at * 37) % 500 for at, index in enumerate(indices)}
    build = counting(row_for_each(number_of, count))
    m = reveal(build_private(build, d=private(data, indices, bounds=(0, 500), within=domain)))
    expected = [number_of(data, i) for i in range(count)]
    assert [row.lb for row in m.row.values()] == pytest.approx(expected, abs=1e-8)
    assert build.builds <= most_builds


@pytest.mark.parametrize("most", [1, 3, 40])
def test_an_integer_domain_gets_integer_stand_ins(most):
    def number_of(d, i):
        assert type(d[i]) is int and 0 <= d[i] <= most
        return 5 * d[i]

    data = {i: i % 2 for i in range(200)}
    d = private(data, data, bounds=(0, most), within=pyo.Integers)
    m = build_private(row_for_each(number_of, 200), d=d)
    assert all(list(identify_mutable_parameters(m.row[i].expr)) == [d[i]] for i in data)


def test_at_most_three_models_are_alive_at_once():
    models, most = [], [0]

    def build(d):
        m = cover(d)
        m.itself = [m]
        models.append(weakref.ref(m))
        most[0] = max(most[0], sum(model() is not None for model in models))
        return m

    build_private(build, d=private())
    assert most[0] == 3 and gc.isenabled()


def test_long_work_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    build_private(cover, d=private())
    assert "build_private: build 2" in capsys.readouterr().err


def with_row(row):
    def build(d):
        m = cover(d)
        m.extra = pyo.Constraint(expr=row(m, d))
        return m

    return build


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (with_row(lambda m, d: m.x["a"] <= max(d.values())), "'extra' is not affine"),
        (with_row(lambda m, d: m.x["a"] >= math.ceil(d["a"] / 25)), "'extra' is not affine"),
        (with_row(lambda m, d: m.x["a"] >= round(d["a"], 2)), "'extra' is not affine"),
        (with_row(lambda m, d: m.x["a"] >= min(d["a"], 99_990)), "'extra' is not affine"),
        (with_row(lambda m, d: m.x["a"] >= d["a"] * d["b"]), "'extra' is not affine"),
        (with_row(lambda m, d: m.x[max(d, key=d.get)] >= 1), "'extra' depends on the data"),
        (
            with_row(lambda m, d: m.x["a"] >= 1 if d["a"] > 5e4 else pyo.Constraint.Skip),
            "presence of Constraint 'extra'",
        ),
        (with_row(lambda m, d: m.x["a"] >= random.random()), "not repeatable.*'extra'"),
        (
            with_row(lambda m, d: m.x["a"] >= math.sqrt(d["a"] - 50)),
            "ValueError: math domain error|narrower bounds",
        ),
        (lambda d: cover(DATA), "changes with 'd'"),
        (lambda d: (cover(d), "report"), "must return a new, built Pyomo model"),
    ],
)
def test_a_builder_that_cannot_be_followed_is_refused_and_the_param_stays_usable(build, cause):
    d = private()
    with pytest.raises(PrivacyError, match=cause):
        build_private(build, d=d)
    assert solve(reveal(build_private(cover, d=d))).cost() == 400.5


def test_a_large_number_that_is_not_affine_is_refused_without_a_build_for_each_entry():
    build = counting(row_for_each(lambda d, i: round(sum(d.values()) / 25), 1))
    with pytest.raises(PrivacyError, match="not affine"):
        build_private(build, d=private(5, range(500)))
    assert build.builds < 15


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (lambda: {"d": private(bounds=(0, None))}, "bounds of 'd' are not finite"),
        (lambda: {"d": DATA}, "'d' is not a PrivateParam.*partial"),
        (lambda: {"active": private()}, "'active' is a name that Pyomo keeps"),
        (dict, "a PrivateParam for each"),
    ],
)
def test_unusable_arguments_are_refused(arguments, cause):
    with pytest.raises(PrivacyError, match=cause):
        build_private(cover, **arguments())


def sparse_transport(d, sign=1):
    served = [j for j in d if d[j] > 0]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(served, within=pyo.NonNegativeReals)
    m.meet = pyo.ConstraintList(rule=[m.x[j] >= d[j] for j in served])
    m.shipped = pyo.Expression(expr=sum(m.x.values()))
    m.supply = pyo.Constraint(expr=sign * m.shipped <= sign * 900)
    m.curved = pyo.Constraint(expr=pyo.exp(m.x["c"] / 1e3) <= d["c"])
    m.cost = pyo.Objective(expr=m.shipped)
    return m


def test_what_the_true_build_leaves_out_is_accepted_only_where_that_is_safe():
    data = DATA | {"a": 0}
    assert len(build_private(sparse_transport, d=private(data)).meet) == 3
    with pytest.raises(PrivacyError, match=r"Constraint 'supply'.*holder only"):
        build_private(lambda d: sparse_transport(d, sign=-1), d=private(data))


def on_the_truth(action):
    def build(d):
        m = cover(d)
        if d["a"] == CANARY:
            action(m, d)
        return m

    return build


def tell_everyone(m, d):
    print(d)
    logging.getLogger("builder").critical("%s", d)
    warnings.warn(str(d), stacklevel=1)


@pytest.mark.parametrize(
    "special_case",
    [
        lambda m, d: m.meet["a"].set_value(m.x["a"] >= d["a"] + 0.001),
        lambda m, d: m.meet["a"].set_value(m.x["a"] - pyo.sin(m.x["b"]) >= d["a"]),
        lambda m, d: m.add_component(f"row {d['a']}", pyo.Constraint(expr=m.x["a"] <= 5)),
        lambda m, d: m.x["b"].setub(d["a"]),
        lambda m, d: m.x["b"].fix(3),
        lambda m, d: setattr(m.x["b"], "domain", pyo.NonNegativeIntegers),
        lambda m, d: m.cost.set_value(2 * m.x["a"]),
        lambda m, d: {}[d["a"]],
        lambda m, d: exit(str(d)),
    ],
)
def test_a_special_case_for_the_true_data_is_refused_without_showing_it(special_case):
    with pytest.raises(PrivacyError, match="holder only") as caught:
        build_private(on_the_truth(special_case), d=private(CANARY))
    assert "73519" not in whole_chain(caught.value)


def test_the_true_build_is_silent(capfd, caplog, recwarn):
    build_private(on_the_truth(tell_everyone), d=private(CANARY))
    logging.getLogger("builder").warning("heard again")
    assert "73519" not in str(capfd.readouterr()) + caplog.text and not recwarn.list
    assert "heard again" in caplog.text


def test_a_later_row_may_not_use_what_only_shows_the_release():
    m = build_private(everywhere, d=private())
    m.late = pyo.Constraint(expr=m.x["c"] <= m.kept["c"] + 99)
    with refused(m, r"'kept\[c\]'.*Block 'private'"):
        release(m)
    m.late.set_value(m.x["c"] <= m.private.d["c"] + 99)
    assert m.late in release(m).constraints


def test_new_data_is_released_with_a_warning_that_no_build_has_checked_it(warned):
    m = build_private(cover, d=private())
    release(m)
    assert warned() == ""
    m.private.d.store_values(500)
    release(m)
    assert "call build_private again" in warned() and solve(m).cost() >= 1500


def random_builder(seed):
    def build(d, e):
        rng, values = random.Random(seed), [*d.values(), e]

        def number(size):
            chosen = rng.sample(values, rng.choice([0, 1, 1, 2, len(values)]))
            return size + sum(rng.uniform(-1, 1) * size / 1000 * value for value in chosen)

        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(4), bounds=lambda m, i: (number(1) - 2, number(500)))
        m.p = pyo.Param(range(2), initialize=lambda m, i: number(3), mutable=True)
        m.f = pyo.Var()
        m.f.fix(number(10))
        m.e = pyo.Expression(expr=number(2) * m.x[0] - m.f)
        m.rows = pyo.ConstraintList(rule=[m.e >= d[0] + e])
        for _ in range(4):
            terms = sum(rng.choice([number(2), m.p[0], m.f]) * x for x in m.x.values())
            m.rows.add(terms - number(5) >= number(100) + m.p[1])
        m.cost = pyo.Objective(expr=sum(number(4) * x for x in m.x.values()) + m.e + number(9))
        return m

    return build


@pytest.mark.parametrize("seed", range(20))
def test_a_random_builder_gives_the_same_optimum_revealed_as_on_the_true_data(seed):
    rng, build = random.Random(seed), random_builder(seed)
    data = {i: rng.choice([0, 1, rng.randrange(20)]) for i in range(rng.choice([3, 30]))}
    domain = rng.choice([pyo.Reals, pyo.Integers])
    e = PrivateParam(initialize=7.5, sensitivity=1, bounds=(-5, 20))
    m = build_private(build, d=private(data, data, bounds=(0, 20), within=domain), e=e)
    assert solve(reveal(m)).cost() == pytest.approx(solve(build(data, 7.5)).cost(), rel=1e-9)
