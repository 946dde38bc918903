"""Records on all five engines, against plain Python."""

import datetime as dt
import pickle
import random
import uuid
from collections import Counter
from decimal import Decimal
from fractions import Fraction
from zoneinfo import ZoneInfo

import pandas as pd
import pyomo.environ as pyo
import pytest
from support import (
    CANARY,
    holds_canary,
    need_module,
    refused,
    release,
    run_python,
    solve,
    whole_chain,
)
from totals import from_arrow, values

from pyomo_private import (
    PrivacyError,
    Records,
    Release,
    Sensitivity,
    build_private,
    reveal,
)

BRANCHES, WEEKS = ["East", "North", "Öst", "South"], [1, 2, 3]
VISITS = {
    "id": ["ann", "ann", "ann", "bob", "cy", "cy"],
    "branch": ["North", "North", "South", "North", "South", "South"],
    "week": [1, 1, 2, 3, 2, 2],
    "cost": [0.1, 0.2, 19.99, -5.25, 7.0, -7.0],
}


def test_people_counts_and_exact_sums_cover_the_public_sets(table):
    visits = Records(table(VISITS), person="id")
    zeros = dict.fromkeys(BRANCHES, 0)
    assert values(visits.people(BRANCHES, by="branch", per_person=2)) == zeros | {
        "North": 2,
        "South": 2,
    }
    trips = values(visits.count(BRANCHES, WEEKS, by=["branch", "week"], per_person=3))
    assert len(trips) == 12 and +Counter(trips) == {
        ("North", 1): 2,
        ("South", 2): 3,
        ("North", 3): 1,
    }
    spend = visits.sum("cost", BRANCHES, by="branch", per_person=20.29, resolution=0.01)
    assert values(spend) == zeros | {"North": -4.95, "South": 19.99}
    assert values(visits.people(per_person=1)) == {None: 3}


@pytest.mark.parametrize(
    ("per_person", "mechanism", "shown"),
    [
        (1, "optimal discrete", "1"),
        (Sensitivity(3, 200), "Beta", "1 in each of 200"),
        (2.5, "Laplace", "2"),
    ],
)
def test_the_cap_becomes_the_sensitivity_and_chooses_the_law(per_person, mechanism, shown):
    m = pyo.ConcreteModel()
    m.d = Records(pd.DataFrame({"id": [1, 2], "k": [0, 1]}), "id").people(
        range(200), by="k", per_person=per_person
    )
    text = str(release(m))
    assert mechanism in text and f"200  {shown} " in text and "full totals" not in text


def changed(column, value):
    return VISITS | {column: [value, *VISITS[column][1:]]}


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        (changed("id", None), "missing ID in column 'id'"),
        (changed("id", ""), "missing ID in column 'id'"),
        (VISITS | {"id": [2.0**53, 1, 2, 3, 4, 5]}, "IDs in column 'id' that are too large"),
        (changed("branch", None), "missing key in column 'branch'"),
        (changed("branch", "73519"), "key in column 'branch' is not in the index set"),
        (changed("cost", None), "missing or infinite value in column 'cost'"),
        (changed("cost", float("nan")), "missing or infinite value in column 'cost'"),
        (changed("cost", CANARY), "'cost' that is not a multiple of resolution=0.01"),
        (changed("cost", 73519e40), "too many steps"),
        (changed("cost", 73519.48), "person in column 'id' who adds more than per_person"),
    ],
)
def test_data_that_breaks_the_declaration_is_refused_and_never_shown(
    table, columns, cause, capfd, caplog
):
    with pytest.raises(PrivacyError, match=f"{cause}.*holder only") as caught:
        values(
            Records(table(columns), "id").sum(
                "cost", BRANCHES, by="branch", per_person=50, resolution=0.01
            )
        )
    assert "73519" not in whole_chain(caught.value) + str(capfd.readouterr()) + caplog.text


def test_text_is_never_cast_to_numbers(table):
    with pytest.raises(PrivacyError, match="'cost' that does not hold numbers"):
        Records(table(VISITS | {"cost": ["73519,48"] * 6}), "id").sum("cost", per_person=9)


def test_an_engines_own_error_is_withheld():
    polars = need_module("polars")
    frame = polars.LazyFrame(VISITS | {"cost": ["73519 euros"] * 6}).cast({"cost": polars.Int64})
    with pytest.raises(PrivacyError, match="engine failed") as caught:
        Records(frame, "id").sum("cost", per_person=9)
    assert "73519" not in whole_chain(caught.value)


DAY = dt.date(2027, 3, 1)


