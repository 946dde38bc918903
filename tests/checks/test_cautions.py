"""A release that would not do what its caller thinks says so, before anything is spent."""

import pyomo.environ as pyo
import pytest
from pyomo.contrib.fbbt.fbbt import fbbt
from pyomo.dae import ContinuousSet
from pyomo.repn.beta.matrix import compile_block_linear_constraints
from support import apply, deliveries, refused, release, scalar_model, solve

from pyomo_private import PrivacyError, PrivateParam, Sensitivity, analysis, get_release, reveal


@pytest.mark.parametrize(
    ("epsilon", "delta", "weak"), [(21, 1e-6, True), (1e-3, 0.01, True), (20, 0.009, False)]
)
def test_terms_that_protect_nobody_get_a_warning(epsilon, delta, weak, warned):
    release(deliveries(), epsilon=epsilon, delta=delta)
    assert ("protects next to nobody" in warned()) == weak


@pytest.mark.parametrize("sensitivity", [0.01, 0.999, Sensitivity(0.5, 3)])
def test_whole_numbers_with_a_sensitivity_below_one_are_refused(sensitivity):
    m = deliveries(within=pyo.Integers, sensitivity=sensitivity)
    with refused(m, "'d'.*whole numbers.*below 1"):
        release(m)


def test_a_kept_interval_must_fit_bounds_that_have_changed():
    m = scalar_model()
    m.least = pyo.Param(initialize=-100, mutable=True)
    m.e = PrivateParam(initialize=2, sensitivity=1, bounds=(m.least, 100))
    m.row = pyo.Constraint(expr=m.x >= m.d + m.e)
    release(m)
    m.least, m.d = 1, 6
    m.inverse = pyo.Constraint(expr=m.y >= 10 / m.e)
    with refused(m, "'e' differs from the release in its bounds.*give it data"):
        release(m)
    m.e = 2
    release(m)
    assert m.inverse.lb >= 5


def relax_and_undo(m):
    relax = pyo.TransformationFactory("core.relax_integer_vars")
    relax.apply_to(m, reverse=relax.apply_to(m))


@pytest.mark.parametrize("overwrite", [fbbt, relax_and_undo])
def test_a_private_bound_that_became_a_number_is_named_and_the_advice_works(overwrite, warned):
    m = scalar_model(400)
    m.n = pyo.Var(within=pyo.Integers, bounds=(0, m.d))
    m.row = pyo.Constraint(expr=m.x + m.n >= m.d)
    release(m)
    overwrite(m)
    apply(m, release=get_release(m))
    m.d = 100
    warned()
    release(m)
    assert "upper bound of Var 'n' was private" in warned()
    m.n.setub(m.d)
    apply(m, release=get_release(m))
    assert m.n.ub <= 100


def test_a_row_that_lost_its_private_value_is_named(warned):
    m = scalar_model()
    m.row, m.other = pyo.Constraint(expr=m.x >= m.d), pyo.Constraint(expr=m.free >= m.d)
    release(m)
    m.d = 150
    release(m)
    assert "in an earlier release" not in warned()
    m.row.set_value(m.x >= m.row.lb)
    m.d = 300
    release(m)
    assert "'row' used private data in an earlier release, and no longer does" in warned()


@pytest.mark.parametrize(
    ("use", "unused"),
    [
        (lambda m: pyo.Constraint(expr=m.y >= 1), True),
        (lambda m: pyo.Expression(expr=m.y + m.d), True),
        (lambda m: pyo.Objective(expr=m.y * m.d), False),
        (lambda m: pyo.Var(bounds=(0, m.d)), False),
    ],
)
def test_paying_for_a_param_that_nothing_uses_gets_a_warning(use, unused, warned):
    m = scalar_model()
    m.row, m.use = pyo.Constraint(expr=m.x >= 1), use(m)
    release(m)
    assert ("budget on private 'd'" in warned()) == unused


def test_a_model_without_rows_may_release_for_others(warned):
    release(scalar_model())
    assert warned() == ""


def test_rows_that_are_yet_to_be_made_get_a_warning(warned):
    m = deliveries()
    m.t = ContinuousSet(bounds=(0, 1))
    m.flows, m.feed = pyo.VarList(), pyo.Var()
    m.tank, m.pump = pyo.Connector(), pyo.Connector()
    m.tank.add(m.flows, "q", aggregate=lambda b, q: sum(q.values()) <= b.d["a"])
    m.pump.add(m.feed, "q")
    m.link = pyo.Constraint(expr=m.tank == m.pump)
    release(m.clone())
    assert "expanding 't', 'tank' will add constraints" in warned()
    pyo.TransformationFactory("core.expand_connectors").apply_to(m)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=2)
    release(m)
    assert "will add constraints" not in warned()


