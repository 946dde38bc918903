"""Returns for the portfolio examples: a row for each period, and a column for each asset."""

import codecs
import csv
import io
import math
import re
from pathlib import Path

import numpy as np

LARGEST_FILE = 50 * 2**20
MOST_ASSETS = 500
PERIOD_HEADINGS = {"", "date", "day", "week", "month", "year", "period", "time", "t", "index", "id"}
SUMMARY = re.compile(r"((grand |sub)?totals?|sum|mean|average|avg|std\w*)\b", re.IGNORECASE)
MEAN = re.compile(r"\b(mean|average|avg|expected|mu\b|return)", re.IGNORECASE)
SPREAD = re.compile(r"\b(std|sd\b|dev|sigma|vol|variance|risk(?!\W*(free|less)))", re.IGNORECASE)
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)


def add_returns_option(parser):
    parser.add_argument(
        "--returns",
        metavar="FILE",
        help="a CSV of returns as fractions: a row for each period and a column for each asset, "
        "with or without a header and a column of labels (default: a synthetic market)",
    )


def market(path=None):
    if path is None:
        print("Using a seeded synthetic market. Pass --returns FILE for real returns.")
        return synthetic_returns()
    try:
        returns = read_returns(path)
    except (OSError, ValueError, csv.Error) as error:
        raise SystemExit(f"Cannot read returns from {path}: {error}") from None
    print(f"Using {len(returns)} periods of returns for {returns.shape[1]} assets.")
    return returns


def synthetic_returns(weeks=1363, assets=28):
    """One market factor, and assets that pay for their risk."""
    rng = np.random.default_rng(2021)
    risk = np.linspace(0.02, 0.06, assets)
    shocks = rng.normal(0, 0.02, (weeks, 1)) + rng.normal(0, risk, (weeks, assets))
    return shocks - shocks.mean(axis=0) + 0.0003 + 0.093 * risk


def read_returns(path):
    rows = _rows(_text(Path(path)))
    width = max((len(cells) for _, cells in rows), default=0)
    while rows and width > 1 and len(rows[0][1]) == 1:  # A title above the table.
        rows.pop(0)
    header = rows.pop(0)[1] if rows and _is_header(rows[0][1]) else None
    if len(rows) < 2:
        raise ValueError("it needs at least two rows of numbers.")
    width = len(rows[0][1])
    first = int(_has_labels(header, [cells[0] for _, cells in rows]))
    if not 0 < width - first <= MOST_ASSETS:
        raise ValueError(f"it needs between 1 and {MOST_ASSETS} columns of returns.")
    for line, cells in rows:
        if len(cells) != width:
            raise ValueError(f"line {line} has {len(cells)} cells, and the first has {width}.")
        if first and SUMMARY.match(cells[0]):
            raise ValueError(f"line {line}, {cells[0]!r}, is a summary and no period. Remove it.")
    for column in range(first, width):
        if not any(_is_number(cells[column]) for _, cells in rows):
            raise ValueError(f"column {column + 1} has no numbers. Only the first may hold labels.")
    if header is not None and not width - first <= len(header) <= width:
        raise ValueError(f"its header has {len(header)} cells, and its rows have {width}.")
    returns = np.array([[_number(cell, line) for cell in cells[first:]] for line, cells in rows])
    if _is_means_and_deviations(header, returns):
        raise ValueError(
            "it seems to hold each asset's mean and deviation, which give no covariances. Give a "
            "row of returns for each period. If these are two assets, name them in a header."
        )
    if returns.min() < -1 or np.median(returns, axis=0).max() > 1:
        raise ValueError(
            "it seems to hold prices, percentages or numeric labels. Give returns as fractions "
            "(0.01 for 1%), and head a column of numeric labels 'period'."
        )
    return returns


def _text(path):
    with path.open("rb") as file:
        raw = file.read(LARGEST_FILE + 1)
    if len(raw) > LARGEST_FILE:
        raise ValueError(f"it is larger than the limit of {LARGEST_FILE >> 20} MiB.")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    if b"\0" in raw:
        raise ValueError("it is not plain text. Save it as CSV in UTF-8.")
    # In any code page the digits are ASCII, and the labels are not used.
    return raw.decode("utf-8-sig", errors="replace").rstrip("\x1a")


def _rows(text):
    """Line numbers and cells, without blank lines, comments, or empty cells at a row's end."""
    sample = [line for line in text.splitlines() if line.strip()][-20:]
    delimiter = next((d for d in "\t;|" if sample and all(d in line for line in sample[-2:])), ",")
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    rows = []
    for cells in reader:
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells and not cells[0].startswith(("# ", "sep=")):
            rows.append((reader.line_num, cells))
    return rows


def _is_header(cells):
    """Names, or whole-number codes such as 7203, which no row of returns consists of."""
    names = cells[1:] or cells
    if all(name.isdigit() for name in names):
        return any(int(name) for name in names)
    return not any(_is_number(name) for name in names)


def _has_labels(header, column):
    if header is not None and header[0].lower() in PERIOD_HEADINGS:
        return True
    numeric = [_is_number(cell) for cell in column]
    if all(cell.isdigit() for cell in column):
        return len(set(column)) == len(column)
    return sum(numeric) < len(column) / 2


def _is_means_and_deviations(header, table):
    if table.shape[1] != 2:
        return False
    if header is None:
        # No asset that pays this much beats another's gain or loss in every period.
        means, deviations = table.T
        return len(table) >= 10 and (deviations > abs(means)).all() and np.median(deviations) > 0.01
    names = [name.replace("_", " ") for name in header[-2:]]
    return any(
        MEAN.search(mean) and SPREAD.search(spread) and column.min() >= 0
        for mean, spread, column in zip(names[::-1], names, table.T)
    )


def _is_number(cell):
    return NUMBER.fullmatch(_plain(cell)) is not None


def _plain(cell):
    cell = cell.replace("\N{MINUS SIGN}", "-")
    negative = cell.startswith("(") and cell.endswith(")")
    return ("-" + cell[1:-1] if negative else cell).removesuffix("%").strip()


def _number(cell, line):
    value = float(_plain(cell).replace(",", ".")) if _is_number(cell) else math.nan
    if not math.isfinite(value):
        raise ValueError(
            f"line {line} has {cell!r}, which is not a number. Fill in or drop the row."
        )
    return value / 100 if "%" in cell else value
