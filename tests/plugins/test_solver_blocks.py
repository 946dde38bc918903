"""A Block that is solved on its own, with no model around it."""

import pickle

import pyomo.environ as pyo
import pytest

from pyomo_private import PrivacyBudget, PrivacyError, PrivateParam, get_release


def filled(block, most=200):
    block.d = PrivateParam(initialize=50, sensitivity=1, bounds=(0, 100))
    block.x = pyo.Var(bounds=(0, most))
    block.meet = pyo.Constraint(expr=block.x >= block.d)
    block.cost = pyo.Objective(expr=3 * block.x)
    block.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    block.privacy = PrivacyBudget(1, 1e-6)
    return block


@pytest.fixture
def m():
    model = pyo.ConcreteModel()
    model.part, model.parts = pyo.Block(), pyo.Block([1, 2])
    return model


def private_solve(block, **options):
    return pyo.SolverFactory("private_rhs").solve(block, insecure_seed=0, **options)


def assert_solved(block):
    assert 50 <= block.x.value == pytest.approx(get_release(block).interval(block.d)[1])
    assert abs(block.dual[block.meet]) == pytest.approx(3)


@pytest.mark.parametrize("load", [True, False])
@pytest.mark.parametrize("origin", ["built", "cloned", "removed", "member"])
def test_a_block_on_its_own_gets_its_plan_and_duals(m, solver, origin, load):
    parts = m.parts
    block = filled({"built": pyo.Block(concrete=True), "member": parts[1]}.get(origin, m.part))
    block = block.clone() if origin == "cloned" else block
    m.del_component("part")
    m.del_component("parts")
    if (origin, solver) == ("member", "cyipopt"):
        with pytest.raises(PrivacyError, match=r"on its own.*Add 'parts' to a ConcreteModel"):
            private_solve(block, solver=solver, load_solutions=load)
        assert block.privacy.spent == (0, 0)
        return
    results = private_solve(block, solver=solver, load_solutions=load)
    if not load:
        assert block.x.value is None
        block.solutions.load_from(results)
    assert_solved(block)


def test_a_solved_block_can_be_copied_and_put_in_a_model(m):
    block = filled(pyo.Block(concrete=True))
    private_solve(block)
    m.added = block.clone()
    for model, copy in ((m, m.added), (pickle.loads(pickle.dumps(block)),) * 2):
        copy.x.value = None
        private_solve(model)
        assert copy.x.value == pytest.approx(block.x.value)


@pytest.mark.parametrize(
    ("choose", "cause"),
    [
        (lambda m: filled(m.part), "part of a larger model.*Pass the whole model"),
        (lambda m: filled(m.parts[1]), "part of a larger model.*Pass the whole model"),
        (lambda m: filled(m.parts[1]).clone(), "belongs to no component.*transfer_attributes_from"),
    ],
)
def test_a_block_that_cannot_stand_alone_is_refused_for_free(m, choose, cause):
    block = choose(m)
    with pytest.raises(PrivacyError, match=cause):
        private_solve(block)
    assert block.privacy.spent == (0, 0)


def test_a_component_in_the_place_of_the_solutions_is_refused_for_free():
    block = filled(pyo.Block(concrete=True))
    block.solutions = pyo.Set(initialize=["saline"])
    with pytest.raises(PrivacyError, match=r"'solutions'.*Rename"):
        private_solve(block)
    assert block.privacy.spent == (0, 0)


def test_an_infeasible_block_says_so():
    parts = pyo.Block([1], concrete=True)
    for block in (pyo.Block(concrete=True), parts[1]):
        with pytest.raises(PrivacyError, match="infeasible"):
            private_solve(filled(block, most=10))
