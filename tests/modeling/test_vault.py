"""True values are behind one door."""

import re

import pyomo.environ as pyo
import pytest
from support import CANARY, ROOT, deliveries, holds_canary

from pyomo_private import PrivacyError, PrivateParam


def test_no_attribute_that_tab_completion_offers_shows_a_true_value():
    m = deliveries({"a": CANARY, "b": 1, "c": 2}, default=CANARY)
    assert "73519" in repr(dict(m.d._vault._values))
    for name, attribute in vars(m.d).items():
        offered = (getattr(attribute, inner) for inner in dir(attribute) if inner[0] != "_")
        assert "73519" not in repr((attribute, *offered)), name


def test_only_the_vault_opens_a_vault():
    sources = (ROOT / "pyomo_private").rglob("*.py")
    openers = [path.name for path in sources if re.search(r"\._vault\b", path.read_text())]
    assert openers == ["vault.py"]


def test_a_param_that_fails_to_build_keeps_no_data():
    m = pyo.ConcreteModel()
    with pytest.raises(PrivacyError, match="for every index"):
        m.d = PrivateParam([1, 2], initialize=CANARY, sensitivity=1, bounds={1: (0, 1e5)})
    assert not holds_canary(m)
