"""Records on each engine, against itself on fewer rows, and against OpenDP's bounded sum."""

import os
import sys
import time

import numpy as np
import polars as pl
import pyarrow as pa

from pyomo_private import Records

ROWS, KEYS, CAP = 5_000_000, 1000, 450


def visits(rows):
    """Five rows a person on average. About one person in ten is over the cap."""
    rng = np.random.default_rng(0)
    cost = rng.integers(0, 10_000, rows) / 100
    return pa.table(
        {
            "person": rng.integers(0, rows // 5, rows),
            "key": rng.integers(0, KEYS, rows),
            "cost": cost,
        }
    )


def best_seconds(action, repeats=3):
    def once():
        start = time.perf_counter()
        action()
        return time.perf_counter() - start

    return min(once() for _ in range(repeats))


def ours(frame):
    records = Records(frame, "person")
    return best_seconds(
        lambda: records.sum(
            "cost", range(KEYS), by="key", per_person=CAP, resolution=0.01, clip=True
        )
    )


def opendp(frame):
    """Its cap is on rows and on each value, which is the nearest that it has."""
    import opendp.prelude as dp

    dp.enable_features("contrib")
    keys = pl.LazyFrame({"key": range(KEYS)})

    def release():
        context = dp.Context.compositor(
            data=frame.lazy(),
            privacy_unit=dp.unit_of(contributions=1, identifier="person"),
            privacy_loss=dp.loss_of(epsilon=1.0),
            split_evenly_over=1,
            margins=[dp.polars.Margin(max_length=ROWS)],
        )
        rows = context.query().truncate_per_group(5).group_by("key")
        rows.agg(pl.col("cost").dp.sum((0, 100))).with_keys(keys).release().collect()

    return best_seconds(release, repeats=1)


def print_table():
    import duckdb
    from pyspark.sql import SparkSession

    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    builder = SparkSession.builder.master("local[2]").config("spark.driver.memory", "4g")
    settings = {
        "ui.enabled": "false",
        "ui.showConsoleProgress": "false",
        "sql.shuffle.partitions": "4",
    }
    for name, setting in settings.items():
        builder = builder.config(f"spark.{name}", setting)
    spark = builder.getOrCreate()
    engines = {
        "pandas": lambda table: table.to_pandas(),
        "Polars": pl.from_arrow,
        "PyArrow": lambda table: table,
        "DuckDB": duckdb.from_arrow,
        "Spark": lambda table: spark.createDataFrame(table).localCheckpoint(),
    }
    print("\n| engine | seconds | per row / at a fifth of the rows |\n|---|---|---|")
    for name, convert in engines.items():
        fifth, whole = (ours(convert(visits(rows))) for rows in (ROWS // 5, ROWS))
        print(f"| {name} | {whole:.2f} | {whole / fifth / 5:.2f} |", flush=True)
    spark.stop()


def print_comparison():
    """OpenDP works with one version of Polars only, so this needs `opendp[polars]`."""
    frame = pl.from_arrow(visits(ROWS))
    print(f"\nOpenDP's time / ours on Polars: {opendp(frame) / ours(frame):.1f} (target >= 5)")


if __name__ == "__main__":
    print_comparison() if sys.argv[1:] == ["opendp"] else print_table()
