"""Records clips evenly, and holds the cap whatever the table and its Params do."""

import hashlib
import math
import pickle
import uuid
from collections import Counter
from fractions import Fraction

import pandas as pd
import pyomo.environ as pyo
import pytest
from support import need_module, refused, release
from totals import values

from pyomo_private import PrivacyError, Records, Sensitivity

WEEKS = [1, 2, 3, 4]
IDS = {
    "sequential": lambda n: n,
    "strided": lambda n: n * 2**32 - 2**40,
    "text": lambda n: f"pätient-{n:05}",
    "uuid": lambda n: uuid.UUID(int=n << 64),
}


@pytest.mark.parametrize("kind", IDS)
@pytest.mark.parametrize(
    ("method", "cap", "costs", "shares"),
    [
        ("people", 1, [1] * 4, [1 / 4] * 4),
        ("count", 2, [1] * 4, [1 / 2] * 4),
        ("count", Sensitivity(1, 3), [1] * 4, [3 / 4] * 4),
        ("sum", 3, [1, -2, 3, 4], [0.3, -0.6, 0.9, 1.2]),
        ("sum", Sensitivity(5, 2), [2, -2, 9, 2], [2 / 3, -2 / 3, 5, 2 / 3]),
    ],
)
def test_each_key_loses_its_fair_share(kind, method, cap, costs, shares):
    people = 2000
    rows = [(IDS[kind](n), *cell) for n in range(people) for cell in zip(WEEKS, costs)]
    ask = getattr(Records(pd.DataFrame(rows, columns=["id", "week", "cost"]), "id"), method)
    column = ["cost"] if method == "sum" else []
    kept = values(ask(*column, WEEKS, by="week", per_person=cap, clip=True))
    # One person's cell varies by at most 1, so this is over four standard deviations.
    slack = 4.5 * math.sqrt(people) * (1 if method == "sum" else 0.5)
    assert list(kept.values()) == pytest.approx([people * share for share in shares], abs=slack)


@pytest.mark.parametrize("kind", ["strided", "text"])
def test_every_engine_rounds_as_exact_arithmetic_does(table, kind):
    rows, expected = [(IDS[kind](99), 1, 0)], Counter()
    for n in range(40):
        person, costs = IDS[kind](n), [n + 3, 5, 1, 2 * n]
        rows += [(person, *cell) for cell in zip(WEEKS, costs)]
        threshold = Fraction(int(hashlib.md5(str(person).encode()).hexdigest()[:8], 16), 2**32)
        ends = [math.ceil(Fraction(7 * sum(costs[:w]), sum(costs)) - threshold) for w in range(5)]
        expected.update({week: ends[week] - ends[week - 1] for week in WEEKS})
    visits = Records(table(dict(zip(["id", "week", "cost"], map(list, zip(*rows))))), "id")
    assert values(visits.sum("cost", WEEKS, by="week", per_person=7, clip=True)) == expected


def test_the_largest_cap_is_not_passed_by_rounding():
    cap, people = 2**46, 1000
    frame = pd.DataFrame([(n, w, cap - w) for n in range(people) for w in WEEKS], columns=[*"iwv"])
    kept = Records(frame, "i").sum("v", WEEKS, by="w", per_person=cap, clip=True)
    kept.construct()
    assert sum(kept._vault._values.values()) == people * cap


def test_steps_that_would_wrap_are_refused(table):
    visits = Records(table({"id": [1] * 2**18, "v": [2.0**45] * 2**18}), "id")
    with pytest.raises(PrivacyError, match="too many steps in column 'v' to add up"):
        visits.sum("v", per_person=9, clip=True)


def changing_view(engine, request):
    """One person, with another sample of their 40 rows at each read."""
    if engine == "duckdb":
        rows = "select 1 id, i % 4 + 1 as week from range(40) r(i) where random() < 0.5"
        return need_module("duckdb").sql(rows)
    if engine == "spark":
        rows = "select 1 id, id % 4 + 1 week from range(40) where "
        return request.getfixturevalue("spark").sql(
            rows + "reflect('java.lang.Math','random') < .5"
        )
    polars = need_module("polars")
    frame = polars.LazyFrame({"id": 1, "week": WEEKS * 10})
    sizes = iter([20, 40, 10, 30, 5] * 20)
    return frame.map_batches(lambda rows: rows.head(next(sizes)))


@pytest.mark.parametrize("engine", ["polars", "duckdb", "spark"])
def test_a_table_that_changes_between_reads_stays_within_the_cap(engine, request):
    visits = Records(changing_view(engine, request), "id")
    for _ in range(1 if engine == "spark" else 6):
        assert sum(values(visits.count(WEEKS, by="week", per_person=2, clip=True)).values()) == 2
        try:
            assert values(visits.count(per_person=20))[None] <= 20
        except PrivacyError as error:
            assert "more than per_person" in str(error)


def test_a_stream_answers_one_query_and_refuses_the_next():
    stream = need_module("pyarrow").table({"id": [1, 1, 1, 2]}).to_reader()
    visits = Records(need_module("duckdb").from_arrow(stream), "id")
    assert values(visits.count(per_person=2, clip=True)) == {None: 3}
    with pytest.raises(PrivacyError, match="read only once"):
        visits.people(per_person=1)


