import pyomo.environ as pyo
import pytest
from support import CANARY, holds_canary, refused, release, solve, whole_chain

from pyomo_private import PrivacyError, declare_private, reveal


def meet(m, j):
    return m.x[j] >= m.d[j]


def total(m):
    return sum(m.x.values())


def source(kind=pyo.ConcreteModel, **options):
    m = kind()
    m.J = pyo.Set(initialize=[1, 2])
    m.d = pyo.Param(m.J, initialize={2: CANARY}, default=50, **options)
    m.cap = pyo.Param(initialize=9e5, **options)
    m.x = pyo.Var(m.J, within=pyo.NonNegativeReals)
    m.meet = pyo.Constraint(m.J, rule=meet)
    m.cost = pyo.Objective(rule=total)
    return m


def plain(*rows):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1e6))
    m.y = pyo.Var(bounds=(0, 0))
    m.p = pyo.Param(initialize=2, mutable=True)
    m.rows = pyo.ConstraintList(rule=[row(m) for row in rows])
    m.cost = pyo.Objective(expr=m.x)
    return m


def test_an_immutable_param_of_an_abstract_model_becomes_private():
    abstract = source(pyo.AbstractModel)
    declare_private(abstract.d, sensitivity=1, bounds=(0, None))
    declare_private(abstract.cap, sensitivity=1)
    m = abstract.create_instance({None: {"cap": {None: 7}}})
    assert (reveal(m).d.extract_values(), reveal(m).cap.value) == ({1: 50, 2: CANARY}, 7)
    made = release(m)
    assert solve(m).x[2].value == pytest.approx(made.interval(m.d[2])[1])
    assert not holds_canary(m)


@pytest.mark.parametrize("solver", ["glpk", "appsi_highs"], indirect=True)
def test_a_solved_model_forgets_its_solution(solver, tmp_path):
    m = source(mutable=True)
    m.again = pyo.Constraint(expr=m.d[2] - m.x[2] <= 0)
    m.write(str(tmp_path / "before.mps"))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.cost] = 2
    m.kept = pyo.Var()
    m.kept.fix(3)
    entry = solve(m, solver).d[2]
    assert declare_private(m.d, sensitivity=1) is m.d
    assert (list(m.x[:].value), len(m.dual), len(m.solutions)) == ([None, None], 0, 0)
    assert (m.kept.value, m.scaling_factor[m.cost], entry(exception=False)) == (3, 2, None)
    release(m)
    assert not holds_canary(m)
    assert solve(m).x[2].value > CANARY


def test_a_built_scalar_used_only_as_a_bound_becomes_private():
    m = source(mutable=True)
    m.x[1].setub(m.cap)
    declare_private(m.cap, sensitivity=1)
    assert release(m).interval(m.cap)[0] == m.x[1].ub < 9e5


def test_entries_at_an_untouched_default_are_declared_too():
    m = source(mutable=True)
    m.sparse = pyo.Param(m.J, initialize={2.0: 9}, default=4, mutable=True)
    m.cost.expr += m.sparse[2] * m.x[1]
    declare_private(m.sparse, sensitivity=1)
    assert m.sparse[2].name == "sparse[2]"
    assert list(reveal(m).sparse.extract_values_sparse().items()) == [(1, 4), (2, 9)]


@pytest.mark.parametrize(
    ("options", "target", "declaration", "cause"),
    [
        ({}, "d", {}, "immutable.*AbstractModel.*mutable=True.*Constraint"),
        ({"mutable": True}, "cap", {}, "No constraint, objective or Var bound uses Param 'cap'"),
        ({"mutable": True}, "d", {"bounds": (0, 100)}, "outside its bounds"),
        ({"mutable": True}, "d", {"sensitivity": 0}, "'d'.*sensitivity"),
        ({"mutable": True}, "d[1]", {}, "whole Param"),
        ({"mutable": True}, "x", {}, "whole Param"),
        ({"mutable": True}, "meet", {}, r"'meet\[1\]' has no side that is a plain number"),
        ({}, "meet", {"bounds": (0, 100)}, "outside its bounds"),
    ],
)
def test_a_refused_declaration_changes_nothing(options, target, declaration, cause):
    m = solve(source(**options))
    with refused(m, cause) as caught:
        declare_private(m.find_component(target), **({"sensitivity": 1} | declaration))
    assert "73519" not in whole_chain(caught.value)


def test_declaring_twice_is_refused():
    m = source(mutable=True)
    declare_private(m.d, sensitivity=1)
    with pytest.raises(PrivacyError, match="already"):
        declare_private(m.d, sensitivity=2)


@pytest.mark.parametrize(
    "row",
    [
        lambda m: m.x + m.y >= CANARY,
        lambda m: m.x + m.p * m.y >= CANARY,
        lambda m: (CANARY, m.x, None),
        lambda m: pyo.inequality(CANARY, 2 * m.x - m.x, float("inf")),
    ],
)
def test_a_constraints_numbers_become_the_private_vector(row):
    m = solve(plain(row, lambda m: m.y <= 80))
    param = declare_private(m.rows, sensitivity=1, bounds=(0, None))
    assert reveal(m).rows_rhs.extract_values() == {1: CANARY, 2: 80}
    made = release(m)
    assert not holds_canary(m)
    assert (m.rows[1].lb, m.rows[2].ub) == (made.interval(param[1])[1], made.interval(m.rows[2])[0])
    assert made.shift(m.rows) == made.shift(param)


@pytest.mark.parametrize("form", [lambda m: m.x == CANARY, lambda m: (CANARY, m.x, CANARY)])
def test_a_scalar_equality_can_be_declared_and_exempted(form):
    m = plain()
    m.balance = pyo.Constraint(expr=form(m))
    declare_private(m.balance, sensitivity=1, direction="up")
    with refused(m, "equality"):
        release(m)
    release(m, exempt=[m.balance])
    assert not holds_canary(m) and solve(m).x.value > CANARY


@pytest.mark.parametrize(
    "row",
    [
        lambda m: m.x + 3 >= CANARY,
        lambda m: m.x - CANARY >= 0,
        lambda m: 2 * (m.x + 3) / 5 >= CANARY,
        lambda m: (1, m.x, CANARY),
        lambda m: m.x >= m.y + CANARY,
        lambda m: m.x >= m.p * CANARY,
    ],
)
def test_a_row_with_no_clear_number_is_refused(row):
    m = plain(lambda m: m.x >= 1, row)
    with refused(m, r"'rows\[2\]'.*unclear which number") as caught:
        declare_private(m.rows, sensitivity=1)
    assert "73519" not in whole_chain(caught.value)
