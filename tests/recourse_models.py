"""Balanced models for the tests and the benchmarks of recourse."""

import math
import random

import pyomo.environ as pyo
from pyomo.core.expr import differentiate, identify_mutable_parameters
from pyomo.repn import generate_standard_repn

from pyomo_private import PrivateParam, Sensitivity, get_release
from pyomo_private.recourse.variables import recourse_variables


def start(demand, sensitivity=1, **declaration):
    m = pyo.ConcreteModel()
    declaration = {"bounds": (0, 5000)} | declaration
    m.d = PrivateParam(list(demand), initialize=demand, sensitivity=sensitivity, **declaration)
    return m


def stock(periods=52, room=300, **declaration):
    rng = random.Random(0)
    m = start({t: rng.randrange(100, 200) for t in range(periods)}, **declaration)
    m.make, m.stock = (
        pyo.Var(range(periods), bounds=(0, 400)),
        pyo.Var(range(periods), bounds=(0, room)),
    )
    m.balance = pyo.Constraint(
        range(periods),
        rule=lambda m, t: m.stock[t] == (m.stock[t - 1] if t else 0) + m.make[t] - m.d[t],
    )
    m.cost = pyo.Objective(expr=sum((5 + t % 3) * m.make[t] + m.stock[t] for t in range(periods)))
    return m, [m.stock]


def lot_sizing():
    m, recourse = stock(8, room=420)
    m.setup = pyo.Var(range(8), within=pyo.Binary)
    m.run = pyo.Constraint(range(8), rule=lambda m, t: m.make[t] <= 400 * m.setup[t])
    m.cost.expr += 500 * sum(m.setup.values())
    return m, recourse


def transport(sinks=6):
    rng, sources = random.Random(1), range(3)
    m = start({j: rng.randrange(100, 400) for j in range(sinks)})
    m.supply = pyo.Var(sources, bounds=(0, 130 * sinks))
    m.ship = pyo.Var(sources, range(sinks), bounds=(0, 260))
    m.meet = pyo.Constraint(range(sinks), rule=lambda m, j: sum(m.ship[:, j]) == m.d[j])
    m.draw = pyo.Constraint(sources, rule=lambda m, i: sum(m.ship[i, :]) <= m.supply[i])
    shipping = sum(rng.uniform(1, 9) * flow for flow in m.ship.values())
    m.cost = pyo.Objective(expr=shipping + sum((3 + 2 * i) * m.supply[i] for i in sources))
    return m, [m.ship]


def power_flow(buses=12, sensitivity=0.2, rating=90):
    """A ring with chords. Cheap generators stand behind lines that their output congests."""
    rng = random.Random(2)
    lines = [(b, (b + 1) % buses) for b in range(buses)]
    lines += [(b, (b + rng.randrange(2, 6)) % buses) for b in range(0, buses, 3)]
    plants = range(0, buses, 3)
    m = start({b: rng.uniform(40, 100) for b in range(buses) if b % 3}, sensitivity)
    m.reserved, m.output = pyo.Var(plants, bounds=(0, 400)), pyo.Var(plants, bounds=(0, None))
    m.angle, m.flow = pyo.Var(range(buses)), pyo.Var(lines, bounds=(-rating, rating))
    m.angle[0].fix(0)
    susceptance = {line: rng.uniform(50, 200) for line in lines}
    m.physics = pyo.Constraint(
        lines, rule=lambda m, a, b: m.flow[a, b] == susceptance[a, b] * (m.angle[a] - m.angle[b])
    )
    net = {b: m.output[b] if b in plants else -m.d[b] for b in range(buses)}
    for a, b in lines:
        net[a], net[b] = net[a] - m.flow[a, b], net[b] + m.flow[a, b]
    m.balance = pyo.Constraint(range(buses), rule=lambda m, b: net[b] == 0)
    m.limit = pyo.Constraint(plants, rule=lambda m, g: m.output[g] <= m.reserved[g])
    m.cost = pyo.Objective(
        expr=sum(rng.uniform(10, 60) * m.output[g] + 4 * m.reserved[g] for g in plants)
    )
    return m, [m.output, m.angle, m.flow]


def commitment(seed=0):
    rng, hours = random.Random(seed), range(6)
    units = {
        "coal": (150, 400, 90, 20, 900),
        "gas": (60, 250, 150, 35, 300),
        "oil": (20, 150, 150, 70, 60),
    }
    m = start({t: 330 + 110 * min(t, 6 - t) + rng.randrange(40) for t in hours})
    m.on, m.output = (
        pyo.Var(units, hours, within=pyo.Binary),
        pyo.Var(units, hours, bounds=(0, 400)),
    )
    m.rows, cost = pyo.ConstraintList(), 0
    for (unit, t), output in m.output.items():
        least, most, ramp, fuel, running = units[unit]
        m.rows.add(output >= least * m.on[unit, t])
        m.rows.add(output <= most * m.on[unit, t])
        if t:
            m.rows.add((-ramp, output - m.output[unit, t - 1], ramp))
        cost += fuel * output + running * m.on[unit, t]
    m.balance = pyo.Constraint(hours, rule=lambda m, t: sum(m.output[:, t]) == m.d[t])
    m.cost = pyo.Objective(expr=cost)
    return m, [m.output]


