"""Reading level labels: binary words, numbers written as text, and near misses."""

from __future__ import annotations

import datetime as dt
import math
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from decimal import Decimal
from typing import Any, NoReturn

import polars as pl

from polars_nonprob.data.expansion import MAX_COLUMNS
from polars_nonprob.data.variables import Variable
from polars_nonprob.errors import InputError, listing

MISSING = "(missing)"
WORDS = {"true": 1, "yes": 1, "false": 0, "no": 0}
_DIGITS = re.compile(r"[+-]?[0-9]+")
_DECIMAL = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_WRITTEN_NUMBER = re.compile(
    r"[-+−]?[$€£]?([0-9]{1,3}([\s.,'’][0-9]{3})+|[0-9]*)([.,][0-9]+|(?<=[0-9]))"
    r"([eE][-+]?[0-9]+)?\s?[%$€£]?"
)
_NULL_CODES = {"", "na", "n/a", "#n/a", "nan", "null", "none", ".", "-", "?", "missing"}


def as_list(values: pl.Series) -> list[Any]:
    """Values as Python objects. Narrow floats go by their shortest decimal, so 0.1 stays 0.1."""
    if values.dtype.is_float() and values.dtype != pl.Float64:
        values = values.cast(pl.String).cast(pl.Float64)
    return values.to_list()


def meaning(value: Any) -> Any:
    """What a value stands for, whatever its type: "04", 4.0 and 4 agree, as do "Yes" and True.

    Text that is none of these gives None.
    """
    if type(value) in (int, float):
        return value
    if isinstance(value, str):
        text = value.strip()
        if _DIGITS.fullmatch(text) and len(text) < 100:
            return int(text)
        if _DECIMAL.fullmatch(text):
            return float(text)
        if re.match(r"[0-9]{4}-[0-9]{2}-[0-9]{2}", text):
            try:
                return meaning(dt.datetime.fromisoformat(text))
            except ValueError:
                return None
        return WORDS.get(text.casefold())
    if isinstance(value, Decimal):
        return int(value) if value == int(value) else float(value)
    if isinstance(value, dt.datetime) and value.tzinfo is None and value.time() == dt.time():
        return value.date()
    return value


def number(value: Any) -> float:
    """The number that a value stands for, or NaN."""
    meant = meaning(value)
    return float(meant) if isinstance(meant, int | float) else math.nan


def key_of(value: Any, by_meaning: bool) -> Any:
    """What a factor knows a level by."""
    meant = meaning(value) if by_meaning else None
    return value if meant is None else meant


def code_of(value: Any, codes: Mapping[Any, int], by_meaning: bool) -> int:
    """The code of a value from any frame, given those of the keys. Without one, their number."""
    code = codes.get(key_of(value, by_meaning))
    if code is None and not (by_meaning or value is None or isinstance(value, str)):
        meant = meaning(value)
        alike = [c for key, c in codes.items() if meaning(key) == meant]
        code = alike[0] if len(alike) == 1 else None
    return len(codes) if code is None else code


def label(value: Any) -> str:
    """How a level is written in a column's name."""
    if type(value) is int:
        return str(value)
    if value is None or isinstance(value, str):
        return MISSING if value is None else value
    value = meaning(value)
    if isinstance(value, bool):
        return str(value).lower()
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def is_word(value: Any) -> bool:
    """Whether a value is one of true, false, yes and no, in any case."""
    return isinstance(value, str) and value.strip().casefold() in WORDS


def are_binary(values: Iterable[Any]) -> bool:
    """Whether all values that are not null mean 0 or 1."""
    return all(value is None or meaning(value) in (0, 1) for value in values)


def numbers_as_text(values: Collection[Any]) -> list[str]:
    """If text values look like a numeric column that failed to parse, the ones that show it.

    Plain digits are taken for codes, unless they are many and of uneven width.
    """
    texts = [value for value in values if isinstance(value, str)]
    written = [text for text in texts if _WRITTEN_NUMBER.fullmatch(text.strip())]
    codes = [text for text in texts if text.strip().casefold() in _NULL_CODES]
    if len(written) < max(2, 0.8 * (len(texts) - len(codes))):
        return []
    decorated = [text for text in written if not text.strip().isdigit()]
    if decorated or codes:
        return codes + decorated
    return written if len(written) > 100 and len(set(map(len, written))) > 1 else []


def refuse_numbers_as_text(name: str, values: Collection[Any], where: str, remedy: str) -> None:
    """Fail if text values look like numbers."""
    if found := numbers_as_text(values):
        raise InputError(
            f"{name!r} holds numbers stored as text in the {where}: {listing(found)}. Convert it: "
            f"read the file with decimal_comma= or null_values=, or clean and cast it.{remedy}"
        )


def refuse_many_levels(variable: Variable, values: Collection[Any], where: str) -> NoReturn:
    """Fail for a factor that would give too many columns."""
    if variable.role != "factor":
        refuse_numbers_as_text(variable.name, values, where, " If it is an id, leave it out.")
    raise InputError(
        f"{variable.name!r} has at least {len(values):,} levels in the {where}, such as "
        f"{listing(list(values)[:3])}, and a model may have {MAX_COLUMNS:,} columns. If it is an "
        "id, leave it out. Otherwise merge levels."
    )


def near_misses(levels: Iterable[str], others: Iterable[str]) -> str:
    """A sentence on levels that differ from others only in how they are typed, or nothing."""

    def folded(text: str) -> str:
        plain = "".join(unicodedata.normalize("NFKC", text).casefold().split())
        plain = re.sub("[\u2010-\u2015\u2212]", "-", plain)
        return plain.lstrip("0") if plain.isdigit() else plain

    known = {folded(other): other for other in others}
    pairs = [f"{x!a} and {known[folded(x)]!a}" for x in levels if known.get(folded(x), x) != x]
    if not pairs:
        return ""
    return (
        " These differ only by case, spaces, leading zeros or Unicode form: "
        f"{'; '.join(pairs[:5])}."
    )
