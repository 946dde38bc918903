import datetime as dt
import json
import sqlite3
import sys
import tracemalloc
import zlib
from contextlib import closing
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from support import apply, deliveries, refused, release

from pyomo_private import PrivacyBudget, PrivacyError
from pyomo_private.exact import bounded_sum
from pyomo_private.release import contents_of
from pyomo_private.storage.index_keys import are_distinct
from pyomo_private.storage.release_file import from_bytes, to_bytes

MODULUS = sys.hash_info.modulus


class ShipTime(dt.tzinfo):
    key = "Ship/Aurora"

    def utcoffset(self, moment):
        return dt.timedelta(hours=1)


@pytest.fixture
def contents():
    return contents_of(release(deliveries(5, indices=["a"])))


@pytest.fixture
def document(contents):
    return json.loads(to_bytes(contents))


def read(document):
    return from_bytes(json.dumps(document).encode())


def with_indices(contents, indices):
    (param,), zeros = contents.params, np.zeros(len(indices))
    facts = replace(param.declared, floor=zeros, ceiling=zeros)
    changed = replace(param, indices=indices, low=zeros, high=zeros, declared=facts)
    return contents._replace(params=(changed,))


def in_blocks(contents, block_indices):
    (param,) = contents.params
    copies = [replace(param, path=("b", index, "d"), carried=True) for index in block_indices]
    return contents._replace(params=(param, *copies))


@pytest.mark.parametrize(
    "key",
    [
        {"Decimal": "-sNaN7"},
        {"float": "nan"},
        {"Fraction": "1/0"},
        {"numpy": "timedelta64[0s] 1"},
        {"numpy": "f8,f8 1"},
        {"pandas.Timestamp": "W 2030-01-01T00:00:00"},
        {"pandas.Timestamp": "s now"},
        {"pandas.Timestamp": "s 2030-01-01T00:00:00+00:00 dateutil//etc/localtime"},
        {"pandas.Period": "0D 1"},
        {"datetime": "2030-01-01T00:00:00+00:00 " + "x/" * 2000 + "y"},
    ],
)
@pytest.mark.parametrize("field", ["indices", "path"])
def test_a_key_that_is_never_saved_is_refused_by_its_field(document, field, key):
    document["params"][0][field] = [["a", key]] if field == "indices" else ["b", key, "d"]
    with pytest.raises(PrivacyError, match=f"damaged: its '{field}'"):
        read(document)


def test_keys_with_one_hash_are_not_compared_in_pairs():
    class Counted(int):
        comparisons = 0
        __hash__ = int.__hash__

        def __eq__(self, other):
            Counted.comparisons += 1
            return int(self) == int(other)

    assert are_distinct([("a", Counted(n * MODULUS)) for n in range(500)])
    assert Counted.comparisons <= 500


@pytest.mark.parametrize("step", [1, MODULUS, Fraction(MODULUS, 3)])
def test_indices_load_whole_whatever_their_hashes_unless_one_repeats(contents, step):
    indices = [("a", n * step) for n in range(600)]
    assert from_bytes(to_bytes(with_indices(contents, indices))).params[0].indices == indices
    with pytest.raises(PrivacyError, match="'indices'"):
        from_bytes(to_bytes(with_indices(contents, [*indices, indices[77]])))


@pytest.mark.parametrize(("kind", "limit"), [(int, 256), (Fraction, 16)])
def test_too_many_paths_with_one_hash_are_neither_saved_nor_loaded(contents, kind, limit):
    indices = [kind(n * MODULUS) for n in range(limit + 1)]
    document = json.loads(to_bytes(in_blocks(contents, indices[:-1])))
    assert len(read(document).params) == limit + 1
    document["params"].append(document["params"][-1] | {"path": ["b", limit * MODULUS, "d"]})
    with pytest.raises(PrivacyError, match="same hash"):
        read(document)
    with pytest.raises(PrivacyError, match=r"cannot be saved.*same hash"):
        to_bytes(in_blocks(contents, indices))


