"""tradeoff's truth=, its silence and its figure."""

import itertools
import math

import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from support import printed, release

from pyomo_private import PrivacyError, PrivateParam, Records, analysis, build_private


def tradeoff(model, epsilons=1, runs=2, **options):
    return analysis.tradeoff(model, epsilons, 1e-6, runs, seed=0, progress=False, **options)


def sealed(value):
    return PrivateParam(initialize=value, sensitivity=1, bounds=(0, 500))


def cover(demand, kind="row"):
    m = pyo.ConcreteModel()
    m.d, m.x = demand, pyo.Var(bounds=(0, 2000))
    m.cost = pyo.Objective(expr=m.x)
    if kind == "row":
        m.meet = pyo.Constraint(expr=m.x >= m.d)
    elif kind == "bound":
        m.x.setlb(m.d)
    elif kind == "disjunct":
        m.either = Disjunction(expr=[[m.x >= m.d], [m.x >= 2 * m.d]])
    else:
        m.spare = pyo.Var(bounds=(0, None))
        m.meet = pyo.Constraint(expr=m.x - m.spare == m.d)
    return m


@pytest.mark.parametrize("declare", [float, sealed])
@pytest.mark.parametrize("kind", ["row", "bound", "disjunct"])
def test_the_same_plans_are_scored_on_the_truth(kind, declare):
    m, truth = cover(sealed(100), kind), cover(declare(150), kind)
    before = printed(truth)
    (own,), result = tradeoff(m, runs=1), tradeoff(m, runs=1, truth=truth)
    short = 150 - own.objective
    assert (own.violated, result.optimum, printed(truth)) == (0, pytest.approx(150), before)
    assert (result[0].loss, result[0].max_violation) == pytest.approx((-short, short))
    assert result[0].violated == (0.5 if kind == "disjunct" else 1)


def test_a_public_row_that_differs_in_the_truth_is_counted():
    m, truth = cover(sealed(100)), cover(100)
    m.room, truth.room = pyo.Constraint(expr=m.x <= 900), pyo.Constraint(expr=truth.x <= 101)
    (point,) = tradeoff(m, truth=truth)
    assert (point.violated, point.max_violation) == (0.5, pytest.approx(point.max_loss - 1))


def test_recourse_is_settled_on_the_truth():
    m = cover(sealed(100), "balance")
    (enough,), (short,) = (
        tradeoff(m, recourse=["spare"], truth=cover(demand, "balance")) for demand in (90, 150)
    )
    assert (enough.violated, enough.loss) == (0, pytest.approx(enough.objective - 90))
    assert (short.violated, short.max_violation, short.infeasible) == (1, math.inf, 0)


def test_a_pooled_plan_is_scored_on_the_truth():
    def school(sizes):
        m = pyo.ConcreteModel()
        m.n, m.y = sizes, pyo.Var(range(30), within=pyo.Binary)
        m.seats = pyo.Constraint(expr=sum(m.n[i] * m.y[i] for i in m.y) <= 1000)
        m.taken = pyo.Objective(expr=sum(m.y.values()), sense=pyo.maximize)
        return m

    m = school(PrivateParam(range(30), initialize=50, sensitivity=1, bounds=(0, 200)))
    result = tradeoff(m, runs=1, pool=["seats"], truth=school([100] * 30))
    assert result.optimum == pytest.approx(10) and result[0].objective > 1000 / (50 + 13.7)
    assert result[0].max_violation == pytest.approx(100 * result[0].objective - 1000)


@pytest.mark.parametrize("as_fixed_var", [False, True])
def test_a_builder_on_plain_data_is_the_truth_of_its_private_model(as_fixed_var):
    def build(d):
        if not as_fixed_var:
            return cover(d)
        m = cover(pyo.Var())
        m.d.fix(d)
        return m

    result = tradeoff(build_private(build, d=sealed(100)), runs=1, truth=build(150))
    assert (result.optimum, result[0].max_violation) == pytest.approx((150, -result[0].loss))


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda t: t.add_component("y", pyo.Var()), "truth= has the unfixed Var 'y'"),
        (lambda t: t.x.fix(200), "the model has the unfixed Var 'x'"),
        (lambda t: t.meet.deactivate(), "the model has the active constraint 'meet'"),
        (lambda t: t.cost.deactivate(), "needs an objective"),
        (lambda t: t.cost.set_sense(pyo.maximize), "the model's sense"),
        (lambda t: t.x.setub(1), "truth= has no optimum"),
        (release, "erased by the release"),
    ],
)
def test_a_truth_that_does_not_match_is_refused(spoil, cause):
    spoil(truth := cover(sealed(150)))
    with pytest.raises(PrivacyError, match=cause):
        tradeoff(cover(sealed(100)), truth=truth)


@pytest.mark.parametrize("truth", [{"d": 150}, pd.Series([150]), pyo.AbstractModel()])
def test_a_truth_must_be_a_built_model(truth):
    with pytest.raises(PrivacyError, match="takes a second model"):
        tradeoff(cover(sealed(100)), truth=truth)


def test_clipped_totals_are_not_called_true(warned):
    m = cover(Records(pd.DataFrame({"id": [0] * 50 + [1]}), "id").count(per_person=1, clip=True))
    assert "True optimum 51," in str(tradeoff(m, truth=cover(51))) and "clipped" not in warned()
    assert "Optimum for the clipped totals 2," in str(tradeoff(m))
    assert "(meet) for the clipped totals of d." in " ".join(str(release(m.clone())).split())
    m.more = sealed(5)
    m.also = pyo.Constraint(expr=m.x >= m.more)
    assert "clipped totals of d and the other true values." in " ".join(str(release(m)).split())


@pytest.mark.parametrize("name", ["highs", "appsi_highs"])
def test_a_coefficient_that_stays_zero_prints_nothing(name, capfd):
    m = cover(sealed(100))
    m.few, m.y = sealed(0), pyo.Var(bounds=(0, 1))
    m.some = pyo.Constraint(expr=m.few * m.y + m.x >= 1)
    tradeoff(m, runs=3, solver=pyo.SolverFactory(name))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("optimum", [100, 0, -50])
def test_the_figure_has_a_percent_axis_and_no_label_on_another(optimum):
    m = cover(sealed(100))
    m.x.setub(120)
    m.cost.expr = m.x - 100 + optimum
    ax = tradeoff(m, [0.1, 0.105, 0.11, 2, 4], runs=1).plot()
    ax.figure.canvas.draw()
    legend = ax.get_legend()
    assert "no plan: 100% at ε=0.1," in legend.get_texts()[1].get_text()
    boxes = [p.get_window_extent() for p in (ax, legend, ax.xaxis.label, *ax.get_xticklabels())]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    percents = [100 * (y - optimum) / abs(optimum) for y in ax.get_ylim() if optimum]
    assert [y for axis in ax.child_axes for y in axis.get_ylim()] == pytest.approx(percents)
