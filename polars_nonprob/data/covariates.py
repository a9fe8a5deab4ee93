"""Variables once both sources have been read: factors with agreed levels, and numbers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from polars_nonprob.data import labels
from polars_nonprob.data.profile import Moments
from polars_nonprob.data.recipes import Recipe
from polars_nonprob.data.table import Chunk, Encoder
from polars_nonprob.data.variables import Field, Side, Variable, is_text
from polars_nonprob.errors import InputError, listing
from polars_nonprob.kernels.jit import Codes, Floats


@dataclass(frozen=True)
class Seen:
    """What one source holds in a variable: weights by level, or moments."""

    dtype: pl.DataType | None
    levels: Mapping[Any, float] | None = None
    moments: Moments | None = None
    nulls: bool = False


def _looked_up(encoder: Encoder[Any], chunk: Chunk, name: Field, convert: Any, dtype: Any) -> Any:
    """Convert each distinct value once, and give every row its result."""
    dictionary = chunk.segment.dictionaries[name]
    if encoder.token not in dictionary.lookups:
        values = labels.as_list(dictionary.values)
        dictionary.lookups[encoder.token] = np.array([convert(value) for value in values], dtype)
    return dictionary.lookups[encoder.token].take(chunk.column(name))


class Factor(Encoder[Codes]):
    """Levels matched across the sources. A row's code is ``len(labels)`` if it has no level.

    Text is matched exactly. Where a source has numbers, Booleans or dates instead, or all the
    text is binary words, values are matched by their meaning.

    Attributes
    ----------
    values
        For each source, its own value for each level that it has.
    weights
        For each source, the (levels,) weight of each level.
    answers
        For a column of the sample with skips, the rows that have a value.
    """

    #: Whether it stands for a binary number, whose column of ones goes by the bare name.
    binary = False
    #: Whether the sample has such a column as text.
    worded = False
    answers: Any = None

    def __init__(self, variable: Variable, seen: Mapping[Side, Seen]) -> None:
        super().__init__()
        self.variable, self.name = variable, variable.name
        self._field = Field(variable.source, True)
        found = {side: entry.levels or {} for side, entry in seen.items()}
        values = [value for levels in found.values() for value in levels if value is not None]
        words = any(map(labels.is_word, values)) and labels.are_binary(values)
        self._by_meaning = words or not all(isinstance(value, str) for value in values)
        shown: dict[Any, Any] = {}
        for value in sorted(values, key=lambda value: not isinstance(value, str)):
            shown.setdefault(self._key(value), value)
        keys = self._ordered(list(shown), seen)
        if any(None in levels for levels in found.values()):
            keys, shown = [*keys, None], {**shown, None: None}
        self._codes = {key: code for code, key in enumerate(keys)}
        self.labels = tuple(labels.label(shown[key]) for key in keys)
        self.values: dict[Side, dict[int, Any]] = {side: {} for side in found}
        self.weights = {side: np.zeros(len(keys)) for side in found}
        for side, levels in found.items():
            for value, weight in levels.items():
                code = self._codes[self._key(value)]
                other = self.values[side].setdefault(code, value)
                if other != value and not words:
                    raise InputError(
                        f"{self.name!r} has both {other!r} and {value!r} in the {side}, which are "
                        "one number in the other source. Write each level in one way."
                    )
                self.weights[side][code] += weight

    def _key(self, value: Any) -> Any:
        return labels.key_of(value, self._by_meaning)

    def _ordered(self, keys: list[Any], seen: Mapping[Side, Seen]) -> list[Any]:
        enums = [entry.dtype for entry in seen.values() if isinstance(entry.dtype, pl.Enum)]
        listed = [self._key(value) for value in enums[0].categories] if enums else []
        rank = {key: position for position, key in enumerate(listed)}

        def order(key: Any) -> tuple[int, str, Any]:
            numeric = isinstance(key, int | float)
            return rank.get(key, len(rank)), "" if numeric else type(key).__name__, key

        return sorted(keys, key=order)

    def code(self, value: Any) -> int:
        """The code of a value from any frame."""
        return labels.code_of(value, self._codes, self._by_meaning)

    def recipe(self) -> Recipe:
        """A row's code."""
        options = {"levels": tuple(self._codes), "match": "meaning" if self._by_meaning else "text"}
        return Recipe("level", (), options, self)

    def encode(self, chunk: Chunk) -> Codes:
        if self._field in chunk.segment.fields:
            return _looked_up(self, chunk, self._field, self.code, np.uint32)
        numbers, position = np.unique(
            chunk.column(Field(self._field.source, False)), return_inverse=True
        )
        codes = [self.code(None if np.isnan(x) else x) for x in numbers.tolist()]
        return np.array(codes, np.uint32)[position]

    def series(self, side: Side, dtype: pl.DataType) -> pl.Series:
        """The levels as values of `side`, whose type must also hold those of the other source."""
        values = dict(self.values[side])
        foreign = {c: v for own in self.values.values() for c, v in own.items() if c not in values}
        for code, value in foreign.items():
            convert = labels.label if is_text(dtype) else labels.meaning
            values[code] = None if value is None else convert(value)
        listed = [values[code] for code in range(len(self.labels))]
        series = pl.Series("", listed, pl.String if is_text(dtype) else dtype, strict=False)
        series = series.cast(dtype, strict=False)
        if lost := [v for c, v in foreign.items() if v is not None and self.code(series[c]) != c]:
            raise InputError(
                f"by: the other source has values of {self.name!r} that its type in the {side}, "
                f"{dtype}, cannot hold: {listing(lost)}. Cast it to one type in both."
            )
        return series.alias(self.name)

    def require_no_sum_row(self) -> None:
        """Fail if totals list the sum of the levels as one more, as published tables do."""
        own, given = self.weights["sample"], self.weights.get("reference")
        for k, label in enumerate(self.labels if given is not None else ()):
            assert given is not None
            named = label.strip().casefold() in ("total", "totals", "all", "sum", "overall")
            if named and not own[k] and abs(2 * given[k] - given.sum()) < 0.01 * given.sum():
                raise InputError(
                    f"The totals of {self.name!r} have the level {label!r}, which is the sum of "
                    "the others, and which the sample lacks. Remove it from the totals."
                )

    def require_in(self, side: Side, other: Side, model: str, offer: str = "") -> None:
        """Fail if `side` lacks a level that `other` has. `offer` is one more remedy."""
        if side not in self.weights or other not in self.weights:
            return
        here, there = self.weights[side] > 0, self.weights[other] > 0
        if lacking := [self.labels[code] for code in np.flatnonzero(there & ~here)]:
            present = [self.labels[code] for code in np.flatnonzero(here)]
            raise InputError(
                f"{self.name!r} has levels in the {other} that the {side} lacks: "
                f"{listing(lacking)}.{labels.near_misses(lacking, present)} The {model} needs "
                f"them in both. Recode or merge these levels, or filter their rows out.{offer}"
            )


