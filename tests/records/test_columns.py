"""IDs, keys and column names mean the same in every encoding and on every engine."""

import datetime as dt
import re
import struct
import sys
from contextlib import suppress
from decimal import Decimal
from uuid import UUID

import pandas as pd
import pytest
from support import need_module
from totals import from_arrow, values

from pyomo_private import PrivacyError, Records
from pyomo_private.records import columns, engine_types
from pyomo_private.storage.index_keys import decode_keys, encode_keys

pa = pytest.importorskip("pyarrow")
ONE, HOUR, START = UUID(int=1), dt.timedelta(hours=1), dt.datetime(2027, 1, 1)
SPACES = [c for c in map(chr, range(0x3001)) if c.isspace()] + ["\u200b", "\ufeff"]
DECIMALS = [Decimal("70.00"), Decimal("0.00")]
IDS = {
    "padded": (pa.array([f"{c}p 1{c}" for c in SPACES]), ["p 1"] * len(SPACES)),
    "through floats": (
        pa.array(["7.0 ", "7.", "-7,00", "70", "7.10", "7,000", "T7.0", "1.7.0"]),
        ["7", "7", "-7", "70", "7.10", "7,000", "T7.0", "1.7.0"],
    ),
    "category": (pa.array(["a ", "a"]).dictionary_encode(), ["a", "a"]),
    "floats": (
        pa.array([0.0, -0.0, 7, 1.5]),
        [0, 0, 7, *struct.unpack("q", struct.pack("d", 1.5))],
    ),
    "small": (pa.array([7], pa.int8()), [7]),
    "decimal": (pa.array([*DECIMALS, Decimal("1.5")], pa.decimal128(9, 2)), [70, 0, 2**62 + 150]),
    "wide": (pa.array(DECIMALS, pa.decimal128(38, 2)), ["70", "0"]),
    "bytes": (pa.array([b"a ", b"\xff", b"\0 "]), ["a", "\x01FF", "\x010020"]),
    "uuid bytes": (pa.array([ONE.bytes]), [str(ONE)]),
    "date": (pa.array([dt.date(1970, 1, 2)]), [86400 * 10**6]),
    "time": (pa.array([dt.datetime(1970, 1, 2)]), [86400 * 10**6]),
}
NOT_IN_SPARK = {
    "span": (pa.array([HOUR]), [3600 * 10**6]),
    "unsigned": (pa.array([7, 2**64 - 1], pa.uint64()), [7, -1]),
    "nanoseconds": (pa.array([1000, 1001], pa.timestamp("ns")), [1, 1 + 2**54]),
    "view": (pa.array([" a"], pa.string_view()), ["a"]),
    "uuid": (pa.array([ONE.bytes], pa.uuid()), [str(ONE)]),
}


@pytest.fixture(params=["pandas", "polars", "pyarrow", "duckdb", "spark"])
def convert(request):
    """A function from an Arrow table to one of that engine."""
    if request.param == "pandas":
        return lambda table: table.to_pandas(types_mapper=pd.ArrowDtype)
    if request.param == "spark":
        return request.getfixturevalue("spark").createDataFrame
    return lambda table: from_arrow(request.param, table)


def ids_of(frame):
    rows, _ = columns.clean_rows(columns.as_lazy(frame), "id", [], None)
    found = rows.collect()
    assert not any(found[columns.PROBLEM].to_list())
    return found[columns.PERSON].to_list()


@pytest.mark.parametrize("name", [*IDS, *NOT_IN_SPARK])
def test_an_id_has_one_form_on_every_engine(convert, name, request):
    if name in NOT_IN_SPARK and "spark" in request.node.callspec.id:
        pytest.skip("Spark lacks these types, and spells an interval as text")
    column, expected = (IDS | NOT_IN_SPARK)[name]
    assert ids_of(convert(pa.table({"id": column}))) == expected


@pytest.mark.parametrize("dtype", [object, "category"])
def test_python_objects_are_the_same_ids(dtype):
    for ids, expected in ([7, 8.0, Decimal(9)], [7, 8, 9]), ([ONE], [str(ONE)]), (["7.0 "], ["7"]):
        assert ids_of(pd.DataFrame({"id": pd.Series(ids, dtype=dtype)})) == expected


@pytest.mark.parametrize("ids", [["a", "\u3000"], [1.0, float("nan")], [1, None], [b"a", None]])
def test_a_blank_id_is_missing(convert, ids):
    with pytest.raises(PrivacyError, match="missing ID"):
        Records(convert(pa.table({"id": ids})), "id").count(per_person=1)


