"""PrivacyBudget(releases=n): n releases under one epsilon and delta."""

import json
import pickle
import random
import re

import pyomo.environ as pyo
import pytest
from support import DEMAND, apply, deliveries, refused, run_python, solve, stored_by

from pyomo_private import (
    BudgetError,
    PrivacyBudget,
    PrivacyError,
    PrivateParam,
    Release,
    analysis,
    get_release,
)
from pyomo_private.release import contents_of
from pyomo_private.storage.checksum import checksum_of


@pytest.fixture(params=["memory", "ledger"])
def budget(request, tmp_path):
    ledger = tmp_path / "budget.db" if request.param == "ledger" else None
    return PrivacyBudget(1, 1e-6, ledger, releases=3)


def words(thing):
    return " ".join(str(thing).split())


def test_all_is_set_aside_at_the_first_draw_and_copies_share_the_count(budget):
    m = deliveries(budget=budget)
    assert (budget.spent, budget.releases_left) == ((0, 0), 3)
    for left, copy in zip((2, 1, 0), (m.clone(), pickle.loads(pickle.dumps(m)), m.clone())):
        made = apply(copy)
        assert (made.epsilon, made.delta) == budget.spent == (1, 1e-6)
        assert (budget.releases_left, budget.remaining) == (left, (0, 0))
    with refused(m, "all of them have been made") as caught:
        apply(m)
    assert caught.type is BudgetError
    assert PrivacyBudget(1, 1e-6).releases_left is None


def test_one_of_52_costs_more_than_a_single_release_and_far_less_than_an_even_split():
    def shift(**limits):
        m = deliveries(budget=PrivacyBudget(1, 1e-6, **limits), within=pyo.Integers)
        return apply(m).shift(m.d)

    assert shift() < shift(releases=52) <= 157
    assert shift(per_person=52) == shift(releases=52) == shift(releases=52, per_person=99)


@pytest.mark.parametrize(
    ("releases", "per_person", "parts"), [(52, None, 52), (None, 3, 3), (52, 3, 3), (2, 3, 2)]
)
def test_a_draw_is_one_of_as_many_parts_as_a_person_can_be_in(releases, per_person, parts):
    made = apply(deliveries(budget=PrivacyBudget(1, 1e-6, None, releases, per_person)))
    assert contents_of(made).terms.parts == parts


@pytest.mark.parametrize("options", [{"epsilon": 1}, {"delta": 1e-6}, {"calibration": "paper"}])
def test_terms_of_its_own_are_refused(budget, options):
    m = deliveries(budget=budget)
    with refused(m, "releases=3.*Leave out"):
        apply(m, **options)
    assert budget.releases_left == 3


def test_reuse_and_the_public_worst_case_are_free_even_when_none_is_left(tmp_path):
    budget = PrivacyBudget(1, 1e-6, tmp_path / "budget.db", releases=1)
    apply(deliveries(budget=budget), delta=0, name="worst")
    assert (budget.spent, budget.releases_left) == ((0, 0), 1)
    made = apply(deliveries(budget=budget), name="week 1")
    for options in ({"name": "week 1"}, {"release": made}):
        assert repr(apply(deliveries(budget=budget), **options)) == repr(made)
    assert apply(deliveries(budget=budget), delta=0).epsilon == 0
    assert (budget.spent, budget.releases_left) == ((1, 1e-6), 0)


def test_the_printouts_say_which_release_and_what_all_promise(budget, tmp_path):
    apply(deliveries(budget=budget))
    made = apply(deliveries(budget=budget))
    made.save(tmp_path / "release.json")
    loaded = Release.load(tmp_path / "release.json")
    assert contents_of(loaded).terms == contents_of(made).terms
    for shown in (made, loaded, pickle.loads(pickle.dumps(made)), budget):
        assert "2 of 3" in words(shown)
        assert re.search("3 releases, [^.]* is at most 2.72 times", words(shown))
    assert "releases=3" in repr(budget)


def test_a_carried_param_adds_its_whole_series_unless_that_is_this_one(budget):
    m = deliveries(budget=budget)
    m.other = PrivateParam(initialize=5, sensitivity=1)
    m.cap = pyo.Constraint(expr=m.x["a"] >= m.other)
    apply(m)
    m.d.store_values(DEMAND)
    assert "spent earlier" not in repr(apply(m))
    m.d.store_values(DEMAND)
    m.privacy = PrivacyBudget(1, 1e-6, releases=3)
    assert "plus epsilon=1, delta=1e-06 spent earlier" in repr(apply(m))


@pytest.mark.parametrize(
    "change", [{"number": 4}, {"releases": 0}, {"releases": None}, {"epsilon": "1/2"}]
)
def test_a_file_with_an_impossible_place_in_a_series_is_refused(tmp_path, change):
    path = tmp_path / "release.json"
    apply(deliveries(budget=PrivacyBudget(1, 1e-6, releases=3))).save(path)
    document = json.loads(path.read_text())
    document["params"][0]["turn"] |= change
    path.write_text(json.dumps(document | {"checksum": checksum_of(document)}))
    with pytest.raises(PrivacyError, match="'turn'"):
        Release.load(path)


def test_a_pickle_keeps_the_terms_in_another_process(budget, tmp_path):
    apply(deliveries(budget=budget))
    (tmp_path / "budget.pickle").write_bytes(pickle.dumps(budget))
    script = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')).releases_left)"
    assert run_python("-c", script, tmp_path / "budget.pickle").stdout == "2\n"


@pytest.mark.parametrize("name", ["budget", "ledger_budget"])
def test_an_older_pickle_is_a_plain_budget(name):
    old = pickle.loads((stored_by("48d9772") / f"{name}.pickle").read_bytes())
    assert old.releases_left is None and "releases=" not in repr(old)


def test_random_steps_count_one_release_for_each_draw_and_keep_the_plan_feasible(tmp_path):
    rng, drawn = random.Random(0), 0
    budget = PrivacyBudget(2, 1e-6, tmp_path / "budget.db", releases=8)
    m = deliveries(budget=budget)
    while drawn < 8:
        step = rng.choice(["clone", "pickle", "draw", "name", "release"]) if drawn else "draw"
        if step == "draw":
            truth, drawn = {j: rng.uniform(50, 900) for j in DEMAND}, drawn + 1
            m.d.store_values(truth)
            made = apply(m, name=str(drawn))
        elif step in ("name", "release"):
            m = deliveries(truth, budget)
            apply(m, **{step: str(drawn) if step == "name" else made})
        else:
            m = m.clone() if step == "clone" else pickle.loads(pickle.dumps(m))
        assert m.privacy.releases_left == 8 - drawn and f" {drawn} of 8" in repr(get_release(m))
        solve(m)
        assert all(m.x[j].value >= truth[j] for j in truth)


@pytest.mark.parametrize("option", ["releases", "per_person"])
@pytest.mark.parametrize("bad", [0, -1, 2.5, True, "52", 10**30])
def test_a_bad_count_is_refused(option, bad):
    with pytest.raises(PrivacyError, match=f"{option} must be a whole number"):
        PrivacyBudget(1, 1e-6, **{option: bad})


def test_tradeoff_prices_one_release_of_the_budgets_series():
    m = deliveries(budget=PrivacyBudget(1, 1e-6, releases=52))
    (point,) = analysis.tradeoff(m, 1, 1e-6, runs=20, seed=0, progress=False)
    assert point.loss == pytest.approx(3 * apply(m).shift(m.d), rel=0.2)
