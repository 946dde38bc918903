import pickle
import shutil

import pandas as pd
import pytest
from support import apply, deliveries, printed

from pyomo_private import BudgetError, PrivacyBudget, PrivacyError, Records, analysis

KINDS = {"plain": {}, "releases": {"releases": 4}, "per_person": {"per_person": 2}}
VISITS = pd.DataFrame({"id": [7] * 5 + [1, 2, 3, 4, 5], "week": [1, 2, 3, 4, 5] * 2, "at": "a"})


class Year:
    """Three weeks are released, and the backup has only the first."""

    def __init__(self, folder, kind):
        self.path, self.kind = folder / "year.db", kind
        self.cost = {"epsilon": 0.25, "delta": 1e-7} if kind == "plain" else {}
        self.budget = self.open()
        self.first = self.draw(1)
        shutil.copy(self.path, folder / "backup.db")
        self.draw(2)
        self.last_model = self.model(3)
        self.last = apply(self.last_model, name="week 3", **self.cost)
        shutil.copy(self.path, folder / "newest.db")

    def open(self):
        return PrivacyBudget(1, 1e-6, self.path, **KINDS[self.kind])

    def reopen(self):
        self.budget = self.open()

    def restore(self, copy="backup.db"):
        shutil.copy(self.path.with_name(copy), self.path)

    def model(self, week, table=VISITS):
        if self.kind != "per_person":
            return deliveries(budget=self.budget)
        m = deliveries(None, self.budget)
        records = Records(table[table.week <= week], "id").period("week", week, 2, clip=True)
        m.d.store_values(records.count(list("abc"), by="at", per_person=1))
        return m

    def draw(self, week):
        return apply(self.model(week), name=f"week {week}", **self.cost)

    def stand_in(self, number, week, **cost):
        made_up = pd.DataFrame({"id": range(week), "week": range(1, week + 1), "at": "b"})
        apply(self.model(week, made_up), name=f"stand-in {number}", **(self.cost | cost))

    def refuses(self, m, match="has lost releases"):
        before = printed(m), self.path.read_bytes()
        with pytest.raises(BudgetError, match=match):
            apply(m, **self.cost)
        assert (printed(m), self.path.read_bytes()) == before


@pytest.fixture(params=KINDS)
def year(request, tmp_path):
    return Year(tmp_path, request.param)


def test_a_budget_does_not_draw_until_the_newest_copy_is_back(year):
    year.restore()
    year.refuses(year.model(4), "at least 2, starting with 'week 2'.*'week 3'")
    year.restore("newest.db")
    year.draw(4)


def test_a_pickle_remembers_and_sees_that_a_ledger_as_long_differs(year):
    pickled = pickle.dumps(year.budget)
    year.restore()
    year.reopen()
    year.draw(2), year.draw(3)  # This cannot be noticed.
    year.budget = pickle.loads(pickled)
    year.refuses(year.model(4), "at least 2")


@pytest.mark.parametrize("kind", ["releases", "per_person"])
@pytest.mark.parametrize("weeks_redrawn", [(), (2, 3)])
@pytest.mark.parametrize("shown_by", ["release", "model"])
def test_a_draw_that_the_ledger_lacks_is_noticed(tmp_path, kind, weeks_redrawn, shown_by):
    year = Year(tmp_path, kind)
    year.restore()
    year.reopen()
    for week in weeks_redrawn:
        year.draw(week)
    if shown_by == "release":
        apply(deliveries(None, year.budget), release=year.last)
        m = year.model(4)
    else:
        m = year.last_model
        m.privacy = year.budget
        m.d.store_values(dict.fromkeys("abc", 5))
    year.refuses(m, "number 3")


def test_sound_use_is_no_loss(year, tmp_path):
    year.reopen()
    (tmp_path / "other").mkdir()
    other = Year(tmp_path / "other", year.kind)
    for release in (year.last, other.draw(4)):
        apply(deliveries(None, year.budget), release=release)
    analysis.preview(year.model(4), **year.cost)
    year.draw(4)
    assert "lost" not in str(year.budget)


def test_what_spends_nothing_still_works_and_no_figure_misleads(year):
    year.restore()
    m = year.model(1)
    assert apply(m, name="week 1").to_pandas().equals(year.first.to_pandas())
    apply(deliveries(budget=year.budget, bounds=(0, 500)), delta=0)
    assert "leave out some" in str(year.budget) and "week 3" in year.budget._repr_html_()
    for attempt in (
        lambda: year.budget.remaining,
        lambda: year.draw(2),
        lambda: apply(m, name="#3"),
    ):
        with pytest.raises(BudgetError, match="has lost releases"):
            attempt()


@pytest.mark.parametrize("is_noticed", [True, False])
def test_the_advice_keeps_the_promise(year, is_noticed):
    pickled = pickle.dumps(year.budget)
    year.path.write_bytes(b"damaged" * 100)
    with pytest.raises(PrivacyError, match=r"backup forgets.*name='stand-in 1'"):
        year.open()
    year.restore()
    if not is_noticed:
        year.reopen()
    year.stand_in(1, week=2)
    if is_noticed:
        year.refuses(year.model(4), "at least 1, starting with 'week 3'")
    year.stand_in(2, week=3)
    year.budget = pickle.loads(pickled)
    apply(deliveries(None, year.budget), release=year.last)
    if year.kind == "per_person":
        for week in (2, 3):
            year.refuses(year.model(week), "already released")
        year.draw(4)
    else:  # The budget is for four releases.
        year.draw(4)
        year.refuses(year.model(5), "too little|all of them")


def test_a_stand_in_counts_only_at_the_full_cost_and_for_one_loss(tmp_path):
    year = Year(tmp_path, "plain")
    year.restore()
    year.stand_in(1, 2, epsilon=0.01)
    year.stand_in(2, 2)
    year.refuses(year.model(4), "at least 1")
    year.stand_in(3, 3)
    shutil.copy(year.path, tmp_path / "backup.db")
    apply(year.model(4), epsilon=0.01, delta=1e-7)
    year.restore()
    year.cost["epsilon"] = 0.01
    year.refuses(year.model(5), r"'#5' \(epsilon=0.01, delta=1e-07\)")


def test_a_stand_in_without_the_lost_period_does_not_count(tmp_path):
    year = Year(tmp_path, "per_person")
    year.restore()
    for number in (1, 2):
        apply(deliveries(budget=year.budget), name=f"stand-in {number}")
    year.refuses(year.model(2), r"\(period 2\)")


def test_restoring_twice_needs_the_same_stand_ins_again(year):
    for _ in range(2):
        year.restore()
        year.refuses(year.model(4), "at least 2,")
        year.stand_in(1, week=2), year.stand_in(2, week=3)
    year.draw(4)


def test_a_test_suite_may_copy_a_ledger_back_for_a_new_budget(year):
    for _ in range(2):
        year.restore()
        year.reopen()
        year.draw(2)


def test_a_stand_in_of_an_earlier_restore_is_not_taken_for_a_new_one(year):
    year.restore()
    year.reopen()
    year.stand_in(1, week=2)
    with pytest.raises(PrivacyError, match="already has 'stand-in 1'"):
        year.stand_in(1, week=3)
    year.stand_in(2, week=3)


def test_a_stand_in_counts_however_its_period_is_written(tmp_path):
    year = Year(tmp_path, "per_person")
    year.restore()
    for number, week in (1, 2.0), (2, 3.0):
        apply(year.model(week, VISITS.assign(id=range(10))), name=f"stand-in {number}")
    year.draw(4)