class Number(Encoder[Floats]):
    """A numeric variable, as (1, rows) with NaN for null. Binary words count as 0 and 1.

    Attributes
    ----------
    moments
        Its summary in each source.
    nulls
        Whether any row that was kept lacks it.
    factor
        The same variable as a factor, if it is binary and was not declared a number.
    answers
        As in `Factor`.
    """

    factor: Factor | None = None
    answers: Any = None

    def __init__(self, variable: Variable, seen: Mapping[Side, Seen]) -> None:
        super().__init__()
        self.variable, self.name = variable, variable.name
        self.nulls = any(entry.nulls for entry in seen.values())
        self.moments = {side: _moments(entry) for side, entry in seen.items()}

    def encode(self, chunk: Chunk) -> Floats:
        name = Field(self.variable.source, False)
        if name in chunk.segment.fields:
            return chunk.column(name)[None]
        return _looked_up(self, chunk, Field(name.source, True), labels.number, np.float64)[None]

    def read(self, chunk: Chunk) -> Floats:
        """The (rows,) values."""
        return chunk[self][0]

    def recipe(self) -> Recipe:
        """A row's value."""
        return Recipe("number", (), {"nulls": bool(self.nulls)}, self)


def _moments(seen: Seen) -> Moments:
    total = seen.moments or Moments()
    for value, weight in (seen.levels or {}).items():
        if not np.isnan(x := labels.number(value)):
            total += Moments(weight, x, 0.0, x, x, None)
    return total


Covariate = Factor | Number


