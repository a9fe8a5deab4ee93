"""Expressions that between them use every operation of the format, and rows to try them on."""

import datetime as dt
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import polars.selectors as cs

ROWS = pl.DataFrame(
    {
        "a": [-1.5, 0.0, 0.25, 1.0, 2.5, 40.0, None, np.nan],
        "k": [3, 1, 2, None, 99, 18, 35, 0],
        "b": [True, False, None, True, False, True, True, False],
        "s": ["North-1", " south ", "", None, "ÉAST-22", "7", "north", "a.b"],
        "iso": ["2020-01-31", "2021-12-05", None, "2024-02-29"] * 2,
        "^.*$": range(8),
    }
).with_columns(
    d=pl.col("iso").str.to_date("%F"),
    t=pl.col("iso").str.to_datetime("%F") + dt.timedelta(hours=13, minutes=7, seconds=9),
    narrow=pl.col("a").cast(pl.Float32) / 10,
    nested=pl.struct("k", "b"),
)
a, k, b, s, d, t = map(pl.col, "akbsdt")
PARIS = ZoneInfo("Europe/Paris")
SPAN = t - dt.datetime(2020, 1, 1)
UNARY = """neg abs sign floor ceil sqrt cbrt exp log log10 log1p sin cos tan arcsin arccos arctan
    sinh cosh tanh arcsinh arccosh arctanh is_null is_not_null is_nan is_not_nan is_finite
    is_infinite"""
OF_TEXT = "to_lowercase to_uppercase to_titlecase len_chars strip_chars strip_chars_start"
OF_TIMES = "year iso_year quarter month week weekday day ordinal_day date hour minute second"

EXPRESSIONS = [
    *(getattr(a, name)() for name in UNARY.split()),
    *(getattr(s.str, name)() for name in OF_TEXT.split()),
    *(getattr(t.dt, name)() for name in OF_TIMES.split()),
    (1 - a) / 3 + 2**k * a**2,
    k // 10 - k % 10,
    (a > 1) & ~b | (k <= 2) ^ (a >= k),
    (a < 1).eq_missing(b) != k.ne_missing(1).eq(b),
    pl.col("narrow") * 3 + pl.lit(0.1, pl.Float32),
    pl.col("narrow") * np.float64(0.1),
    k * Decimal("1.25"),
    cs.by_name("^.*$").as_expr() + 1,
    a.clip(-np.inf, 1) + a.clip(0) + a.clip(upper_bound=k),
    a.fill_nan(np.inf).fill_null(np.nan),
    a.round(1) + a.round(0, "half_away_from_zero"),
    k.is_between(1, 18, "left"),
    k.is_in([1, 99, None], nulls_equal=True),
    s.is_in(["north", "7"]),
    k.replace(99, None),
    s.replace({"north": "N", "": "none"}),
    s.replace_strict({"north": 1, "7": 2}, default=k, return_dtype=pl.Int16),
    b.replace_strict({True: "yes", False: "no"}, return_dtype=pl.Enum(["yes", "no"])),
    pl.when(k < 18).then(pl.lit("young")).when(b).then(s).alias("x").name.suffix("y"),
    s.cast(pl.Int8, strict=False),
    s.cast(pl.Categorical),
    a.bin_intervals([0.0, 1.0], labels=["low", "mid", "high"]),
    k.bin_intervals([2, 18], labels=False, right_closed=True),
    pl.col("narrow").bin_intervals([0.1], labels=["low", "high"], right_closed=True),
    d.bin_intervals([dt.date(2021, 12, 5)], labels=["early", "late"]),
    pl.coalesce(a, k, 0),
    pl.min_horizontal(a, k) - pl.max_horizontal("a", "k"),
    pl.any_horizontal(b, a > 1) & pl.all_horizontal(b, k > 1),
    pl.sum_horizontal(cs.float() * 2, k) + pl.mean_horizontal(a, k, ignore_nulls=False),
    pl.concat_str(s, k, separator=" | ", ignore_nulls=True),
    pl.format("é{}:{}", s, k),
    s.str.strip_chars_end("h ").str.strip_prefix("N").str.strip_suffix("1"),
    s.str.starts_with("n") | s.str.ends_with("2") | s.str.contains(".", literal=True),
    s.str.head(2) + s.str.tail(1).str.zfill(3) + s.str.slice(1, 2),
    s.str.extract(r"(\w+)-(\d+)", 2),
    s.str.replace("[no]", "_").str.replace_all(".", "!", literal=True),
    s.str.split("-").list.first(),
    s.str.split("-").list.len() + s.str.split("-").list.contains("22"),
    pl.col("iso").str.to_date("%Y-%m-%d") > pl.date(2021, 1, 1),
    SPAN.dt.total_days() + SPAN.dt.total_hours(fractional=True),
    SPAN.dt.total_minutes() + SPAN.dt.total_seconds(),
    dt.timedelta(days=400) < SPAN,
    d.dt.truncate("1mo").dt.strftime("%Y/%m"),
    t.cast(pl.Datetime("us", "Europe/Paris")) > dt.datetime(2021, 12, 5, 14, tzinfo=PARIS),
    pl.col("nested").struct.field("k"),
]
