"""The fast reader of linear rows against the general rules, and against arithmetic."""

import random

import pyomo.environ as pyo
import pytest
from support import printed, release

from pyomo_private import PrivacyError, PrivateParam, reveal
from pyomo_private.core.reading import linear_batches
from pyomo_private.core.safe_ends import find_safe_ends
from pyomo_private.modeling.inventory import take_inventory
from pyomo_private.sums.extension import SumsExtension


def random_rows(seed, constant_weights=False):
    rng = random.Random(seed)
    m = pyo.ConcreteModel()
    m.d = PrivateParam(range(8), initialize=50, sensitivity=1, bounds=(1, 99))
    m.x = pyo.Var(
        range(4), bounds=lambda m, i: [(0, 9), (-9, 0), (2, None), (-1, 1)][i], initialize=None
    )
    m.p = pyo.Param(range(2), initialize=[2, -3], mutable=True)
    m.named = pyo.Expression(pyo.Any)
    leaves = [*m.d.values(), *m.x.values(), 4]

    def tree(depth):
        if depth == 0:
            return rng.choice(leaves)
        first, second = tree(depth - 1), tree(rng.randrange(depth))
        shapes = [first + second, first - second, rng.choice([-2, 0, 0.5]) * first, -first / 4]
        if not constant_weights:
            factor = rng.choice([*m.p.values(), m.x[0], m.x[1], m.x[2]] * 5 + [m.x[3]])
            shapes += [factor * first, first * factor, first / m.p[1], first + pyo.sqrt(m.d[0])]
        node = rng.choice(shapes)
        if rng.random() < 0.05:
            node = m.named.add(len(m.named), node)
        return node

    m.rows = pyo.ConstraintList()
    for _ in range(5):
        body = tree(rng.randrange(4)) + m.x[3]
        ranged = [(m.d[1], m.x[2], None), (0, m.x[2], m.d[2] - m.d[3]), (None, body, 7)]
        m.rows.add(rng.choice([body <= tree(2), body >= tree(1)] * 3 + ranged))
    m.y = pyo.Var(bounds=(rng.choice([None, m.d[4]]), 2 * m.d[5] - m.d[rng.randrange(8)]))
    return m


def outcome(seed):
    m = random_rows(seed)
    try:
        made = release(m, calibration="paper")
    except PrivacyError as error:
        return str(error)
    for variable in m.x.values():
        variable.value = variable.lb + 0.5
    slacks = [(row.lslack(), row.uslack()) for row in m.rows.values()]
    return [row.name for row in made.constraints], slacks, m.y.bounds, printed(m.d)


def test_the_fast_reader_and_the_general_rules_agree(monkeypatch):
    quick, read, settled = list(map(outcome, range(300))), linear_batches._read, []

    def all_by_the_rules(*arguments):
        batch = read(*arguments)
        if batch is not None:
            settled.append((batch.is_private.any(axis=0) & ~batch.needs_rules).sum())
            batch.needs_rules[:] = True
        return batch

    monkeypatch.setattr(linear_batches, "_read", all_by_the_rules)
    assert list(map(outcome, range(300))) == quick
    assert sum(settled) > 800 and any(isinstance(result, str) for result in quick)


@pytest.mark.parametrize("seed", range(40))
def test_a_sums_weights_are_its_rows_slopes(seed):
    m = random_rows(seed, constant_weights=True)
    truth = reveal(m)
    truth.x.set_values(dict.fromkeys(m.x, 1), skip_validation=True)
    for row_sum in SumsExtension(find_safe_ends(take_inventory(m), (), ())).row_sums.sums:
        twin = truth.find_component(row_sum.owner)
        weights = {at: w for start, end, w in row_sum.runs for at in range(start, end)}

        def excess(twin=twin, side=row_sum.side):
            if twin.is_variable_type():
                return twin.lb if side == 0 else -twin.ub
            lesser, greater = twin.expr.args[:2] if side == 0 else twin.expr.args[-2:]
            return pyo.value(lesser - greater)

        for index in m.d:
            before = excess()
            truth.d[index] = truth.d[index].value + 1
            assert excess() - before == pytest.approx(weights.get(index, 0), abs=1e-9)