def covariate(
    variable: Variable,
    seen: Mapping[Side, Seen],
    listed: Seen | None = None,
    as_binary: Seen | None = None,
) -> Covariate:
    """Decide what a model variable is from what the sources hold.

    Totals have `listed` its levels, and give those in `as_binary` if it proves to be 0 or 1.
    """
    if listed is not None and seen["sample"].levels is not None:
        seen = {**seen, "reference": listed}
    found = _covariate(variable, seen)
    if isinstance(found, Number) and listed is not None:
        # Moments are those of rows.
        found.moments.pop("reference", None)
    if isinstance(found, Number) and variable.role == "auto":
        both = seen if as_binary is None else {**seen, "reference": as_binary}
        found.factor = _binary_factor(variable, both)
    return found


def _binary_factor(variable: Variable, seen: Mapping[Side, Seen]) -> Factor | None:
    """A number as a factor with both its levels, if it is 0 or 1 in every row."""
    by_level: dict[Side, Seen] = {}
    for side, entry in seen.items():
        levels = dict(entry.levels or {})
        if (moments := entry.moments) is not None:
            mean, ends = moments.mean, {moments.low, moments.high}
            # Between 0 and 1, only the two ends have this much spread.
            if (
                not ends <= {0, 1}
                or moments.squares < (1 - 1e-9) * moments.weight * mean * (1 - mean)
                or (entry.dtype is not None and entry.dtype.is_temporal())
            ):
                return None
            kind = bool if entry.dtype == pl.Boolean else int
            levels = {kind(end): moments.weight * (mean if end else 1 - mean) for end in ends}
            # Only its presence counts.
            levels |= {None: 1.0} if entry.nulls else {}
        meant = set(map(labels.meaning, levels))
        by_level[side] = Seen(None, levels | {k: 0.0 for k in (0, 1) if k not in meant})
    factor = Factor(variable, by_level)
    factor.binary = True
    factor.worded = "sample" in seen and seen["sample"].moments is None
    return factor


def _covariate(variable: Variable, seen: Mapping[Side, Seen]) -> Covariate:
    coded = {side: entry for side, entry in seen.items() if entry.levels is not None}
    if variable.role == "factor":
        return Factor(variable, seen)
    if not coded:
        _require_same_kind(variable, seen)
        return Number(variable, seen)
    values = [value for entry in coded.values() for value in entry.levels or ()]
    everywhere = len(coded) == len(seen) and variable.role == "auto"
    if labels.are_binary(values):
        ordered = any(isinstance(entry.dtype, pl.Enum) for entry in seen.values())
        if everywhere and (ordered or not any(map(labels.is_word, values))):
            return Factor(variable, seen)
        number = Number(variable, seen)
        if all(m.low >= 0 and m.high <= 1 for m in number.moments.values()):
            return number
    as_factor = f" If the values are codes, write C({variable.name}), and if ids, leave it out."
    for side, entry in coded.items():
        if entry.dtype == pl.String:
            labels.refuse_numbers_as_text(variable.name, entry.levels or (), side, as_factor)
    if everywhere:
        return Factor(variable, seen)
    side, entry = next(iter(coded.items()))
    reason = "is used as a number" if variable.role == "number" else "a number in the other source"
    raise InputError(
        f"{variable.name!r} is text in the {side} ({listing(entry.levels or ())}) but {reason}. "
        f"Cast it to a number.{as_factor}"
    )


def _require_same_kind(variable: Variable, seen: Mapping[Side, Seen]) -> None:
    def kind(dtype: pl.DataType) -> str:
        if isinstance(dtype, pl.Date | pl.Datetime):
            return "a date"
        return "a time or duration" if dtype.is_temporal() else "a number"

    kinds = {side: kind(entry.dtype) for side, entry in seen.items() if entry.dtype is not None}
    if len(set(kinds.values())) > 1:
        raise InputError(
            f"{variable.name!r} is {kinds['sample']} in the sample but {kinds['reference']} in "
            "the reference. Cast one of them to the other's type."
        )


def by_itself(variable: Variable, seen: Seen, side: Side) -> Covariate:
    """A target is a number, unless it is text that is not binary, or its levels are wanted."""
    if variable.role != "factor" and (seen.levels is None or labels.are_binary(seen.levels)):
        return Number(variable, {side: seen})
    return Factor(variable, {side: seen})


def require_number(found: Covariate, purpose: str) -> Number:
    """Fail if a target is text."""
    if isinstance(found, Number):
        return found
    labels.refuse_numbers_as_text(found.name, found.labels, "sample", "")
    raise InputError(
        f"The target {found.name!r} is text ({listing(found.labels)}), and {purpose} needs "
        f"numbers. Use proportion({found.name!r}) for the share of each level, or give an "
        "expression such as pl.col(...) == value."
    )
