import datetime as dt
import multiprocessing
import os
import pickle
import random
import shutil
import sqlite3
import time
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest
from support import CANARY, apply, deliveries, holds_canary, refused, release

from pyomo_private import BudgetError, PrivacyBudget, PrivacyError, Records, Release
from pyomo_private.storage import ledger

FIXTURES = Path(__file__).parent / "fixtures"
COST = {"epsilon": 0.25, "delta": 1e-7}
needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="starts its processes by forking")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "budget ?#%.db"


def budget(path):
    return PrivacyBudget(1, 1e-6, ledger=path)


def values(path, **options):
    m = deliveries(budget=budget(path))
    apply(m, **(COST | options))
    return tuple(m.d[:].value)


def execute(path, statement):
    with closing(sqlite3.connect(path)) as connection, connection:
        return connection.execute(statement).fetchall()


@pytest.mark.skipif(os.name == "nt", reason="imitates a share, with a folder as its server")
def test_a_ledger_on_a_windows_share_keeps_its_releases(path, monkeypatch):
    """On Windows, the URI of //server/share/file is file://server/share/file."""
    as_uri = Path.as_uri
    monkeypatch.setattr(Path, "as_uri", lambda path: as_uri(path).replace("///", "//", 1))
    assert values(path, name="March") == values(path, name="March")
    assert budget(path).spent == (0.25, 1e-7)


def test_a_name_draws_once_and_is_free_after(path):
    first = values(path, name="2027-03'; DROP TABLE budget")
    analyst = deliveries(None, budget(path))
    apply(analyst, name="2027-03'; DROP TABLE budget")
    assert tuple(analyst.d[:].value) == first != values(path, name="2027-04")
    assert budget(path).spent == (0.5, 2e-7)
    assert "2027-04" in str(budget(path))


def test_reusing_a_seeded_release_warns(path, pyomo_log):
    seeded = values(path, name="trial", insecure_seed=0)
    assert "NOT PRIVATE" not in pyomo_log.text
    assert values(path, name="trial") == seeded and "NOT PRIVATE" in pyomo_log.text


def test_an_unnamed_release_can_be_recovered_by_its_number(path):
    assert values(path) == values(path, name="#1")
    with pytest.raises(PrivacyError, match="no release '#2'"):
        values(path, name="#2")


@pytest.mark.parametrize(
    ("declaration", "options", "cause"),
    [
        ({}, {"epsilon": 0.5}, "another epsilon"),
        ({}, {"delta": 2e-7}, "another delta"),
        ({}, {"calibration": "paper"}, "another calibration"),
        ({"sensitivity": 2}, {}, "sensitivity"),
        ({"bounds": (0, None)}, {}, "bounds"),
        ({"share": 2}, {}, "share"),
        ({"initialize": CANARY}, {}, "true values"),
    ],
)
def test_a_name_with_other_terms_is_refused(path, declaration, options, cause):
    values(path, name="march")
    m = deliveries(budget=budget(path), **declaration)
    with refused(m, cause):
        apply(m, name="march", **(COST | options))


def test_it_holds_no_true_value_and_only_what_the_release_determines(path, tmp_path):
    release(deliveries(CANARY, budget(path)), **COST).save(tmp_path / "r.json")
    assert not holds_canary(path.read_bytes())
    assert execute(path, "SELECT document FROM releases") == [((tmp_path / "r.json").read_bytes(),)]


def test_another_total_is_refused(path):
    budget(path)
    with pytest.raises(PrivacyError, match=r"another total: epsilon=1\.0, delta=1e-06"):
        PrivacyBudget(2, 1e-6, ledger=path)


