import importlib
import re

import numpy as np
import pytest
from support import DOW_JONES, ROOT, need, needs_dow_jones, release, run_python, solve

from pyomo_private import reveal
from pyomo_private.analysis import tradeoff

pytestmark = pytest.mark.newest_only  # They name the solver "highs", which the oldest Pyomo lacks.
EXAMPLES = ROOT / "examples"


def run_example(script, *arguments, **options):
    done = run_python(EXAMPLES / script, *arguments, **options)
    assert not re.search(r"DO\s+NOT\s+PUBLISH", done.stdout + done.stderr)
    return done


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    return importlib.import_module


@pytest.mark.parametrize(
    ("script", "promise"),
    [
        ("transport", "Branches short: 0"),
        ("portfolio", "synthetic market"),
        ("advertising", "Budgets exceeded: 0"),
        ("lot_sizing", "Weeks short: 0"),
        ("existing_builder", "Schools short: 0"),
        ("grid", "Rows broken: 0"),
        ("visits", "Weeks short: 0"),
        ("facility_location", "Clinics over capacity: 0"),
        ("generation", "Hours short: 0"),
        ("vans", "Vans overloaded: 0"),
    ],
)
def test_an_example_keeps_its_promise(script, promise):
    output = run_example(f"{script}.py").stdout
    assert promise in output
    assert re.search(r"data's holder only.*true optimum", output, re.DOTALL)


@needs_dow_jones
def test_the_portfolio_example_runs_on_real_returns_with_ipopt():
    arguments = "--returns", DOW_JONES, "--solver", need("cyipopt")
    assert "true optimum: 265.88" in run_example("portfolio.py", *arguments).stdout


@needs_dow_jones
def test_the_papers_portfolio_loses_about_one_percent(example):
    source = example("portfolio").build(example("market").read_returns(DOW_JONES), 500, 2.5)
    optimum, ratios = solve(reveal(source)).variance(), []
    for seed in range(50):
        m = source.clone()
        release(m, epsilon=0.5, delta=2.5e-4, calibration="paper", insecure_seed=seed)
        ratios.append(solve(m).variance() / optimum)
        assert sum(m.x[:].value) <= 500
    assert optimum == pytest.approx(265.8835, abs=1e-3)
    assert np.mean(ratios) == pytest.approx(1.011, abs=0.0015)


def test_the_holder_releases_once_and_the_analyst_solves(tmp_path):
    files = []
    for _ in range(2):
        output = run_example("holder.py", cwd=tmp_path).stdout
        files.append((tmp_path / "release.json").read_bytes())
    assert files[0] == files[1] and re.search(r"remaining +3 +3e-06", output)
    assert "Crates of 25: cost" in run_example("analyst.py", cwd=tmp_path).stdout


