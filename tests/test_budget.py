import logging
import multiprocessing
import pickle
from concurrent.futures import ThreadPoolExecutor, wait
from fractions import Fraction

import pyomo.environ as pyo
import pytest
from support import apply, deliveries, refused, run_python

from pyomo_private import BudgetError, PrivacyBudget, PrivacyError
from pyomo_private.budget import account_of
from pyomo_private.storage.accounts import total_of


def spends(model, epsilon=0.1, delta=1e-7):
    try:
        apply(model, epsilon=epsilon, delta=delta)
    except BudgetError:
        return False
    return True


def test_ten_tenths_fit_exactly_and_clones_share_them():
    m = deliveries(budget=PrivacyBudget(1.0, 1e-6))
    assert [spends(m.clone()) for _ in range(11)] == [True] * 10 + [False]
    assert (m.privacy.spent, m.privacy.remaining) == ((1, 1e-6), (0, 0))


@pytest.mark.parametrize("total", [(2, 1e-6), (1, 1e-5), (0.7, 3e-7)])
def test_equal_parts_all_fit_and_never_pass_the_total(total):
    for count in (*range(1, 60), 365):
        account = account_of(PrivacyBudget(*total))
        part = [Fraction(str(amount / count)) for amount in total]
        for _ in range(count):
            with account.open() as books:
                books.charge(*books.price(*part), None)
        spent = total_of(account.history())
        assert all(own <= Fraction(str(amount)) for own, amount in zip(spent, total))
        with pytest.raises(BudgetError), account.open() as books:
            books.price(*part)


def test_the_last_part_is_cut_to_what_remains_and_its_name_is_still_free(tmp_path):
    budget = PrivacyBudget(5, 1e-6, ledger=tmp_path / "budget.db")
    assert 3 * Fraction(str(5 / 3)) > 5
    for name in "abcc":
        apply(deliveries(budget=budget), epsilon=5 / 3, delta=1e-7, name=name)
    assert budget.spent == (5, 3e-7)


@pytest.mark.parametrize(
    ("options", "warning"),
    [
        ({"epsilon": 0.25}, "remaining epsilon=0.75 can never"),
        ({"delta": 1e-7}, "remaining delta=9e-07 can never"),
        ({"epsilon": 1}, None),
        ({"epsilon": 0.25, "delta": 1e-6}, None),
        ({}, None),
    ],
)
def test_stranding_a_part_of_the_budget_warns_before_the_charge(options, warning, monkeypatch):
    m, seen = deliveries(budget=PrivacyBudget(1, 1e-6)), []
    monkeypatch.setattr(
        logging.getLogger("pyomo.private"),
        "warning",
        lambda text, *values: seen.append((text % values, m.privacy.spent)),
    )
    apply(m, **options)
    found = [(warning in text, "releases=" in text, spent) for text, spent in seen]
    assert found == ([(True, True, (0, 0))] if warning else [])


def test_what_remains_can_always_be_spent():
    m = deliveries(budget=PrivacyBudget(1.0, 1e-6))
    assert spends(m.clone(), 1e-3 / 3, 1e-6 / 7)
    assert spends(m, *m.privacy.remaining)


@pytest.mark.parametrize(("epsilon", "delta"), [(0.6, 1e-7), (0.1, 6e-7)])
def test_epsilon_and_delta_each_run_out_on_their_own(epsilon, delta):
    m = deliveries(budget=PrivacyBudget(1.0, 1e-6))
    assert [spends(m.clone(), epsilon, delta) for _ in range(2)] == [True, False]
    assert m.privacy.spent == (epsilon, delta)


def test_a_release_waits_for_one_in_progress_and_sees_its_charge():
    m = deliveries(budget=PrivacyBudget(1.0, 1e-6))
    with ThreadPoolExecutor(1) as pool, account_of(m.privacy).open() as books:
        second = pool.submit(spends, m)
        wait([second], timeout=0.5)
        books.charge(*books.price(None, None), "first")
    assert not second.result()


def test_threads_cannot_overspend():
    budget = PrivacyBudget(0.4, 1e-6)
    with ThreadPoolExecutor(8) as pool:
        assert sum(pool.map(spends, [deliveries(budget=budget) for _ in range(16)])) == 4


def test_printing_shows_the_history_and_what_remains():
    m = deliveries(budget=PrivacyBudget(1.0, 1e-6))
    spends(m, 0.25)
    rows = [line.split()[:3] for line in str(m.privacy).splitlines()[2:]]
    assert rows == [
        ["#1", "0.25", "1e-07"],
        ["spent", "0.25", "1e-07"],
        ["remaining", "0.75", "9e-07"],
    ]


def test_a_pickled_copy_in_this_process_is_the_same_budget():
    m = deliveries(budget=PrivacyBudget(1.0, 1e-6))
    assert spends(pickle.loads(pickle.dumps(m)))
    assert m.privacy.spent == (0.1, 1e-7)


def test_a_copy_in_another_process_cannot_be_spent(tmp_path):
    path = tmp_path / "model.pickle"
    m = deliveries(budget=PrivacyBudget(1.0, 1e-6))
    m.del_component("meet")
    path.write_bytes(pickle.dumps(m))
    script = (
        "import pickle, sys, pyomo.environ as pyo\n"
        "m = pickle.load(open(sys.argv[1], 'rb'))\n"
        "print(m.privacy.remaining)\n"
        "pyo.TransformationFactory('core.private_rhs').apply_to(m)"
    )
    done = run_python("-c", script, path, check=False)
    assert "(1.0, 1e-06)" in done.stdout and "would multiply the budget" in done.stderr


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_forked_copy_cannot_be_spent():
    context, m = multiprocessing.get_context("fork"), deliveries(budget=PrivacyBudget(1.0, 1e-6))
    answers = context.SimpleQueue()
    child = context.Process(target=lambda: answers.put(spends(m)))
    child.start()
    child.join()
    assert child.exitcode == 0 and answers.get() is False


def test_a_budget_is_found_on_any_block():
    m = deliveries()
    m.wards = pyo.Block([1, 2])
    m.wards.privacy = PrivacyBudget(1, 1e-6)
    assert spends(m) and m.wards.privacy.spent == (0.1, 1e-7)


def test_two_budgets_on_one_model_are_refused():
    m = deliveries(budget=PrivacyBudget(1, 1e-6))
    m.other = PrivacyBudget(9, 1e-6)
    with refused(m, "several PrivacyBudgets"):
        apply(m)


@pytest.mark.parametrize("total", [(0, 1e-6), (float("inf"), 1e-6), (1, 1), (1, None)])
def test_a_bad_total_is_refused(total):
    with pytest.raises(PrivacyError, match="PrivacyBudget"):
        PrivacyBudget(*total)