def make_foreign(path):
    path.unlink()
    execute(path, "CREATE TABLE budget (x)")


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda path: path.write_bytes(b""), "empty"),
        (lambda path: path.write_bytes(b"not a database" * 100), "corrupt"),
        (lambda path: os.truncate(path, 5000), "corrupt"),
        (lambda path: execute(path, "DELETE FROM releases"), "corrupt"),
        (lambda path: execute(path, "DELETE FROM budget"), "corrupt"),
        (lambda path: execute(path, "UPDATE releases SET epsilon = 'x'"), "corrupt"),
        (lambda path: execute(path, "PRAGMA user_version = 4"), "newer"),
        (lambda path: path.chmod(0o444), "read-only"),
        (make_foreign, "another program"),
    ],
)
def test_a_damaged_file_is_never_a_fresh_budget(path, damage, cause):
    values(path)
    m = deliveries(budget=budget(path))
    damage(path)
    before = path.read_bytes()
    for attempt in (lambda: budget(path), lambda: apply(m, **COST)):
        with pytest.raises(PrivacyError, match=cause):
            attempt()
    assert path.read_bytes() == before and m.d["a"](exception=False) is None


def test_a_changed_release_is_not_handed_out(path):
    values(path, name="march")
    execute(path, "UPDATE releases SET document = CAST(replace(document, '1', '2') AS BLOB)")
    with pytest.raises(PrivacyError, match="corrupt"):
        values(path, name="march")


def test_a_file_removed_or_replaced_while_open_is_refused(path):
    m = deliveries(budget=budget(path))
    path.unlink()
    with pytest.raises(PrivacyError, match="missing"):
        apply(m)
    budget(path)
    with pytest.raises(PrivacyError, match="replaced"):
        apply(m)


@pytest.mark.parametrize("lock", ["BEGIN EXCLUSIVE", "BEGIN; SELECT * FROM budget"])
def test_a_locked_file_is_refused_and_the_model_sees_no_value(path, monkeypatch, lock):
    m = deliveries(budget=budget(path))
    monkeypatch.setattr(ledger, "WAIT_SECONDS", 0.05)
    with closing(sqlite3.connect(path, isolation_level=None)) as other:
        for statement in lock.split(";"):
            other.execute(statement)
        with pytest.raises(PrivacyError, match="locked"):
            apply(m)
    assert m.d["a"](exception=False) is None and m.privacy.spent == (0, 0)


@pytest.mark.parametrize("bad", [":memory:", "", 7, "no/such/folder/budget.db"])
def test_a_bad_path_is_refused(bad):
    with pytest.raises(PrivacyError, match=r"[Ll]edger"):
        budget(bad)


def race(attempt):
    context = multiprocessing.get_context("fork")
    start, answers = context.Barrier(16), context.Queue()

    def run():
        start.wait()
        try:
            answers.put(attempt())
        except PrivacyError as error:
            answers.put(type(error))

    workers = [context.Process(target=run) for _ in range(16)]
    for worker in workers:
        worker.start()
    results = [answers.get(timeout=120) for _ in workers]
    for worker in workers:
        worker.join()
    return results


@needs_fork
def test_sixteen_processes_race_for_four_releases(path):
    pickled = pickle.dumps(budget(path))
    results = race(lambda: apply(deliveries(budget=pickle.loads(pickled)), **COST))
    assert sum(isinstance(result, Release) for result in results) == 4
    assert results.count(BudgetError) == 12 and budget(path).spent == (1, 4e-7)


@needs_fork
def test_sixteen_processes_race_to_create_the_ledger_and_draw_one_name(path):
    assert set(race(lambda: values(path, name="march"))) == {values(path, name="march")}
    assert budget(path).spent == (0.25, 1e-7)


@needs_fork
@pytest.mark.parametrize("releases", [None, 10**4])
def test_a_writer_killed_at_random_points_leaves_a_ledger_that_adds_up(path, releases):
    cost, rounds = ({}, 20) if releases else ({"epsilon": 1, "delta": 1e-9}, 50)
    terms = (1, 1e-6) if releases else (10**6, 0.5)
    context, rng = multiprocessing.get_context("fork"), random.Random(0)
    seen = {}

    def write(round_number, pipe):
        total = PrivacyBudget(*terms, path, releases)
        for count in range(10**4):
            m = deliveries(budget=total)
            apply(m, name=f"{round_number}.{count}", **cost)
            pipe.send((f"{round_number}.{count}", m.d["a"].value))

    for round_number in range(rounds):
        reader, writer = context.Pipe(duplex=False)
        worker = context.Process(target=write, args=(round_number, writer))
        worker.start()
        writer.close()
        if round_number > 4:  # The first few are killed while they may be creating the file.
            seen.update([reader.recv()])
        time.sleep(rng.uniform(0, 0.02))
        worker.kill()
        worker.join()
        with pytest.raises(EOFError):
            while True:
                seen.update([reader.recv()])
    total = PrivacyBudget(*terms, path, releases)
    stored = {}
    for (name,) in execute(path, "SELECT name FROM releases"):
        m = deliveries(budget=total)
        apply(m, name=name)
        stored[name] = m.d["a"].value
    drawn = releases - total.releases_left if releases else total.spent[0]
    assert drawn == len(stored) >= rounds - 5
    assert seen.items() <= stored.items()


