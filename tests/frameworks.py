"""Small systems in real frameworks, which know nothing of this package."""

import math

from support import need_module


def oemof_site(demand):
    """A grid connection with a day tariff, a generator and a battery."""
    solph, pd = need_module("oemof.solph"), need_module("pandas")
    hours = pd.date_range("2027-01-01", periods=len(demand), freq="h")
    system = solph.EnergySystem(timeindex=hours, infer_last_interval=True)
    bus, parts = solph.Bus(label="power"), solph.components
    tariff = [10 + 25 * (8 <= hour % 24 < 20) for hour in demand]
    system.add(
        bus,
        parts.Source(
            "grid", outputs={bus: solph.Flow(nominal_capacity=700, variable_costs=tariff)}
        ),
        parts.Source("diesel", outputs={bus: solph.Flow(nominal_capacity=600, variable_costs=60)}),
        parts.Sink("town", inputs={bus: solph.Flow(nominal_capacity=1, fix=list(demand.values()))}),
        parts.GenericStorage(
            "battery",
            nominal_capacity=900,
            inputs={bus: solph.Flow(nominal_capacity=200)},
            outputs={bus: solph.Flow(nominal_capacity=200)},
            loss_rate=0.01,
            inflow_conversion_factor=0.95,
        ),
    )
    return solph.Model(system)


def oemof_investment(demand):
    """A site that chooses the sizes of its grid line, its solar panels and its lossy battery."""
    solph, pd = need_module("oemof.solph"), need_module("pandas")
    hours = pd.date_range("2027-01-01", periods=len(demand), freq="h")
    system = solph.EnergySystem(timeindex=hours, infer_last_interval=True)
    bus, parts = solph.Bus(label="power"), solph.components
    tariff = [60 + 120 * (8 <= hour % 24 < 22) for hour in demand]
    sun = [max(0, -math.cos(hour * math.pi / 12)) * (0.4 + hour * 7 % 13 / 20) for hour in demand]

    def sized(price):
        return solph.Investment(ep_costs=price * len(demand))

    system.add(
        bus,
        parts.Source(
            "grid", outputs={bus: solph.Flow(nominal_capacity=sized(10), variable_costs=tariff)}
        ),
        parts.Source("sun", outputs={bus: solph.Flow(nominal_capacity=sized(8), fix=sun)}),
        parts.Sink("spill", inputs={bus: solph.Flow()}),
        parts.Sink("town", inputs={bus: solph.Flow(nominal_capacity=1, fix=list(demand.values()))}),
        parts.GenericStorage(
            "battery",
            nominal_capacity=sized(3),
            inputs={bus: solph.Flow(nominal_capacity=sized(0))},
            outputs={bus: solph.Flow(nominal_capacity=sized(0))},
            invest_relation_input_capacity=0.25,
            invest_relation_output_capacity=0.25,
            loss_rate=0.002,
            inflow_conversion_factor=0.95,
            outflow_conversion_factor=0.95,
        ),
    )
    return solph.Model(system)


def _egret_data(demand, system, **generator):
    """Three buses in a ring, with a cheap generator behind a weak line."""

    def unit(bus, most, price):
        curve = {"cost_curve_type": "piecewise", "values": [(40, 40 * price), (most, most * price)]}
        costs = {"p_cost": {"data_type": "cost_curve", **curve}}
        basics = {"bus": bus, "in_service": True, "generator_type": "thermal", "pg": 0}
        return basics | {"p_min": 40, "p_max": most} | costs | generator

    def line(start, end, rating):
        ratings = dict.fromkeys(("rating_long_term", "rating_short_term"), rating)
        physics = {"resistance": 0, "reactance": 0.1, "charging_susceptance": 0}
        angles = {"angle_diff_min": -90, "angle_diff_max": 90, "branch_type": "line"}
        return {"from_bus": start, "to_bus": end, "in_service": True} | ratings | physics | angles

    bus = {"vm": 1, "va": 0, "v_min": 0.9, "v_max": 1.1, "base_kv": 100}
    elements = {
        "bus": {name: dict(bus) for name in "ABC"},
        "branch": {"AB": line("A", "B", 900), "BC": line("B", "C", 900), "AC": line("A", "C", 160)},
        "generator": {
            "coal": unit("A", 600, 20),
            "gas": unit("B", 500, 45),
            "oil": unit("C", 400, 70),
        },
        "load": {
            b: {"bus": b, "in_service": True, "p_load": p, "q_load": 0} for b, p in demand.items()
        },
    }
    system = {"baseMVA": 100, "reference_bus": "A", "reference_bus_angle": 0} | system
    return need_module("egret.data.model_data").ModelData({"elements": elements, "system": system})


def egret_power_flow(demand):
    data = _egret_data(demand, {"load_mismatch_cost": 1e4})
    create = need_module("egret.models.dcopf").create_btheta_dcopf_model
    return create(data, include_feasibility_slack=True)[0]


def egret_commitment(demand):
    def series(factor):
        return {"data_type": "time_series", "values": [factor * level for level in demand.values()]}

    system = {"time_keys": list(map(str, demand)), "time_period_length_minutes": 60}
    system["reserve_requirement"] = series(0.1)
    ramps = ("ramp_up_60min", "ramp_down_60min", "startup_capacity", "shutdown_capacity")
    state = {"initial_status": 4, "initial_p_output": 100, "min_up_time": 2, "min_down_time": 2}
    data = _egret_data(
        {"C": series(1)}, system, startup_cost=300, **dict.fromkeys(ramps, 250), **state
    )
    return need_module("egret.models.unit_commitment").create_tight_unit_commitment_model(
        data, network_constraints="btheta_power_flow"
    )
