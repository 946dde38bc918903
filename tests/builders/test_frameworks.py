"""build_private on oemof.solph and Egret."""

import pyomo.environ as pyo
import pytest
from frameworks import egret_commitment, egret_power_flow, oemof_site
from support import need_module, release, solve

from pyomo_private import PrivateParam, build_private, reveal

DAY = {hour: 300 + 41.5 * (hour % 12) for hour in range(24)}
CASES = {
    "oemof": (oemof_site, DAY),
    "power flow": (egret_power_flow, {"B": 120.5, "C": 410}),
    "power flow with an idle bus": (egret_power_flow, {"B": 0, "C": 410}),
    "commitment": (egret_commitment, {hour: DAY[hour] for hour in range(6)}),
}


def sealed(build, data):
    demand = PrivateParam(list(data), initialize=data, sensitivity=1, bounds=(0, 900))
    return build_private(build, demand=demand)


def optimum(m):
    return pyo.value(next(solve(m).component_data_objects(pyo.Objective, active=True)))


@pytest.mark.parametrize("case", CASES)
def test_the_revealed_model_has_the_optimum_of_a_build_on_the_true_data(case):
    build, data = CASES[case]
    assert optimum(reveal(sealed(build, data))) == pytest.approx(optimum(build(data)), rel=1e-9)


def test_the_frameworks_own_results_show_the_released_demand():
    m = sealed(oemof_site, DAY)
    release(m, exempt=[m.BusBlock.balance])
    m.solver_results = pyo.SolverFactory("private_rhs").solve(m)
    flows = need_module("oemof.solph").Results(m)["flow"]
    shown = next(flows[edge] for edge in flows.columns if str(edge[1]) == "town")
    assert shown.tolist() == list(m.private.demand[:].value)
