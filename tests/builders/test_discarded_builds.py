"""A build that build_private throws away cannot be solved as if it were the real one."""

import functools
import pickle

import pyomo.environ as pyo
import pytest
from support import SOLVERS, need, printed, release, solve

from pyomo_private import PrivacyError, PrivateParam, build_private


def cover(demand):
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.meet = pyo.Constraint(expr=m.x >= demand)
    m.cost = pyo.Objective(expr=m.x)
    return m


def sealed(build):
    return build_private(build, demand=PrivateParam(initialize=990, sensitivity=1, bounds=(0, 1e3)))


def keeping(builds, build=cover):
    def kept(demand):
        builds.append(build(demand))
        return builds[-1]

    return kept


def assert_unsolvable(model, solver="highs"):
    with pytest.raises(PrivacyError, match="threw it away"):
        pyo.SolverFactory(solver).solve(model)


def test_only_the_returned_build_can_be_solved():
    """The others include the build on the true data."""
    builds = []
    m = sealed(keeping(builds))
    others = [build for build in builds if build is not m]
    assert 990 in [build.meet.lb for build in others]
    for build in (*others, others[-1].clone(), pickle.loads(pickle.dumps(others[-1]))):
        assert_unsolvable(build)
    assert "thrown away" in printed(others[-1])
    release(m)
    assert solve(m).x.value >= 990


@pytest.mark.parametrize("name", [*SOLVERS, "lp", "nl", "mps", "gms", "bar"])
def test_no_solver_or_writer_takes_one_even_at_a_second_try(name, tmp_path):
    builds = []
    sealed(keeping(builds))
    solver = pyo.SolverFactory(need(name)) if name in SOLVERS else None
    for _ in range(2):
        with pytest.raises(PrivacyError, match="threw it away"):
            solver.solve(builds[-1]) if solver else builds[-1].write(str(tmp_path / f"m.{name}"))


@pytest.mark.parametrize("name", ["highs", "appsi_highs"])
def test_a_solver_that_has_solved_one_before_refuses_it_too(name):
    studies = []

    def build(demand):
        studies.append((pyo.SolverFactory(name), cover(demand)))
        studies[-1][0].solve(studies[-1][1])
        return studies[-1][1]

    sealed(build)
    solver, model = studies[-1]
    with pytest.raises(PrivacyError, match="threw it away"):
        solver.solve(model)


def test_a_block_of_one_cannot_be_solved_on_its_own():
    def staged(demand):
        m = pyo.ConcreteModel()
        m.stage = cover(demand)
        return m

    builds = []
    sealed(keeping(builds, staged))
    assert_unsolvable(builds[-1].stage)


def test_a_refusal_throws_all_builds_away():
    builds = []
    with pytest.raises(PrivacyError, match="affine"):
        sealed(keeping(builds, lambda demand: cover(demand**2)))
    for build in builds:
        assert_unsolvable(build)


def test_the_users_own_models_stay_solvable():
    own, cached = cover(5), functools.cache(lambda demand: cover(demand))
    real = cached(demand=990)
    for build in (lambda demand: own, cached):
        with pytest.raises(PrivacyError):
            sealed(build)
    assert solve(real).x.value == 990

    own.price = pyo.Param(initialize=2, mutable=True)
    own.site = pyo.Block()
    before = printed(own)

    def sharing(demand):
        m = cover(demand)
        m.site, m.price = pyo.Reference(own.site), pyo.Reference(own.price)
        return m

    sealed(keeping([], sharing))
    assert printed(own) == before and solve(own).x.value == 5
