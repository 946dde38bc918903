"""The checks, the cap and the totals of some queries, all from one read of their rows.

A second read could see other rows, as in a view with a sample or the time of day in it.

A *cell* is one person's total at one key, in steps. What a person keeps under the cap is a function
of their own cells and their ID, the same on every engine.
"""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np

from pyomo_private.records.columns import PERSON, PROBLEM, STEPS, refusal_of_table

Totals = dict[tuple[Any, ...], int]

# Below this, no engine's sum of 64-bit integers can wrap.
_MOST_IN_ALL = 2.0**61
_MEMBER, _GROSS, _OVER, _SIGN = "member", "gross", "is_over", "sign"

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


class Rows(NamedTuple):
    """One query's clean rows, not yet read."""

    frame: Any
    keys: list[str]
    is_distinct: bool


class Reading(NamedTuple):
    """The totals mean nothing if there is a problem, or if there are too many steps."""

    totals: Sequence[Totals] = ()
    has_rows: bool = True
    problem: tuple[int, int] | None = None
    """The position of the query, and the lowest PROBLEM in its rows."""
    has_too_many_steps: bool = False
    is_over_cap: bool = False
    periods: frozenset[float] = frozenset()


def read_once(members: list[Rows], cap: Cap, clip: bool) -> Reading:
    """The members share the cap. Only one that is alone can be clipped."""
    return (_in_memory if is_local(members[0].frame) else _in_one_statement)(members, cap, clip)


def is_local(frame: Any) -> bool:
    engine = frame.implementation
    return bool(engine.is_polars() or engine.is_pandas_like() or engine.is_pyarrow())


def _in_memory(members: list[Rows], cap: Cap, clip: bool) -> Reading:
    """Collect the rows in their own engine. After that, they cannot change.

    The steps that follow are lazy again, since Polars groups much faster that way.
    """
    tables = [member.frame.collect() for member in members]
    for position, table in enumerate(tables):
        if len(table) and table[PROBLEM].max():
            problems = table[PROBLEM]
            return Reading(problem=(position, int(problems.filter(problems > 0).min())))
    if not any(map(len, tables)):
        return Reading([{} for _ in members], has_rows=False)
    tables = [
        _sized(table.lazy().unique().collect() if member.is_distinct else table).drop(PROBLEM)
        for member, table in zip(members, tables)
    ]
    if sum(table[SIZE].cast(nw.Float64).sum() or 0 for table in tables) >= _MOST_IN_ALL:
        return Reading(has_too_many_steps=True)
    totals = [_totals_by_key(table, member.keys) for member, table in zip(members, tables)]
    # A person's rows are at least as large as their cells, which rules most people out cheaply.
    candidates = _people_over(tables, nw.col(SIZE).sum(), cap)
    if not len(candidates):
        return Reading(totals)
    cells = [
        _cells(table.lazy().join(candidates.lazy().select(PERSON), on=PERSON), member.keys)
        for member, table in zip(members, tables)
    ]
    people = _people_over(cells, cap.size_of_person(), cap)
    if clip and len(people):
        keys = members[0].keys
        over, kept = _clipped(cells[0].join(_with_hash(people), on=PERSON), keys, cap)
        losses = _totals_by_key(over.with_columns(nw.col(STEPS) - kept), keys)
        totals = [{key: total - losses.get(key, 0) for key, total in totals[0].items()}]
    return Reading(totals, is_over_cap=bool(len(people)))


def _sized(frame: Any) -> Any:
    return frame.with_columns(nw.col(STEPS).abs().alias(SIZE))


def _cells(rows: Any, keys: list[str]) -> Any:
    cells = _sized(rows.group_by(PERSON, *keys).agg(nw.col(STEPS).sum()))
    return cells.filter(nw.col(SIZE) > 0).collect()


def _people_over(tables: list[Any], size: Any, cap: Cap) -> Any:
    together = nw.concat([table.lazy().select(PERSON, SIZE) for table in tables])
    count = [] if cap.cells is None else [nw.len().alias(COUNT)]
    people = together.group_by(PERSON).agg(size.alias(TOTAL), *count)
    return people.filter(cap.is_passed_by(nw.col(TOTAL), nw.col(COUNT))).collect()


def _totals_by_key(rows: Any, keys: list[str]) -> Totals:
    return _as_dict(rows.lazy().group_by(keys).agg(nw.col(STEPS).sum()).collect(), keys)


