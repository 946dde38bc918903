"""What the tests share."""

import functools
import importlib
import io
import os
import pickle
import struct
import subprocess
import sys
import traceback
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.common.log import LoggingIntercept
from pyomo.version import version_info

from pyomo_private import PrivacyBudget, PrivacyError, PrivateParam
from pyomo_private.pyomo_api.solver_internals import HAS_HIGHS
from pyomo_private.solver.results import without_placeholders

ROOT = Path(__file__).parents[1]
DOW_JONES = ROOT.parent / "shared" / "data" / "dowjones_weekly_returns.csv"
SOLVERS = ["appsi_highs", "highs", "cyipopt", "glpk", "cbc"]
CANARY = 73519.482617
DEMAND = {"a": 120, "b": 80, "c": 200}

needs_dow_jones = pytest.mark.skipif(
    not DOW_JONES.exists(), reason="the Dow Jones returns are not beside the checkout"
)
needs_highs_interface = pytest.mark.skipif(not HAS_HIGHS, reason="this Pyomo has only appsi_highs")


@functools.cache
def _runs(name):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(1, 2))
    m.c = pyo.Constraint(expr=m.x <= 3)
    m.o = pyo.Objective(expr=m.x)
    try:
        with LoggingIntercept(io.StringIO(), "pyomo"):
            pyo.SolverFactory(name).solve(m)
    except Exception:
        return False
    return m.x.value == pytest.approx(1, abs=1e-5)


def need(name):
    if not _runs(name):
        stop = pytest.fail if os.environ.get("REQUIRE_SOLVERS") else pytest.skip
        stop(f"solver {name} is not installed, or does not run: see docs/solvers.md")
    return name


def need_module(name):
    """The heavy engines are an extra, which only CI must have."""
    if os.environ.get("REQUIRE_SOLVERS"):
        return importlib.import_module(name)
    return pytest.importorskip(name, reason=f"{name} is not installed: see docs/development.md")


def stored_by(commit):
    """Pyomo itself cannot read the expressions that another of its versions pickled."""
    folder = ROOT / f"tests/compatibility/fixtures/{commit}-pyomo-6.{min(version_info[1], 11)}"
    if version_info < (6, 10) and not folder.exists():
        pytest.skip(f"{commit} needed Pyomo 6.10, so it stored nothing under this one")
    return folder


class StoredPickle(pickle.Unpickler):
    """The stored pickles were made under NumPy 2, which renamed NumPy 1's numpy.core."""

    def find_class(self, module, name):
        if np.__version__.startswith("1."):
            module = module.replace("numpy._core", "numpy.core")
        return super().find_class(module, name)

    @classmethod
    def read(cls, path):
        with path.open("rb") as file:
            return cls(file).load()


def apply(model, **options):
    return pyo.TransformationFactory("core.private_rhs").apply_to(model, **options)


def release(model, **options):
    return apply(model, **({"epsilon": 1, "delta": 1e-6, "insecure_seed": 0} | options))


def solve(model, solver="highs"):
    with without_placeholders(model):  # Pyomo 6.10's HiGHS fails on any oemof.solph model.
        results = pyo.SolverFactory(solver).solve(model)
    assert results.solver.termination_condition == pyo.TerminationCondition.optimal
    return model


def scalar_model(value=100, sense=pyo.minimize, **declaration):
    """A private d, an x to optimise, a nonnegative y and a free Var. Tests add the rows."""
    m = pyo.ConcreteModel()
    m.d = PrivateParam(initialize=value, **({"sensitivity": 1, "bounds": (1, 500)} | declaration))
    m.x = pyo.Var(bounds=(0, 1e5))
    m.y = pyo.Var(bounds=(0, 10))
    m.free = pyo.Var()
    m.goal = pyo.Objective(expr=m.x, sense=sense)
    return m


def deliveries(demand=DEMAND, budget=None, indices=DEMAND, **declaration):
    m = pyo.ConcreteModel()
    if budget is not None:
        m.privacy = budget
    m.J = pyo.Set(initialize=list(indices), dimen=None)
    data = {} if demand is None else {"initialize": demand}
    m.d = PrivateParam(m.J, **({"sensitivity": 1, "bounds": (0, 1e5)} | data | declaration))
    m.x = pyo.Var(m.J, within=pyo.NonNegativeReals)
    m.meet = pyo.Constraint(m.J, rule=_meet)
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    return m


def _meet(m, *j):
    return m.x[j] >= m.d[j]


def printed(component):
    stream = io.StringIO()
    component.pprint(ostream=stream)
    return stream.getvalue()


def holds_canary(thing):
    raw = thing if isinstance(thing, bytes) else pickle.dumps(thing)
    return any(
        form in raw for form in (b"73519.48", *(struct.pack(f, CANARY) for f in ("<d", ">d")))
    )


def whole_chain(error):
    """The text of an error and of every cause and context, shown or suppressed."""
    if error is None:
        return ""
    own = "".join(traceback.format_exception_only(error)) + repr(error.args)
    return own + whole_chain(error.__cause__) + whole_chain(error.__context__)


@contextmanager
def refused(model, match):
    """The block must raise, spend nothing, and leave the model as it was."""
    if not hasattr(model, "privacy"):
        model.privacy = PrivacyBudget(10, 1e-3)
    before = printed(model), model.privacy.spent
    with pytest.raises(PrivacyError, match=match) as caught:
        yield caught
    assert (printed(model), model.privacy.spent) == before


def run_python(*arguments, cwd=None, check=True):
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=300)
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done
