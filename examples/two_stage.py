r"""Order stock before the season is known, over several processes, from one saved release.

    python examples/two_stage.py
    mpiexec -n 2 python -m mpi4py -m mpisppy.generic_cylinders --module-name examples/two_stage \
        --num-scens 4 --solver-name highs --default-rho 0.05 --max-iterations 200 \
        --xhatshuffle --solution-base-name plan

The first command is the data's holder's: it draws once, and saves release.json. The second is the
analyst's, and needs no data. It writes the plan to plan.csv.
"""

import functools

import pyomo.environ as pyo
from mpisppy.utils import sputils

from pyomo_private import PrivateParam, Release

BRANCHES = ["North", "East", "South"]
SEASONS = {"mild": 0.8, "usual": 1.0, "cold": 1.3, "epidemic": 1.9}  # Doses a patient. Public.
EARLY_PRICE, RUSH_PRICE, MOST_RUSHED = 1.0, 2.6, 300
DECLARATION = {"within": pyo.NonNegativeIntegers, "sensitivity": 1, "bounds": (0, 500)}

private_rhs = pyo.TransformationFactory("core.private_rhs")


def release_once(patients, **options):
    m = pyo.ConcreteModel()
    m.patients = PrivateParam(BRANCHES, initialize=patients, direction="up", **DECLARATION)
    private_rhs.apply_to(m, epsilon=1, delta=1e-6, **options).save("release.json")


def sealed_scenario(season):
    m = pyo.ConcreteModel(season)
    m.patients = PrivateParam(BRANCHES, **DECLARATION)
    m.early = pyo.Var(BRANCHES, bounds=(0, 1000))
    m.rushed = pyo.Var(BRANCHES, within=pyo.NonNegativeReals)
    m.meet = pyo.Constraint(
        BRANCHES, rule=lambda m, j: m.early[j] + m.rushed[j] >= SEASONS[season] * m.patients[j]
    )
    m.courier = pyo.Constraint(expr=sum(m.rushed.values()) <= MOST_RUSHED)
    early_cost = EARLY_PRICE * sum(m.early.values())
    m.cost = pyo.Objective(expr=early_cost + RUSH_PRICE * sum(m.rushed.values()))
    sputils.attach_root_node(m, early_cost, [m.early])
    m._mpisppy_probability = "uniform"
    return m


@functools.cache
def saved_release():
    return Release.load("release.json")


# What mpi-sppy looks for in a module:


def scenario_creator(season):
    m = sealed_scenario(season)
    private_rhs.apply_to(m, release=saved_release())  # Never a draw: each scenario would pay again.
    return m


def scenario_names_creator(num_scens, start=None):
    return list(SEASONS)[start or 0 :][:num_scens]


def inparser_adder(cfg):
    cfg.num_scens_required()


def kw_creator(cfg):
    return {}


def scenario_denouement(rank, name, scenario):
    """There is nothing to report for one scenario alone."""


if __name__ == "__main__":
    release_once({"North": 312, "East": 187, "South": 254})  # Invented.
    print(saved_release())
