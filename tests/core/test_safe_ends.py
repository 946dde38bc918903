"""Each way of using a private value, and the end that it gets."""

import gc
import pickle

import pyomo.environ as pyo
import pytest
from pyomo.core.base.component import Component
from pyomo.core.expr import MaxExpression
from pyomo.gdp import Disjunct
from pyomo.mpec import Complementarity, complements
from pyomo.network import Port
from support import apply, deliveries, refused, release, scalar_model, solve

from pyomo_private import PrivateParam, get_release, reveal

LOW, HIGH = 0, 1

ONE_END = {
    "floor": (lambda m: m.x >= m.d, HIGH),
    "ceiling": (lambda m: m.x <= m.d, LOW),
    "body": (lambda m: m.x + m.d <= 600, HIGH),
    "negated": (lambda m: -m.d <= m.x, LOW),
    "negative scale": (lambda m: m.x >= -3 * m.d, LOW),
    "over a negative": (lambda m: m.x <= m.d / -2, HIGH),
    "tuple": (lambda m: (m.d, m.x, None), HIGH),
    "open range": (lambda m: pyo.inequality(0, m.x - m.d, float("inf")), HIGH),
    "both sides": (lambda m: m.x + m.d >= 3 * m.d, HIGH),
    "net of a binary": (lambda m: m.x >= m.d - m.d * m.y / 10, HIGH),
    "coefficient": (lambda m: m.d * m.x <= 900, HIGH),
    "big-M": (lambda m: m.x <= m.d * m.y, LOW),
    "coefficient of a negative": (lambda m: m.d * (m.y - 10) <= m.x, LOW),
    "safety stock": (lambda m: m.x >= m.d + 1.5 * pyo.sqrt(m.d), HIGH),
    "quotient": (lambda m: m.x <= 9000 / m.d, HIGH),
    "over a Var": (lambda m: m.d / m.x <= 4, HIGH),
    "square": (lambda m: m.x <= m.d**2, LOW),
    "square of a negative": (lambda m: m.x <= (m.d - 600) ** 2, HIGH),
    "cube": (lambda m: m.x >= (m.d - 200) ** 3, HIGH),
    "negative power": (lambda m: m.x >= m.d**-0.5, LOW),
    "growth": (lambda m: m.x >= 1.01**m.d, HIGH),
    "decay": (lambda m: m.x >= 0.99**m.d, LOW),
    "exp": (lambda m: m.x >= pyo.exp(-m.d), LOW),
    "log": (lambda m: m.x <= pyo.log(m.d), LOW),
    "ceil": (lambda m: m.x >= pyo.ceil(m.d / 25), HIGH),
    "cos": (lambda m: m.x >= pyo.cos(m.d / 200), LOW),
    "abs of a negative": (lambda m: m.x >= abs(m.d - 600), LOW),
    "max": (lambda m: m.x >= MaxExpression((m.d, 3)), HIGH),
    "branch": (lambda m: m.x >= pyo.Expr_if(m.y <= 1, m.d, 2 * m.d), HIGH),
    "nonlinear rest": (lambda m: pyo.sin(m.free) * m.x + m.free**2 <= m.d, LOW),
    "inside with a Var": (lambda m: pyo.exp(m.free + m.d) <= m.x, HIGH),
}


@pytest.mark.parametrize("shape", ONE_END)
def test_a_row_that_wants_one_end_is_not_rewritten(shape):
    rule, end = ONE_END[shape]
    m = scalar_model()
    m.row = pyo.Constraint(rule=rule)
    written = m.row.expr
    made = release(m)
    assert m.d.value == made.interval(m.d)[end]
    assert m.row.expr is written and made.constraints == (m.row,)


