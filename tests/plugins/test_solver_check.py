"""What the check of an answer lets through."""

from contextlib import nullcontext

import pyomo.environ as pyo
import pytest
from support import need, release, scalar_model

from pyomo_private import PrivacyError


def solve_again(model, solver, **options):
    return pyo.SolverFactory("private_rhs").solve(model, solver, **options)


class Answers:
    """A solver that reports the given values."""

    def __init__(self, **levels):
        self.levels = levels

    def solve(self, model):
        results = pyo.SolverFactory("highs").solve(model)
        for name, level in self.levels.items():
            model.component(name).set_value(level, skip_validation=True)
        return results


def capped(value, as_bound, **declaration):
    m = scalar_model(value, pyo.maximize, bounds=(0, None), **declaration)
    m.x.setub(m.d if as_bound else None)
    m.row = pyo.Constraint(expr=m.x >= 0 if as_bound else m.x <= m.d)
    release(m)
    return m


@pytest.mark.parametrize("as_bound", [False, True])
def test_too_few_digits_are_refused_and_the_advised_solver_works(as_bound):
    true = 98_765_432_990
    m = capped(true, as_bound)
    with pytest.raises(PrivacyError, match=r"8 digits.*solver='highs'.*stays released"):
        solve_again(m, need("cbc"))
    assert m.x.value is None
    solve_again(m, "highs")
    assert true - 30 < m.x.value <= true


@pytest.mark.parametrize("as_bound", [False, True])
@pytest.mark.parametrize(("value", "sensitivity"), [(1e10, 1), (1e-6, 1e-9)])
def test_a_breach_is_measured_against_the_shift(as_bound, value, sensitivity):
    m = capped(value, as_bound, sensitivity=sensitivity)  # The shift is about 14 sensitivities.
    solve_again(m, Answers(x=m.d.value + sensitivity / 10))
    with pytest.raises(PrivacyError, match="The shift there is only"):
        solve_again(m, Answers(x=m.d.value + 5 * sensitivity))


@pytest.mark.parametrize(("on", "cause"), [(1, "too coarse"), (1 - 1e-7, "off a whole number")])
def test_a_big_m_hides_no_breach(on, cause):
    m = scalar_model()
    m.on = pyo.Var(within=pyo.Binary)
    m.row = pyo.Constraint(expr=m.x >= m.d - 1e9 * (1 - m.on))
    release(m)
    with pytest.raises(PrivacyError, match=f"'row' by 50.*{cause}"):
        solve_again(m, Answers(x=m.d.value - 50, on=on))


def test_a_private_coefficient_has_the_shift_of_its_term():
    m = scalar_model()
    m.row = pyo.Constraint(expr=m.d * m.y + m.free <= 1e9)
    release(m)
    room = 1e9 - 10 * m.d.value
    solve_again(m, Answers(y=10, free=room + 5))
    with pytest.raises(PrivacyError, match="The shift there is only 1"):
        solve_again(m, Answers(y=10, free=room + 100))


@pytest.mark.parametrize("unused", [0, 1e-12])
def test_a_row_whose_private_term_is_zero_keeps_the_ordinary_tolerance(unused):
    m = scalar_model()
    m.row = pyo.Constraint(expr=m.d * m.y + m.free <= 1e9)
    release(m)
    solve_again(m, Answers(y=unused, free=1e9 + 5))
    assert m.free.value == 1e9 + 5


def test_ordinary_rounding_passes(solver):
    m = scalar_model(7_654_321, bounds=(0, None))
    m.x.setub(None)
    m.row = pyo.Constraint(expr=3 * m.x >= m.d)
    release(m)
    pyo.assert_optimal_termination(solve_again(m, solver))


@pytest.mark.parametrize("load", [False, True])
def test_a_var_in_no_row_ends_within_its_private_bound(solver, load):
    m = scalar_model()
    m.row = pyo.Constraint(expr=m.x >= 1)
    m.spare = pyo.Var(within=pyo.Integers, bounds=(m.d, None))
    m.spare.set_value(3, skip_validation=True)
    m.y.set_value(-1, skip_validation=True)
    release(m)
    solve_again(m, solver, load_solutions=load)
    assert m.spare.value == int(m.d.value) + 1
    assert m.y.value == -1


def test_a_discarded_answer_leaves_no_duals():
    m = capped(100, as_bound=False)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    with pytest.raises(PrivacyError, match="discarded"):
        solve_again(m, Answers(x=200))
    assert not m.dual


def depots(big_m, scale=1, domain=pyo.NonNegativeReals):
    m = scalar_model()
    m.near, m.far = pyo.Var(within=domain), pyo.Var(within=domain)
    m.near_open, m.far_open = pyo.Var(within=pyo.Binary), pyo.Var(within=pyo.Binary)
    m.near_link = pyo.Constraint(expr=scale * m.near <= scale * big_m * m.near_open)
    m.far_link = pyo.Constraint(expr=scale * m.far <= scale * big_m * m.far_open)
    m.meet = pyo.Constraint(expr=m.near + m.far >= m.d)
    m.goal.set_value(m.near + 2 * m.far + 50 * m.near_open + 60 * m.far_open)
    release(m)
    return m


@pytest.mark.parametrize("scale", [1, 1e-9, 1e3])
@pytest.mark.parametrize("domain", [pyo.NonNegativeReals, pyo.NonNegativeIntegers])
def test_a_plan_that_sends_from_a_closed_depot_is_discarded(scale, domain):
    m = depots(1e9, scale, domain)
    with pytest.raises(PrivacyError, match=r"'near_link'.*smaller big M"):
        solve_again(m, Answers(near=130, near_open=1.3e-7, far=0, far_open=0))
    assert m.near.value is None


def test_a_smaller_big_m_opens_the_depot():
    m = depots(500)
    solve_again(m, "highs")
    assert m.near_open.value == pytest.approx(1) and m.near.value >= 100


@pytest.mark.parametrize("scale", [1, 1e-3, 1e3])
@pytest.mark.parametrize(("big_m", "error"), [(1e3, 9e-6), (1e4, 1e-6), (1e6, 1e-7), (1e9, 1e-11)])
def test_the_leak_of_an_ordinary_big_m_passes(big_m, error, scale):
    m = depots(big_m, scale)
    solve_again(m, Answers(near=130, near_open=1 - error, far=big_m * error, far_open=error))
    assert m.far_open.value == error


@pytest.mark.parametrize(("overlap", "passes"), [(0.01, True), (50, False)])
def test_two_jobs_may_overlap_by_noise_only(overlap, passes):
    m = scalar_model()
    m.first = pyo.Var(within=pyo.Binary)
    m.ready = pyo.Constraint(expr=m.x >= m.d)
    m.order = pyo.Constraint(expr=m.free >= m.x + 50 - 1e8 * (1 - m.first))
    release(m)
    answers = Answers(x=1e4, free=1e4 + 50 - overlap, first=1 - overlap / 1e8)
    with nullcontext() if passes else pytest.raises(PrivacyError, match="'order' by 50"):
        solve_again(m, answers)
    assert (m.x.value == 1e4) == passes
