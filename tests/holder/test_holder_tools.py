import math
import re
import sys

import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from support import apply, deliveries, printed, release, scalar_model, solve

from pyomo_private import PrivacyBudget, PrivacyError, PrivateParam, Records, analysis
from pyomo_private.analysis import tradeoff, violations


def test_violations_names_what_is_broken_and_by_how_much():
    source = deliveries()
    source.x["c"].setub(source.d["c"] + 100)
    solved = source.clone()
    with pytest.raises(PrivacyError, match="no solution loaded"):
        violations(solved, source)
    release(solved)
    assert violations(solve(solved), source) == {}
    solved.x.set_values({"a": 110, "c": 307}, skip_validation=True)
    assert violations(solved, source) == {"meet[a]": 10, "x[c]": 7}
    assert source.d["a"](exception=False) is None


def test_violations_checks_only_the_chosen_disjunct():
    source = scalar_model()
    source.either = Disjunction(expr=[[source.x >= source.d], [source.x >= 2 * source.d]])
    solved = source.clone()
    release(solved)
    pyo.TransformationFactory("gdp.bigm").apply_to(solved)
    assert violations(solve(solved), source) == {}
    solved.x.value = 99
    assert list(violations(solved, source).values()) == [1]


def test_tradeoff_measures_the_known_mean_shift_and_changes_nothing():
    m = deliveries(budget=PrivacyBudget(0.1, 1e-9))
    before = printed(m)
    result = tradeoff(m, [0.5, 2], [1e-4], runs=150, calibrations=("tight", "paper"), seed=0)
    assert (len(result), result.optimum) == (4, 400)
    for point in result:
        edges = 3 if point.method == "paper" else 0.5
        shift = math.log1p(edges * math.expm1(point.epsilon) / 1e-4) / point.epsilon
        assert point.loss == pytest.approx(3 * shift, rel=0.03)
        assert point.std == pytest.approx(math.sqrt(6) / point.epsilon, rel=0.25)
        assert (point.infeasible, point.violated, point.ratio) == (0, 0, point.objective / 400)
    assert (printed(m), m.privacy.spent) == (before, (0, 0))


def test_tradeoff_counts_infeasible_releases(solver):
    m = scalar_model()
    m.meet = pyo.Constraint(expr=m.x >= m.d)
    m.supply = pyo.Constraint(expr=m.x <= 113.66)  # The median release at epsilon = 1.
    never, half, always, worst = (
        *tradeoff(m, [5, 1, 0.1], 1e-6, runs=24, solver=solver, seed=0, progress=False),
        *tradeoff(m, 1, 0, runs=1, solver=solver, progress=False),
    )
    assert (never.infeasible, always.infeasible, worst.infeasible) == (0, 1, 1)
    assert 0.2 < half.infeasible < 0.8 and half.max_loss < 13.661 and math.isnan(always.objective)


def test_only_the_baseline_breaks_constraints_and_as_often_as_its_formula_says():
    m = deliveries(5e4, indices=range(50), bounds=None)
    ours, baseline = tradeoff(m, 0.001, 0.05, runs=60, baseline=True, seed=0)
    assert (ours.violated, ours.max_violation) == (0, 0)
    assert baseline.violated == pytest.approx(
        1 / (2 * (1 + 50 * math.expm1(0.001) / 0.05)), rel=0.1
    )


def test_tradeoff_takes_disjunctions():
    m = scalar_model()
    m.either = Disjunction(expr=[[m.x >= m.d], [m.x >= 2 * m.d]])
    result = tradeoff(m, 1, 1e-6, runs=10, seed=0)
    assert result.optimum == pytest.approx(100)
    assert (result[0].loss, result[0].violated) == (pytest.approx(13.66, abs=2), 0)


def test_tradeoff_reports_how_far_off_exempt_rows_are():
    m = scalar_model(direction="up")
    m.balance = pyo.Constraint(expr=m.x == m.d)
    (point,) = tradeoff(m, 1, 1e-6, runs=5, exempt=[m.balance], seed=0)
    assert (point.violated, point.max_violation) == (1, pytest.approx(point.max_loss))


@pytest.mark.parametrize("with_tqdm", [True, False])
def test_the_result_prints_plots_and_goes_into_pandas(capsys, monkeypatch, with_tqdm):
    if not with_tqdm:
        monkeypatch.setitem(sys.modules, "tqdm", None)
    result = tradeoff(deliveries(), [1, 2], [1e-6, 1e-3], runs=2)
    assert "8/8" in capsys.readouterr().err
    assert str(result).startswith("NOT PRIVATE") and len(str(result).splitlines()) == 6
    assert result.to_pandas().equals(pd.DataFrame(result))
    assert list(result.to_pandas().epsilon) == [1, 1, 2, 2]
    drawn = [list(bars.lines[0].get_ydata()) for bars in result.plot().containers]
    assert drawn == [[point.objective for point in result[start::2]] for start in (0, 1)]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"runs": 0}, "runs"),
        ({"epsilons": [1, -1]}, "epsilon"),
        ({"calibrations": "x"}, "calibration"),
    ],
)
def test_tradeoff_refuses_bad_settings(options, cause):
    with pytest.raises(PrivacyError, match=cause):
        tradeoff(deliveries(), **({"epsilons": 1, "deltas": 1e-6} | options))


@pytest.mark.parametrize("clip", [False, True])
def test_each_tool_says_when_its_truth_is_the_clipped_totals(clip, warned):
    m = pyo.ConcreteModel()
    m.d = Records(pd.DataFrame({"id": range(100)}), "id").count(per_person=1, clip=clip)
    m.x, m.spare = pyo.Var(), pyo.Var(bounds=(0, None))
    m.meet, m.cost = pyo.Constraint(expr=m.x >= m.d + m.spare), pyo.Objective(expr=m.x)
    plain, balanced = m.clone(), m.clone()
    made = release(plain)
    release(balanced, recourse=["spare"])
    analysis.violations(solve(plain), m)
    analysis.certify_loss(plain)
    analysis.settle(solve(balanced), m)
    analysis.tradeoff(m, 1, 1e-6, runs=1, progress=False)
    named = re.findall(r"(\w+): The true values of 'd' are taken to be the clipped", warned())
    assert named == ["violations", "certify_loss", "settle", "tradeoff"] * clip
    analysts = pyo.ConcreteModel()
    analysts.d, analysts.x = PrivateParam(sensitivity=1, within=pyo.NonNegativeIntegers), pyo.Var()
    analysts.meet = pyo.Constraint(expr=analysts.x >= analysts.d)
    apply(analysts, release=made)
    for released in (plain, analysts):
        assert ("clipped totals" in " ".join(str(analysis.diagnose(released)).split())) == clip
