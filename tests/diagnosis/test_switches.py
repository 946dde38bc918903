"""A limit is a constant for one state of a switch, so the advice never eats a safety margin."""

import datetime
import itertools
import random
import re

import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog
from support import apply, need, release, solve

from pyomo_private import PrivacyError, PrivateParam, get_release
from pyomo_private.analysis import diagnose

TWO = range(2)
TRUTH = 100, 60


class Case:
    """Each row is `weights . x + sign * d[k] <= constants[the state of y[k]]`."""

    def __init__(self, seed):
        rng, self.rows = random.Random(seed), []
        self.switched_on = rng.choice([1, 1, 2])
        for k in TWO:
            big, state = rng.choice([30, 1000, 1e5]), rng.choice(TWO)
            own, other = ([float(j == at) for j in TWO] for at in (k, 1 - k))
            seats, reserve = rng.randrange(40, 130), rng.choice([0, 0, 5])
            needed = {state: -reserve, 1 - state: big}
            self._add(rng, [-w for w in own], 1, k, needed)
            kinds = [
                (own, 0, k, {0: 0, 1: seats}),
                (other, 0, k, {0: 20, 1: seats}),
                ([1, 1], 0, k, {0: seats + 50, 1: seats + 50}),
                (own, -1, k, {state: rng.choice([0, 0, 3]), 1 - state: big}),
            ]
            for kind in rng.sample(kinds, 2):
                self._add(rng, *kind)

    def _add(self, rng, *row):
        self.rows.append((*row, rng.randrange(3)))

    def build(self, private):
        m = pyo.ConcreteModel()
        data = dict(enumerate(TRUTH))
        m.d = PrivateParam(TWO, initialize=data, sensitivity=1) if private else data
        m.x, m.y = pyo.Var(TWO, within=pyo.NonNegativeReals), pyo.Var(TWO, within=pyo.Binary)
        m.count = pyo.Constraint(expr=m.y[0] + m.y[1] == self.switched_on)
        m.row = pyo.Constraint(range(len(self.rows)), rule=self._row)
        m.cost = pyo.Objective(expr=m.x[0] + m.x[1])
        return m

    def _row(self, m, at):
        weights, sign, k, constants, spelling = self.rows[at]
        load = sum(w * m.x[j] for j, w in enumerate(weights) if w) + (sign * m.d[k] if sign else 0)
        off, on, y = constants[0], constants[1], m.y[k]
        return [
            load <= off * (1 - y) + on * y,
            load + (off - on) * y <= off,
            load - on - (off - on) * (1 - y) <= 0,
        ][spelling]

    def follow(self, page):
        """Write each line's `to` in place of its `from`. A 0 is no limit, and must stay."""
        lines = re.findall(r"row\[(\d)\](?: when y\[\d\] is (\d))? +\S+ +(\S+) +(\S+)\n", page)
        for at, state, old, new in lines:
            constants = self.rows[int(at)][3]
            for each in [int(state)] if state else TWO:
                assert abs(constants[each]) == pytest.approx(abs(float(old))) != 0
                constants[each] += abs(float(new) - float(old))
        return len(lines)

    def can_be_loosened(self, intervals):
        """In each state, drop the rows with a limit, take reserves to 0, and solve the rest."""
        for y in itertools.product(TWO, TWO):
            left, right = [[0, 0]], [0]
            for weights, sign, k, constants, _ in self.rows:
                if constants[y[k]] <= 0:
                    left.append(weights)
                    right.append(-max(sign * end for end in intervals[k]))
            if sum(y) == self.switched_on and linprog([0, 0], left, right).success:
                return True
        return False


def check(seed, solver=None):
    case = Case(seed)
    m = case.build(private=True)
    made = release(m, insecure_seed=seed)
    diagnosis = diagnose(m, solver)
    if not (diagnosis.feasible or diagnosis.loosen):
        assert not case.can_be_loosened([made.interval(m.d[k]) for k in TWO])
        return "no advice"
    assert case.follow(str(diagnosis).split("est effort")[0]) == len(diagnosis.loosen)
    wider, twin = case.build(private=True), case.build(private=False)
    apply(wider, release=made)
    pyo.SolverFactory("private_rhs").solve(wider)
    twin.x.set_values(wider.x.extract_values(), skip_validation=True)
    twin.y.set_values({k: round(wider.y[k].value) for k in TWO})
    assert min(row.slack() for row in twin.row.values()) > -1e-5
    return "feasible" if diagnosis.feasible else "advice"


