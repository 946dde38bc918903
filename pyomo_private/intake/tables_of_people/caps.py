"""Holding each person to a cap. A *cell* is one person's total at one key, in steps.

What a person keeps is a function of their own cells, in the order of the keys.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import narwhals as nw

from pyomo_private.intake.tables_of_people.columns import PERSON, STEPS, refusal_of_table

_SIZE, _TOTAL, _RUNNING, _ORDER, _COUNT = "size", "total", "running", "order", "count"


class Cap(NamedTuple):
    """On the sizes of a person's cells: on their sum, or on each of at most `cells` of them."""

    steps: int
    cells: int | None


def totals_by_key(rows: Any, keys: list[str]) -> dict[tuple[Any, ...], int]:
    totals = (
        rows.group_by(keys).agg(nw.col(STEPS).sum()).select(*keys, nw.col(STEPS).cast(nw.Int64))
    )
    table = totals.collect()
    # In its own zone, an hour that the clocks repeat equals its twin.
    zoned = [name for name, kind in table.schema.items() if getattr(kind, "time_zone", None)]
    table = table.with_columns(nw.col(*zoned).dt.convert_time_zone("UTC")) if zoned else table
    return _added_up(table.rows())


def _added_up(rows: list[tuple[Any, ...]]) -> dict[tuple[Any, ...], int]:
    totals = {row[:-1]: int(row[-1]) for row in rows}
    if len(totals) < len(rows):
        raise refusal_of_table("has keys that differ by less than Python can tell. Round them.")
    return totals


def cells_of(rows: Any, keys: list[str]) -> Any:
    cells = rows.group_by(PERSON, *keys).agg(nw.col(STEPS).sum())
    return cells.with_columns(nw.col(STEPS).cast(nw.Int64))


def cells_over_cap(rows: Any, keys: list[str], cap: Cap) -> Any:
    """All cells of the people who are over it, each with the person's total size.

    A person's rows are at least as large as their cells, which rules most people out cheaply.
    """
    suspects = _over(rows.with_columns(nw.col(STEPS).abs().alias(_SIZE)), cap, of_rows=True)
    cells = cells_of(rows.join(suspects.select(PERSON), on=PERSON, how="inner"), keys)
    cells = cells.with_columns(nw.col(STEPS).abs().alias(_SIZE)).filter(nw.col(_SIZE) > 0)
    return cells.join(_over(cells, cap).select(PERSON, _TOTAL), on=PERSON, how="inner")


def people_over_cap(cells: Any, cap: Cap) -> Any:
    return _over(
        cells.with_columns(nw.col(STEPS).abs().alias(_SIZE)).filter(nw.col(_SIZE) > 0), cap
    )


def anyone_over_cap(cells: Any) -> bool:
    return bool(cells.select(nw.len()).collect().item())


def _over(sized: Any, cap: Cap, of_rows: bool = False) -> Any:
    size = nw.col(_SIZE)
    if cap.cells is None:
        people = sized.group_by(PERSON).agg(size.sum().alias(_TOTAL))
        return people.filter(nw.col(_TOTAL) > cap.steps)
    largest = size.sum() if of_rows else size.max()
    people = sized.group_by(PERSON).agg(largest.alias(_TOTAL), nw.len().alias(_COUNT))
    return people.filter((nw.col(_TOTAL) > cap.steps) | (nw.col(_COUNT) > cap.cells))


def losses_by_key(cells: Any, keys: list[str], cap: Cap) -> dict[tuple[Any, ...], int]:
    """What clipping takes from the cells of the people who are over the cap."""
    cells, kept = (
        _in_proportion(cells, keys, cap) if cap.cells is None else _the_largest(cells, keys, cap)
    )
    lost = nw.col(_SIZE) - kept
    signed = nw.when(nw.col(STEPS) > 0).then(lost).otherwise(lost * -1)
    return totals_by_key(cells.with_columns(signed.alias(STEPS)), keys)


def _in_proportion(cells: Any, keys: list[str], cap: Cap) -> tuple[Any, Any]:
    """Rounding the running total, and not each cell, keeps exactly the cap."""

    def kept_up_to(running: Any) -> Any:
        share = running.cast(nw.Float64) / nw.col(_TOTAL).cast(nw.Float64)
        return (share * float(cap.steps) + 0.5).floor().cast(nw.Int64)

    running = nw.col(_RUNNING)
    return _with_running(cells, _SIZE, keys), kept_up_to(running) - kept_up_to(
        running - nw.col(_SIZE)
    )


def _the_largest(cells: Any, keys: list[str], cap: Cap) -> tuple[Any, Any]:
    capped = nw.col(_SIZE).clip(upper_bound=cap.steps)
    cells = cells.with_columns((capped * -1).alias(_ORDER), nw.lit(1, nw.Int64).alias(_COUNT))
    kept = nw.when(nw.col(_RUNNING) <= cap.cells).then(capped).otherwise(0)
    return _with_running(cells, _COUNT, [_ORDER, *keys]), kept


def _with_running(cells: Any, column: str, order: list[str]) -> Any:
    """Each person's running total of the column."""
    if not cells.implementation.is_pyarrow():
        running = nw.col(column).cum_sum().over(PERSON, order_by=order)
        return cells.with_columns(running.cast(nw.Int64).alias(_RUNNING))
    # PyArrow has no windows, so run through all people, and take off where each one starts.
    table = (
        cells.collect().sort(PERSON, *order).with_columns(nw.col(column).cum_sum().alias(_RUNNING))
    )
    before = table.with_columns((nw.col(_RUNNING) - nw.col(column)).alias("before"))
    starts = before.group_by(PERSON).agg(nw.col("before").min())
    return table.join(starts, on=PERSON).with_columns(nw.col(_RUNNING) - nw.col("before")).lazy()
