"""Periods and IDs as real exports have them. Each message's advice is followed to its end."""

import datetime as dt
import logging
import re
import sys
from zoneinfo import ZoneInfo

import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.common.log import WrappingFormatter
from support import apply, refused
from totals import values

from pyomo_private import PrivacyBudget, PrivacyError, Records, analysis, reveal
from pyomo_private.errors import FOR_THE_HOLDER

without_spark = pytest.mark.parametrize(
    "table", ["pandas", "polars", "pyarrow", "duckdb"], indirect=True
)
MONDAY, HOUR, DAY = dt.datetime(2027, 1, 4), dt.timedelta(hours=1), dt.timedelta(days=1)
WHEN = "the 'w' \"x\""


def visits(periods, ids=None):
    return {"id": ids or list(range(len(periods))), WHEN: list(periods)}


def count(frame, period, clip=True):
    frame = pd.DataFrame(frame) if isinstance(frame, dict) else frame
    return Records(frame, "id").period(WHEN, period, 2, clip).count(per_person=9)


def model(budget, frame, period):
    m = pyo.ConcreteModel()
    m.privacy, m.d = budget, count(frame, period)
    m.x = pyo.Var(bounds=(m.d, None))
    return m


def capped(ledger=None):
    return PrivacyBudget(2, 1e-6, ledger, per_person=2)


def pasted(message, frame, which=0):
    """The frame after one of the message's lines, as Pyomo's log shows it."""
    shown = WrappingFormatter().format(logging.makeLogRecord({"msg": str(message)}))
    names = {"frame": frame.copy() if isinstance(frame, pd.DataFrame) else frame}
    names |= {name: sys.modules.get(name) for name in ("polars", "pyarrow", "pyspark")}
    exec(re.findall(r"^ *(frame[ \[].*)$", shown, re.M)[which], names)
    return names["frame"]


def test_times_of_day_are_told_and_the_lines_round_them(table, warned):
    frame = table(visits([MONDAY + k * 9 * HOUR for k in range(20)]))
    apply(model(capped(), frame, MONDAY))
    message = warned()
    assert "do not look rounded" in message and FOR_THE_HOLDER in message
    assert values(count(pasted(message, frame, 0), MONDAY)) == {None: 3}
    assert values(count(pasted(message, frame, 1), MONDAY)) == {None: 19}


@without_spark
def test_a_date_is_refused_for_times_later_on_the_first_day(table):
    frame = table(visits([MONDAY, MONDAY + HOUR]))
    with pytest.raises(PrivacyError, match="times of day") as caught:
        count(frame, MONDAY.date())
    assert values(count(pasted(caught.value, frame), MONDAY.date())) == {None: 2}


@without_spark
def test_raw_times_that_miss_the_period_get_the_lines_that_round_them(table):
    frame = table(visits([MONDAY + HOUR, MONDAY + 2 * HOUR]))
    with pytest.raises(PrivacyError, match="no row of period") as caught:
        apply(model(capped(), frame, MONDAY))
    assert reveal(model(capped(), pasted(caught.value, frame), MONDAY)).d.value == 2


def test_times_grouped_against_hours_are_told_to_take_the_hour():
    frame = pd.DataFrame(visits([MONDAY + HOUR, MONDAY + 2 * HOUR]))
    m = pyo.ConcreteModel()
    with pytest.raises(PrivacyError, match="It is a time, and the set has whole numbers"):
        m.d = Records(frame, "id").count(range(3), by=WHEN, per_person=1)
    frame["hour"] = frame[WHEN].dt.hour
    m = pyo.ConcreteModel()
    m.d = Records(frame, "id").count(range(3), by="hour", per_person=1)
    assert reveal(m).d.extract_values() == {0: 0, 1: 1, 2: 1}


@without_spark
def test_dates_that_were_not_rounded_to_their_week_are_told(table, warned):
    frame, budget = table(visits([MONDAY.date() + k * DAY for k in range(21)])), capped()
    for week in (0, 1):
        apply(model(budget, frame, MONDAY.date() + 7 * week * DAY))
    message = warned()
    assert "rows before period 2027-01-11 that are in no released period" in message
    m = model(budget, pasted(message, frame, 1), MONDAY.date() + 14 * DAY)
    assert reveal(m).d.value == 7
    apply(m)
    assert not warned()


