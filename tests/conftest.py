import logging
import os

import pytest
from hypothesis import settings
from support import SOLVERS, need

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
os.environ["MPLBACKEND"] = "Agg"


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
