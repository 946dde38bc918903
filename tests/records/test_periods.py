"""Records.period, and the budget with per_person that relies on it."""

import datetime as dt
import random
from collections import Counter
from decimal import Decimal
from itertools import product
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from support import apply, need_module, refused
from totals import values

from pyomo_private import (
    PrivacyBudget,
    PrivacyError,
    PrivateParam,
    Records,
    Release,
    Sensitivity,
    build_private,
)
from pyomo_private.budget import account_of
from pyomo_private.errors import FOR_THE_HOLDER
from pyomo_private.records import records as records_module

QUICK = ["pandas", "polars", "pyarrow", "duckdb"]  # Spark is slow, and runs DuckDB's statement.
without_spark = pytest.mark.parametrize("table", QUICK, indirect=True)
WARDS = ["a", "b"]
ROWS = [
    *[("ann", week, "a") for week in (1, 1, 2, 3, 4)],
    *[("bob", 1, "b"), ("bob", 3, "b"), ("bob", 3, "a"), ("cy", 3, "b"), ("cy", 4, "b")],
    ("di", 5, "a"),
]
MONDAY = dt.datetime(2027, 1, 4)
SPELLINGS = {
    "int": int,
    "float": lambda week: week / 2,
    "Decimal": Decimal,
    "date": lambda week: MONDAY.date() + dt.timedelta(weeks=week),
    "datetime": lambda week: MONDAY + dt.timedelta(weeks=week, hours=6),
    "zoned": lambda week: MONDAY.replace(tzinfo=dt.timezone.utc) + dt.timedelta(weeks=week),
}


def columns(rows=ROWS, spell=int):
    ids, weeks, wards = map(list, zip(*rows))
    return {"id": ids, "week": [week and spell(week) for week in weeks], "ward": wards}


def week_of(frame, week, per_person=2, clip=True):
    return Records(frame, "id").period("week", week, per_person, clip)


def counts(records, **options):
    return records.count(WARDS, by="ward", **({"per_person": 2} | options))


def model(budget, param):
    m = pyo.ConcreteModel()
    m.privacy, m.d, m.x = budget, param, pyo.Var(WARDS)
    m.meet = pyo.Constraint(WARDS, rule=lambda m, j: m.x[j] >= m.d[j])
    return m


def weekly(budget, week, rows=ROWS, **options):
    return model(budget, counts(week_of(pd.DataFrame(columns(rows)), week, **options)))


@pytest.fixture(params=["memory", "ledger"])
def budget(request, tmp_path):
    """Each call opens the ledger anew, as another process would."""
    if request.param == "ledger":
        return lambda: PrivacyBudget(2, 1e-6, tmp_path / "budget.db", per_person=2)
    one = PrivacyBudget(2, 1e-6, per_person=2)
    return lambda: one


@pytest.mark.parametrize(
    ("table", "kind"), [*product(QUICK, SPELLINGS), ("spark", "datetime")], indirect=["table"]
)
def test_a_person_counts_in_their_first_periods_only(table, kind):
    spell = SPELLINGS[kind]
    frame, budget = table(columns(spell=spell)), PrivacyBudget(2, 1e-6, per_person=2)
    apply(model(budget, counts(week_of(frame, spell(1)))))
    assert values(third := counts(week_of(frame, spell(3)))) == {"a": 1, "b": 2}
    assert third.declaration.clipped
    apply(model(budget, counts(week_of(frame, spell(4)))))


@pytest.mark.parametrize(
    ("spell", "dtype"),
    [
        (lambda week: pd.Period("2027-01", "M") + week, None),
        (lambda week: pd.Period("2027-01-04", "W") + week, object),
        (lambda week: pd.Period("2027-01", "M") + week, "category"),
        (lambda week: pd.Timestamp(MONDAY) + pd.Timedelta(weeks=week), "datetime64[ns]"),
        (lambda week: np.datetime64("2027-01-04") + 7 * week, None),
        (SPELLINGS["date"], "date32[pyarrow]"),
        (SPELLINGS["date"], "date64[pyarrow]"),
        (np.int64, "Int64"),
    ],
)
def test_the_types_of_pandas_are_periods(budget, spell, dtype):
    if "pyarrow" in str(dtype):
        need_module("pyarrow")
    frame = pd.DataFrame(columns(spell=spell))
    frame = frame.astype({"week": dtype}) if dtype else frame
    assert values(counts(week_of(frame, spell(3)))) == {"a": 1, "b": 2}
    for week in (1, 3):
        apply(model(budget(), counts(week_of(frame, spell(week)))))


