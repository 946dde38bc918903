"""The line of code that makes a key column, in each engine's own words."""

from __future__ import annotations

from typing import NamedTuple

_ADD = {
    "pandas": "frame = frame.assign(key={})",
    "polars": "frame = frame.with_columns(key={})",
    "pyarrow": 'frame = frame.append_column("key", {})',
    "duckdb": "frame = frame.select(duckdb.StarExpression(), ({}).alias('key'))",
    "pyspark": 'frame = frame.withColumn("key", {})',
}


class Engine(NamedTuple):
    name: str
    zone: str | None = None
    """The zone in which it shows every time, if its users write times without one."""


def adding(engine: str, expression: str) -> str:
    line = _ADD.get(engine, _ADD["pandas"]).format(expression)
    return (
        f'Make that column first: `{line}`. Then use the new frame, with "key" in its place in by=.'
    )


def rounding(engine: str, column: str, unit: str, as_date: bool) -> str:
    """The expression for a column of times, rounded down to the minute, hour or day."""
    if engine == "polars":
        times = f"polars.col({column!r}).dt"
        return f"{times}.date()" if as_date else f"{times}.truncate('1{unit[0]}')"
    if engine == "pyarrow":
        rounded = f"pyarrow.compute.floor_temporal(frame[{column!r}], unit={unit!r})"
        return f"{rounded}.cast('date32')" if as_date else rounded
    if engine in ("duckdb", "pyspark"):
        quote = '"' if engine == "duckdb" else "`"
        sql = f"date_trunc('{unit}', {quote}{column.replace(quote, quote * 2)}{quote})"
        if as_date or (engine, unit) == ("duckdb", "day"):  # Older DuckDB makes days into dates.
            sql = f"CAST({sql} AS {'DATE' if as_date else 'TIMESTAMP'})"
        call = "duckdb.SQLExpression" if engine == "duckdb" else "pyspark.sql.functions.expr"
        return f"{call}({sql!r})"
    frequency = {"minute": "min", "hour": "h", "day": "D"}[unit]
    return f"frame[{column!r}].dt." + ("date" if as_date else f"floor({frequency!r})")
