"""Turning each engine's own kinds of column into plain ones, which all group and sort alike."""

from __future__ import annotations

import numbers
import re
from datetime import datetime
from decimal import Decimal
from importlib import import_module
from typing import Any
from uuid import UUID

import narwhals as nw
import numpy as np

from pyomo_private.errors import FOR_THE_HOLDER
from pyomo_private.modeling.column_recipes import Engine
from pyomo_private.modeling.sources import UnusableData, in_utc, plain_key
from pyomo_private.records.person_ids import id_of_object

NOT_NUMBERS = (
    "has a column {!r} that does not hold numbers. If it is text, convert it first, and mind any "
    "decimal comma, thousands separator or currency sign."
)
OLDEST = {
    "duckdb": (1, 3),
    "pandas": (2, 2),
    "polars": (1, 20),
    "pyarrow": (18, 0),
    "pyspark": (4, 0),
}
_USED_UP = re.compile(r"already been (consumed|released)|stream (was|has been) released", re.I)


def engine_of(table: Any) -> Engine:
    name = table.implementation.value.partition("[")[0]
    if name != "pyspark":
        return Engine(name)
    return Engine(name, table.to_native().sparkSession.conf.get("spark.sql.session.timeZone"))


def explain_failure(table: Any, error: Exception) -> str | None:
    """The cause of an engine's failure, to follow "the table", if it is known. It has no data."""
    if _USED_UP.search(str(error)):
        return (
            "is a stream that can be read only once, and it is used up. Read it into a table "
            "first, as with read_all() or collect(), and pass that."
        )
    if type(error).__name__ == "ConnectionException" and "closed" in str(error):
        return "belongs to a connection that is closed. Keep it open, and in a variable."
    name = table.implementation.value.partition("[")[0] if table is not None else ""
    if name in OLDEST:
        version = import_module(name).__version__
        if tuple(map(int, re.findall(r"\d+", version)[:2])) < OLDEST[name]:
            oldest = ".".join(map(str, OLDEST[name]))
            return (
                f"is one of {name} {version}, which is too old. Upgrade it: "
                f'pip install "{name}>={oldest}".'
            )
    return None


def with_plain_types(table: Any, sources: dict[str, str], person: str, value: str) -> Any:
    """The columns that `sources` names, under our own names.

    They are taken by position, since engines read dots, quotes and patterns in a name. Categories
    and collations go, since they have an order of their own, which may depend on all rows.
    """
    engine, native, schema = table.implementation, table.to_native(), table.collect_schema()
    # A join can repeat a name, which the schema then lists only once.
    names = list(native.columns) if engine.is_duckdb() or engine.is_spark_like() else schema.names()
    for name in (name for name in sources.values() if names.count(name) > 1):
        raise UnusableData(
            f"Records: two columns of the table are named {name!r}. Rename one, or select only one."
        )
    positions = {new: names.index(old) for new, old in sources.items()}
    # A column without values has no type of its own.
    blank = {name: "double" if name == value else "string" for name in sources}
    if engine.is_pandas():
        columns = {
            name: _plain_pandas(native.iloc[:, at].reset_index(drop=True), blank[name])
            for name, at in positions.items()
        }
        for name in (name for name in columns if columns[name].dtype == object):
            columns[name] = _plain_objects(
                columns[name], sources[name], name == person, name == value
            )
        plain = import_module("pandas").DataFrame(columns, copy=False)
    elif engine.is_pyarrow():
        plain = import_module("pyarrow").table(
            {name: _plain_arrow(native.column(at), blank[name]) for name, at in positions.items()}
        )
    elif engine.is_polars():
        kinds = native.collect_schema().dtypes()
        plain = native.rename({old: f"c{at}" for at, old in enumerate(schema.names())}).select(
            **{name: _plain_polars(at, kinds[at], blank[name]) for name, at in positions.items()}
        )
    elif engine.is_duckdb():
        # On a join, positions count the columns that go into it, until it has been projected.
        plain = native.project("*").project(
            ", ".join(
                f'{_plain_duckdb(f"#{at + 1}", native.types[at].id)} AS "{name}"'
                for name, at in positions.items()
            )
        )
    elif engine.is_spark_like():
        kinds = [kind for _, kind in native.dtypes]
        plain = native.toDF(*(f"c{at}" for at in range(len(kinds)))).selectExpr(
            *(
                f"{_plain_spark(f'c{at}', kinds[at], blank[name])} AS `{name}`"
                for name, at in positions.items()
            )
        )
    else:
        return table.select(**{new: nw.col(old) for new, old in sources.items()})
    return nw.from_native(plain).lazy()