def _as_dict(table: Any, keys: list[str]) -> Totals:
    table = table.select(*keys, STEPS)
    # In its own zone, an hour that the clocks repeat equals its first occurrence.
    zoned = [name for name, kind in table.schema.items() if getattr(kind, "time_zone", None)]
    table = table.with_columns(nw.col(*zoned).dt.convert_time_zone("UTC")) if zoned else table
    totals = {row[:-1]: int(row[-1]) for row in table.rows()}
    if len(totals) < len(table):
        raise refusal_of_table("has keys that differ by less than Python can tell. Round them.")
    return totals


def _in_one_statement(members: list[Rows], cap: Cap, clip: bool) -> Reading:
    """One chain of windows and groups, for DuckDB and Spark, whose rows may not fit in memory.

    It has no join and no filter, since either lets an engine evaluate the same rows twice.
    """
    names = [[f"{key}_{at}" for key in member.keys] for at, member in enumerate(members)]
    keys = [name for own in names for name in own]
    cells = _cells_of_candidates(_stacked(members, names, keys), keys, cap)
    cells = cells.with_columns(
        cap.size_of_person().over(PERSON).alias(TOTAL),
        (nw.col(SIZE) > 0).cast(nw.Int64).sum().over(PERSON).alias(COUNT),
    )
    is_over = ~nw.col(PERSON).is_null() & cap.is_passed_by(nw.col(TOTAL), nw.col(COUNT))
    cells = cells.with_columns(is_over.cast(nw.Int32).alias(_OVER))
    if clip:
        cells, kept = _clipped(_with_hash(cells), keys, cap)
        steps = nw.when(nw.col(_OVER) > 0).then(kept).otherwise(nw.col(STEPS))
        cells = cells.with_columns(steps.alias(STEPS))
    found = cells.group_by(_MEMBER, *keys).agg(
        nw.col(STEPS, _GROSS).sum(), nw.col(PROBLEM).min(), nw.col(_OVER).max()
    )
    table = found.collect()
    problems = table.select(_MEMBER, PROBLEM).drop_nulls().rows()
    if problems:
        return Reading(problem=min(problems))
    if (table[_GROSS].sum() or 0) >= _MOST_IN_ALL:
        return Reading(has_too_many_steps=True)
    totals = [_as_dict(table.filter(nw.col(_MEMBER) == at), own) for at, own in enumerate(names)]
    return Reading(totals, has_rows=bool(len(table)), is_over_cap=bool(table[_OVER].max()))


def _stacked(members: list[Rows], names: list[list[str]], keys: list[str]) -> Any:
    """The rows of all members, each with nulls for the others' keys, and for no PROBLEM."""
    frames = []
    for position, (member, own) in enumerate(zip(members, names)):
        rows = member.frame.unique() if member.is_distinct else member.frame
        sources = dict(zip(own, member.keys))
        rows = rows.select(
            PERSON,
            nw.lit(position).alias(_MEMBER),
            nw.when(nw.col(PROBLEM) > 0).then(nw.col(PROBLEM)).alias(PROBLEM),
            # The size that is held to the cap must be the very one that is added up.
            nw.col(STEPS).abs().alias(SIZE),
            nw.when(nw.col(STEPS) < 0).then(-1).otherwise(1).alias(_SIGN),
            *((nw.col(sources[k]) if k in sources else nw.lit(None)).alias(k) for k in keys),
        )
        frames.append(rows.to_native())
    return nw.from_native(reduce(lambda first, second: first.union(second), frames))


def _cells_of_candidates(rows: Any, keys: list[str], cap: Cap) -> Any:
    """People whose rows are within the cap are merged under a null ID, which saves sorting them."""
    if not rows.implementation.is_duckdb():  # DuckDB widens its sums itself.
        rows = rows.with_columns(nw.col(SIZE).cast(nw.Decimal(20, 0)))
    count = [] if cap.cells is None else [nw.len().over(PERSON).alias(COUNT)]
    rows = rows.with_columns(nw.col(SIZE).sum().over(PERSON).alias(TOTAL), *count)
    rows = rows.with_columns(
        nw.when(cap.is_passed_by(nw.col(TOTAL), nw.col(COUNT))).then(nw.col(PERSON)).alias(PERSON),
        (nw.col(SIZE) * nw.col(_SIGN)).alias(STEPS),
        nw.col(SIZE).cast(nw.Float64).alias(_GROSS),
    )
    cells = rows.group_by(PERSON, _MEMBER, *keys)
    return _sized(cells.agg(nw.col(STEPS, _GROSS).sum(), nw.col(PROBLEM).min()))


def _with_hash(people: Any) -> Any:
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


def _clipped(cells: Any, keys: list[str], cap: Cap) -> tuple[Any, Any]:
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