@pytest.mark.parametrize(
    ("key", "index", "cause"),
    [
        ("north", "North", "letter case"),
        ("North\xa0", "North", "spaces"),
        ("Su\u0308d", "S\xfcd", "accent"),
        ("7", 7, "type or spelling: the data has str, and the set int"),
        (7, "007", "type or spelling"),
        ("01/03/2027", DAY, "how a date"),
        (DAY, "2027-03-01", "how a date"),
        (pd.Timestamp(DAY), DAY, "how a date"),
        (pd.Timestamp(DAY, tz="UTC"), dt.datetime(2027, 3, 1), "how a date"),
        ("West", "North", "Add it to the set"),
    ],
)
def test_a_key_that_nearly_matches_gets_the_cause_and_no_silent_zero(key, index, cause):
    visits = Records(pd.DataFrame({"id": [1], "n": [1], "k": [key]}), "id")
    with pytest.raises(PrivacyError, match=f"column 'k' is not.*{cause}"):
        values(visits.count([1], [index], by=["n", "k"], per_person=1))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (
            lambda r: values(r.count(BRANCHES, WEEKS, by=["week", "branch"], per_person=9)),
            "another order",
        ),
        (lambda r: r.count(BRANCHES, per_person=9), "a key column for each"),
        (lambda r: r.count(BRANCHES, by="Branch", per_person=9), "Did you mean 'branch'"),
        (lambda r: r.count(per_person=0.5), "from 1 to"),
        (lambda r: r.sum(BRANCHES, by="branch", per_person=9), "column's name first"),
        (lambda r: Records(VISITS, "id"), "but got a dict"),
        (pickle.dumps, "cannot be pickled"),
    ],
)
def test_a_wrong_call_gets_its_cause(call, cause):
    with pytest.raises(PrivacyError, match=cause):
        call(Records(pd.DataFrame(VISITS), "id"))


def dirty_table(rng, people=12):
    """Repeated rows, refunds, outliers, and people far over any cap."""
    rows = [
        (
            person,
            rng.choice(BRANCHES),
            rng.choice(WEEKS),
            rng.choice([0, 1, -1, 1, 1e6]) * rng.randrange(900) / 100,
        )
        for person in range(people)
        for _ in range(rng.choice([1, 2, 5, 30]))
    ]
    rng.shuffle(rows)
    return rows


CAPS = {
    "people": [2, Sensitivity(1, 2)],
    "count": [3, Sensitivity(2, 2)],
    "sum": [7.5, Sensitivity(2.5, 3)],
}


def clipped(make, rows, method, cap):
    """In whole cents for a sum."""
    records = Records(make(dict(zip(VISITS, map(list, zip(*rows))))), "id")
    column, options = (["cost"], {"resolution": 0.01}) if method == "sum" else ([], {})
    param = getattr(records, method)(
        *column, BRANCHES, WEEKS, by=["branch", "week"], per_person=cap, clip=True, **options
    )
    return {key: round(total * (100 if column else 1)) for key, total in values(param).items()}


@pytest.mark.parametrize("method", CAPS)
@pytest.mark.parametrize("seed", range(4))
def test_one_person_moves_the_totals_by_all_that_the_cap_allows_and_no_more(seed, method):
    rng, scale = random.Random(seed), 100 if method == "sum" else 1
    rows = dirty_table(rng, people=6)
    for cap in CAPS[method]:
        everyone = clipped(pd.DataFrame, rows, method, cap)
        for person in range(6):
            rest = clipped(
                pd.DataFrame, [row for row in rows[::-1] if row[0] != person], method, cap
            )
            cells = Counter()
            for _, *key, cost in (row for row in rows if row[0] == person):
                cells[tuple(key)] += round(100 * cost) if method == "sum" else 1
            cells = Counter(dict.fromkeys(cells, 1)) if method == "people" else cells
            moves = {key: everyone[key] - rest[key] for key in everyone}
            assert all(min(0, cells[key]) <= moves[key] <= max(0, cells[key]) for key in moves)
            sizes, kept = (
                sorted(map(abs, cells.values()), reverse=True),
                [abs(m) for m in moves.values() if m],
            )
            if isinstance(cap, Sensitivity):
                best = [min(size, cap.per_entry * scale) for size in sizes[: cap.entries] if size]
                assert sorted(kept, reverse=True) == best
            else:
                assert sum(kept) == min(sum(sizes), cap * scale)


def spelled(encoding, people, rng):
    """A column of IDs, in which one person's rows differ wherever the encoding lets them."""
    pa = need_module("pyarrow")
    pads = ["", " ", "\ufeff", "\u2003", "\u3000", "\u200b"]
    texts = pa.array([f"{rng.choice(pads)}{person}{rng.choice(pads)}" for person in people])
    return {
        "padded": texts,
        "category": texts.dictionary_encode(),
        "bytes": texts.cast(pa.binary()),
        "float": pa.array([float(person) or rng.choice([0.0, -0.0]) for person in people]),
        "decimal": pa.array(map(Decimal, people), pa.decimal128(9, 2)),
        "uuid": pa.array([uuid.UUID(int=person).bytes for person in people], pa.uuid()),
    }[encoding]