@pytest.mark.parametrize(("month", "day"), [(3, 14), (11, 7)])
@pytest.mark.parametrize("table", ["pandas", "polars", "pyarrow"], indirect=True)
def test_a_week_in_which_the_clocks_change_is_told(table, month, day, warned):
    sunday = dt.datetime(2027, month, day, tzinfo=ZoneInfo("America/New_York"))
    at = pd.Series([sunday + k * DAY + 8 * HOUR for k in range(-7, 7)])
    start = at.dt.normalize() - pd.to_timedelta((at.dt.day_of_week + 1) % 7, unit="D")
    frame, budget = table(visits(start)), capped()
    for week in (sunday - 7 * DAY, sunday):
        apply(model(budget, frame, week))
    assert "change of the clocks" in (message := warned())
    assert values(count(pasted(message, table(visits(at)), 1), sunday)) == {None: 7}


SOUND = {
    "weeks over New Year": [202651, 202652, 202653, 202701, 202702],
    "working days as numbers": [20270429, 20270430, 20270503, 20270504],
    "working days": [MONDAY + k * DAY for k in (3, 4, 7, 8, 22)],
    "opening hours": [MONDAY + k * HOUR for k in (15, 16, 33, 34, 39, 105)],
    "shifts": [MONDAY + k * HOUR for k in (6, 14, 22, 30)],
    "shifts of two lengths": [MONDAY + k * HOUR for k in (8, 17, 32, 41)],
    "months as numbers": [20261001, 20261101, 20261201, 20270101],
    "days as the clocks change": list(pd.date_range("2027-03-13", periods=4, tz="US/Eastern")),
    "months": list(pd.period_range("2026-11", periods=4, freq="M")),
    "years": [dt.date(year, 1, 1) for year in (2070, 2071, 2072)],
}


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_table_stays_quiet(name, warned):
    for budget in (capped(), PrivacyBudget(2, 1e-6, releases=9)):
        for period in SOUND[name]:
            apply(model(budget, visits(SOUND[name]), period))
    assert "its table" not in warned()


@pytest.mark.parametrize(
    ("sound", "wrong", "between"),
    [
        ([202652, 202653], 202753, 202726),
        ([MONDAY], MONDAY.replace(2172), dt.datetime(2171, 7, 1)),
        ([pd.Period(MONDAY, "W")], pd.Period("2172-01-04", "W"), pd.Period("2171-07-01", "W")),
    ],
)
def test_a_wrong_label_is_refused_before_it_is_recorded(sound, wrong, between):
    budget = capped()
    with refused(m := model(budget, visits([*sound, wrong]), wrong), "made-up person.*holder"):
        apply(m)
    apply(model(budget, visits([*sound, between, wrong]), wrong))


@without_spark
def test_a_mistyped_row_is_told_when_its_own_period_is_released(table, warned):
    apply(model(capped(), table(visits([MONDAY, MONDAY.replace(2072)])), MONDAY))
    assert "rows far beyond its other periods" in (message := warned()) and "2072" not in message


def test_a_mistyped_year_is_not_taken_for_new_year(warned):
    apply(model(capped(), visits([202651, 202652, 207201]), 202651))
    assert "rows far beyond its other periods" in warned()


@without_spark
def test_dates_that_were_not_rounded_to_their_month_get_a_line(table, warned):
    first = dt.date(2027, 1, 1)
    frame, budget = table(visits([first + k * DAY for k in range(90)])), capped()
    for month in (1, 2):
        apply(model(budget, frame, first.replace(month=month)))
    m = model(budget, pasted(warned(), frame, 2), first.replace(month=3))
    assert reveal(m).d.value == 31
    apply(m)


