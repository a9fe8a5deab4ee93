"""Values, types and small tables as JSON, in a form that owes nothing to a version of Polars."""

from __future__ import annotations

import datetime as dt
import math
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import polars as pl

from polars_nonprob.data.variables import side_by_side

_MICROSECOND = dt.timedelta(microseconds=1)
_TAGGED: dict[str, Callable[[Any], Any]] = {
    "number": float,
    "decimal": Decimal,
    "datetime": dt.datetime.fromisoformat,
    "date": dt.date.fromisoformat,
    "time": dt.time.fromisoformat,
    "microseconds": lambda count: count * _MICROSECOND,
}
_PLAIN_TYPES: dict[str, Any] = {
    "null": pl.Null,
    "boolean": pl.Boolean,
    "text": pl.String,
    "categorical": pl.Categorical,
    "date": pl.Date,
    "time": pl.Time,
    "int8": pl.Int8,
    "int16": pl.Int16,
    "int32": pl.Int32,
    "int64": pl.Int64,
    "int128": pl.Int128,
    "uint8": pl.UInt8,
    "uint16": pl.UInt16,
    "uint32": pl.UInt32,
    "uint64": pl.UInt64,
    "uint128": pl.UInt128,
    "float16": pl.Float16,
    "float32": pl.Float32,
    "float64": pl.Float64,
}


class UnwritableError(Exception):
    """The format has no form for a value, a type or an expression. The message names it."""


def written(value: Any) -> Any:
    """A value as JSON."""
    if isinstance(value, float) and not math.isfinite(value):
        return {"number": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list | tuple):
        return [written(item) for item in value]
    if isinstance(value, Decimal):
        return {"decimal": str(value)}
    if isinstance(value, dt.timedelta):
        return {"microseconds": value // _MICROSECOND}
    if isinstance(value, dt.datetime):
        return {"datetime": (value.astimezone(dt.UTC) if value.tzinfo else value).isoformat()}
    if isinstance(value, dt.date | dt.time):
        return {"date" if isinstance(value, dt.date) else "time": value.isoformat()}
    raise UnwritableError(f"a value of the type {type(value).__name__}")


def read(value: Any) -> Any:
    """The value that `written` gave this for."""
    if isinstance(value, list):
        return [read(item) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    return _TAGGED[tag](content)


def written_type(dtype: Any) -> Any:
    """A type as JSON."""
    if isinstance(dtype, pl.Enum):
        return ["enum", dtype.categories.to_list()]
    if isinstance(dtype, pl.Datetime):
        return ["datetime", dtype.time_unit, dtype.time_zone]
    if isinstance(dtype, pl.Duration):
        return ["duration", dtype.time_unit]
    if isinstance(dtype, pl.Decimal):
        return ["decimal", dtype.precision, dtype.scale]
    if isinstance(dtype, pl.List):
        return ["list", written_type(dtype.inner)]
    for name, plain in _PLAIN_TYPES.items():
        if dtype.base_type() is plain:
            return name
    raise UnwritableError(f"the type {dtype}")


def read_type(found: Any) -> Any:
    """The type that `written_type` gave this for."""
    if isinstance(found, str):
        return _PLAIN_TYPES[found]()
    name, *details = found
    if name == "list":
        return pl.List(read_type(*details))
    kinds = {"enum": pl.Enum, "datetime": pl.Datetime, "duration": pl.Duration}
    return (pl.Decimal if name == "decimal" else kinds[name])(*details)


def written_table(frame: pl.DataFrame) -> list[dict[str, Any]]:
    """A frame as a list of its columns."""
    return [
        {"name": c.name, "type": written_type(c.dtype), "values": written(c.to_list())}
        for c in frame.get_columns()
    ]


def read_table(columns: list[dict[str, Any]]) -> pl.DataFrame:
    """The frame that `written_table` gave this for."""
    return side_by_side(
        pl.Series("", read(c["values"]), read_type(c["type"])).alias(c["name"]) for c in columns
    )
