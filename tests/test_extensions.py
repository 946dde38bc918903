"""The core knows no feature, and a feature that a model does not use takes no part."""

import ast
import re

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from support import ROOT, deliveries, refused, release, run_python, scalar_model

from pyomo_private import PrivacyBudget, PrivateParam
from pyomo_private.core.pipeline import read_model
from pyomo_private.extensions import EXTENSIONS
from pyomo_private.modeling.inventory import take_inventory
from pyomo_private.options import Request


def test_no_name_in_the_core_is_a_feature():
    feature = re.compile("recourse|pool|credit|row_sum|series|period|mirror|certificate", re.I)
    for path in (ROOT / "pyomo_private/core").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            for field in ("id", "attr", "name", "arg", "module"):
                assert not feature.search(getattr(node, field, None) or ""), path


def with_a_sum(m):
    m.total = pyo.Constraint(expr=m.x["a"] >= sum(m.d.values()))


def with_a_series(m):
    m.privacy = PrivacyBudget(1, 1e-6, releases=4)


@pytest.mark.parametrize(
    ("edit", "request_", "expected"),
    [
        (lambda m: None, Request(), []),
        (with_a_sum, Request(), ["SumsExtension"]),
        (with_a_series, Request(), ["RecordsExtension"]),
        (lambda m: None, Request(recourse=("x",)), ["SumsExtension", "RecourseExtension"]),
    ],
)
def test_only_the_features_that_a_model_uses_take_part(edit, request_, expected):
    m = deliveries()
    edit(m)
    joined = read_model(take_inventory(m), request_, EXTENSIONS).extensions
    assert [type(extension).__name__ for extension in joined] == [*expected, "Cautions"]


def test_a_model_of_plain_demands_loads_no_feature():
    program = """
import sys
import pyomo.environ as pyo
from pyomo_private import PrivateParam

m = pyo.ConcreteModel()
m.d, m.x = PrivateParam([1, 2], initialize=300, sensitivity=1), pyo.Var([1, 2])
m.meet = pyo.Constraint([1, 2], rule=lambda m, j: m.x[j] >= m.d[j])
pyo.TransformationFactory("core.private_rhs").apply_to(m, epsilon=1, delta=1e-6)
print(*(name.removeprefix("pyomo_private.") for name in sys.modules))
"""
    loaded = run_python("-c", program).stdout.split()
    assert {name for name in loaded if name.startswith("sums.")} == {"sums.extension"}
    assert not {"recourse.system", "records.series", "diagnosis.trial"} & set(loaded)


@pytest.mark.parametrize("count", [50, 200])
def test_a_draw_that_public_facts_refuse_tells_nothing_of_the_data(count):
    m = scalar_model(bounds=(1, 500))
    m.either = Disjunction(expr=[[m.x >= m.d], [m.y >= 1]])
    m.most = pyo.Param(initialize=500, mutable=True)
    m.e = PrivateParam(initialize=count, sensitivity=1, bounds=(0, m.most))
    release(m)
    pyo.TransformationFactory("gdp.bigm").apply_to(m)
    m.e, m.most = count, 100
    with refused(m, "reformulation"):
        release(m)


def test_an_exempt_row_implies_no_bound_for_pooling():
    def picked(exempt):
        m, areas = pyo.ConcreteModel(), range(100)
        m.d = PrivateParam(areas, initialize=60, sensitivity=1, bounds=(0, None))
        m.x, m.y = pyo.Var(areas, bounds=(0, None)), pyo.Var(bounds=(0, None))
        m.one = pyo.Constraint(areas, rule=lambda m, i: m.x[i] + m.y <= 1)
        m.cap = pyo.Constraint(expr=sum(m.d[i] * m.x[i] for i in areas) <= 3000)
        release(m, exempt=exempt)
        return hasattr(m, "private_rhs_credit")

    assert picked(exempt=[]) and not picked(exempt=["one"])