@pytest.mark.parametrize(
    ("label", "amount"),
    [
        (int, lambda text: int(text)),
        (lambda k: MONDAY + 7 * k * DAY, lambda text: 7 * int(text.removesuffix("weeks")) * DAY),
        (lambda k: pd.Period(MONDAY, "W") + k, lambda text: int(text)),
    ],
)
def test_the_way_on_from_a_recorded_wrong_label_keeps_the_cap(label, amount, warned):
    budget, periods, ids = capped(), [label(k) for k in (1, 2, 54)], ["ann", "bob", "ann"]
    for at in (1, 2, 3):
        apply(model(budget, visits(periods[:at], ids[:at]), periods[at - 1]))
    assert "Is the label right?" in warned()
    ids += ["ann", "bob"]
    m = model(budget, visits([*periods, label(3), label(3)], ids), label(3))
    with refused(m, "was a wrong label") as caught:
        apply(m)
    later = label(3) + amount(re.search("Add (.*) to the label", str(caught.value))[1])
    m = model(budget, visits([*periods[:2], label(2), later, later], ids), later)
    with refused(m, "even to correct it, put it back"):
        apply(m)
    m = model(budget, visits([*periods, later, later], ids), later)
    assert reveal(m).d.value == 1  # Ann has been in two releases.
    apply(m)


def test_text_labels_get_a_line_that_makes_them_numbers(table):
    frame = table(visits(["2026-W53", "2027-W01", "2027-W01"]))
    for period in ("2027-W01", 202701):
        with pytest.raises(PrivacyError, match="like 202701") as caught:
            count(frame, period)
    assert values(count(pasted(caught.value, frame), 202701)) == {None: 2}


def test_a_rerun_with_another_declaration_is_told_that_the_period_is_final(tmp_path):
    budget, frame = capped(tmp_path / "year.db"), pd.DataFrame(visits([1]))
    apply(m := model(budget, frame, 1), name="week 1")
    m = pyo.ConcreteModel()
    m.privacy, m.d = budget, Records(frame, "id").period(WHEN, 1, 2).count(per_person=1)
    for name, cause in ("week 1", "released only once"), ("again", "period 1 is final"):
        with refused(m, cause) as caught:
            apply(m, name=name)
        assert "new name" not in str(caught.value) and "wrong label" not in str(caught.value)


def test_a_seeded_run_says_that_it_uses_up_a_ledgers_period(tmp_path, warned):
    m = model(capped(tmp_path / "year.db"), visits([1]), 1)
    analysis.preview(m)
    apply(model(capped(), visits([1]), 1), insecure_seed=0)
    assert "uses up" not in warned()
    apply(m, insecure_seed=0)
    assert "uses up period 1" in warned()


def test_an_id_in_two_spellings_is_one_person_or_is_told(table, warned):
    frame = table(visits([1, 2, 3, 3, 3, 3, 4], ["7", "7", "7.0", "T12", "08", "9", "8"]))
    assert values(count(frame, 3)) == {None: 3} and not warned()
    assert values(count(frame, 4)) == {None: 1} and "two spellings" in warned()


@without_spark
def test_ids_in_doubt_change_no_total(table, warned):
    for ids in (["007", "7", "a"], ["1e+05", "100000", "a"], ["1,234", "1234", "a"]):
        assert values(count(table(visits([1, 1, 1], ids)), 1)) == {None: 3}
        assert FOR_THE_HOLDER in warned()
    with pytest.raises(PrivacyError, match="adds more than per_person"):
        Records(table({"id": ["7", "7.0", "T12"]}), "id").count(per_person=1)


def test_the_way_on_allows_for_a_change_of_the_clocks():
    winter = MONDAY.replace(tzinfo=ZoneInfo("America/New_York"))
    budget, summer = capped(), winter + 26 * 7 * DAY
    apply(model(budget, visits([summer]), summer))
    with pytest.raises(PrivacyError, match="was a wrong label") as caught:
        apply(model(budget, visits([summer, winter]), winter))
    later = winter + 7 * DAY * int(re.search(r"Add (\d+) weeks", str(caught.value))[1])
    apply(model(budget, visits([summer, later]), later))
