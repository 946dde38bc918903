"""A MkDocs hook. The site has no source files, so its links to them lead to the docstrings."""

import re

_TABLE_ROW = re.compile(r"^\| (`.+?`) \|(.*)\| \[\w+\.py\]\(\.\./(.+?)\) \|$", re.MULTILINE)
_REGISTERED = {
    '`TransformationFactory("core.private_rhs")`': "plugins.transformation.PrivateRHS",
    '`SolverFactory("private_rhs")`': "plugins.solver.PrivateSolver",
}


def _site_row(row: re.Match[str]) -> str:
    name, purpose, path = row.groups()
    anchor = _REGISTERED.get(name, name.strip("`"))
    return f"| [{name}](#pyomo_private.{anchor}) |{purpose}| `{path}` |"


def on_page_markdown(markdown: str, **context: object) -> str:
    return _TABLE_ROW.sub(_site_row, markdown)
