"""Expressions of new rows, computed in the types that the fit's columns had.

An expression's value depends on its columns' types: a square overflows in a narrow integer, text is
ordered otherwise than an Enum, and a weekday goes by the time zone.
"""

from __future__ import annotations

import uuid
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import reduce
from typing import NamedTuple

import polars as pl

from polars_nonprob.data.labels import WORDS
from polars_nonprob.data.variables import Frame, Schema, Variable, column, is_text
from polars_nonprob.errors import InputError

#: For each column that an expression reads, its type in the sample, and any other in the reference.
Types = Mapping[str, Sequence[pl.DataType]]


class Conformed(NamedTuple):
    """A frame with further columns.

    Attributes
    ----------
    values
        The column of each expression's values, by the key that it was given with.
    misfit
        The column that says what is wrong with a row, and is null in the others.
    """

    frame: pl.LazyFrame
    values: dict[str, str]
    misfit: str


class _Conversion(NamedTuple):
    """A column in the fit's type, or null. Numbers and times that it cannot hold stay `near`."""

    exact: pl.Expr
    near: pl.Expr | None = None


def columns_read(variable: Variable, schema: Schema) -> list[str]:
    """The columns that a variable reads in a frame, with those that its selectors find."""
    found, waiting = dict[str, None](), [variable.expr]
    while waiting:
        if (expr := waiting.pop()).meta.is_column_selection():
            found |= dict.fromkeys(pl.LazyFrame(schema=schema).select(expr).collect_schema())
        else:
            waiting += expr.meta.pop()
    return list(found)


def fitted_types(variables: Sequence[Variable], schemas: Sequence[Schema]) -> Types:
    """The types of what some expressions read, given the schemas of the sample and the rest."""
    names = (name for v in variables if not v.plain for name in columns_read(v, schemas[0]))
    return {
        name: list(dict.fromkeys(schema[name] for schema in schemas if name in schema))
        for name in names
        if not (schemas[0][name].is_nested() or schemas[0][name] in (pl.Object, pl.Binary, pl.Null))
    }


def differing(schema: Schema, types: Types) -> dict[str, pl.DataType]:
    """The columns of a frame whose types the fit did not meet, with those of its sample."""
    return {k: met[0] for k, met in types.items() if k in schema and schema[k] not in met}


def conformed(
    frame: Frame,
    schema: Schema,
    types: Types,
    expressions: Mapping[str, pl.Expr],
    faults: Sequence[pl.Expr] = (),
) -> Conformed:
    """Add the values of expressions to a frame. `faults` are further texts for `misfit`."""
    tag = uuid.uuid4().hex
    changes = {k: _conversion(k, schema[k], to) for k, to in differing(schema, types).items()}
    values, misfit = {key: f"{tag} {k}" for k, key in enumerate(expressions)}, f"{tag} misfit"
    originals = {name: f"{tag} own {k}" for k, name in enumerate(changes)}
    restored = [pl.col(own).alias(name) for name, own in originals.items()]
    lost = {k: _present(k, schema[k]) & change.exact.is_null() for k, change in changes.items()}
    found = pl.coalesce(*faults, pl.lit(None, pl.String))
    stages = [
        [column(name).alias(own) for name, own in originals.items()],
        [change.exact.alias(name) for name, change in changes.items()],
        [expr.alias(values[key]) for key, expr in expressions.items()],
        [found.alias(misfit)],
        restored,
    ]
    # A value such as an age of 30.5 may have no exact form, and is then computed on as it is.
    if near := {name: change.near for name, change in changes.items() if change.near is not None}:
        beyond = {name: lost[name] & own.is_not_null() for name, own in near.items()}
        inexact = pl.when(f"{tag} inexact")
        further = [
            [pl.any_horizontal(beyond.values()).alias(f"{tag} inexact")],
            [inexact.then(near.get(k, change.exact)).alias(k) for k, change in changes.items()],
            [inexact.then(expressions[k]).otherwise(own).alias(own) for k, own in values.items()],
            [inexact.then(found).otherwise(misfit).alias(misfit)],
            restored,
        ]
        with suppress(pl.exceptions.PolarsError):
            reduce(
                pl.LazyFrame.with_columns, stages + further, pl.LazyFrame(schema=schema)
            ).collect()
            stages += further
            lost |= {name: lost[name] & ~rows for name, rows in beyond.items()}
    texts = [fault(name, rows, column(name)) for name, rows in lost.items()]
    stages.append([pl.coalesce(*texts, misfit).alias(misfit)])
    return Conformed(reduce(pl.LazyFrame.with_columns, stages, frame.lazy()), values, misfit)


def fault(name: str, where: pl.Expr, value: pl.Expr) -> pl.Expr:
    """A text for `Conformed.misfit`."""
    return pl.when(where).then(pl.lit(f"{name!r} has ") + value.cast(pl.String, strict=False))


def _present(name: str, dtype: pl.DataType) -> pl.Expr:
    return (column(name).fill_nan(None) if dtype.is_float() else column(name)).is_not_null()


def _conversion(name: str, own: pl.DataType, to: pl.DataType) -> _Conversion:
    value = column(name)
    if own == pl.Null:
        return _Conversion(value.cast(to))
    if is_text(to) and is_text(own):
        return _Conversion(value.cast(pl.String).cast(to, strict=False))
    if to.is_numeric() or to == pl.Boolean:
        if is_text(own):
            words = {word: str(number) for word, number in WORDS.items()}
            text = value.cast(pl.String).str.strip_chars().str.to_lowercase().replace(words)
            value, own = text.cast(pl.Float64, strict=False), pl.Float64()
        if own.is_numeric() or own == pl.Boolean:
            # A narrow type would overflow.
            wide = value.cast(pl.Float64) if to != pl.Boolean else None
            return _Conversion(_unchanged(value, own, to), wide)
    zones = [getattr(dtype, "time_zone", None) for dtype in (own, to)]
    dates = all(isinstance(dtype, pl.Date | pl.Datetime) for dtype in (own, to))
    if (dates or own == to.base_type()) and (zones[0] is None) == (zones[1] is None):
        if zones[1] is not None and isinstance(own, pl.Datetime):
            value, own = value.dt.convert_time_zone(zones[1]), pl.Datetime(own.time_unit, zones[1])
        return _Conversion(_unchanged(value, own, to), value)
    raise InputError(
        f"{name!r} has type {own} in the frame, but the fit's expressions read it as {to}. Cast it "
        "to that type."
    )


def _unchanged(value: pl.Expr, own: pl.DataType, to: pl.DataType) -> pl.Expr:
    cast = value.cast(to, strict=False)
    return pl.when(cast.cast(own, strict=False) == value).then(cast)