def test_any_name_is_just_a_name(convert):
    table = pa.table({"a.b": [1], "`c\"'": ["x"], "^a.*$": [2]})
    param = Records(convert(table), "a.b").sum("^a.*$", ["x"], by="`c\"'", per_person=2)
    assert values(param) == {"x": 2}


def test_a_table_without_rows_gives_zeros(convert):
    frame = convert(pa.table(dict.fromkeys(["id", "k", "v"], pa.nulls(0))))
    assert values(Records(frame, "id").sum("v", [1], by="k", per_person=1, clip=True)) == {1: 0}


def test_uuids_and_intervals_are_keys(convert, request):
    is_spark = "spark" in request.node.callspec.id
    uuids = [str(ONE)] if is_spark else pa.array([ONE.bytes], pa.uuid())
    records = Records(convert(pa.table({"id": [1], "u": uuids, "i": [HOUR]})), "id")
    param = records.count([ONE], [HOUR], by=["u", "i"], per_person=1, clip=True)
    assert values(param) == {(ONE, HOUR): 1}


def test_spark_times_are_read_by_the_sessions_clock(spark):
    before = spark.conf.get("spark.sql.session.timeZone")
    spark.conf.set("spark.sql.session.timeZone", "Asia/Tokyo")
    try:
        frame = spark.sql("select 1 id, timestamp '2027-01-01 00:00:00' t")
        assert values(Records(frame, "id").count([START], by="t", per_person=1)) == {START: 1}
    finally:
        spark.conf.set("spark.sql.session.timeZone", before)


def after_pasting_the_advice(frame, keys, by):
    with pytest.raises(PrivacyError) as refusal:
        values(Records(frame, "id").count(keys, by=by, per_person=1))
    names = {**sys.modules, "frame": frame, "by": by}
    exec(re.search("`(frame = .*)`", str(refusal.value))[1], names)
    return values(Records(names["frame"], "id").count(keys, by="key", per_person=1))


TIMES = pa.table({"id": [1, 2], "the time": [START + HOUR / 3, START + HOUR / 2]})


@pytest.mark.parametrize(
    "keys", [[START, START + HOUR], [START, START + 24 * HOUR], [START.date()]]
)
def test_the_advice_for_unrounded_times_works(convert, keys):
    assert after_pasting_the_advice(convert(TIMES), keys, "the time")[keys[0]] == 2


def test_the_advice_for_a_groupby_key_works():
    pl, duckdb, frame = need_module("polars"), need_module("duckdb"), TIMES.to_pandas()
    need_module("pyarrow.dataset")
    for table, by, key in [
        (frame, frame["the time"].dt.floor("h"), START),
        (frame, pd.Grouper(key="the time", freq="h"), START),
        (frame, pd.Grouper(key="the time", freq="MS"), pd.Period("2027-01")),
        (frame, lambda row: row // 2, 0),
        (pl.from_arrow(TIMES), pl.col("id") * 0, 0),
        (TIMES, pa.compute.field("id") > 0, True),
        (TIMES, pa.array([5, 5]), 5),
        (duckdb.from_arrow(TIMES), duckdb.ColumnExpression("id") * 0, 0),
        (duckdb.from_arrow(TIMES), 'hour("the time")', 0),
    ]:
        assert after_pasting_the_advice(table, [key], by) == {key: 2}


def test_a_used_stream_and_an_old_engine_are_named(monkeypatch):
    duckdb = need_module("duckdb")
    database = duckdb.connect()
    frame = database.from_arrow(TIMES.to_reader())
    frame.fetchall()
    with suppress(duckdb.Error):
        frame.aggregate("count(*)").fetchall()
        pytest.skip("this DuckDB reads a used stream as an empty table")
    with pytest.raises(PrivacyError, match="used up"):
        Records(frame, "id").count(per_person=1)
    monkeypatch.setattr(duckdb, "__version__", "1.2.2")
    assert "too old" in engine_types.explain_failure(columns.as_lazy(frame), ValueError())


def test_a_closed_connection_is_named():
    database = need_module("duckdb").connect()
    records = Records(database.from_arrow(TIMES), "id")
    database.close()
    with pytest.raises(PrivacyError, match="connection that is closed"):
        records.count(per_person=1)


def test_bins_and_uuids_read_back():
    edges = [0, 18, 65], [0.5, float("inf")], pd.date_range(START, periods=2, tz="Asia/Tokyo")
    keys = [ONE, *(key for bins in edges for key in pd.IntervalIndex.from_breaks(bins, "left"))]
    assert decode_keys(encode_keys(keys)) == keys