REFUSED = {
    "equality": (lambda m: m.x == m.d, "equality.*inequality.*exempt=.*direction="),
    "closed range": (lambda m: pyo.inequality(m.d, m.x, m.d), "equality"),
    "closed range, built twice": (lambda m: pyo.inequality(2 * m.d, m.x, 2 * m.d), "equality"),
    "free Var": (lambda m: m.d * m.free <= 1, "unknown sign.*'free'.*bounds"),
    "difference": (lambda m: m.d * (m.x - m.free) <= 1, "unknown sign.*'free'"),
    "over a free Var": (lambda m: m.d / m.free <= 1, "divisor of unknown sign"),
    "under a free Var": (lambda m: m.free**3 / m.d <= 1, "numerator of unknown sign"),
    "divisor crosses zero": (lambda m: m.x <= 1 / (m.d - 50), "may be zero"),
    "divisor reaches zero": (lambda m: m.x >= 1 / (m.d - 1), "may be zero"),
    "negative power crosses zero": (lambda m: m.x <= (m.d - 50) ** -1, "power"),
    "valley": (lambda m: (m.x - m.d) ** 2 <= 4, "not monotone"),
    "abs": (lambda m: abs(m.x - m.d) <= 4, "two constraints"),
    "sin": (lambda m: m.x >= pyo.sin(m.d), "inside sin"),
    "root of a negative": (lambda m: m.x <= pyo.sqrt(m.d - 50), "inside sqrt"),
    "log reaches zero": (lambda m: m.x <= pyo.log(m.d - 1), "inside log"),
    "condition": (lambda m: m.x >= pyo.Expr_if(m.d <= 5, 1, 2), "Disjunction"),
    "range with a coefficient": (lambda m: (1, m.d * m.x, 5), "two constraints"),
}


@pytest.mark.parametrize("shape", REFUSED)
def test_an_unprovable_row_is_refused_by_name(shape):
    rule, advice = REFUSED[shape]
    m = scalar_model()
    m.both_ends = pyo.Constraint(expr=(m.d, m.x, m.d + 50))
    m.row = pyo.Constraint(rule=rule)
    with refused(m, f"Constraint 'row'.*{advice}"):
        release(m)


def test_a_divisor_may_start_at_zero_if_it_moves_away():
    m = scalar_model(bounds=(0, None), sense=pyo.maximize)
    m.row = pyo.Constraint(expr=m.x <= 9000 / m.d)
    high = release(m).interval(m.d)[HIGH]
    assert solve(m).x.value == pytest.approx(9000 / high)


class Custom(Component):
    def __init__(self, held):
        super().__init__(ctype=Custom)
        self.held = {"rows": [held]}


@pytest.mark.parametrize(
    "component",
    [
        lambda m: pyo.LogicalConstraint(expr=pyo.lor(m.x >= m.d, m.y >= 1)),
        lambda m: Complementarity(expr=complements(m.x >= m.d, m.y >= 0)),
        lambda m: Port(initialize={"flow": m.x - m.d}),
        lambda m: Custom(m.x <= m.d),
        lambda m: Custom(m.named),
        lambda m: pyo.Constraint(expr=m.x >= m.outside(m.d)),
        lambda m: pyo.Var(bounds=(m.d, m.d)),
        lambda m: pyo.Var(bounds=(0, pyo.sin(m.d))),
    ],
)
def test_other_components_that_use_a_private_value_are_refused_by_name(component):
    m = scalar_model()
    m.named = pyo.Expression(expr=2 * m.d)
    m.outside = pyo.ExternalFunction(max)
    m.odd = component(m)
    with pytest.raises(ValueError, match=r"'odd'.*'d'"):
        release(m)
    assert m.d(exception=False) is None


def test_other_components_without_one_are_accepted():
    m = deliveries()
    m.odd = Custom(m.x["a"] <= 5)
    m.port = Port(initialize={"flow": m.x})
    m.one = pyo.SOSConstraint(var=m.x, sos=1)
    assert len(release(m).constraints) == 3


def test_hidden_and_foreign_uses_are_refused():
    m, other = scalar_model(), scalar_model()
    m.row = pyo.Constraint(expr=m.x >= other.d)
    with refused(m, "'row'.*not part of the model"):
        release(m)
    m.row.deactivate()
    m.alias = pyo.Param(mutable=True, within=pyo.Any)
    m.alias.set_value(2 * m.d)
    with refused(m, "'alias'.*Expression"):
        release(m)


def test_signs_come_from_public_params_domains_and_fixed_vars():
    m = scalar_model()
    m.rate = pyo.Param(initialize=-2, mutable=True)
    m.debt = pyo.Var(within=pyo.NonPositiveReals)
    m.above = pyo.Var(bounds=(-m.rate, None))
    m.free.fix(-1)
    m.y.fix(-1, skip_validation=True)
    factors = (m.rate, m.debt, -m.above, m.free, m.y)
    m.rows = pyo.ConstraintList(rule=[factor * m.d <= m.x for factor in factors])
    assert release(m).interval(m.d)[LOW] == m.d.value
    assert m.component("d_high") is None