@pytest.mark.parametrize(
    ("script", "figures"),
    [
        ("portfolio_figures", ["portfolio.png", "portfolio_panels.png"]),
        ("hospital_figure", ["hospital.png"]),
        ("advertising_figure", ["advertising.png"]),
        ("lower_bound_figure", ["lower_bound.png"]),
    ],
)
def test_an_experiment_draws_its_figures_in_quick_mode(tmp_path, script, figures):
    run_example(f"{script}.py", "--quick", "--output", tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == figures


def test_the_clinics_are_drawn(example, tmp_path):
    clinics = example("facility_location")
    clinics.draw(solve(reveal(clinics.build())), tmp_path)
    assert (tmp_path / "clinics.png").stat().st_size > 10_000


def test_the_routes_are_drawn(example, tmp_path):
    vans = example("vans")
    vans.draw([vans.shortest_tour([0, 1, 2])], tmp_path)
    assert (tmp_path / "vans.png").stat().st_size > 10_000


def test_a_warm_solvers_numerical_trouble_is_not_counted_as_infeasibility(example):
    model = example("advertising").build()  # Selling nothing is always feasible.
    (point,) = tradeoff(model, 1e-5, 1e-4, runs=40, calibrations="paper", seed=1)
    assert (point.infeasible, point.violated) == (0, 0)


def test_the_measured_loss_lies_between_the_papers_bounds(example):
    row = example("lower_bound_figure").measure(size=10, runs=30)
    assert row["paper's lower bound"] < row["minimum_shift"] < row["measured, tight"]
    assert row["measured, tight"] < row["measured, paper"] < row["paper's upper bound"]


CLEAN = "week,A,B\nT1,0.01,-0.02\nT2,0.03,0.005\nT3,0,0.04\n"


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.encode(),
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        CLEAN.replace("\n", "\r").replace("A", "Nestlé").encode("cp1252"),
        CLEAN.replace(",", ";").replace(".", ",").encode(),
        CLEAN.replace(",", "\t").encode(),
        ("Weekly returns\n\n" + CLEAN.replace("\n", ",,\n") + ",,\n").encode(),
        CLEAN.replace("T", "").replace("week", "").encode(),
        CLEAN.replace("A,B", "7203,6758").encode(),
        CLEAN.partition("\n")[2].encode(),
        b"0.01,-0.02\n0.03,0.005\n0,0.04",
        b"A,B\n1%,(2%)\n3%,0.5%\n0%,4%\n",
    ],
)
def test_returns_read_the_same_however_they_were_saved(example, tmp_path, saved):
    (tmp_path / "returns.csv").write_bytes(saved)
    returns = example("market").read_returns(tmp_path / "returns.csv")
    assert returns.tolist() == [[0.01, -0.02], [0.03, 0.005], [0, 0.04]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "two rows"),
        (CLEAN.replace("0.03", "N/A"), "line 3 has 'N/A'"),
        (CLEAN.replace("0.03", ""), "line 3 has ''"),
        (CLEAN.replace(",0.04", ""), "line 4 has 2 cells"),
        (CLEAN + "Total,0.04,0.025\n", "line 5, 'Total', is a summary"),
        ("A,note\n0.01,ok\n0.02,ok\n", "column 2 has no numbers"),
        ("A,B\n101.5,50.2\n102.5,49.9\n", "prices"),
        ("Ticker,Mean return,Std_dev\nA,0.002,0.04\nB,-0.001,0.05\n", "mean and deviation"),
        ("volatility,expected\n0.04,0.002\n0.05,-0.001\n", "mean and deviation"),
        ("".join(f"0.00{n},0.04{n}\n" for n in range(10)), "mean and deviation"),
    ],
)
def test_unusable_returns_get_a_message_with_the_cause(example, tmp_path, text, cause):
    (tmp_path / "returns.csv").write_text(text)
    with pytest.raises(SystemExit, match=cause):
        example("market").market(tmp_path / "returns.csv")


@pytest.mark.parametrize(
    ("header", "second_asset"),
    [("", "0.003"), ("stock,bond\n", "0.04"), ("MU,SD\n", "-0.04"), ("return,risk-free\n", "0.04")],
)
def test_two_assets_are_not_taken_for_means_and_deviations(example, tmp_path, header, second_asset):
    (tmp_path / "returns.csv").write_text(header + f"0.001,{second_asset}\n" * 12)
    assert example("market").read_returns(tmp_path / "returns.csv").shape == (12, 2)


@pytest.mark.parametrize(
    ("script", "solver"),
    [("portfolio", "highs"), ("portfolio", "cyipopt"), ("portfolio_figures", None)],
)
def test_a_solve_that_runs_out_of_time_says_so(example, monkeypatch, tmp_path, script, solver):
    monkeypatch.chdir(tmp_path)
    arguments = ["--solver", need(solver)] if solver else ["--quick"]
    monkeypatch.setattr("sys.argv", [script, "--time-limit", "1e-9", *arguments])
    with pytest.raises(SystemExit, match=r"time limit of 1e-09 seconds.*raise --time-limit"):
        example(script).main()