@without_spark
def test_other_queries_and_caps_work_within_a_period(table):
    week = week_of(table(columns() | {"cost": [2.5] * len(ROWS)}), 3)
    assert values(week.people(per_person=1)) == {None: 2}
    assert values(week.sum("cost", per_person=5, resolution=0.5)) == {None: 7.5}
    for cap in (1, Sensitivity(1, 1)):
        assert sum(values(counts(week, per_person=cap, clip=True)).values()) == 2
    first = counts(week, per_person=3, group="all")
    assert values(week.people(per_person=3, group="all")) == {None: 2}
    with pytest.raises(PrivacyError, match="all members of the group"):
        week.count(per_person=3, group="all")
    assert values(first) == {"a": 1, "b": 2}


@without_spark
def test_a_period_in_which_nobody_counts_has_zeros(table):
    frame = table(columns(ROWS[:5]))
    assert [values(counts(week_of(frame, week))) for week in (0, 3, 9)] == [{"a": 0, "b": 0}] * 3


def test_without_clip_a_person_in_too_many_periods_so_far_is_refused(table):
    assert values(counts(week_of(table(columns()), 2, clip=False))) == {"a": 1, "b": 0}
    with pytest.raises(PrivacyError, match=f"more than per_person=2 periods.*{FOR_THE_HOLDER}"):
        counts(week_of(table(columns()), 3, clip=False))


@without_spark
def test_only_the_id_and_the_period_matter_in_another_periods_rows(table):
    def third(*rows, spell=int):
        return values(counts(week_of(table(columns([*ROWS, *rows], spell)), spell(3))))

    assert third(("ed", 1, None), ("ed", 2, "closed"), (None, 4, "a")) == {"a": 1, "b": 2}
    with pytest.raises(PrivacyError, match="missing ID"):
        third((None, 1, "a"))
    with pytest.raises(PrivacyError, match="missing key"):
        third(("ed", 3, None))
    for spell in (int, SPELLINGS["date"]):
        with pytest.raises(PrivacyError, match="missing period"):
            third(("ed", None, "a"), spell=spell)


@pytest.mark.parametrize(
    ("spell", "value", "cause"),
    [
        (str, 3, "neither numbers nor dates"),
        (str, "3", "need an order"),
        (int, float("nan"), "need an order"),
        (int, pd.NaT, "need an order"),
        (int, MONDAY, "has numbers"),
        (SPELLINGS["zoned"], MONDAY, "times with a zone"),
        (SPELLINGS["datetime"], SPELLINGS["date"](3), "times of day"),
        (lambda week: pd.Period("2027-01", "M") + week, pd.Period("2027", "Y"), "frequency M"),
    ],
)
def test_a_period_that_the_column_cannot_equal_is_refused(spell, value, cause):
    with pytest.raises(PrivacyError, match=cause):
        counts(week_of(pd.DataFrame(columns(spell=spell)), value))


def test_a_period_has_no_periods_of_its_own():
    with pytest.raises(PrivacyError, match="whole table"):
        week_of(pd.DataFrame(columns()), 3).period("week", 3, 2)


@without_spark
def test_neighbouring_tables_differ_in_few_releases_even_with_late_rows(table):
    rng, weeks = random.Random(1), range(1, 7)
    arrivals = [
        (week + rng.choice([0, 0, 1, 3]), (f"p{person}", week, rng.choice(WARDS)))
        for person in range(5)
        for week in weeks
        if rng.random() < 0.8
    ] + [(week, (f"once {week}", week, "a")) for week in weeks]

    def year(without):
        for now in weeks:
            rows = [row for at, row in arrivals if at <= now and row[0] != without]
            periods = Counter(person for person, _ in {row[:2] for row in rows})
            expected = Counter(w for p, week, w in rows if week == now and periods[p] <= 2)
            found = values(counts(week_of(table(columns(rows)), now)))
            assert Counter(found) == expected
            yield found

    whole = list(year(None))
    changed = [sum(a != b for a, b in zip(whole, year(f"p{person}"))) for person in range(5)]
    assert max(changed) == 2