@pytest.mark.parametrize("engine", ["pandas", "polars", "pyarrow", "duckdb"])
@pytest.mark.parametrize("encoding", ["padded", "category", "bytes", "float", "decimal", "uuid"])
def test_one_person_stays_within_the_cap_under_every_encoding_of_ids(engine, encoding):
    rng = random.Random(3)
    rows = dirty_table(rng, people=3) + [(0, "East", week, 9.0) for week in WEEKS * 3]

    def make(columns):
        arrow = need_module("pyarrow").table(
            columns | {"id": spelled(encoding, columns["id"], rng)}
        )
        if engine == "pandas":
            return arrow.to_pandas(types_mapper=pd.ArrowDtype)
        return from_arrow(engine, arrow)

    plain = [(str(uuid.UUID(int=p)) if encoding == "uuid" else p, *rest) for p, *rest in rows]
    for cap, most in zip(CAPS["count"], (3, 4)):
        everyone = clipped(make, rows, "count", cap)
        assert everyone == clipped(pd.DataFrame, plain, "count", cap)
        rest = clipped(make, [row for row in rows[::-1] if row[0]], "count", cap)
        assert sum(abs(everyone[key] - rest[key]) for key in everyone) == most


@pytest.mark.parametrize("method", CAPS)
def test_all_engines_clip_alike_whatever_the_order_of_the_rows(table, method):
    rows = dirty_table(random.Random(9), people=60)
    for cap in CAPS[method]:
        assert clipped(table, rows, method, cap) == clipped(pd.DataFrame, sorted(rows), method, cap)


def test_an_empty_table_and_one_that_needs_no_clipping_work(table):
    frame = table(VISITS)
    assert values(Records(frame, "id").count(per_person=9, clip=True)) == {None: 6}
    empty = frame.limit(0) if hasattr(frame, "limit") else frame[:0]
    nothing = Records(empty, "id").sum("cost", WEEKS, by="week", per_person=9, clip=True)
    assert values(nothing) == dict.fromkeys(WEEKS, 0)


@pytest.mark.parametrize("engine", ["pandas", "polars", "pyarrow"])
def test_categories_and_other_types_of_column_read_like_plain_ones(engine):
    frame = pd.DataFrame(VISITS).astype({"week": "category", "cost": "float32"})
    frame["branch"] = pd.Categorical(frame["branch"], ["South", "North", "unused"])
    if engine != "pandas":
        frame = need_module("pyarrow").table(frame)
        frame = need_module("polars").from_arrow(frame).lazy() if engine == "polars" else frame
    decimals = pd.DataFrame(VISITS | {"cost": [Decimal(str(cost)) for cost in VISITS["cost"]]})
    for method, column in (("people", ()), ("sum", ("cost",))):
        options = {"by": ["branch", "week"], "per_person": 1, "clip": True} | (
            {"resolution": 0.01} if column else {}
        )
        ours, plain = (
            getattr(Records(f, "id"), method)(*column, BRANCHES, WEEKS, **options)
            for f in (frame, decimals)
        )
        assert values(ours) == values(plain)


def test_a_sum_is_exact_where_floats_are_not():
    m = pyo.ConcreteModel()
    m.d = Records(pd.DataFrame({"id": range(1000), "v": 0.1}), "id").sum(
        "v", per_person=0.1, resolution=0.1
    )
    assert m.d._vault._values == {None: 100} and m.d.declaration.influence.change == Fraction(1, 10)


def meet(m, branch):
    return m.x[branch] >= m.d[branch]


def test_it_works_in_an_abstract_model_and_for_new_data_and_keeps_no_row(tmp_path):
    abstract = pyo.AbstractModel()
    abstract.J = pyo.Set()
    visits = Records(pd.DataFrame(changed("id", "73519.48") | {"note": CANARY}), "id")
    abstract.d = visits.count(abstract.J, by="branch", per_person=3)
    abstract.x = pyo.Var(abstract.J)
    abstract.meet = pyo.Constraint(abstract.J, rule=meet)
    m = abstract.create_instance({None: {"J": {None: BRANCHES}}})
    assert not holds_canary(m) and "full totals" not in str(release(m)) and m.meet["North"].lb >= 3
    later = Records(pd.DataFrame({"id": [*range(500), *[0] * 9], "branch": "East"}), "id")
    with refused(m, "same per_person"):
        m.d.store_values(later.count(m.J, by="branch", per_person=10))
    m.d.store_values(later.count(m.J, by="branch", per_person=3, clip=True))
    assert reveal(m).d["East"].value == 502
    release(m).save(tmp_path / "release.json")
    assert "enough for the full totals of d" in str(Release.load(tmp_path / "release.json"))


