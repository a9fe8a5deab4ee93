"""The groups of a sample, and which rows or entries of something else belong to each."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from polars_nonprob.caching import cached_property
from polars_nonprob.data import labels
from polars_nonprob.data.covariates import Factor, Seen
from polars_nonprob.data.query import Coder
from polars_nonprob.data.variables import Variable, gathered, side_by_side
from polars_nonprob.errors import InputError, listing
from polars_nonprob.kernels.jit import Integers, Mask

# Looking for near misses takes this many comparisons at most.
_MOST_COMPARED = 10**6


@dataclass(frozen=True, eq=False)
class Coded:
    """A column as its distinct values, and each row's position among them."""

    values: list[Any]
    codes: Any

    @classmethod
    def of(cls, series: pl.Series) -> Coded:
        """Code a column. NaN counts as null."""
        series, coder = _plain(series), Coder()
        codes = coder.codes(series)
        return cls(labels.as_list(coder.dictionary().values), codes)

    @classmethod
    def listed(cls, values: Sequence[Any]) -> Coded:
        """Code Python values."""
        plain = [v.item() if isinstance(v, np.generic) else v for v in values]
        return cls([v if v == v else None for v in plain], np.arange(len(plain)))

    @cached_property
    def texts(self) -> list[str]:
        """The distinct values that are text."""
        return list(dict.fromkeys(value for value in self.values if isinstance(value, str)))

    @cached_property
    def shown(self) -> str:
        """A few values, for a message."""
        return listing(dict.fromkeys(self.values)) or "none"


def _plain(series: pl.Series) -> pl.Series:
    series = series.alias("")
    if series.dtype == pl.Null:
        return series.cast(pl.String)
    return series.fill_nan(None) if series.dtype.is_float() else series


def _numbered(codes: Integers, bound: int) -> tuple[Integers, int]:
    """Renumber codes below `bound` without gaps, in their order."""
    if bound > 4 * codes.size + 1024:
        found, numbers = np.unique(codes, return_inverse=True)
        return numbers, found.size
    present = np.zeros(bound, bool)
    present[codes] = True
    return (codes if present.all() else (present.cumsum() - 1)[codes]), int(present.sum())


def _combined(columns: Sequence[tuple[Integers, int]]) -> tuple[Integers, int]:
    """Number the combinations of some columns of codes, each given with its bound."""
    codes, count = _numbered(*columns[0])
    for further, bound in columns[1:]:
        codes, count = _numbered(codes * bound + further, count * bound)
    return codes, count


@dataclass(frozen=True, eq=False)
class Split:
    """How some rows fall into parts, of which each group has at most one.

    Attributes
    ----------
    part : (rows,)
        Each row's part, or `count` if it belongs to no group.
    of_group : (groups,)
        Each group's part. Groups share one if the rows have only some of the keys.
    """

    part: Integers
    of_group: Integers
    count: int

    @cached_property
    def order(self) -> Integers:
        """The rows' numbers, part by part and in their own order within each."""
        return np.argsort(self.part.astype(np.min_scalar_type(self.count)), kind="stable")

    @cached_property
    def starts(self) -> list[int]:
        """Where each part begins in `order`, and where the last ends."""
        return [0, *np.bincount(self.part, minlength=self.count)[: self.count].cumsum().tolist()]

    def rows(self, group: int) -> Integers:
        """The numbers of a group's rows."""
        part = self.of_group[group]
        return self.order[self.starts[part] : self.starts[part + 1]]


class Keys:
    """The combinations of the keys that the sample has, ordered as domains are.

    Attributes
    ----------
    frame
        A row for each group.
    split
        The sample's rows by group.
    """

    def __init__(
        self, variables: Sequence[Variable], columns: Sequence[pl.Series], counted: Mask | None
    ) -> None:
        """Rows that are not `counted` make no group, though they may be in one."""
        self.variables, ranked = variables, []
        for variable, series in zip(variables, columns, strict=True):
            coded = Coded.of(series)
            seen = Seen(series.dtype, dict.fromkeys(coded.values, 1.0))
            factor = Factor(variable, {"sample": seen})
            ranks = np.array([factor.code(value) for value in coded.values], np.int64)
            ranked.append((ranks[coded.codes], len(factor.labels)))
        part, count = _combined(ranked)
        if counted is not None:
            present = np.bincount(part[counted], minlength=count) > 0
            count = int(present.sum())
            part = np.where(present, present.cumsum() - 1, count)[part]
        if not count:
            raise InputError(
                "The sample is empty: it has no row of positive weight. Check the filters that "
                "lead to it."
            )
        self.count, self.split = count, Split(part, np.arange(count), count)
        firsts = np.empty(count + 1, np.int64)
        firsts[part[::-1]] = np.arange(part.size)[::-1]
        self.frame = side_by_side(
            gathered(_plain(series).cast(series.dtype), firsts[:count]).alias(variable.name)
            for variable, series in zip(variables, columns, strict=True)
        )

    @cached_property
    def values(self) -> list[list[Any]]:
        """For each key, its value in each group."""
        return [labels.as_list(series.alias("")) for series in self.frame.get_columns()]

    @cached_property
    def labels(self) -> list[str]:
        """What messages call each group."""
        parts = [
            [f"{variable.name}={labels.label(value)}" for value in values]
            for variable, values in zip(self.variables, self.values, strict=True)
        ]
        return [", ".join(names) for names in zip(*parts, strict=True)]

    def match(self, columns: Mapping[int, Coded]) -> Split:
        """Split other rows by some of the keys, given by their positions.

        Values are matched as the levels of factors are, so their types may differ.
        """
        ranked = []
        for position, coded in columns.items():
            variable, own = self.variables[position], self.values[position]
            seen = (Seen(None, dict.fromkeys(values, 1.0)) for values in (own, coded.values))
            try:
                factor = Factor(variable, dict(zip(("sample", "reference"), seen, strict=True)))
            except TypeError:
                raise InputError(
                    f"The values of {variable.name!r} in the sample, {listing(own, 2)}, cannot be "
                    f"compared with {listing(coded.values, 2)}. Give both the same type."
                ) from None
            ours, theirs = (
                np.array([factor.code(value) for value in values], np.int64)
                for values in (own, coded.values)
            )
            ranked.append((np.concatenate([ours, theirs[coded.codes]]), len(factor.labels)))
        part, count = _combined(ranked)
        wanted = np.bincount(part[: self.count], minlength=count) > 0
        count = int(wanted.sum())
        part = np.where(wanted, wanted.cumsum() - 1, count)[part]
        return Split(part[self.count :], part[: self.count], count)

    def lacking(self, what: str, group: int, columns: Mapping[int, Coded]) -> InputError:
        """The error for a group that has no part in something."""
        near, first = "", next(iter(columns))
        for position, coded in columns.items():
            value = self.values[position][group]
            if isinstance(value, str) and self.count * len(coded.texts) <= _MOST_COMPARED:
                near += labels.near_misses([value], coded.texts)
        return InputError(
            f"{what} nothing for this group.{near} The values of {self.variables[first].name!r} "
            f"there are {columns[first].shown}. Add the group, or filter its rows out of the "
            "sample."
        )
