"""Holding each person to a cap. A *cell* is one person's total at one key, in steps.

What a person keeps is a function of their own cells and their ID, the same on every engine.
"""

from __future__ import annotations

import hashlib
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np

from pyomo_private.records.columns import PERSON, STEPS

SIZE, TOTAL, COUNT, HASH = "size", "total", "count", "hash"
_RUNNING, _ORDER, _ONE, _PLACE, _QUOTA = "running", "order", "one", "place", "quota"

# The first 32 bits of the MD5 of the ID as text, since no engine's own hash matches another's.
_DIGITS = f"substr(md5(CAST({PERSON} AS STRING)), 1, 8)"
_DUCKDB_HASH = f"CAST('0x' || {_DIGITS} AS BIGINT)"
_SPARK_HASH = f"CAST(conv({_DIGITS}, 16, 10) AS BIGINT)"


class Cap(NamedTuple):
    """On the sizes of a person's cells: on their sum, or on each of at most `cells` of them."""

    steps: int
    cells: int | None

    def is_passed_by(self, size: Any, count: Any) -> Any:
        return (
            size > self.steps if self.cells is None else (size > self.steps) | (count > self.cells)
        )

    def size_of_person(self) -> Any:
        return nw.col(SIZE).sum() if self.cells is None else nw.col(SIZE).max()


def with_hash(people: Any) -> Any:
    """Add the hash of each row's ID, which decides how that person's cells are rounded."""
    native = people.to_native()
    if people.implementation.is_duckdb():
        return nw.from_native(native.project(f"*, {_DUCKDB_HASH} AS {HASH}"))
    if isinstance(people, nw.LazyFrame):
        return nw.from_native(native.selectExpr("*", f"{_SPARK_HASH} AS {HASH}"))
    texts = (str(person).encode() for person in people[PERSON].to_list())
    digests = b"".join([hashlib.md5(text, usedforsecurity=False).digest() for text in texts])
    hashes = np.frombuffer(digests, ">u4")[::4].astype(np.int64)
    return people.with_columns(nw.new_series(HASH, hashes, backend=people.implementation))


def clipped(cells: Any, keys: list[str], cap: Cap) -> tuple[Any, Any]:
    """The cells, and an expression for the steps that each keeps if its person is over the cap.

    The cells come with their SIZE, and with their person's TOTAL and HASH.
    """
    cells, kept = (_in_proportion if cap.cells is None else _the_largest)(cells, keys, cap)
    return cells, nw.when(nw.col(STEPS) > 0).then(kept).otherwise(kept * -1)


def _in_proportion(cells: Any, keys: list[str], cap: Cap) -> tuple[Any, Any]:
    cells = _with_running(cells, SIZE, keys, _RUNNING)
    kept = _share(nw.col(SIZE), nw.lit(float(cap.steps)), cells.implementation.is_pyarrow())
    return cells, nw.when(kept < nw.col(SIZE)).then(kept).otherwise(nw.col(SIZE))


def _the_largest(cells: Any, keys: list[str], cap: Cap) -> tuple[Any, Any]:
    """Cells of one size share the places that the person's larger cells have left."""
    capped = nw.col(SIZE).clip(upper_bound=cap.steps).cast(nw.Int64)
    cells = cells.with_columns((capped * -1).alias(_ORDER), nw.lit(1, nw.Int64).alias(_ONE))
    cells = _with_running(cells, _ONE, [_ORDER, *keys], _PLACE)
    cells = cells.with_columns(
        nw.col(_PLACE).min().over(PERSON, _ORDER).alias(_QUOTA),
        nw.col(_ONE).sum().over(PERSON, _ORDER).cast(nw.Int64).alias(TOTAL),
    )
    larger = nw.col(_QUOTA).cast(nw.Int64) - 1
    cells = cells.with_columns(
        (nw.col(_PLACE) - larger).alias(_RUNNING), (larger * -1 + cap.cells).alias(_QUOTA)
    )
    quota = nw.col(_QUOTA)
    is_kept = (quota >= nw.col(TOTAL)) | (_share(nw.col(_ONE), quota.cast(nw.Float64)) > 0)
    return cells, nw.when(is_kept & (quota > 0)).then(capped).otherwise(0)


def _share(size: Any, quota: Any, is_arrow: bool = False) -> Any:
    """A cell's whole share of the quota, by systematic rounding.

    Rounding the running total, and not each cell, hands out exactly the quota. Each person rounds
    up from a threshold of their own, so that on average each cell gets its exact share.
    """
    threshold = (nw.col(HASH).cast(nw.Float64) + 0.5) * 2.0**-32

    def as_float(whole: Any) -> Any:
        if not is_arrow:
            return whole.cast(nw.Float64)
        high = whole // 2**32  # PyArrow refuses a cast that rounds. Adding rounds the same way.
        return high.cast(nw.Float64) * 2.0**32 + (whole - high * 2**32).cast(nw.Float64)

    def up_to(running: Any) -> Any:
        exact = as_float(running) / as_float(nw.col(TOTAL)) * quota
        # Adding an offset before the floor could round a large quota up to the next step.
        whole = exact.floor()
        return whole.cast(nw.Int64) + (exact - whole > threshold).cast(nw.Int64)

    return up_to(nw.col(_RUNNING)) - up_to(nw.col(_RUNNING) - size)


def _with_running(cells: Any, column: str, order: list[str], name: str) -> Any:
    """Each person's running total of the column."""
    if isinstance(cells, nw.LazyFrame):
        return cells.with_columns(nw.col(column).cum_sum().over(PERSON, order_by=order).alias(name))
    # PyArrow has no ordered windows, so run through all people, and take off where each starts.
    cells = cells.sort(PERSON, *order).with_columns(nw.col(column).cum_sum().alias(name))
    is_first = nw.col(PERSON).is_first_distinct()
    start = ((nw.col(name) - nw.col(column)) * is_first.cast(nw.Int64)).cum_max()
    return cells.with_columns(nw.col(name) - start)
