import logging
import os
import re
from pathlib import Path

import pytest
from hypothesis import settings
from pyomo.environ import SolverFactory
from support import SOLVERS, need

from pyomo_private.pyomo_api.solver_internals import HAS_HIGHS, ensure_solutions

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
os.environ["MPLBACKEND"] = "Agg"
if not HAS_HIGHS:  # Tests name this solver throughout. The package never picks the alias.

    @SolverFactory.register("highs")
    class Highs(SolverFactory.get_class("appsi_highs")):
        def solve(self, model, *arguments, **options):
            ensure_solutions(model)  # Unlike appsi_highs, highs takes a Block on its own.
            return super().solve(model, *arguments, **options)


# A file that names the tests that have passed. They are left out, and new passes are added.
PASSED = os.environ.get("PASSED_TESTS")


@pytest.hookimpl(wrapper=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "spark" in item.fixturenames or re.search(r"[\[-]spark[-\]]", item.name):
            item.add_marker("spark")
            item.add_marker(pytest.mark.xdist_group("spark"))  # One worker, so one session.
        params = item.callspec.params if hasattr(item, "callspec") else {}
        if params.get("seed", params.get("batch")) in range(2, 1000):
            item.add_marker("newest_only")  # Two seeds of a sweep show if a library is too old.
    yield
    if PASSED and os.path.exists(PASSED):
        passed = set(Path(PASSED).read_text(encoding="utf-8").splitlines())
        items[:] = [item for item in items if item.nodeid not in passed]


def pytest_terminal_summary(terminalreporter):
    if PASSED:
        with open(PASSED, "a", encoding="utf-8") as file:
            file.writelines(f"{test.nodeid}\n" for test in terminalreporter.stats.get("passed", []))


@pytest.fixture(params=SOLVERS)
def solver(request):
    return need(request.param)


@pytest.fixture
def pyomo_log(caplog):
    """Everything that Pyomo logs, at debug level."""
    logger = logging.getLogger("pyomo")
    logger.addHandler(caplog.handler)
    with caplog.at_level(logging.DEBUG, "pyomo"):
        yield caplog
    logger.removeHandler(caplog.handler)


@pytest.fixture
def warned():
    """A function that returns the text of the package's warnings since it was last called."""
    records, handler = [], logging.Handler(logging.WARNING)
    handler.emit = records.append

    def take():
        text = "\n".join(record.getMessage() for record in records)
        records.clear()
        return text

    logging.getLogger("pyomo.private").addHandler(handler)
    yield take
    logging.getLogger("pyomo.private").removeHandler(handler)
