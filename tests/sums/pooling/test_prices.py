"""The printed spare units are close to what a plan that fills the constraint really gives up."""

import random

import numpy as np
import pyomo.environ as pyo
import pytest
from support import release

from pyomo_private import PrivateParam, analysis
from pyomo_private.mechanisms import grid

WAYS = range(3)


def load(m, d):
    return sum(d[j] * m.x[0, j] for j in m.J)


def arcs(m, d):
    return sum(d[j] * m.x[i, j] for i in WAYS for j in m.J)


def sums(m, d):
    return sum(d[j] * sum(m.x[:, j]) for j in m.J)


# Each is at most 0. The flag says whether a constraint holds each entry's Vars at 1.
FORMS = {
    "capacity": (lambda m, d, size: load(m, d) - size, True),
    "cover": (lambda m, d, size: size - load(m, d), True),
    "switch": (lambda m, d, size: load(m, d) - size * m.on, True),
    "weighted": (lambda m, d, size: 2.5 * load(m, d) - 2.5 * size, True),
    "mutable": (lambda m, d, size: sum(m.w * d[j] * m.x[0, j] for j in m.J) - 3 * size, True),
    "arcs": (lambda m, d, size: arcs(m, d) - size, True),
    "sums": (lambda m, d, size: sums(m, d) - size, True),
    "free arcs": (lambda m, d, size: arcs(m, d) - size, False),
    "free sums": (lambda m, d, size: sums(m, d) - size, False),
    "share": (lambda m, d, size: sum(d[j] * (0.6 - m.x[0, j]) for j in m.J), True),
}


def random_model(form, rng):
    excess, is_held = FORMS[form]
    count, typical = rng.randint(25, 70), rng.choice([60, 150, 400])
    truth = {j: round(typical * rng.uniform(0.7, 1.3)) for j in range(count)}
    size = round(typical * rng.uniform(3, 0.6 * count))
    m = pyo.ConcreteModel()
    m.J = pyo.Set(initialize=list(truth))
    m.d = PrivateParam(m.J, initialize=truth, sensitivity=1, within=pyo.NonNegativeIntegers)
    m.x, m.on = pyo.Var(WAYS, m.J, within=pyo.Binary), pyo.Var(within=pyo.Binary, initialize=1)
    m.w = pyo.Param(initialize=3, mutable=True)
    if is_held:
        m.once = pyo.Constraint(m.J, rule=lambda m, j: sum(m.x[:, j]) <= 1)
    m.row = pyo.Constraint(expr=excess(m, m.d, size) <= 0)
    return m, excess(m, truth, size)


def printed_price(shown):
    (line,) = (line.split() for line in str(shown).splitlines() if line.startswith("  row "))
    return float(line[1]), int(line[3])


def pick(m, entries):
    """The Vars of pool= take their best values, which for whole picks are all 0 or all the same."""
    for (i, j), x in m.x.items():
        x.value = int(i == 0 and j in entries)
    block = m.component("private_rhs_pool")
    if block is None:
        return m.row.body() - pyo.value(m.row.upper)
    weights = [pyo.value(row.expr.args[1]) for row in block.within_weight.values()]

    def excess_at(z):
        block.z[0].value = z
        for q, weight in zip(block.q.values(), weights):
            q.value = min(z, weight)
        return m.row.body() - pyo.value(m.row.upper)

    return min(excess_at(0), excess_at(max(weights)))


def given_up(m, true_excess, order):
    """By the plan with as many entries as come nearest to the released constraint's limit."""
    low, high, rises = 0, len(order), pick(m, order) > pick(m, ())
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if (pick(m, order[:middle]) <= 0) == rises else (low, middle)
    count = min(low, high, key=lambda count: abs(pick(m, order[:count])))
    return pick(m, order[:count]) - pyo.value(true_excess)


@pytest.fixture
def average_noise(monkeypatch):
    """The printed figure is a mean over the noise."""

    def intervals(law, values, upward, bits, accepts):
        drops = law.width // 2 + np.arange(len(values)) % 2 * (law.width % 2)
        return grid.interval_ends(values, drops, law.width, law.exponent)

    monkeypatch.setattr(grid.Mechanism, "intervals", intervals)


@pytest.mark.usefixtures("average_noise")
@pytest.mark.parametrize("pool", [[], ["row"]])
@pytest.mark.parametrize("form", FORMS)
def test_the_release_prints_what_a_full_plan_gives_up(form, pool):
    rng = random.Random(form)
    for _ in range(5):
        m, true_excess = random_model(form, rng)
        shown, _ = printed_price(release(m, pool=pool))
        assert shown == pytest.approx(given_up(m, true_excess, list(m.J)), rel=0.15)


@pytest.mark.parametrize("pool", [[], ["row"]])
@pytest.mark.parametrize("form", ["arcs", "sums", "free arcs", "free sums"])
def test_the_preview_of_six_vans_shows_what_the_release_will_take(form, pool):
    m, vans = pyo.ConcreteModel(), range(6)
    m.d = PrivateParam(range(40), initialize=75, sensitivity=1, within=pyo.NonNegativeIntegers)
    m.x = pyo.Var(range(10), range(40), vans, within=pyo.Binary)
    if "free" not in form:
        m.once = pyo.Constraint(range(40), rule=lambda m, j: sum(m.x[:, j, :]) == 1)

    def fits(m, k):
        if "arcs" in form:
            return sum(m.d[j] * x for j in m.d for x in m.x[:, j, k]) <= 560
        return sum(m.d[j] * sum(m.x[:, j, k]) for j in m.d) <= 560

    m.row = pyo.Constraint(vans, rule=fits)
    shown = analysis.preview(m, epsilon=1, delta=1e-6, pool=pool)
    made = release(m, pool=pool)
    is_pooled = bool(pool) or "free" not in form
    assert printed_price(shown)[0] == pytest.approx(50 if is_pooled else 88, rel=0.1)
    assert printed_price(made)[0] == pytest.approx(50 if is_pooled else 88, rel=0.1)
    assert ("pool=" in str(shown)) == ("pool=" in str(made)) == (not is_pooled)


def test_the_printout_names_the_members_that_are_not_pooled():
    m, areas = pyo.ConcreteModel(), range(30)
    m.people = PrivateParam(areas, initialize=60, sensitivity=1)
    m.goes, m.most = pyo.Var(areas, ["old", "new"], within=pyo.Binary), pyo.Var()
    seats = {"old": 1000, "new": m.most}
    m.seats = pyo.Constraint(
        list(seats), rule=lambda m, s: sum(m.people[a] * m.goes[a, s] for a in areas) <= seats[s]
    )
    text = " ".join(str(release(m)).split())
    assert "Constraint seats[new] needs a whole shift" in text and "pool=['seats']" in text


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("most", [0, 1])
def test_a_factor_with_no_limit_or_no_room_has_a_finite_price(most):
    m = pyo.ConcreteModel()
    m.d = PrivateParam(range(40), initialize=75, sensitivity=1, within=pyo.NonNegativeIntegers)
    m.x, m.share = pyo.Var(range(40), bounds=(0, most)), pyo.Var(within=pyo.NonNegativeReals)
    picked = sum(m.d[j] * m.x[j] for j in m.d)
    m.row = pyo.Constraint(expr=picked >= m.share * sum(m.d.values()) if most else picked <= 600)
    for shown in (analysis.preview(m, epsilon=1, delta=1e-6), release(m)):
        assert 0 <= printed_price(shown)[0] <= 540 * most