@pytest.mark.parametrize("filler", ["[]", "{}", " [0]", '{"":0}', "[[[[]]]]"])
def test_a_flood_of_containers_is_refused_before_it_is_built(document, filler):
    document["params"][0]["indices"] = "flood"
    raw = json.dumps(document).replace('"flood"', f"[{f'{filler},' * 2_000_000}0]").encode()
    tracemalloc.start()
    try:
        with pytest.raises(PrivacyError, match="for every 8 bytes"):
            from_bytes(raw)
        assert tracemalloc.get_traced_memory()[1] < 6 * len(raw)
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "key", [lambda n: (n, 0), lambda n: ((n, 0), (0, 0)), Fraction, lambda n: "[{:" * 9 + str(n)]
)
def test_the_densest_real_files_need_no_allowance(monkeypatch, contents, key):
    monkeypatch.setattr("pyomo_private.storage.release_file.FREE_STRUCTURES", 0)
    indices = list(map(key, range(1000)))
    assert from_bytes(to_bytes(with_indices(contents, indices))).params[0].indices == indices


def test_a_release_too_dense_to_load_is_not_saved(monkeypatch, contents):
    monkeypatch.setattr("pyomo_private.storage.release_file.FREE_STRUCTURES", 0)
    with pytest.raises(PrivacyError, match=r"cannot be saved.*flat tuples"):
        to_bytes(with_indices(contents, [(((((n,),),),),) for n in range(1000)]))


@pytest.mark.parametrize(
    ("key", "cause"),
    [
        pytest.param(10**5000, "too many digits", id="integer"),
        pytest.param(Fraction(1, 10**5000), "too many digits", id="fraction"),
        (pd.Timestamp(np.datetime64("10001-01-01", "s")), "past or future"),
        pytest.param(dt.datetime(2030, 1, 1, tzinfo=ShipTime()), "time zone", id="zone"),
    ],
)
def test_a_key_that_would_not_load_is_not_saved(contents, key, cause):
    with pytest.raises(PrivacyError, match=f"cannot be saved.*{cause}"):
        to_bytes(with_indices(contents, [key]))


def test_a_sum_is_exact_or_is_given_up_early():
    assert bounded_sum(Fraction(1, n * (n + 1)) for n in range(1, 1000)) == Fraction(999, 1000)
    unrelated = (Fraction(1, 10**4000 + n) for n in range(50))
    assert bounded_sum(unrelated) is None and len(list(unrelated)) == 47


def test_an_amount_that_no_float_can_show_is_refused(document):
    document["params"][0]["sensitivity"] = str(2**1024 - 1)
    with pytest.raises(PrivacyError, match="'sensitivity'"):
        read(document)


def test_running_out_of_memory_is_a_refusal(monkeypatch, document):
    def exhausted(*arguments, **options):
        raise MemoryError

    monkeypatch.setattr(json, "loads", exhausted)
    with pytest.raises(PrivacyError, match="not enough memory"):
        read(document)


@pytest.fixture
def ledger(tmp_path):
    release(deliveries(budget=PrivacyBudget(1, 1e-6, tmp_path / "budget.db")), name="may")
    return tmp_path / "budget.db"


@pytest.mark.parametrize(
    "script",
    [
        f"UPDATE budget SET epsilon = '{10**400}'",
        "UPDATE releases SET epsilon = '-1'; UPDATE budget SET spent_epsilon = '-1'",
        "UPDATE releases SET name = x'ff'",
        "ALTER TABLE releases RENAME TO old; CREATE VIEW releases AS SELECT * FROM old",
        "PRAGMA writable_schema = 1; UPDATE sqlite_master SET sql = 'CREATE ' || x'ff'",
    ],
)
def test_a_ledger_with_impossible_contents_is_corrupt(ledger, script):
    with closing(sqlite3.connect(ledger)) as connection:
        connection.executescript(script)
    with pytest.raises(PrivacyError, match="corrupt"):
        PrivacyBudget(1, 1e-6, ledger)


def test_a_document_in_a_ledger_has_the_limits_of_a_file(ledger):
    flood = json.dumps([{}] * 10**6).encode()
    with closing(sqlite3.connect(ledger)) as connection, connection:
        connection.execute(
            "UPDATE releases SET document = ?, checksum = ?", (flood, zlib.crc32(flood))
        )
    with pytest.raises(PrivacyError, match=r"'may'.*for every 8 bytes"):
        apply(deliveries(None, PrivacyBudget(1, 1e-6, ledger)), name="may")


def test_a_charge_whose_sum_cannot_be_recorded_spends_nothing(tmp_path):
    budget = PrivacyBudget(2, 1e-5, tmp_path / "budget.db")
    release(deliveries(budget=budget), epsilon=1 - Fraction(1, 10**2200))
    m = deliveries(budget=budget)
    with refused(m, "too many digits"):
        release(m, epsilon=1 - Fraction(1, 10**2200 + 1))
    assert budget.spent[0] == 1
