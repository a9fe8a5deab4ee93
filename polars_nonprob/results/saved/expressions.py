"""The operations of saved expressions, each built anew through Polars' public interface.

Their names and options are part of the file format. If Polars renames or changes a function, the
builder here changes, so that old files keep their meaning.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import polars as pl

from polars_nonprob.data.variables import column
from polars_nonprob.results.rows.conforming import fault
from polars_nonprob.results.saved import values

#: The levels of nesting that an expression may have.
MOST_DEPTH = 150
_FLAG = (False, True)
_ROUNDING = ("half_to_even", "half_away_from_zero")


class Operation(NamedTuple):
    """How to build an expression from others.

    Attributes
    ----------
    operands
        The numbers of operands that it takes. None is any.
    options
        For each option, all its values, or `int`, `str` or `pl.DataType` for any of that kind.
    """

    build: Callable[..., pl.Expr]
    operands: Sequence[int] | None
    options: Mapping[str, Any] = {}


def _methods(names: str, operands: int, space: str = "", **options: Any) -> dict[str, Operation]:
    """Operations that are Polars' methods of the same names."""

    def method(name: str) -> Callable[..., pl.Expr]:
        def build(first: pl.Expr, *rest: pl.Expr, **given: Any) -> pl.Expr:
            return getattr(getattr(first, space) if space else first, name)(*rest, **given)

        return build

    prefix = f"{space}." if space else ""
    return {prefix + name: Operation(method(name), (operands,), options) for name in names.split()}


def _replace_strict(x: pl.Expr, old: pl.Expr, new: pl.Expr, *default: pl.Expr, to: Any) -> pl.Expr:
    if default:
        return x.replace_strict(old, new, default=default[0], return_dtype=to)
    return x.replace_strict(old, new, return_dtype=to)


def _bin(x: pl.Expr, *breaks: pl.Expr, closed: str, nan: str, to: Any) -> pl.Expr:
    passed = [x >= limit if closed == "left" else x > limit for limit in breaks]
    known = x.is_not_null() if nan == "last" else x.cast(pl.Float64).is_not_nan()
    place = pl.when(known).then(pl.sum_horizontal(pl.lit(0), *passed))
    if not isinstance(to, pl.Enum):
        return place.cast(to)
    return place.replace_strict(dict(enumerate(to.categories)), return_dtype=to)


def _to_date(x: pl.Expr, ambiguous: pl.Expr, *, to: Any, **options: Any) -> pl.Expr:
    return x.str.strptime(to, ambiguous=ambiguous, **options)


def _format(*parts: pl.Expr, template: str) -> pl.Expr:
    if (places := template.count("{}")) != len(parts) or template.count("{") != places:
        raise ValueError("a template has other fields than its operands")
    return pl.format(template, *parts)


