import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from support import apply, refused, release, scalar_model, solve

from pyomo_private import PrivacyError


@pytest.mark.parametrize("reformulation", ["gdp.bigm", "gdp.hull"])
def test_a_release_can_be_followed_by_a_gdp_reformulation(reformulation):
    m = scalar_model(sense=pyo.maximize)
    m.x.setub(m.d + 300)
    m.either = Disjunction(expr=[[m.x <= m.d + 60, m.x >= m.d], [m.x <= m.d / 2]])
    low, _ = release(m).interval(m.d)
    pyo.TransformationFactory(reformulation).apply_to(m)
    assert solve(m).x.value == pytest.approx(low + 60)
    m.late = pyo.Constraint(expr=m.x <= m.d + 55)
    pyo.SolverFactory("private_rhs").solve(m)
    assert m.x.value == pytest.approx(low + 55)


@pytest.mark.parametrize("reformulation", ["gdp.bigm", "gdp.hull"])
def test_rows_that_a_reformulation_made_from_exempt_ones_stay_exempt(reformulation):
    m = scalar_model(direction="up")
    m.either = Disjunction(expr=[[m.x == m.d + m.y], [m.x >= 900]])
    release(m, exempt=m.either.disjuncts[0].constraint)
    pyo.TransformationFactory(reformulation).apply_to(m)
    pyo.SolverFactory("private_rhs").solve(m)
    assert m.x.value == pytest.approx(m.d.value)


def test_new_data_after_a_row_was_replaced_warns(pyomo_log):
    m = scalar_model()
    made = release(m)
    m.row = pyo.Constraint(expr=m.x >= m.d)
    apply(m, release=made)
    pyo.TransformationFactory("contrib.constraints_to_var_bounds").apply_to(m)
    pyo.SolverFactory("private_rhs").solve(m)
    assert "old values" not in pyomo_log.text
    for demand in (300, 400):
        pyomo_log.clear()
        m.d = demand
        release(m)
        assert "'row' used private data" in pyomo_log.text


def test_a_release_can_be_scaled_but_a_scaled_bound_takes_no_new_data():
    m = scalar_model(sense=pyo.maximize)
    m.band = pyo.Constraint(expr=(m.d, m.x, m.d + 40))
    m.y.setub(m.d)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update([(m.x, 0.01), (m.band, -5)])
    low, _ = release(m).interval(m.d)
    scaled = pyo.TransformationFactory("core.scale_model").create_using(m)
    pyo.SolverFactory("private_rhs").solve(scaled)
    assert scaled.scaled_x.value == pytest.approx((low + 40) / 100)
    scaled.d = 5
    with refused(scaled, "scale_model turned the private bound"):
        release(scaled)


@pytest.mark.parametrize("reformulation", ["gdp.bigm", "gdp.hull"])
def test_a_reformulated_release_takes_no_new_data(reformulation):
    m = scalar_model()
    m.either = Disjunction(expr=[[m.x - m.d >= 0], [m.x >= 900]])
    release(m)
    pyo.TransformationFactory(reformulation).apply_to(m)
    m.d = 300
    with refused(m, "GDP reformulation.*create_using"):
        release(m)


def test_a_model_reformulated_before_its_release_takes_new_data():
    m = scalar_model()
    m.either = Disjunction(expr=[[m.x >= m.d], [m.x >= 900]])
    pyo.TransformationFactory("gdp.bigm").apply_to(m, bigM=1e4)
    for demand in (100, 300):
        m.d = demand
        high = release(m).interval(m.d)[1]
        assert solve(m).x.value == pytest.approx(high)


def test_a_row_reformulated_before_it_was_guarded_is_refused():
    m = scalar_model(direction="up")
    release(m)
    m.either = Disjunction(expr=[[m.x - m.d <= 0], [m.x <= 1]])
    pyo.TransformationFactory("gdp.hull").apply_to(m)
    with pytest.raises(PrivacyError, match="added after the release and then reformulated"):
        pyo.SolverFactory("private_rhs").solve(m)


def test_a_reformulated_row_that_has_lost_its_sign_is_refused():
    m = scalar_model()
    m.either = Disjunction(expr=[[m.d * m.x >= -900], [m.x >= 900]])
    release(m)
    pyo.TransformationFactory("gdp.bigm").apply_to(m)
    pyo.SolverFactory("private_rhs").solve(m)
    m.x.setlb(-1000)
    with pytest.raises(PrivacyError, match="unknown sign"):
        pyo.SolverFactory("private_rhs").solve(m)
