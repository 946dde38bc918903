"""Each page's Python blocks run in order, and print the text block that follows, if one does."""

import re

import pytest
from support import ROOT

import pyomo_private
from pyomo_private import analysis

PAGES = {path.name: path for path in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}
TEXTS = {name: path.read_text(encoding="utf-8") for name, path in PAGES.items()}
BLOCK = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)


@pytest.mark.parametrize("page", [name for name in PAGES if BLOCK.search(TEXTS[name])])
def test_the_examples_run(page, tmp_path, monkeypatch, capsys, warned):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for code, shown in BLOCK.findall(TEXTS[page]):
        exec(compile(code, page, "exec"), namespace)
        assert capsys.readouterr().out == shown or not shown
        assert "DO NOT PUBLISH" not in warned()


@pytest.mark.parametrize("page", PAGES)
def test_the_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", TEXTS[page])
    assert [target for target in targets if not (PAGES[page].parent / target).exists()] == []


def test_the_reference_has_every_public_name():
    names = (*pyomo_private.__all__, *(f"analysis.{name}" for name in analysis.__all__))
    for line in ("| `{}` |", "::: pyomo_private.{}\n"):
        assert [name for name in names if line.format(name) not in TEXTS["api.md"]] == []