def test_it_works_as_an_argument_of_build_private():
    def build(need):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(BRANCHES, bounds=lambda m, j: (2 * need[j], None))
        m.cost = pyo.Objective(expr=sum(m.x.values()))
        return m

    need = Records(pd.DataFrame(VISITS), "id").people(
        BRANCHES, by="branch", per_person=2, bounds=(0, 99)
    )
    assert solve(reveal(build_private(build, need=need))).cost() == 8


def test_a_group_is_held_to_its_cap_as_a_whole(table):
    visits = Records(table(VISITS), "id")
    m = pyo.ConcreteModel()
    m.trips = visits.count(BRANCHES, by="branch", per_person=4, group="g")
    with pytest.raises(PrivacyError, match="all members of the group together"):
        visits.people(WEEKS, by="week", per_person=4, group="g")
    assert visits.people(WEEKS, by="week", per_person=5, group="g").declaration.group == "g"
    with pytest.raises(PrivacyError, match="cannot be clipped"):
        visits.people(per_person=5, group="g", clip=True)


def test_a_group_that_records_could_not_check_is_pointed_out(warned):
    first, second = (Records(pd.DataFrame(VISITS), "id") for _ in range(2))
    m = pyo.ConcreteModel()
    m.a, m.b = (records.count(per_person=3, group="g") for records in (first, second))
    release(m.clone())
    assert "several sources" in warned()
    m.c = first.count(per_person=3, group="g")
    with refused(m, "same totals of one table twice"):
        release(m)


def test_importing_the_package_loads_no_engine():
    code = "import sys, pyomo_private; print({'narwhals', 'scipy.sparse'} & set(sys.modules))"
    assert run_python("-c", code).stdout == "set()\n"


def test_an_hour_that_the_clocks_repeat_is_two_keys(table):
    hours = list(
        pd.date_range("2024-10-27", periods=3, freq="h", tz="UTC").tz_convert("Europe/Paris")
    )
    visits = Records(
        table({"id": [1, 2, 3], "hour": pd.Series([hours[0], hours[1], hours[1]])}), "id"
    )
    assert list(values(visits.count(hours, by="hour", per_person=1)).values()) == [1, 2, 0]


def test_padding_does_not_make_two_people_of_one(table):
    assert values(Records(table({"id": ["p1", "p1 ", "\tp1"]}), "id").people(per_person=1)) == {
        None: 1
    }


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"id": [7, "7"], "v": 1}, "'id' mixes types"),
        ({"id": [1, 2], "v": [4, "1.200"]}, "not hold numbers"),
    ],
)
def test_a_pandas_column_of_mixed_types_is_refused(columns, cause):
    with pytest.raises(PrivacyError, match=cause):
        Records(pd.DataFrame(columns), "id").sum("v", per_person=9, resolution=0.01)


def test_a_collation_does_not_move_other_peoples_rows():
    rows = "select id, k collate nocase k from (values (1, 'A'), (2, 'a'), (3, 'a')) t(id, k)"
    visits = Records(need_module("duckdb").sql(rows), "id")
    assert values(visits.count(["a", "A"], by="k", per_person=1)) == {"a": 2, "A": 1}


def test_odd_but_ordinary_tables_are_read():
    indexed = pd.DataFrame(VISITS).rename(columns={"id": "person"}).set_index("person", drop=False)
    assert values(Records(indexed, "person").people(per_person=1)) == {None: 3}
    header_only = pd.DataFrame(columns=["id", "cost"])
    assert values(Records(header_only, "id").sum("cost", per_person=1)) == {None: 0}
    polars = need_module("polars")
    views = need_module("pyarrow").table(
        polars.DataFrame(VISITS).cast({"branch": polars.Categorical})
    )
    assert values(Records(views, "id").people(BRANCHES, by="branch", per_person=2))["South"] == 2


def test_new_data_over_other_indices_is_refused():
    visits, m = Records(pd.DataFrame(VISITS), "id"), pyo.ConcreteModel()
    m.all, m.some = (visits.count(keys, by="week", per_person=3) for keys in ([1, 2, 3, 4], WEEKS))
    with refused(m, "same indices"):
        m.all.store_values(m.some)


def test_a_repeated_hour_stays_two_keys_in_a_pandas_column_of_objects():
    hours = [
        dt.datetime(2024, 10, 27, 2, fold=fold, tzinfo=ZoneInfo("Europe/Berlin")) for fold in (0, 1)
    ]
    frame = pd.DataFrame(
        {"id": [1, 2, 3], "hour": pd.Series([hours[0], hours[1], hours[1]], dtype=object)}
    )
    index = [hour.astimezone(dt.timezone.utc) for hour in hours]
    assert list(values(Records(frame, "id").count(index, by="hour", per_person=1)).values()) == [
        1,
        2,
    ]
