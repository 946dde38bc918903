"""True values are behind one door."""

import re

from support import CANARY, ROOT, deliveries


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
