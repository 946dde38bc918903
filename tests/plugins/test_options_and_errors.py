import pickle

import pyomo.environ as pyo
import pytest
from pyomo.common.flags import NOTSET
from support import apply, deliveries, release

from pyomo_private import PrivacyBudget, PrivacyError
from pyomo_private.errors import EqualityError
from pyomo_private.options import CONFIG

UNSET = dict.fromkeys(CONFIG, NOTSET)


def test_notset_leaves_an_option_out():
    made = apply(deliveries(budget=PrivacyBudget(2, 1e-6)), **UNSET)
    assert (made.epsilon, made.delta) == (2, 1e-6)
    with pytest.raises(PrivacyError, match="has no epsilon"):
        apply(deliveries(), epsilon=NOTSET, delta=1e-6)


def test_notset_leaves_the_solvers_default_in_force():
    m = deliveries(budget=PrivacyBudget(2, 1e-6))
    solver = pyo.SolverFactory("private_rhs", epsilon=0.5, options=NOTSET)
    solver.solve(m, solver=NOTSET, load_solutions=NOTSET, tee=NOTSET, options=NOTSET, **UNSET)
    assert m.privacy.spent == (0.5, 1e-6) and m.x["a"].value == pytest.approx(m.d["a"].value)


def test_a_refused_equality_survives_pickling():
    m = deliveries()
    m.exact = pyo.Constraint(expr=m.x["a"] == m.d["a"])
    with pytest.raises(EqualityError) as caught:
        release(m)
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (type(copy), str(copy), copy.use) == (EqualityError, str(caught.value), caught.value.use)
