"""Whatever is done to a model and its Blocks, its plans meet the true constraints.

The environment variable LIFE_CYCLES sets the number of cycles, for a longer run.
"""

import functools
import os
from collections import Counter

import pytest
from life_cycle import KINDS, STEPS, TRANSFORMATIONS, Cycle, Fault

CHUNKS = 4
CYCLES = int(os.environ.get("LIFE_CYCLES", 24))
ROUNDS = max(1, CYCLES // 50)  # Of the short cycles, one for each transformation.

pytestmark = pytest.mark.xdist_group("life_cycle")  # The last test reuses the others' cycles.


@pytest.fixture(scope="module")
def run_chunk(tmp_path_factory):
    @functools.cache
    def run(chunk):
        faults, counts, folder = [], Counter(), tmp_path_factory.mktemp("life_cycle")
        for seed in range(chunk, CYCLES, CHUNKS):
            cycle = Cycle(seed, folder)
            try:
                counts["finished"] += cycle.run()
            except Fault as fault:
                faults.append(str(fault))
            counts += cycle.counts
        return faults, counts

    return run


@pytest.mark.parametrize("chunk", range(CHUNKS))
def test_every_plan_in_a_random_life_cycle_meets_the_true_constraints(chunk, run_chunk):
    faults, _ = run_chunk(chunk)
    if faults:
        pytest.fail("\n\n".join([f"{len(faults)} cycles failed", *faults]), pytrace=False)


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_after_a_transformation_there_is_a_plan_and_every_plan_is_safe(name, tmp_path):
    for turn in range(ROUNDS):
        assert Cycle(f"{name} {turn}", tmp_path).run(name)


def test_most_cycles_end_with_checked_plans_and_every_kind_and_step_occurs(run_chunk):
    """A package that refused everything would pass the test above."""
    counts = sum((run_chunk(chunk)[1] for chunk in range(CHUNKS)), Counter())
    expected = [name for name, kind in KINDS.items() if not kind.needs_gdp]
    expected += [*(step.__name__ for step in STEPS), "refusal", "plan from a file"]
    assert [name for name in expected if not counts[name]] == []
    assert counts["finished"] > CYCLES / 2 and counts["plan"] > 10 * CYCLES
