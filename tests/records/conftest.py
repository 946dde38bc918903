"""Tables of each engine."""

import os
import sys

import pandas as pd
import pytest
from support import need_module


@pytest.fixture(scope="session")
def spark():
    os.environ |= {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}
    builder = need_module("pyspark.sql").SparkSession.builder.master("local[2]")
    settings = {
        "ui.enabled": "false",
        "ui.showConsoleProgress": "false",
        "sql.shuffle.partitions": "2",
        # Each query is small and runs once, so optimizing its code takes longer than it saves.
        "driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",
        "sql.codegen.wholeStage": "false",
        "sql.adaptive.enabled": "false",
        "sql.artifact.isolation.enabled": "false",
    }
    for name, setting in (
        settings | {"driver.bindAddress": "127.0.0.1", "driver.host": "127.0.0.1"}
    ).items():
        builder = builder.config(f"spark.{name}", setting)
    session = builder.getOrCreate()
    yield session
    session.stop()


@pytest.fixture(params=["pandas", "polars", "pyarrow", "duckdb", "spark"])
def table(request):
    """A function from a dict of columns to a table of that engine."""
    if request.param == "pandas":
        return pd.DataFrame
    arrow = need_module("pyarrow").table
    if request.param == "spark":
        session = request.getfixturevalue("spark")
        return lambda columns: session.createDataFrame(arrow(columns))
    convert = getattr(need_module(request.param), "from_arrow", lambda same: same)
    return lambda columns: convert(arrow(columns))