def test_rows_are_found_everywhere():
    m = scalar_model()
    m.b = pyo.Block([1, 2])
    m.b[2].inner = pyo.Block()
    m.b[2].inner.rows = pyo.ConstraintList(rule=[m.x >= m.d])
    m.view = pyo.Reference(m.b[2].inner.rows)
    m.option = Disjunct()
    m.option.nested = Disjunct()
    m.option.nested.row = pyo.Constraint(expr=m.x <= m.d)
    m.option.z = pyo.Var(bounds=(m.d, m.d + 50))
    made = release(m)
    low, high = made.interval(m.d)
    assert set(made.constraints) == {m.b[2].inner.rows[1], m.option.nested.row}
    assert len(made.constraints) == 2
    assert (m.view[1].lb, m.option.nested.row.ub, m.option.z.bounds) == (
        high,
        low,
        (high, low + 50),
    )


def test_an_inactive_row_has_no_say_but_is_safe_to_activate():
    m = scalar_model()
    m.row = pyo.Constraint(expr=m.x >= m.d)
    m.later = pyo.Block()
    m.later.rows = pyo.ConstraintList(rule=[m.x <= m.d, m.y <= m.d, m.x == m.d])
    m.later.deactivate()
    made = release(m)
    assert (m.later.rows[1].ub, m.d.value) == made.interval(m.d)
    assert made.constraints == (m.row,)


def test_each_entry_gets_its_own_end_and_an_unused_one_the_middle():
    m = deliveries()
    m.meet["b"].set_value(m.x["b"] <= m.d["b"])
    del m.meet["c"]
    m.cost.expr += m.d["c"] * m.x["a"]
    made = release(m)
    ends = [made.interval(m.d[j]) for j in "abc"]
    assert list(m.d[:].value) == [ends[0][HIGH], ends[1][LOW], pytest.approx(sum(ends[2]) / 2)]


def test_direction_sets_the_params_end_and_rows_still_get_theirs():
    m = scalar_model(direction="down")
    m.row = pyo.Constraint(expr=m.x >= m.d)
    assert release(m).interval(m.d) == (m.d.value, m.row.lb)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize(
    "band",
    [
        lambda m: (m.d, m.x, m.d + 40),
        lambda m: (0, m.x - m.d, 40),
        lambda m: (-80, -2 * m.gap, 0),
        lambda m: (0, (m.x - pyo.sqrt(m.same**2)) / 4, 10),
        lambda m: (2 * m.d, m.x + m.d, 2 * m.d + 40),
    ],
)
def test_a_band_gets_both_ends_of_one_draw(solver, band, sense):
    m = scalar_model(sense=sense)
    m.same = pyo.Expression(expr=m.d)
    m.gap = pyo.Expression(expr=m.x - m.same)
    m.band = pyo.Constraint(rule=band)
    low, high = release(m).interval(m.d)
    assert solve(m, solver).x.value == pytest.approx(high if sense == pyo.minimize else low + 40)
    assert [row.name for row in m.component_data_objects(pyo.Constraint)] == ["band"]


def test_a_shared_expression_carries_no_end_and_rewritten_rows_keep_their_duals():
    m = scalar_model(sense=pyo.maximize)
    m.need = pyo.Expression(expr=2 * m.d)
    m.floors = pyo.ConstraintList(rule=[m.x >= m.need - 90, m.x >= m.need - 99])
    m.cap = pyo.Constraint(expr=m.need >= m.x)
    m.turned = pyo.Constraint(expr=-m.need <= -m.x / 2)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    kept = m.floors[1].expr

    truth = solve(reveal(m))
    low, high = release(m).interval(m.d)
    assert (solve(m).x.value, m.need()) == pytest.approx((2 * low, 2 * high))
    assert m.floors[1].expr is kept
    assert m.dual[m.cap] == pytest.approx(truth.dual[truth.cap]) != 0


def test_a_rewritten_row_is_not_turned_round():
    m = scalar_model(direction="down")
    m.need = pyo.Expression(expr=2 * m.d)
    m.floor = pyo.Constraint(expr=m.need <= m.x)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    truth = solve(reveal(m))
    release(m)
    assert solve(m).dual[m.floor] == truth.dual[truth.floor] != 0


