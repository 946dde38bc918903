"""A model may take only a part of a release, and may be one Block of a larger model."""

import pyomo.environ as pyo
import pytest
from support import apply, deliveries, refused, release, solve

from pyomo_private import PrivacyBudget, PrivacyError, PrivateParam, Release, get_release, reveal


def holder():
    m = deliveries(100, indices=range(200))
    m.other = PrivateParam(initialize=5, sensitivity=1)
    m.half = pyo.Constraint(expr=m.x[0] >= sum(m.d[j] for j in range(100, 200)))
    return m


def test_a_part_gets_its_own_intervals_and_sums_and_keeps_the_whole_release(tmp_path):
    whole, part = holder(), deliveries(None, indices=range(199, 99, -1))
    made = release(whole)
    part.half = pyo.Constraint(expr=part.x[100] >= sum(part.d.values()))
    apply(part, release=made)
    assert part.half.lb == pytest.approx(whole.half.lb) and part.meet[150].lb == whole.meet[150].lb
    pyo.SolverFactory("private_rhs").solve(part)
    get_release(part).save(tmp_path / "release.json")
    assert Release.load(tmp_path / "release.json").interval(whole.other) == made.interval(
        whole.other
    )
    assert len(made.constraints) == 201 and len(get_release(part).constraints) == 101


def test_an_index_that_the_release_lacks_and_a_plain_param_in_a_private_ones_place_are_refused():
    made, part = release(holder()), deliveries(None, indices=[199, 200])
    with refused(part, "has the index 200, which is not in the release"):
        apply(part, release=made)
    part = deliveries(None, indices=[3])
    part.other = pyo.Param(initialize=5)
    with refused(part, "contains 'other', which is not a private Param"):
        apply(part, release=made)


def two_blocks(first, second):
    m = pyo.ConcreteModel()
    for name, made in (("one", first), ("two", second)):
        block = deliveries(None)
        block.y = pyo.Var()
        block.same = pyo.Constraint(expr=block.y == block.d["a"])
        apply(block, release=made, exempt=[block.same])
        block.cost.deactivate()
        m.add_component(name, block)
    m.cost = pyo.Objective(expr=m.one.cost + m.two.cost)
    return m


def test_blocks_with_one_release_give_it_to_their_model(tmp_path):
    made = release(deliveries())
    made.save(tmp_path / "release.json")
    m = two_blocks(made, Release.load(tmp_path / "release.json"))
    assert len(get_release(m.one).constraints) == 3
    for _ in range(2):
        kept = get_release(m)
        assert (kept.epsilon, len(kept.constraints), len(kept.exempt)) == (1, 6, 2)
        assert kept.interval(m.two.d["a"])[1] == m.two.meet["a"].lb
        pyo.SolverFactory("private_rhs").solve(m)
    m.cap = pyo.Constraint(expr=m.one.x["a"] <= 2 * m.two.d["a"])
    apply(m, release=get_release(m))
    assert solve(m).cap.ub <= 240


def test_blocks_with_different_releases_are_not_taken_for_one():
    m = two_blocks(release(deliveries()), release(deliveries(), insecure_seed=1))
    with pytest.raises(PrivacyError, match="different releases"):
        get_release(m)
    before = m.two.meet["a"].lb
    pyo.SolverFactory("private_rhs").solve(m)
    assert m.two.x["a"].value == pytest.approx(before) != m.one.x["a"].value


@pytest.mark.parametrize(
    ("ranks", "ledger", "warns"), [("2", False, True), ("1", False, False), ("2", True, False)]
)
def test_a_draw_under_mpi_without_a_ledger_gets_a_warning(
    ranks, ledger, warns, monkeypatch, tmp_path, warned
):
    monkeypatch.setenv("PMI_SIZE", ranks)
    made = release(deliveries(budget=PrivacyBudget(1, 1e-6, tmp_path / "b.db" if ledger else None)))
    assert ("2 MPI ranks" in warned()) == warns
    apply(deliveries(None), release=made)
    assert "MPI" not in warned()