def expansion():
    hours, sun = range(8), [0, 0.2, 0.7, 1, 0.9, 0.5, 0.1, 0]
    m = start({t: 300 + 40 * (t % 4) for t in hours})
    m.size = pyo.Var(["solar", "gas", "battery", "unbuilt"], bounds=(0, None))
    m.run = pyo.Block()
    run = m.run
    run.power = pyo.Var(["solar", "gas", "unbuilt", "in", "out"], hours, bounds=(0, None))
    run.level = pyo.Var(hours, bounds=(0, None))
    run.rows = pyo.ConstraintList()
    for t in hours:
        power = {name: run.power[name, t] for name in ("solar", "gas", "unbuilt", "in", "out")}
        run.rows.add(sum(power.values()) - 2 * power["in"] == m.d[t])
        run.rows.add(run.level[t] == run.level[(t - 1) % 8] + 0.9 * power["in"] - power["out"])
        run.rows.add(run.level[t] <= m.size["battery"])
        for name, factor in (("solar", sun[t]), ("gas", 1), ("unbuilt", 1)):
            run.rows.add(power[name] <= factor * m.size[name])
    prices = {"solar": 60, "gas": 90, "battery": 15, "unbuilt": 5000}
    m.cost = pyo.Objective(
        expr=sum(prices[k] * m.size[k] for k in prices) + 25 * sum(run.power["gas", :])
    )
    return m, [m.run]


def battery(hours, kind="spill", private=True, per_entry=0.0004):
    """Sites with a lossy battery, which invest in a grid line, generation and storage.

    `kind` is "spill", "wind" (which can be curtailed, with no spill) or "three sites".
    """
    rng, m, T = random.Random(1), pyo.ConcreteModel(), range(hours)
    S = range(3 if kind == "three sites" else 1)
    load = {
        (s, t): 6 + s - 2.5 * math.sin((t + s) * math.pi / 12) + rng.random() for s in S for t in T
    }
    weather = {
        (s, t): rng.uniform(0.05, 1)
        if kind == "wind"
        else max(0, -math.cos(t * math.pi / 12)) * rng.uniform(0.4, 1)
        for s, t in load
    }
    declared = {"sensitivity": Sensitivity(per_entry, hours), "bounds": (0, 20)}
    m.d = (
        PrivateParam(S, T, initialize=load, **declared)
        if private
        else pyo.Param(S, T, initialize=load, mutable=True)
    )
    m.line, m.plant, m.size = (pyo.Var(S, bounds=(0, None)) for _ in range(3))
    m.run = run = pyo.Block()
    run.buy, run.local, run.put, run.take, run.level = (
        pyo.Var(S, T, bounds=(0, None)) for _ in range(5)
    )
    links = [(a, b) for a in S for b in S if a != b]
    run.send = pyo.Var(links, T, bounds=(0, 2))
    m.rows = pyo.ConstraintList()
    for s, t in load:
        made = run.local[s, t] if kind == "wind" else weather[s, t] * m.plant[s] - run.local[s, t]
        traded = sum(0.95 * run.send[o, s, t] - run.send[s, o, t] for o in S if o != s)
        m.rows.add(run.buy[s, t] + made + traded + run.take[s, t] - run.put[s, t] == m.d[s, t])
        kept = 0.998 * run.level[s, (t - 1) % hours]
        m.rows.add(run.level[s, t] == kept + 0.95 * run.put[s, t] - run.take[s, t] / 0.95)
        m.rows.add(run.buy[s, t] <= m.line[s])
        m.rows.add(run.level[s, t] <= m.size[s])
        m.rows.add(run.put[s, t] <= m.size[s] / 4)
        m.rows.add(run.take[s, t] <= m.size[s] / 4)
        if kind == "wind":
            m.rows.add(run.local[s, t] <= weather[s, t] * m.plant[s])
    bill = sum((60 + 10 * s + 120 * (8 <= t % 24 < 22)) * run.buy[s, t] for s, t in load)
    built = sum(
        10 * m.line[s] + (30 if kind == "wind" else 8) * m.plant[s] + 3 * m.size[s] for s in S
    )
    m.cost = pyo.Objective(expr=bill + hours * built)
    return m, [run]


CASES = {f.__name__: f for f in (lot_sizing, transport, power_flow, commitment, expansion)}


def full_affine(released, recourse):
    """The released model with the whole response as variables, written from the definition."""
    m, made = released, get_release(released)
    for block in list(m.block_data_objects()):
        block.del_component("private_rhs_certificate")
    variables = [v for v in recourse_variables(m, recourse) if not v.fixed]
    place = {id(variable): at for at, variable in enumerate(variables)}
    entries, rows = list(m.d.values()), list(m.component_data_objects(pyo.Constraint, active=True))
    m.affine = block = pyo.Block()
    block.start, block.response = (
        pyo.Var(range(len(variables))),
        pyo.Var(range(len(variables)), m.d.index_set()),
    )
    block.rise, block.rows = pyo.VarList(), pyo.ConstraintList()
    for lower, body, upper in [
        *(r.to_bounded_expression() for r in rows),
        *((v.lb, v, v.ub) for v in variables),
    ]:
        for sign, bound in ((1, upper), (-1, lower))[: 1 if lower is upper else 2]:
            if bound is None:
                continue
            form = generate_standard_repn(sign * (body - bound), compute_values=False)
            terms = [(place.get(id(v)), v, w) for v, w in zip(form.linear_vars, form.linear_coefs)]
            level = form.constant + sum(
                w * (v if at is None else block.start[at]) for at, v, w in terms
            )
            used = {id(entry) for entry in identify_mutable_parameters(form.constant)}
            for entry in entries if any(at is not None for at, _, _ in terms) else ():
                move = sum(
                    w * block.response[at, entry.index()] for at, _, w in terms if at is not None
                )
                move += differentiate(form.constant, wrt=entry) if id(entry) in used else 0
                if lower is upper:
                    block.rows.add(move == 0)
                    continue
                rise = block.rise.add()
                for end in made.interval(entry):
                    block.rows.add(rise >= (end - entry.value) * move)
                level += rise
            block.rows.add(level == 0 if lower is upper else level <= 0)
    return m