def test_each_period_is_drawn_once_and_in_order(budget):
    apply(weekly(budget(), 1))
    made = apply(weekly(budget(), 3))
    for week in (1, 2, 3):
        with refused(m := weekly(budget(), week), "already released period 3"):
            apply(m)
    apply(m, release=made)
    apply(model(budget(), counts(week_of(pd.DataFrame(columns()), 2), bounds=(0, 9))), delta=0)
    assert "Release 3, for period 4" in repr(apply(weekly(budget(), 4)))


@pytest.mark.parametrize(("kept", "lost"), [({4}, 1), ({2, 3, 4}, 1), ({1, 3, 4}, 2)])
def test_a_table_that_lacks_a_drawn_period_is_refused(budget, kept, lost):
    for week in (1, 2, 3):
        apply(weekly(budget(), week))
    m = weekly(budget(), 4, [row for row in ROWS if row[1] in kept])
    with refused(m, f"no row of period {lost}, which the budget has released.*{FOR_THE_HOLDER}"):
        apply(m)


def test_an_empty_period_is_refused_and_can_be_skipped(budget):
    rows = [row for row in ROWS if row[1] != 2]
    apply(weekly(budget(), 1, rows))
    with refused(m := weekly(budget(), 2, rows), "publicly known"):
        apply(m)
    apply(weekly(budget(), 3, rows))


def test_totals_that_were_read_before_late_rows_were_counted_are_refused(budget):
    rows = [("ed", 1, "a"), ("di", 2, "a"), ("ed", 3, "a")]
    apply(weekly(budget(), 1, rows))
    early = weekly(budget(), 3, rows)
    apply(weekly(budget(), 2, [*rows, ("ed", 2, "a")]))
    with refused(early, "read before"):
        apply(early)


def test_a_read_that_began_before_the_last_one_ended_is_refused(budget, monkeypatch):
    def read(week, started, ended):
        with monkeypatch.context() as patch:
            clock = SimpleNamespace(time=iter([started, ended]).__next__)
            patch.setattr(records_module, "time", clock)
            return weekly(budget(), week)

    slow, quick = read(1, 10.0, 40.0), read(2, 20.0, 30.0)
    apply(slow)
    with refused(quick, "read before"):
        apply(quick)


@pytest.mark.parametrize("terms", [{"per_person": 2}, {"releases": 5}])
def test_a_release_is_not_reused_for_another_period(terms):
    budget = PrivacyBudget(2, 1e-6, **terms)
    made, later = apply(weekly(budget, 1)), weekly(budget, 2)
    for same in (1.0, Decimal("1.00")):
        apply(weekly(budget, same), release=made)
    with refused(later, "is for period 1"):
        apply(later, release=made)


def test_each_param_is_compared_with_its_own_period():
    def two_weeks(first, second):
        m = weekly(budget, first)
        m.e = counts(week_of(pd.DataFrame(columns()), second))
        m.more = pyo.Constraint(expr=m.x["a"] >= m.e["a"])
        return m

    budget = PrivacyBudget(2, 1e-6, releases=5)
    made = apply(two_weeks(1, 2))
    apply(two_weeks(1, 2), release=made)
    with refused(m := two_weeks(2, 2), "'d' is for period 1"):
        apply(m, release=made)


@pytest.mark.parametrize("spell", [pd.Timestamp, lambda day: dt.datetime.combine(day, dt.time())])
def test_a_release_is_reused_however_its_period_is_spelt(spell):
    budget, day = PrivacyBudget(2, 1e-6, releases=5), dt.date(2027, 1, 4)
    frame = pd.DataFrame({"id": [1], "week": [pd.Timestamp(day)], "ward": ["a"]})
    made = apply(model(budget, counts(week_of(frame, day))))
    apply(model(budget, counts(week_of(frame, spell(day)))), release=made)
    assert budget.releases_left == 4


def test_a_days_release_is_not_reused_for_its_first_hour():
    def for_period(frequency):
        period = pd.Period("2027-01-04", frequency)
        frame = pd.DataFrame({"id": [1], "week": [period], "ward": ["a"]})
        return model(PrivacyBudget(2, 1e-6, releases=5), counts(week_of(frame, period)))

    made, hourly = apply(for_period("D")), for_period("h")
    with refused(hourly, "is for period 2027-01-04, and"):
        apply(hourly, release=made)


