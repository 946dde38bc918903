"""examples/two_stage.py, in one process and under mpiexec."""

import csv
import importlib
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT, need_module, needs_highs_interface, release

from pyomo_private import PrivacyError, get_release

PATIENTS = {"North": 312, "East": 187, "South": 254}


@pytest.fixture
def example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    need_module("mpisppy")
    module = importlib.import_module("two_stage")
    module.release_once(PATIENTS, insecure_seed=0)
    module.saved_release.cache_clear()
    return module


def extensive_form(example, solver="highs", creator=None):
    kind = need_module("mpisppy.opt.ef").ExtensiveForm
    return kind({"solver": solver}, list(example.SEASONS), creator or example.scenario_creator)


def cost_of(example, plan, patients):
    """And the most that any season needs rushed."""
    rushed = [
        sum(max(0, doses * patients[j] - plan[j]) for j in plan)
        for doses in example.SEASONS.values()
    ]
    return sum(plan.values()) + example.RUSH_PRICE * sum(rushed) / len(rushed), max(rushed)


@needs_highs_interface
def test_the_plan_from_two_ranks_meets_true_demand_and_costs_what_the_extensive_form_does(
    example, tmp_path
):
    command = example.__doc__.split("mpiexec")[1].split("\n\n")[0].replace("\\", "").split()
    swapped = {"python": sys.executable, "examples/two_stage": ROOT / "examples" / "two_stage"}
    mpiexec = Path(sys.executable).with_name("mpiexec")
    done = subprocess.run(
        [mpiexec, *(swapped.get(word, word) for word in command)],
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert done.returncode == 0 and "has no ledger" not in done.stdout, done.stdout + done.stderr
    with (tmp_path / "plan.csv").open() as file:
        plan = {name[6:-1]: float(level) for name, level in csv.reader(file)}
    assert cost_of(example, plan, PATIENTS)[1] <= example.MOST_RUSHED + 1e-6
    whole = extensive_form(example)
    whole.solve_extensive_form()
    released = whole.ef.mild.patients.extract_values()
    assert cost_of(example, plan, released)[0] == pytest.approx(
        whole.get_objective_value(), rel=1e-3
    )


def test_the_extensive_form_has_the_release_and_takes_our_solver(example):
    plain, ours = extensive_form(example), extensive_form(example, "private_rhs")
    for whole in (plain, ours):
        whole.solve_extensive_form()
        assert get_release(whole.ef).epsilon == get_release(whole.ef.cold).epsilon == 1
    assert ours.get_objective_value() == pytest.approx(plain.get_objective_value())


def test_a_sealed_extensive_form_is_warned_of_and_hedging_gets_our_message(example, warned):
    whole = extensive_form(example, creator=example.sealed_scenario)
    for season in example.SEASONS:
        whole.ef.component(season).patients.store_values(PATIENTS)
    release(whole.ef)
    assert "understates the sensitivity" in warned()
    options = {"solver_name": "highs", "PHIterLimit": 2, "defaultPHrho": 1, "convthresh": 0}
    options |= dict.fromkeys(("verbose", "display_progress", "display_timing"), False)
    options |= {"iter0_solver_options": {}, "iterk_solver_options": {}}
    hedging = need_module("mpisppy.opt.ph").PH(
        options, list(example.SEASONS), example.sealed_scenario
    )
    with pytest.raises(PrivacyError, match="before it is released"):
        hedging.ph_main()