def _plain_duckdb(column: str, kind: str) -> str:
    is_text = kind in ("varchar", "enum", "uuid")
    return f'CAST({column} AS VARCHAR) COLLATE "binary"' if is_text else column


def _plain_spark(column: str, kind: str, blank: str) -> str:
    if kind == "void":
        return f"CAST({column} AS {blank})"
    return f"CAST({column} AS STRING)" if kind.startswith(("string", "char", "varchar")) else column


def _plain_polars(position: int, kind: Any, blank: str) -> Any:
    pl = import_module("polars")
    column = pl.col(f"c{position}")
    if kind == pl.Null:
        return column.cast(pl.String if blank == "string" else pl.Float64)
    if hasattr(kind, "ext_name"):
        return column.ext.storage()
    if kind == pl.Object and blank == "string":
        return column.map_batches(
            lambda part: pl.Series(list(map(_as_text, part)), dtype=str),
            pl.String,
        )
    return column.cast(pl.String) if kind in (pl.Categorical, pl.Enum) else column


def _as_text(one: Any) -> str | None:
    """Equal numbers get the same text, whatever their types."""
    one = one.item() if isinstance(one, (np.bool_, np.number)) else one
    if one is None or (one != one) is not False:  # NaN, and pandas' NA.
        return None
    is_plain = isinstance(one, (numbers.Real, Decimal, bytes, bytearray))
    return str(id_of_object(one) if is_plain else one)


def _plain_pandas(column: Any, blank: str) -> Any:
    pandas = import_module("pandas")
    if column.dtype == "category":
        column = column.astype(object if column.hasnans else column.cat.categories.dtype)
    if isinstance(column.dtype, pandas.SparseDtype):
        return column.sparse.to_dense()
    if isinstance(column.dtype, pandas.ArrowDtype):
        plain = _plain_arrow(import_module("pyarrow").table({"a": column})["a"], blank)
        return pandas.Series(pandas.arrays.ArrowExtensionArray(plain))
    return column.astype(object) if isinstance(column.dtype, pandas.IntervalDtype) else column


def _plain_objects(column: Any, source: str, is_person: bool, is_value: bool) -> Any:
    kinds = set(map(type, column.dropna()))
    are_numbers = all(issubclass(kind, (numbers.Real, Decimal)) for kind in kinds)
    if is_value:
        if not are_numbers:
            raise UnusableData(f"Records: the table {NOT_NUMBERS.format(source)} {FOR_THE_HOLDER}")
        return column.where(column.notna(), float("nan"))
    families = {
        next((base for base in (str, datetime) if issubclass(kind, base)), kind) for kind in kinds
    }
    if is_person and len(families) > 1 and not are_numbers:
        raise UnusableData(
            f"Records: column {source!r} mixes types, so that 7 and '7' would count as "
            f"two. Convert it to one, as with astype(str). {FOR_THE_HOLDER}"
        )
    if UUID in kinds:
        column = column.map(lambda one: str(one) if isinstance(one, UUID) else one)
    return column.map(in_utc) if datetime in families else column


def _plain_arrow(column: Any, blank: str) -> Any:
    pa, kind = import_module("pyarrow"), column.type
    if pa.types.is_dictionary(kind):
        empty = _plain_arrow(pa.chunked_array([], kind.value_type), blank)
        parts = (
            _plain_arrow(pa.chunked_array([chunk.dictionary]), blank).take(chunk.indices)
            for chunk in column.chunks
        )
        return pa.chunked_array([chunk for part in parts for chunk in part.chunks], empty.type)
    if pa.types.is_run_end_encoded(kind):
        return _plain_arrow(import_module("pyarrow.compute").run_end_decode(column), blank)
    if pa.types.is_interval(kind):
        return pa.chunked_array([list(map(plain_key, column.to_pylist()))], pa.duration("us"))
    name = getattr(kind, "extension_name", None)
    if name == "arrow.uuid":
        return pa.chunked_array([[one and str(one) for one in column.to_pylist()]], pa.string())
    if name in ("arrow.json", "arrow.bool8"):
        return _plain_arrow(column.cast(kind.storage_type), blank)
    plain = {
        "string_view": "large_string",
        "binary_view": "large_binary",
        "halffloat": "float",
        "date64[ms]": "date32",
        "null": blank,
    }
    return column.cast(plain[str(kind)]) if str(kind) in plain else column