def test_a_group_refuses_a_table_that_changed_between_its_members():
    database = need_module("duckdb").connect()
    database.sql("create table t as select 1 id, 1 as week from range(3)")
    visits, m = Records(database.table("t"), "id"), pyo.ConcreteModel()
    m.a = visits.count(per_person=3, group="g")
    database.sql("delete from t where rowid > 0")
    with pytest.raises(PrivacyError, match="has changed since"):
        visits.count(WEEKS, by="week", per_person=3, group="g")


@pytest.fixture
def one_visit():
    return Records(pd.DataFrame({"id": [1], "week": [1]}), "id")


def test_a_query_that_was_thrown_away_does_not_count(one_visit):
    one_visit.people(per_person=1, group="g", clip=True)
    m = pyo.ConcreteModel()
    m.d = old = one_visit.count(per_person=1, group="g")
    with pytest.raises(PrivacyError, match=r"group together.*first delete that Param"):
        one_visit.count(WEEKS, by="week", per_person=1, group="g")
    m.del_component(old)
    assert values(one_visit.count(WEEKS, by="week", per_person=1, group="g"))[1] == 1


@pytest.mark.parametrize("how", ["clone", "store_values"])
def test_totals_that_live_on_in_another_param_still_count(one_visit, how):
    m = pyo.ConcreteModel()
    if how == "clone":
        m.d = one_visit.count(per_person=1, group="g")
        m = m.clone()
    else:
        m.d = Records(pd.DataFrame({"id": [2]}), "id").count(per_person=1, group="g")
        m.d.store_values(one_visit.count(per_person=1, group="g"))
    with pytest.raises(PrivacyError, match="group together"):
        one_visit.people(per_person=1, group="g")


def test_a_release_warns_only_of_members_that_were_never_checked_together(one_visit, warned):
    m = pyo.ConcreteModel()
    m.a, m.b = (ask(per_person=2, group="g") for ask in (one_visit.count, one_visit.people))
    saved = pickle.loads(pickle.dumps(m))
    del m.b
    m.c = one_visit.count(WEEKS, by="week", per_person=2, group="g")
    release(m.clone())
    assert "could not check" not in warned()
    saved.c = one_visit.count(WEEKS, by="week", per_person=2, group="g")
    release(saved.clone())
    assert "could not check" in warned()
    saved.again = one_visit.count(per_person=2, group="g")
    with refused(saved, "same totals of one table twice"):
        release(saved)


def test_a_failure_on_spark_says_that_spark_may_have_logged_the_cell(spark):
    frame = spark.sql("select 1 id, 'x' v").repartition(1).selectExpr("id", "cast(v as int) v")
    with pytest.raises(PrivacyError, match="Spark itself may have written the cell"):
        Records(frame, "id").sum("v", per_person=9)


def test_a_joined_relation_is_read_by_its_own_columns():
    connection = need_module("duckdb").connect()
    visits = connection.sql("select i visit, 1 ward from range(4) r(i)")
    bills = connection.sql("select i visit, 77 patient, 5 as cost from range(4) r(i)")
    people = Records(visits.join(bills, "visit"), "patient")
    assert values(people.count(per_person=1, clip=True)) == {None: 1}
    assert values(people.sum("cost", per_person=99)) == {None: 20}


@pytest.mark.parametrize("cap", [1, Sensitivity(1, 2)])
def test_neighbouring_ids_that_floats_cannot_tell_apart_are_clipped_apart(table, cap):
    def totals(ids):
        columns = {"id": [i for i in ids for _ in WEEKS], "week": WEEKS * len(ids)}
        people = Records(table(columns), "id")
        return values(people.count(WEEKS, by="week", per_person=cap, clip=True))

    ids = [2**60 + i for i in range(9)]
    assert Counter(totals(ids)) == Counter(totals(ids[::2])) + Counter(totals(ids[1::2]))
    assert sum(totals(ids).values()) == 9 * getattr(cap, "entries", 1)


def test_a_person_with_more_steps_than_a_float_holds_is_clipped_to_the_cap(table):
    columns = {"id": [1] * 301, "week": [1, 2] * 150 + [1], "cost": [2**46 - 1] * 301}
    param = Records(table(columns), "id").sum("cost", WEEKS, by="week", per_person=301, clip=True)
    assert values(param) == {1: 151, 2: 150, 3: 0, 4: 0}


def test_equal_numbers_in_a_polars_column_of_objects_are_one_person():
    pl = need_module("polars")
    frame = pl.DataFrame({"id": pl.Series([7, 7.0], dtype=pl.Object)})
    assert values(Records(frame, "id").people(per_person=1)) == {None: 1}


def test_a_repeated_column_name_shifts_no_other_column_and_is_refused_if_it_is_used():
    connection = need_module("duckdb").connect()
    table = connection.sql("select i visit, i visit, 77 patient from range(4) r(i)")
    assert values(Records(table, "patient").count(per_person=1, clip=True)) == {None: 1}
    with pytest.raises(PrivacyError, match="two columns of the table are named 'visit'"):
        Records(table, "visit").count(per_person=1)
