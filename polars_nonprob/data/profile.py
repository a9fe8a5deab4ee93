"""What reading a source found out about it. Profiles of parts add up to that of the whole."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from polars_nonprob.data.variables import Field

#: Columns with at most this many distinct values, all whole, may well be codes.
FEW_VALUES = 30
#: How many distinct values are kept at each end of a number.
END_VALUES = 10


@dataclass(frozen=True)
class Moments:
    """A summary of a numeric column. `values` lists the distinct integers while they are few."""

    weight: float = 0.0
    mean: float = 0.0
    squares: float = 0.0
    low: float = math.inf
    high: float = -math.inf
    values: frozenset[float] | None = frozenset()

    def __add__(self, other: Moments) -> Moments:
        weight = self.weight + other.weight
        share, gap = other.weight / weight if weight else 0.0, other.mean - self.mean
        values = None if self.values is None or other.values is None else self.values | other.values
        return Moments(
            weight,
            self.mean + share * gap,
            self.squares + other.squares + gap * gap * self.weight * share,
            min(self.low, other.low),
            max(self.high, other.high),
            values if values is not None and len(values) <= FEW_VALUES else None,
        )

    @property
    def sd(self) -> float:
        """The standard deviation."""
        return math.sqrt(self.squares / self.weight) if self.weight else 0.0


@dataclass(frozen=True)
class Ends:
    """The lowest and the highest distinct values of a number, outermost first, with their rows."""

    low: tuple[tuple[float, float], ...] = ()
    high: tuple[tuple[float, float], ...] = ()

    def __add__(self, other: Ends) -> Ends:
        return Ends(_outermost(self.low + other.low, 1), _outermost(self.high + other.high, -1))


def _outermost(
    pairs: tuple[tuple[float, float], ...], sign: int
) -> tuple[tuple[float, float], ...]:
    rows: dict[float, float] = {}
    for value, count in pairs:
        rows[value] = rows.get(value, 0.0) + count
    return tuple(sorted(rows.items(), key=lambda pair: sign * pair[0])[:END_VALUES])


@dataclass
class Profile:
    """Counts of rows, and a summary of each field over the rows that were kept.

    Attributes
    ----------
    rows, weight
        The rows kept, and the sum of their weights.
    dropped, blank
        Rows left out for a null in a needed column, and for being null in every column.
    nulls, nulls_kept, infinite
        Rows with such a value, by field. Only `nulls_kept` leaves out the dropped rows.
    bad_weights
        Rows with a null, negative or infinite weight, for a few such values.
    levels
        The weight of each value of the coded fields. Null is None.
    ends
        The outermost values of the fields that have a numeric type.
    """

    rows: int = 0
    weight: float = 0.0
    dropped: int = 0
    blank: int = 0
    whole_weights: bool = True
    nulls: Counter[Field] = field(default_factory=Counter)
    nulls_kept: Counter[Field] = field(default_factory=Counter)
    infinite: Counter[Field] = field(default_factory=Counter)
    bad_weights: Counter[float | None] = field(default_factory=Counter)
    numbers: dict[Field, Moments] = field(default_factory=dict)
    levels: dict[Field, dict[Any, float]] = field(default_factory=dict)
    ends: dict[Field, Ends] = field(default_factory=dict)

    def __add__(self, other: Profile) -> Profile:
        levels = {name: dict(weights) for name, weights in self.levels.items()}
        for name, weights in other.levels.items():
            merged = levels.setdefault(name, {})
            for value, weight in weights.items():
                merged[value] = merged.get(value, 0.0) + weight
        return Profile(
            self.rows + other.rows,
            self.weight + other.weight,
            self.dropped + other.dropped,
            self.blank + other.blank,
            self.whole_weights and other.whole_weights,
            self.nulls + other.nulls,
            self.nulls_kept + other.nulls_kept,
            self.infinite + other.infinite,
            self.bad_weights + other.bad_weights,
            {
                name: self.numbers.get(name, Moments()) + other.numbers.get(name, Moments())
                for name in self.numbers | other.numbers
            },
            levels,
            {
                name: self.ends.get(name, Ends()) + other.ends.get(name, Ends())
                for name in self.ends | other.ends
            },
        )
