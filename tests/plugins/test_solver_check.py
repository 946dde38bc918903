"""What the check of an answer lets through."""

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
