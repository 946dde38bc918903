"""Sentences and tables, as plain text or as HTML."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence
from html import escape
from typing import Any, NamedTuple


def listing(names: Iterable[str], most: int = 6) -> str:
    distinct = list(dict.fromkeys(names))
    rest = f" and {len(distinct) - most} more" if len(distinct) > most else ""
    return ", ".join(distinct[:most]) + rest


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    left_out: int = 0


Report = Sequence[str | Table]
"""The first sentence is its title. Those that start with spaces belong under the one before."""

_WIDTH = 100


def first_rows(
    header: Sequence[str], items: Sequence[Any], cells_of: Callable[[Any], Sequence[Any]], most: int
) -> Table:
    return Table(header, list(map(cells_of, items[:most])), max(0, len(items) - most))


def as_text(report: Report) -> str:
    lines = []
    for block in report:
        if isinstance(block, Table):
            lines += [f"  {line}" for line in _table_lines(block)]
        else:
            lines += textwrap.wrap(
                _printable(block),
                _WIDTH,
                subsequent_indent="    ",
                break_on_hyphens=False,
                break_long_words=False,
            )
    return "\n".join(lines)


def _table_lines(table: Table) -> Iterator[str]:
    """Numbers go to the right of their column, and text to the left."""
    texts = [list(map(_text, row)) for row in [table.header, *table.rows]]
    widths = [max(map(len, column)) for column in zip(*texts)]
    justify = [str.ljust if is_text else str.rjust for is_text in _text_columns(table)]
    for row in texts:
        yield "  ".join(pad(text, width) for pad, text, width in zip(justify, row, widths)).rstrip()
    if table.left_out:
        yield f"... and {table.left_out} more"


def as_html(report: Report) -> str:
    """The two classes keep Jupyter from reading a user's dollar signs as mathematics."""
    blocks = "\n".join(
        _html_table(b) if isinstance(b, Table) else _html_sentence(b) for b in report
    )
    return f'<div class="tex2jax_ignore mathjax_ignore">\n{blocks}\n</div>'


def _html_sentence(sentence: str) -> str:
    style = "margin-left: 1em" if sentence.startswith(" ") else "font-weight: bold"
    return f'<p style="margin: 0.3em 0; {style}">{escape(_printable(sentence).strip())}</p>'


def _html_table(table: Table) -> str:
    sides = ["left" if is_text else "right" for is_text in _text_columns(table)]

    def row(tag: str, cells: Sequence[Any]) -> str:
        pairs = zip(sides, map(_text, cells))
        return (
            "<tr>"
            + "".join(
                f'<{tag} style="text-align: {side}">{escape(text)}</{tag}>' for side, text in pairs
            )
            + "</tr>"
        )

    rows = [row("td", cells) for cells in table.rows]
    rows += [row("td", [f"... and {table.left_out} more"])] if table.left_out else []
    head = f"<thead>{row('th', table.header)}</thead>"
    return f'<table style="margin: 0.3em 1em">{head}<tbody>{"".join(rows)}</tbody></table>'


def _text(cell: Any) -> str:
    return f"{cell:.6g}" if isinstance(cell, float) else _printable(str(cell))


def _printable(text: str) -> str:
    """A lone surrogate, as in a name made from a file's, cannot be encoded for any output."""
    return text.encode(errors="backslashreplace").decode()


def _text_columns(table: Table) -> list[bool]:
    return [isinstance(cell, str) for cell in (table.rows or [table.header])[0]]