def test_the_advice_gives_a_true_plan_and_without_advice_there_is_none():
    assert {"advice", "no advice"} <= set(map(check, range(12)))


def test_the_amounts_allow_for_the_digits_that_cbc_leaves_out():
    assert check(13, need("cbc")) == "advice"


def sites(index=TWO, ranged=False):
    m, areas = pyo.ConcreteModel(), range(4)
    m.d = PrivateParam(areas, initialize=100, sensitivity=1, within=pyo.NonNegativeIntegers)
    m.room = pyo.Param(index, initialize=210, mutable=True)
    m.share = pyo.Var(areas, index, within=pyo.NonNegativeReals)
    m.open = pyo.Var(index, within=pyo.Binary)
    m.served = pyo.Constraint(areas, rule=lambda m, a: sum(m.share[a, s] for s in index) == 1)

    def seats(m, s):
        over = sum(m.d[a] * m.share[a, s] for a in areas) - m.room[s] * m.open[s]
        return (None, over, 0) if ranged else over <= 0

    m.seats = pyo.Constraint(index, rule=seats)
    m.cost = pyo.Objective(expr=sum(m.open.values()))
    release(m, insecure_seed=0)
    return m


@pytest.mark.parametrize("ranged", [False, True])
def test_a_closed_site_gets_no_seats(ranged):
    m = sites(ranged=ranged)
    m.only_second = pyo.Constraint(expr=m.open[0] == 0)
    most = sum(get_release(m).interval(entry)[1] for entry in m.d.values())
    ((name, amount),) = diagnose(m).loosen.items()
    assert name == "seats[1]" and 400 <= 210 + amount <= most
    with pytest.raises(PrivacyError, match=r"'seats\[1\]' by \S+ when open\[1\] is 1"):
        pyo.SolverFactory("private_rhs").solve(m)
    m.room[1] = 210 + amount
    apply(m, release=get_release(m))
    solve(m)


def timed(least):
    m = pyo.ConcreteModel()
    m.d = PrivateParam(initialize=100, sensitivity=1, bounds=(0, 300))
    m.span, m.y = pyo.Var(bounds=(0, 105)), pyo.Var(TWO, within=pyo.Binary)
    m.both = pyo.Constraint(expr=m.y[0] + m.y[1] == 2)
    m.least = pyo.Constraint(expr=least(m))
    return m, release(m, insecure_seed=0).interval(m.d)[1]


@pytest.mark.parametrize(
    "least",
    [
        lambda m: m.span >= m.d - 1000.1 * (2 - m.y[0] - m.y[1]),
        lambda m: m.span >= m.d - 1000 * (1 - m.y[0]) - 300 * (1 - m.y[1]),
        lambda m: m.span >= (m.d + 1000) * m.y[0] - 1000,
    ],
)
def test_a_big_m_is_no_limit_however_it_is_written(least):
    m, high = timed(least)
    assert diagnose(m).loosen == {"span": pytest.approx(high - 105, rel=1e-4)}
    assert diagnose(m, loosen=[m.least]).loosen == {}


def test_a_knapsacks_items_are_no_switches():
    m, high = timed(lambda m: m.d + 30 * m.y[0] + 40 * m.y[1] <= 175)
    assert diagnose(m).loosen == {"least": pytest.approx(high + 70 - 175, rel=1e-4)}


def test_loosen_takes_the_names_that_it_gives():
    small_m, _ = timed(lambda m: m.span >= m.d - 2 * m.y[0])
    band, high = timed(lambda m: (m.d + 20, 2 * m.span, 80))
    band.at = pyo.Constraint(expr=2 * band.span == high + 19)
    days = sites([datetime.date(2030, 1, 1), datetime.date(2030, 1, 2)])
    small_m.span.fix(101)
    for m, name in ((small_m, "least when y[0] is 1"), (band, "least (lower)"), (days, "seats[")):
        advice = diagnose(m).loosen
        assert any(each.startswith(name) for each in advice)
        assert diagnose(m, loosen=advice).loosen == pytest.approx(advice)
    assert diagnose(band, loosen="least (upper)").loosen == {}