def test_a_period_that_gained_rows_is_not_sent_to_a_new_release():
    budget = PrivacyBudget(2, 1e-6, per_person=2)
    made = apply(weekly(budget, 1))
    late = weekly(budget, 1, [*ROWS, *((f"late {k}", 1, "a") for k in range(200))])
    with refused(late, "released only once. Run again on the rows that the table had then"):
        apply(late, release=made)
    apply(weekly(budget, 1), release=made)


def test_the_printout_does_not_show_a_switch_to_clipping():
    budgets = (PrivacyBudget(2, 1e-6, per_person=2) for _ in range(2))
    pages = [str(apply(weekly(b, 1, clip=clip))) for b, clip in zip(budgets, (False, True))]
    assert pages[0] == pages[1]


def test_the_promise_keeps_its_cap_beside_a_param_that_was_paid_for_earlier(budget):
    m = weekly(budget(), 1)
    other = pyo.ConcreteModel()
    other.d = PrivateParam(initialize=5, sensitivity=1)
    apply(other, epsilon=1, delta=1e-6)
    m.other = other
    assert "at most per_person=2" in " ".join(str(apply(m)).split())


def test_params_that_the_cap_does_not_cover_are_refused(budget):
    apply(weekly(budget(), 1))
    frame = pd.DataFrame(columns()).eval("day = week").assign(home="h")
    records, dated = Records(frame, "id"), pd.DataFrame(columns(spell=SPELLINGS["date"]))
    for part, cause in [
        (records, "no period"),
        (records.period("week", 2, 3), "allows a person 3"),
        (records.period("day", 2, 2), "column 'day'"),
        (Records(frame, "home").period("week", 2, 2), "column 'home'"),
        (week_of(dated, SPELLINGS["date"](2)), "earlier releases took"),
    ]:
        with refused(m := model(budget(), counts(part, per_person=9)), cause):
            apply(m)
    for other in (records.period("week", 3, 2, clip=True), week_of(frame, 2)):
        m = model(budget(), counts(records.period("week", 2, 2)))
        m.other = counts(other)
        with refused(m, "not from one period of one Records"):
            apply(m)


def test_the_period_travels_with_the_data_and_is_erased_with_it(budget):
    records = Records(pd.DataFrame(columns()), "id")
    m = weekly(budget(), 1)
    copy = m.clone()
    apply(m)
    assert m.d.table_read is None and copy.d.table_read
    with refused(copy, "already released"):
        apply(copy)
    m.d.store_values(counts(records, per_person=2, clip=True))
    with refused(m, "no period"):
        apply(m)
    m.d.store_values(counts(records.period("week", 2, 2)))
    assert "period 2" in repr(apply(m))
    built = build_private(
        lambda d: model(None, pyo.Param(WARDS, initialize=d)),
        d=counts(records.period("week", 2, 2), bounds=(0, 99)),
    )
    built.privacy = budget()
    with refused(built, "already released"):
        apply(built)


def test_the_printout_says_what_rests_on_the_holder_and_who_is_left_out(tmp_path, pyomo_log):
    def shown(m):
        apply(m).save(tmp_path / "release.json")
        return " ".join(str(Release.load(tmp_path / "release.json")).split())

    budget = PrivacyBudget(2, 1e-6, per_person=2)
    clipped = shown(weekly(budget, 1))
    assert "are left out of d" in clipped and "unchecked" not in clipped
    assert "a person who is in at most 2 of them. Records keeps a person" in clipped
    by_hand = model(budget, PrivateParam(WARDS, initialize=3, sensitivity=1))
    edited = weekly(budget, 3)
    edited.d["a"] = 7
    for text in map(shown, (by_hand, edited)):
        assert "of d. It is unchecked" in text and "Records keeps" not in text
    assert len({r for r in pyomo_log.records if "can fall short for them" in r.getMessage()}) == 1


def test_the_ledger_is_the_same_whatever_other_periods_the_table_holds(tmp_path, monkeypatch):
    monkeypatch.setattr("time.time", lambda: 0.0)
    periods = []
    for name, rows in (("few", ROWS[:2]), ("many", [*ROWS, ("ed", -73519, "a")])):
        budget = PrivacyBudget(2, 1e-6, tmp_path / name, per_person=2)
        apply(m := weekly(budget, 1, rows))
        periods.append(account_of(budget).history()[0].period)
        assert b"73519" not in (tmp_path / name).read_bytes() and m.d.table_read is None
    assert periods[0] == periods[1]
