"""What a type checker makes of a user's program."""

import re

import pytest
from support import ROOT, run_python

pytestmark = pytest.mark.newest_only  # mypy reads no other library here.
PROGRAM = """\
import pyomo_private
from pyomo_private import PrivateParam, Sensitivity, analysis, declare_private
from pyomo_private import PrivateParm  # attr-defined

load = PrivateParam(range(24), sensitivity=Sensitivity(4, 24), direction="up", initialize=3)
doubled = 2 * load[0]
shift: float = pyomo_private.analysis.minimum_shift(1, 1e-6, 1)
pyomo_private.analyses  # attr-defined
analysis.minimum_shift(1, 1e-6, "one")  # arg-type
PrivateParam(sensitivity=1, direction="upp")  # arg-type
PrivateParam(sensitivity="one")  # arg-type
declare_private(load, sensitivity=1, direction="upp")  # arg-type
reveal_type(load)  # pyomo_private.modeling.param.PrivateParam
"""


def test_mypy_reports_the_mistakes_in_a_users_program_and_nothing_else(tmp_path, monkeypatch):
    (tmp_path / "plan.py").write_text(PROGRAM)
    monkeypatch.setenv("MYPYPATH", str(ROOT))
    options = "--ignore-missing-imports", "--follow-imports=silent", "--no-site-packages"
    output = run_python("-m", "mypy", *options, "plan.py", cwd=tmp_path, check=False).stdout
    reports = re.findall(r'plan.py:(\d+): .*[\["]([\w.-]+)[\]"]$', output, re.MULTILINE)
    lines = enumerate(PROGRAM.splitlines(), start=1)
    assert reports == [(str(at), line.partition("# ")[2]) for at, line in lines if "# " in line]