def series(path):
    return PrivacyBudget(1, 1e-6, ledger=path, releases=4)


@pytest.mark.parametrize(
    ("made", "opened", "cause"),
    [
        ({}, {"releases": 4}, "neither releases="),
        ({"releases": 4}, {}, "made with releases=4"),
        ({"releases": 4}, {"releases": 5}, "made with releases=4"),
        ({"per_person": 4}, {"releases": 4}, "made with per_person=4"),
    ],
)
def test_other_terms_are_refused(path, made, opened, cause):
    PrivacyBudget(1, 1e-6, path, **made)
    with pytest.raises(PrivacyError, match=cause):
        PrivacyBudget(1, 1e-6, path, **opened)


@pytest.mark.parametrize(
    "damage",
    [
        "DELETE FROM releases WHERE number = 2",
        "DELETE FROM draws WHERE turn = 2",
        "DELETE FROM series",
        "DROP TABLE draws",
        "UPDATE series SET drawn = 1",
        "UPDATE draws SET period = CAST('{}' AS BLOB)",
        "PRAGMA user_version = 1",
    ],
)
def test_damage_never_gives_a_draw_back(path, damage):
    for _ in range(2):
        apply(deliveries(budget=series(path)))
    execute(path, damage)
    with pytest.raises(PrivacyError, match="corrupt"):
        series(path)


@needs_fork
def test_sixteen_processes_race_for_the_four_releases_of_a_series(path):
    results = race(lambda: repr(apply(deliveries(budget=series(path))))[:15])
    assert results.count(BudgetError) == 12 and series(path).releases_left == 0
    assert set(results) == {BudgetError, *(f"<Release {number} of 4" for number in range(1, 5))}


def week_of(total, week):
    frame = pd.DataFrame({"id": [1, 2, 1, 3], "week": [1, 1, 2, 3], "at": list("abca")})
    m = deliveries(None, total)
    records = Records(frame, "id").period("week", week, per_person=2)
    m.d.store_values(records.count(list("abc"), by="at", per_person=1))
    return m


@needs_fork
def test_sixteen_processes_race_for_one_period(path):
    results = race(lambda: apply(week_of(PrivacyBudget(1, 1e-6, path, per_person=2), 1)))
    assert results.count(BudgetError) == 15
    assert sum(isinstance(result, Release) for result in results) == 1


def test_the_version_2_ledger_opens_and_can_go_on(path):
    shutil.copyfile(FIXTURES / "ledger-v2.db", path)
    total = PrivacyBudget(2, 1e-6, path, releases=52, per_person=2)
    assert (total.spent, total.releases_left) == ((2, 1e-6), 50)
    assert "2 of 52, for period 2" in repr(apply(week_of(total, 2), name="week 2"))
    with pytest.raises(BudgetError, match="already released period 2"):
        apply(week_of(total, 2))
    assert "3 of 52, for period 3" in repr(apply(week_of(total, 3)))


def test_the_version_1_ledger_opens_and_can_go_on(path):
    shutil.copyfile(FIXTURES / "ledger-v1.db", path)
    total = PrivacyBudget(4, 4e-6, ledger=path)
    indices = ["東京", ("ward", 7), dt.date(2027, 3, 1)]
    m, saved = deliveries(None, total, indices), Release.load(FIXTURES / "release-v1.json")
    apply(m, name="2027-03")
    assert all(entry.value == saved.interval(entry)[1] for entry in m.d.values())
    assert total.spent == (1.5, 1.1e-6)
    apply(deliveries(budget=total))
    assert total.remaining == (0, 0)
