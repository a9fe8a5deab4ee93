"""SPSS, Stata and SAS files, with their value labels and missing values."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

from polars_nonprob.errors import listing, require, warn
from polars_nonprob.files.request import Request
from polars_nonprob.files.values import narrowed, without_codes

#: Where scales end. A sample may lack the values next to them.
_ENDS = (0, 1, 5, 7, 10, 100)
_READERS = {
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
    "Stata": "read_dta",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
}


def frame_of(request: Request, kind: str) -> pl.DataFrame:
    """The file's columns, with labels as Enums and missing values as nulls."""
    # An SPSS file's missing codes are asked for, since their labels must go with them.
    options = {"user_missing": True} if kind == "SPSS" else {}
    frame, facts = _read(request, _READERS[kind], request.path, output_format="polars", **options)
    if facts.number_rows not in (None, frame.height) and facts.number_rows > 0:
        raise request.error(
            f"it has {frame.height:,} of its {facts.number_rows:,} rows. Export it again."
        )
    labels = dict(facts.variable_value_labels) | _catalog(request, facts)
    columns = []
    for name in request.chosen(frame.columns):
        values, missing = frame[name], facts.missing_ranges.get(name, ())
        if values.dtype == pl.Time:
            values = _durations(values, request, kind)
        values = _without(_plain(values, facts.readstat_variable_types[name]), missing)
        columns.append(_labelled(values, labels.get(name, {}), missing, request))
    return pl.DataFrame(columns)


def _read(request: Request, reader: str, path: Any, **options: Any) -> tuple[Any, Any]:
    pyreadstat = require("pyreadstat", "stats")
    if request.encoding is not None:
        options["encoding"] = request.encoding
    try:
        return getattr(pyreadstat, reader)(os.fspath(path), **options)
    except MemoryError:
        raise
    except Exception as error:
        coded = isinstance(error, UnicodeError) or re.search("encod|character", str(error))
        remedy = "Pass its encoding=, such as 'cp1252'" if coded else "Export it again"
        raise request.error(f"it cannot be read ({error}). {remedy}.") from error


def _catalog(request: Request, facts: Any) -> dict[str, Mapping[Any, str]]:
    """The labels of each column that has a format of a SAS catalog."""
    if request.catalog is None:
        return {}

    def bare(name: str) -> str:
        return re.sub(r"[0-9]*\.[0-9]*$", "", name).upper()

    _, catalog = _read(request, "read_sas7bcat", request.catalog, output_format="dict")
    formats = {bare(name): labels for name, labels in catalog.value_labels.items()}
    used = {name: bare(form) for name, form in facts.original_variable_types.items() if form}
    if not (found := {name: formats[form] for name, form in used.items() if form in formats}):
        raise request.error(f"no column has a format of catalog=, which has {listing(formats)}.")
    return found


def _durations(times: pl.Series, request: Request, kind: str) -> pl.Series:
    """The reader gives 30 hours as 6 o'clock, so times are checked against their numbers."""
    options = {"usecols": [times.name], "disable_datetime_conversion": True}
    raw = _read(request, _READERS[kind], request.path, output_format="polars", **options)[0]
    seconds = raw.to_series().cast(pl.Float64)
    if kind == "Stata" or seconds.is_between(0, 86400, closed="left").all():
        return times
    return (seconds * 1e6).round().cast(pl.Int64).cast(pl.Duration("us"))


def _plain(values: pl.Series, stored: str) -> pl.Series:
    if stored == "string":
        text = values.cast(pl.String).str.strip_chars().str.normalize("NFC")
        return text.replace("", None)
    if values.dtype == pl.Null or values.dtype.is_float():
        if stored == "float":
            # Stata's 0.1 in four bytes is not 0.10000000149, but its large whole numbers are exact.
            short = values.cast(pl.Float32).cast(pl.String).cast(pl.Float64)
            values = short.zip_with((short.abs() < 2**24).fill_null(True), values.cast(pl.Float64))
        return values.cast(pl.Float64).fill_nan(None)
    return values


def _without(values: pl.Series, ranges: Sequence[Mapping[str, Any]]) -> pl.Series:
    for limits in ranges:
        low, high = limits["lo"], limits["hi"]
        if isinstance(low, str):
            inside = values == low.strip()
        else:
            # An open end, LO or HI, comes as NaN or as an infinity.
            low, high = (
                (-float("inf") if low != low else low),
                (float("inf") if high != high else high),
            )
            inside = values.is_between(pl.lit(low), pl.lit(high))
        values = values.set(inside.fill_null(False), None)
    return values


def _labelled(
    values: pl.Series,
    given: Mapping[Any, str],
    missing: Sequence[Mapping[str, Any]],
    request: Request,
) -> pl.Series:
    name, textual = values.name, values.dtype == pl.String
    declared = request.nulls_of(name) or []
    # The keys .a to .z of a numeric column label its missing values.
    labels = {
        code.strip() if textual else code: pl.Series([label]).str.normalize("NFC")[0].strip()
        for code, label in given.items()
        if isinstance(code, str) == textual and code == code and code != ""
    }
    if not (textual or values.dtype.is_numeric()):
        labels = {}
    gone = [*declared, *(code for code, label in labels.items() if label in declared)]

    def kept(codes: pl.Series) -> pl.Series:
        return pl.select(without_codes(pl.lit(codes), codes.dtype, gone)).to_series()

    values = kept(values)
    listed = pl.Series(list(labels), dtype=pl.String if textual else pl.Float64, strict=False)
    labels = {c: labels[c] for c in kept(_without(listed, missing)).drop_nulls() if labels[c]}
    wanted = request.labels.get(name) if isinstance(request.labels, Mapping) else None
    plain = narrowed(values) if values.dtype.is_float() else values
    if not labels or request.labels is False or wanted is False:
        return plain
    bare = sorted(set(values.drop_nulls().unique()) - labels.keys())
    if len(bare) >= len(labels) and not (wanted or textual):
        _review(plain, labels, bare, request)
        return plain
    codes = sorted([*labels, *bare])
    texts = [labels.get(code) or _written(code) for code in codes]
    counts = Counter(texts)
    levels = [
        f"{text} ({_written(code)})" if counts[text] > 1 else text
        for code, text in zip(codes, texts, strict=True)
    ]
    keys = pl.Series(codes, dtype=pl.String if textual else pl.Float64, strict=False)
    return values.cast(keys.dtype).replace_strict(keys, levels, return_dtype=pl.Enum(levels))


def _review(
    values: pl.Series, labels: Mapping[Any, str], bare: Sequence[float], request: Request
) -> None:
    """A number's labelled values are the ends of its scale, or else codes for no answer."""
    apart = [c for c in labels if not bare[0] - 1 <= c <= bare[-1] + 1 or c < 0 <= bare[0]]
    if apart := [code for code in apart if code not in _ENDS and (values == code).any()]:
        shown = ", ".join(f"{_written(code)} = {labels[code]!r}" for code in apart[:5])
        message = (
            f"{values.name!r} has few labels, so it stays a number, and {shown} counts as one. If "
            f"that means no answer, pass null_values={{{values.name!r}: "
            f"[{', '.join(map(_written, apart))}]}}. If not, pass "
            f"labels={{{values.name!r}: False}}."
        )
        warn("missing_codes", request.about(message))


def _written(code: Any) -> str:
    return str(code).removesuffix(".0") if isinstance(code, float) else str(code)