def test_a_ledgers_name_still_stands_for_the_whole_release(tmp_path):
    whole, budget = holder(), PrivacyBudget(1, 1e-6, tmp_path / "budget.db")
    whole.privacy = budget
    release(whole, name="March")
    for indices, cause in ((range(199), "lacks the index 199"), (range(200), "contains 'other'")):
        part = deliveries(100, budget, indices)
        with refused(part, cause):
            release(part, name="March")


def test_a_block_never_gets_the_intervals_of_a_namesake():
    m, other = deliveries(100), deliveries(900)
    made = release(m)
    release(other, epsilon=5)
    m.other = other
    with refused(m, "'other.d' is not in the release"):
        apply(m, release=made)
    assert (
        get_release(m.other).epsilon == 5
        and get_release(m.other).interval(m.other.d["a"])[1] >= 900
    )


def test_a_block_keeps_its_own_intervals_where_its_new_path_is_in_the_release_too():
    whole, part, m = deliveries(900), deliveries(None), pyo.ConcreteModel()
    whole.north = deliveries(100)
    apply(part, release=release(whole))
    m.north, m.south = part, pyo.Block()
    apply(m, release=get_release(m))
    assert m.north.meet["a"].lb >= 900


def test_a_block_reports_neither_a_siblings_release_nor_one_that_was_replaced():
    m = pyo.ConcreteModel()
    first = deliveries()
    release(first)
    m.first, m.second = first, deliveries()
    with pytest.raises(PrivacyError, match="has no release"):
        get_release(m.second)
    m.first.d.store_values(900)
    release(m, epsilon=5)
    assert get_release(m.first).epsilon == 5
    with pytest.raises(PrivacyError, match="has no release"):
        get_release(m.first.clone())


def test_two_draws_that_give_the_same_intervals_are_not_taken_for_one():
    m = pyo.ConcreteModel()
    for name in ("one", "two"):
        block = deliveries(1, within=pyo.Binary)
        apply(block, epsilon=1e-3, delta=1e-12)
        m.add_component(name, block)
    assert get_release(m.one).to_pandas().equals(get_release(m.two).to_pandas())
    with pytest.raises(PrivacyError, match="different releases"):
        get_release(m)
    with refused(m, "'two.d' is not in the release"):
        apply(m, release=get_release(m.one))


def test_a_replaced_block_keeps_its_intervals_and_its_cost(tmp_path):
    m, new = pyo.ConcreteModel(), deliveries(900)
    m.north = deliveries(100)
    m.privacy = PrivacyBudget(10, 1e-4, ledger=tmp_path / "budget.db")
    old = release(m, name="all")
    apply(new, epsilon=2, delta=1e-6)
    del m.north
    m.north = new
    with pytest.raises(PrivacyError, match="different releases"):
        get_release(m)
    with refused(m, "already released.*solve with SolverFactory"):
        release(m)
    for _ in ("before", "after"):
        with refused(m, "may be another Param's.*which spends nothing"):
            apply(m, release=old)
        with refused(m, "may be another Param's"):
            release(m, name="all")
        pyo.SolverFactory("private_rhs").solve(m)
    assert m.north.x["a"].value >= 900
    assert "plus epsilon=2, delta=1e-06 spent earlier" in repr(get_release(m))
    assert get_release(m.north).epsilon == 2


def test_a_draw_that_two_blocks_share_is_counted_once(tmp_path):
    m, blocks = pyo.ConcreteModel(), [deliveries(), deliveries(None), deliveries()]
    apply(blocks[0], epsilon=1, delta=1e-6).save(tmp_path / "release.json")
    apply(blocks[1], release=Release.load(tmp_path / "release.json"))
    apply(blocks[2], epsilon=2, delta=1e-6)
    m.a, m.b, m.c = blocks
    m.b.cost.deactivate()
    m.c.cost.deactivate()
    pyo.SolverFactory("private_rhs").solve(m)
    assert "plus epsilon=3, delta=2e-06 spent earlier" in repr(get_release(m))