def test_the_vars_of_exempt_rows_that_lose_their_promise_are_named(warned):
    m = scalar_model(direction="up")
    m.linked = pyo.Var()
    m.balance = pyo.Constraint(expr=m.y + m.free + m.linked == m.d)
    m.link = pyo.Constraint(expr=m.linked <= m.x)
    made = release(m, exempt=[m.balance])
    assert "Vars in them: y, linked." in str(made) and "'y', 'linked' must" in warned()
    assert str(get_release(m.clone())) == str(made)


@pytest.mark.parametrize(
    ("sides", "covering"),
    [(lambda m: (m.y, m.x - m.d), ">="), (lambda m: (m.x - m.y, 2 * m.d), "<=")],
)
def test_the_inequality_that_a_refusal_advises_covers_the_value(sides, covering):
    m = scalar_model()
    public, private = sides(m)
    m.row = pyo.Constraint(expr=public == private)
    with refused(m, rf"is a demand.*with 'd'\) {covering} \(the other side\). If the value is a"):
        release(m)
    m.row.set_value(private >= public if covering == ">=" else private <= public)
    release(m)
    assert solve(m).x.value >= 100


def test_no_inequality_is_advised_where_none_is_right():
    m = scalar_model()
    m.row = pyo.Constraint(expr=m.x == m.d * m.free)
    with refused(m, "cannot help here.*slack Var. To go without the promise"):
        release(m)


def network(spill):
    m = pyo.ConcreteModel()
    m.net = PrivateParam(range(3), initialize=[-80, 30, 50], sensitivity=1, direction="up")
    m.flow, m.spill = pyo.Var(range(3)), pyo.Var()
    m.node = pyo.Constraint(
        range(3),
        rule=lambda m, n: m.flow[n] - m.flow[(n + 1) % 3] + spill * (n == 0) * m.spill == m.net[n],
    )
    m.cost = pyo.Objective(expr=m.flow[0] - m.flow[1])
    return m


def test_exempt_rows_that_no_draw_can_balance_are_refused_and_the_advice_works():
    m = network(spill=0)
    with refused(m, r"'node\[\d\]'.*at any epsilon. Add a free Var"):
        release(m, exempt=[m.node])
    m = network(spill=1)
    release(m, exempt=[m.node])
    assert solve(m).spill.value > 0


def test_the_advice_for_a_square_gives_a_safe_row():
    m = scalar_model(40)
    m.row = pyo.Constraint(expr=(m.free - m.d) ** 2 <= m.x)
    with refused(m, "even power.*e <= u and -e <= u"):
        release(m)
    m.u = pyo.Var()
    m.size = pyo.ConstraintList(rule=[m.free - m.d <= m.u, m.d - m.free <= m.u])
    m.row.set_value(m.u**2 <= m.x)
    assert len(release(m).constraints) == 2


@pytest.mark.parametrize("solver", ["glpk"], indirect=True)
def test_public_rows_in_matrix_form_are_left_alone(solver):
    m = deliveries()
    m.extra = pyo.Block()
    m.extra.y = pyo.Var(bounds=(0, 9))
    m.extra.rows = pyo.ConstraintList(rule=[m.extra.y >= 3, m.extra.y == 4])
    compile_block_linear_constraints(m.extra, "matrix")
    assert len(release(m).constraints) == 3
    assert solve(m, solver).x["a"].value >= 120 and m.extra.y.value == 4


@pytest.mark.parametrize("tool", [reveal, analysis.diagnose, analysis.always_feasible])
def test_a_tool_that_needs_a_copy_names_the_matrix_that_pyomo_cannot_copy(tool):
    m = deliveries()
    m.extra = pyo.Block()
    m.extra.y = pyo.Var(bounds=(0, 9))
    m.extra.least = pyo.Constraint(expr=m.extra.y >= 3)
    compile_block_linear_constraints(m.extra, "matrix")
    if tool is analysis.diagnose:
        release(m)
    with pytest.raises(PrivacyError, match=r"cannot copy Constraint 'extra.matrix'.*compile"):
        tool(m)


def test_a_badly_scaled_exempt_row_is_not_taken_for_an_unbalanced_one():
    m = scalar_model(direction="up")
    m.row = pyo.Constraint(expr=1e-10 * m.free == m.d)
    assert list(release(m, exempt=[m.row]).exempt) == [m.row]