OPERATIONS: dict[str, Operation] = {
    **_methods("add sub mul truediv floordiv mod pow log", 2),
    **_methods("eq ne lt le gt ge eq_missing ne_missing xor fill_null", 2),
    "and": Operation(operator.and_, (2,)),
    "or": Operation(operator.or_, (2,)),
    "not": Operation(operator.invert, (1,)),
    **_methods("neg abs sign floor ceil sqrt cbrt exp log1p", 1),
    **_methods("sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arccosh arctanh", 1),
    **_methods("is_null is_not_null is_nan is_not_nan is_finite is_infinite", 1),
    **_methods("round", 1, decimals=int, mode=_ROUNDING),
    **_methods("is_between", 3, closed=("both", "left", "right", "none")),
    **_methods("is_in", 2, nulls_equal=_FLAG),
    **_methods("clip replace", 3),
    "clip_below": Operation(lambda x, limit: x.clip(lower_bound=limit), (2,)),
    "clip_above": Operation(lambda x, limit: x.clip(upper_bound=limit), (2,)),
    "replace_strict": Operation(_replace_strict, (3, 4), {"to": pl.DataType}),
    "when": Operation(lambda test, then, other: pl.when(test).then(then).otherwise(other), (3,)),
    "cast": Operation(
        lambda x, to, strict: x.cast(to, strict=strict), (1,), {"to": pl.DataType, "strict": _FLAG}
    ),
    "bin": Operation(
        _bin, None, {"closed": ("left", "right"), "nan": ("last", "null"), "to": pl.DataType}
    ),
    "coalesce": Operation(pl.coalesce, None),
    "min_horizontal": Operation(pl.min_horizontal, None),
    "max_horizontal": Operation(pl.max_horizontal, None),
    "any_horizontal": Operation(pl.any_horizontal, None),
    "all_horizontal": Operation(pl.all_horizontal, None),
    "sum_horizontal": Operation(pl.sum_horizontal, None, {"ignore_nulls": _FLAG}),
    "mean_horizontal": Operation(pl.mean_horizontal, None, {"ignore_nulls": _FLAG}),
    "concat_str": Operation(pl.concat_str, None, {"separator": str, "ignore_nulls": _FLAG}),
    "format": Operation(_format, None, {"template": str}),
    **_methods("to_lowercase to_uppercase to_titlecase len_chars", 1, "str"),
    **_methods("strip_chars strip_chars_start strip_chars_end strip_prefix strip_suffix", 2, "str"),
    **_methods("starts_with ends_with head tail zfill", 2, "str"),
    **_methods("slice", 3, "str"),
    **_methods("split", 2, "str"),
    **_methods("contains", 2, "str", literal=_FLAG, strict=_FLAG),
    **_methods("extract", 2, "str", group_index=int),
    **_methods("replace", 3, "str", literal=_FLAG, n=int),
    "str.strptime": Operation(
        _to_date, (2,), {"to": pl.DataType, "format": str, "strict": _FLAG, "exact": _FLAG}
    ),
    **_methods("year iso_year quarter month week weekday day ordinal_day", 1, "dt"),
    **_methods("date hour minute second", 1, "dt"),
    **_methods("total_days total_hours total_minutes total_seconds", 1, "dt", fractional=_FLAG),
    **_methods("truncate", 2, "dt"),
    **_methods("to_string", 1, "dt", format=str),
    **_methods("len", 1, "list"),
    **_methods("get", 2, "list", null_on_oob=_FLAG),
    **_methods("contains", 2, "list", nulls_equal=_FLAG),
    **_methods("field", 1, "struct", name=str),
}


def built(node: Mapping[str, Any], faults: list[pl.Expr] | None = None, depth: int = 0) -> pl.Expr:
    """The expression that a node of a saved model stands for.

    With `faults`, a value that a strict recoding lacks gives null, and adds its text to them.
    """
    if depth > MOST_DEPTH:
        raise ValueError("an expression is nested too deeply")
    if "column" in node:
        return column(node["column"])
    if "value" in node:
        dtype = values.read_type(node["type"]) if "type" in node else None
        return _literal(values.read(node["value"]), dtype)
    operation, operands = (
        OPERATIONS[node["op"]],
        [built(of, faults, depth + 1) for of in node["of"]],
    )
    if operation.operands is not None and len(operands) not in operation.operands:
        raise ValueError(f"{node['op']} has {len(operands)} operands")
    options = {name: _option(node[name], kind) for name, kind in operation.options.items()}
    if faults is not None and node["op"] == "replace_strict" and len(operands) == 3:
        x, old, _ = operands
        lacking = x.is_not_null() & x.replace_strict(old, pl.lit(False), default=True)
        faults.append(fault(", ".join(dict.fromkeys(x.meta.root_names())), lacking, x))
        operands[0] = pl.when(~lacking).then(x)
    return operation.build(*operands, **options)


def _literal(value: Any, dtype: Any) -> pl.Expr:
    if isinstance(dtype, pl.Datetime) and dtype.time_zone and value is not None:
        instant = pl.lit(value, pl.Datetime(dtype.time_unit, "UTC"))
        return instant.dt.convert_time_zone(dtype.time_zone)
    return pl.lit(value, dtype)


def _option(value: Any, kind: Any) -> Any:
    if kind is pl.DataType:
        return value and values.read_type(value)
    if not (value in kind if isinstance(kind, tuple) else isinstance(value, kind)):
        raise ValueError(f"an expression has the option {value!r}")
    return value