def test_a_block_reports_the_rows_that_its_model_made_exempt():
    m, block = pyo.ConcreteModel(), deliveries(direction="up")
    release(block)
    m.site = pyo.Block([1])
    m.site[1].part = block
    assert get_release(m.site).epsilon == 1
    apply(m, release=get_release(m), exempt=[block.meet["a"]])
    assert list(get_release(block).exempt) == [block.meet["a"]]
    assert get_release(block).constraints == (block.meet["b"], block.meet["c"])


def test_a_script_that_nests_a_released_model_can_be_run_again_from_its_ledger(tmp_path):
    def run():
        part, m = deliveries(100), deliveries(900)
        part.privacy = m.privacy = PrivacyBudget(10, 1e-4, ledger=tmp_path / "budget.db")
        apply(part, epsilon=1, delta=1e-6, name="north")
        del part.privacy
        m.north = part
        return apply(m, epsilon=1, delta=1e-6, name="all").to_pandas()

    assert run().equals(run())


def test_a_moved_block_without_data_is_refused_where_two_params_could_be_meant():
    whole, part, m = deliveries(900), deliveries(900), pyo.ConcreteModel()
    whole.north = deliveries(100)
    release(part, epsilon=2)
    m.north = part
    with refused(m, "may be another Param's"):
        apply(m, release=release(whole))
    part.d["a"] = 100
    with refused(m, "may be another Param's.*make a new release"):
        apply(m, release=get_release(whole))


def test_a_block_reports_the_cost_of_the_blocks_inside_it():
    m, outer, inner = pyo.ConcreteModel(), deliveries(100), deliveries(900)
    apply(outer, epsilon=0.5, delta=1e-6)
    apply(inner, epsilon=5, delta=1e-6)
    inner.cost.deactivate()
    outer.inner, m.outer = inner, outer
    pyo.SolverFactory("private_rhs").solve(m)
    assert "plus epsilon=5.5" in repr(get_release(outer)) and get_release(inner).epsilon == 5


def nested(block):
    m = pyo.ConcreteModel()
    m.north = block
    return m


def test_a_block_whose_row_uses_a_new_draw_reports_that_draw():
    block = deliveries(100)
    apply(block, epsilon=0.1, delta=1e-6)
    m = nested(block)
    m.e = PrivateParam(initialize=500, sensitivity=1)
    block.extra = pyo.Constraint(expr=block.x["a"] >= m.e)
    release(m, epsilon=5)
    assert get_release(block).epsilon == 5 and "NOT PRIVATE" in repr(get_release(block))


@pytest.mark.parametrize("as_in_an_old_pickle", [False, True])
def test_a_swapped_block_still_refuses_its_predecessors_draw_after_a_solve(as_in_an_old_pickle):
    m, other = nested(deliveries(100)), nested(deliveries(900))
    old = release(m)
    release(other, epsilon=2)
    block = other.north
    del other.north, m.north
    m.north = block
    if as_in_an_old_pickle:
        block.d.released_at = None
    with refused(m, "may be another Param's"):
        apply(m, release=old)
    pyo.SolverFactory("private_rhs").solve(m)
    with refused(m, "may be another Param's"):
        apply(m, release=old)


def test_an_analysts_block_takes_the_next_release_after_it_has_moved():
    block = deliveries(None)
    apply(block, release=release(deliveries(100)))
    apply(nested(block), release=release(nested(deliveries(900))))
    assert block.meet["a"].lb >= 900


def test_a_block_from_an_old_pickle_keeps_its_own_release_inside_a_model():
    block, other = deliveries(100), deliveries(900)
    release(block, epsilon=2)
    release(other, epsilon=3)
    block.d.released_at = None
    other.cost.deactivate()
    m = nested(block)
    m.south = other
    pyo.SolverFactory("private_rhs").solve(m)
    assert get_release(block).epsilon == 2


def test_no_block_of_a_revealed_model_claims_a_release():
    block = deliveries(100)
    release(block)
    block.d.store_values(200)
    truth = reveal(nested(block))
    for part in (truth, truth.north):
        with pytest.raises(PrivacyError, match="has no release"):
            get_release(part)
