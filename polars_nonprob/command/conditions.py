"""Conditions on rows and derived columns, written as data."""

from __future__ import annotations

import datetime as dt
import itertools
import operator
from typing import Any

import polars as pl

from polars_nonprob.command.keys import Table, require_known, table, text, within
from polars_nonprob.data import labels
from polars_nonprob.data.variables import Frame, column, is_text, require_column
from polars_nonprob.errors import InputError, OptionError, listing, suggestion
from polars_nonprob.files.request import listed
from polars_nonprob.options import checks

_LIMITS = {"min": operator.ge, "max": operator.le, "above": operator.gt, "below": operator.lt}
_TESTS = ("is", "not", "missing", *_LIMITS)
_SPELLINGS = {"in": "is", "equals": "is", "values": "is", "value": "is"}


def condition(given: object, frame: Frame) -> pl.Expr:
    """The rows that meet all tests of a table by column, or those of any table of a list."""
    if isinstance(given, list) and given:
        return pl.any_horizontal(condition(part, frame) for part in given)
    schema = frame.collect_schema()
    if isinstance(given, str) and given in schema:
        return _among(given, [True], frame)
    if not isinstance(given, dict) or not given:
        raise OptionError(
            f"{given!r:.80} is no condition. A job holds no code: write a table by column, as in "
            '{ region = ["north", "east"], age = { min = 18 } }, or name a yes/no column.'
        )
    if "column" in given and "column" not in schema:
        given = {text(given["column"], "column"): {k: v for k, v in given.items() if k != "column"}}
    tests = []
    for name, wanted in given.items():
        require_column(name, schema, "file")
        own = table(wanted, _SPELLINGS) if isinstance(wanted, dict) else {"is": wanted}
        require_known(own, _TESTS)
        if not own:
            raise OptionError(f"{name!r} has no test. Give one of {', '.join(_TESTS)}.")
        tests += [_test(name, test, value, frame) for test, value in own.items()]
    return pl.all_horizontal(tests)


def _test(name: str, test: str, value: Any, frame: Frame) -> pl.Expr:
    dtype = frame.collect_schema()[name]
    values = column(name).fill_nan(None) if dtype.is_float() else column(name)
    if test == "missing":
        checks.flag("missing", value)
        return values.is_null() == value
    if test in ("is", "not"):
        among = pl.when(values.is_not_null()).then(_among(name, listed(value), frame))
        return among if test == "is" else ~among
    if dtype.is_numeric() and checks.is_number(value):
        values = values.cast(pl.String).cast(pl.Float64) if dtype == pl.Float32 else values
    elif dtype in (pl.Date, pl.Datetime) and type(value) is dt.date:
        values = values.dt.date()
    else:
        raise OptionError(
            f"{test} = {value!r} cannot be compared with {name!r}, which has type {dtype}. Limits "
            "are numbers, or dates without quotation marks. For a factor, list its levels."
        )
    return _LIMITS[test](values, value)


def _among(name: str, wanted: list[Any], frame: Frame) -> pl.Expr:
    """A value that the column lacks is most likely misspelt, and would select nothing."""
    present = frame.lazy().select(column(name).drop_nulls().unique()).collect().to_series()
    values, chosen = labels.as_list(present), set()
    known = present.dtype.categories.to_list() if isinstance(present.dtype, pl.Enum) else []
    if not wanted or any(isinstance(value, list | dict) for value in wanted):
        raise OptionError(f"The values of {name!r} must be one value, or a list of some.")
    for value in wanted:
        meant = labels.meaning(value)
        found = {k for k, own in enumerate(values) if own == value}
        if not found and meant is not None:
            found = {k for k, own in enumerate(values) if labels.meaning(own) == meant}
        possible = present.dtype.is_numeric() and checks.is_number(value)
        if not (
            found or possible or value in known or (present.dtype == pl.Boolean and meant in (0, 1))
        ):
            hint = suggestion(str(value), map(str, values[:10_000]))
            raise InputError(
                f"{name!r} has no value {value!r}.{hint} It has {listing(sorted(values), 10)}."
            )
        chosen |= found
    picked = present.gather(sorted(chosen))
    if is_text(present.dtype):
        return column(name).cast(pl.String).is_in(picked.cast(pl.String).to_list())
    return column(name).is_in(picked.implode())


def with_derived(frame: Frame, given: object) -> Frame:
    """Add the columns of ``derive``, each of which may use those before it."""
    for name, keys in table(given).items():
        with within(name):
            frame = frame.with_columns(_derived(table(keys), frame).alias(name))
    return frame


def _derived(keys: Table, frame: Frame) -> pl.Expr:
    require_known(keys, ("column", "breaks", "labels", "groups", "where"))
    if keys.keys() == {"where"}:
        return condition(keys["where"], frame)
    if keys.keys() not in ({"column", "groups"}, {"column", "breaks", "labels"}):
        raise OptionError("Give column with groups, column with breaks and labels, or where.")
    name = text(keys["column"], "column")
    require_column(name, frame.collect_schema(), "file")
    if "groups" in keys:
        groups = {label: listed(values) for label, values in table(keys["groups"]).items()}
        members = [str(value) for values in groups.values() for value in values]
        if twice := [value for value in members if members.count(value) > 1]:
            raise OptionError(f"{twice[0]!r} is in two groups. Keep it in one.")
        cases = [(_among(name, values, frame), label) for label, values in groups.items()]
        return pl.coalesce(
            *(pl.when(test).then(pl.lit(label)) for test, label in cases),
            column(name).cast(pl.String),
        )
    breaks, names = listed(keys["breaks"]), [text(x, "labels") for x in listed(keys["labels"])]
    tests = [_test(name, "below", limit, frame) for limit in breaks]
    rising = breaks and all(a < b for a, b in itertools.pairwise(breaks))
    if not rising or not len(breaks) + 1 == len(names) == len(set(names)):
        raise OptionError("breaks must rise, and labels must have one more, all different.")
    tests.append(_test(name, "min", breaks[-1], frame))
    bands = (pl.when(test).then(pl.lit(label)) for test, label in zip(tests, names, strict=True))
    return pl.coalesce(bands).cast(pl.Enum(names))