def test_mixed_batches_of_rows_and_bounds_get_the_right_ends():
    m = deliveries(100, indices=range(1200))
    m.meet[700].set_value(m.x[700] <= m.d[700])
    m.z = pyo.Var(m.J, bounds=lambda m, j: (None, m.d[j]))
    made = release(m)
    for j in m.J:
        low, high = made.interval(m.d[j])
        assert (m.z[j].ub, m.meet[j].lb, m.meet[j].ub) == (
            (low, None, low) if j == 700 else (low, high, None)
        )


def test_an_exempt_equality_is_listed_with_how_far_off_it_can_be():
    m = scalar_model(direction="up")
    m.balance = pyo.Constraint(expr=m.x == 3 * m.d)
    m.root = pyo.Constraint(expr=m.free == pyo.sqrt(m.d))
    m.scaled = pyo.Constraint(expr=m.y * m.d <= 5000)
    made = release(m, exempt=[m.balance, "root", m.scaled])
    low, high = made.interval(m.d)
    assert dict(made.exempt) == pytest.approx(
        {m.balance: 3 * (high - low), m.root: high**0.5 - low**0.5, m.scaled: 10 * (high - low)}
    )
    assert "balance" in str(made) and not made.constraints
    assert solve(m).x.value == pytest.approx(3 * high)


@pytest.mark.parametrize("both_ways", [False, True])
def test_a_year_long_chain_of_expressions_stays_within_the_recursion_limit(both_ways):
    m = deliveries(50, indices=range(8760))
    m.meet.deactivate()
    m.stock = pyo.Expression(m.J, rule=lambda m, t: (m.stock[t - 1] if t else 0) + m.x[t] - m.d[t])
    m.enough = pyo.Constraint(m.J, rule=lambda m, t: (0, m.stock[t], 1e6 if both_ways else None))
    release(m)
    m.x.set_values(dict.fromkeys(m.J, 0))
    assert 0 < -m.enough[8759].lslack() - 50 * 8760 < 1500
    assert not both_ways or 0 < 1e6 + 50 * 8760 - m.enough[8759].uslack() < 1500


def test_an_expression_shared_exponentially_often_is_visited_once():
    m = scalar_model()
    m.e = pyo.Expression(
        range(200), rule=lambda m, k: m.e[k - 1] / 2 + m.e[k - 1] / 2 if k else m.d
    )
    m.rows = pyo.ConstraintList(
        rule=[m.x >= m.e[199], m.x <= m.e[199] + 50, m.x <= m.e[199] - m.d / 2]
    )
    assert len(release(m).constraints) == 3


def test_a_rewritten_model_clones_pickles_and_releases_again():
    m = scalar_model(sense=pyo.maximize, direction="up")
    m.room = pyo.Expression(expr=m.d + 40)
    m.cap = pyo.Constraint(expr=m.x <= m.room)
    m.gone = pyo.ConstraintList(rule=[m.x <= m.d + 900])
    release(m)
    del m.gone
    gc.collect()
    for copy in (m.clone(), pickle.loads(pickle.dumps(m))):
        assert copy.cap in get_release(copy).constraints
        copy.d, copy.room = 300, copy.d + 70
        low, _ = release(copy).interval(copy.d)
        assert solve(copy).x.value == pytest.approx(low + 70)
    assert solve(m).x.value <= 140


def test_new_rows_do_not_change_the_end_that_a_released_param_holds():
    m = scalar_model()
    m.floor = pyo.Constraint(expr=m.x >= m.d)
    made = release(m)
    m.caps = pyo.ConstraintList(rule=[m.x <= m.d + 50, m.x <= m.d + 60])
    apply(m, release=made)
    assert (m.caps[1].ub - 50, m.d.value) == pytest.approx(made.interval(m.d))


def test_applying_a_models_own_release_guards_new_rows_and_keeps_exemptions():
    m = scalar_model(direction="up")
    m.e = PrivateParam(initialize=7, sensitivity=1)
    m.balance = pyo.Constraint(expr=m.free == m.d)
    first = release(m, exempt=m.balance)
    m.cap = pyo.Constraint(expr=m.x <= m.d)
    again = apply(m, release=get_release(m))
    assert (m.cap.ub, m.d.value) == first.interval(m.d) == again.interval(m.d)
    assert (again.constraints, list(again.exempt)) == ((m.cap,), [m.balance])
