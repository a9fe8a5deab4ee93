"""What a table is made of: items down the side, banners across, and the rows of its base."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from polars_nonprob.caching import cached_property
from polars_nonprob.data.covariates import Covariate, Factor, Number
from polars_nonprob.data.keys import RowKeys
from polars_nonprob.data.table import Chunk
from polars_nonprob.inference.sandwich import Pairs
from polars_nonprob.kernels.jit import Codes, Floats, Integers, Mask


@dataclass(frozen=True, eq=False)
class Item:
    """Answers that exclude each other and have one base. `kernels.cells` describes the codes.

    Attributes
    ----------
    column
        What it is read from, or None if that is null in every row.
    lookup
        The code for each of a factor's levels, and last for null.
    among
        Factors of which a row must have any to be in the base.
    marks
        Whether its one answer stands for some of the levels.
    """

    question: str
    answers: tuple[str, ...]
    column: Covariate | None
    lookup: Codes | None = None
    among: tuple[Factor, ...] = ()
    marks: bool = False

    @property
    def skip(self) -> int:
        """The code of a row outside the base."""
        return len(self.answers) + 1

    def codes(self, chunk: Chunk) -> Codes:
        """Each row's code."""
        if isinstance(self.column, Number):
            return np.isnan(self.column.read(chunk)) * np.uint32(self.skip)
        if self.column is None or self.lookup is None:
            found = np.full(chunk.size, self.skip - bool(self.among), np.uint32)
        else:
            found = self.lookup.take(chunk[self.column])
        if not self.among:
            return found
        answered = chunk.memo(self.among, lambda: given(self.among, chunk) > 0)
        return np.where(answered, found, np.uint32(self.skip))

    @property
    def complete(self) -> bool:
        """Whether no row has skipped it."""
        parts = self.among or ([] if self.column is None else [self.column])
        return any(part.answers is None for part in parts)


def given(factors: Sequence[Factor], chunk: Chunk) -> Integers:
    """In how many of some factors each row has a value."""
    found = np.zeros(chunk.size, np.int64)
    for factor in factors:
        found += chunk[factor] < len(factor.labels)
    return found


class Base(NamedTuple):
    """A filter: a factor, and whether each of its levels is kept."""

    factor: Factor
    kept: Mask


class Rows(NamedTuple):
    """Some rows as the kernels take them: (banners, rows), (items, rows) and (numbers, rows)."""

    columns: Codes
    codes: Codes
    values: Floats


@dataclass(frozen=True, eq=False)
class Sheet:
    """Items by banners. The banner None has the one column of the whole base."""

    items: Sequence[Item]
    banners: Sequence[Factor | None]
    base: Base | None = None

    @cached_property
    def first(self) -> Integers:
        """Each item's first answer among all answers, and then their number."""
        return np.cumsum([0] + [len(item.answers) for item in self.items])

    @cached_property
    def item(self) -> Integers:
        """Each answer's item."""
        return np.repeat(np.arange(len(self.items)), np.diff(self.first))

    @cached_property
    def numbers(self) -> list[Number]:
        """The items' numbers."""
        return [item.column for item in self.items if isinstance(item.column, Number)]

    @cached_property
    def number(self) -> Integers:
        """Each item's place in `numbers`, or −1."""
        numeric = np.array([isinstance(item.column, Number) for item in self.items])
        return np.where(numeric, numeric.cumsum() - 1, -1)

    @cached_property
    def means(self) -> Integers:
        """The answer of each of `numbers`."""
        return self.first[:-1][self.number >= 0]

    @cached_property
    def edges(self) -> Integers:
        """Each banner's first column, and then the number of columns."""
        return np.cumsum([0] + [1 if f is None else len(f.labels) for f in self.banners])

    @cached_property
    def banner(self) -> Integers:
        """Each column's banner."""
        return np.repeat(np.arange(len(self.banners)), np.diff(self.edges))

    @cached_property
    def pairs(self) -> Pairs:
        """Each column with every earlier one of its banner."""
        left, right = np.nonzero(np.tril(np.equal.outer(self.banner, self.banner), -1))
        return Pairs(left, right)

    def over_banner(self, combine: np.ufunc, values: Floats) -> Floats:
        """Give each column of (columns, ...) values their sum, say, over its whole banner."""
        return combine.reduceat(values, self.edges[:-1], axis=0)[self.banner]

    @property
    def keys(self) -> RowKeys:
        """What tells rows apart as far as the tables do."""
        base = None if self.base is None else self.base.factor
        return RowKeys(list(filter(None, [base, *self.banners, *(i.column for i in self.items)])))

    def chosen(self, chunk: Chunk) -> Integers:
        """The rows in the base."""
        if self.base is None:
            return np.arange(chunk.size)
        return np.flatnonzero(self.base.kept.take(chunk[self.base.factor]))

    def columns(self, chunk: Chunk, rows: Integers) -> Codes:
        """The (banners, rows) columns of some rows."""
        found = np.empty((len(self.banners), rows.size), np.uint32)
        for own, factor, start in zip(found, self.banners, self.edges, strict=False):
            own[:] = start if factor is None else start + chunk[factor].take(rows)
        return found

    def values(self, chunk: Chunk, rows: Integers) -> Floats:
        """The (numbers, rows) values of some rows."""
        found = np.empty((len(self.numbers), rows.size))
        for own, number in zip(found, self.numbers, strict=True):
            own[:] = number.read(chunk).take(rows)
        return found

    def read(self, chunk: Chunk, rows: Integers) -> Rows:
        """Some rows, in the given order."""
        codes = np.empty((len(self.items), rows.size), np.uint32)
        for own, item in zip(codes, self.items, strict=True):
            item.codes(chunk).take(rows, out=own, mode="clip")
        return Rows(self.columns(chunk, rows), codes, self.values(chunk, rows))

    def parts(self, most: float) -> Iterator[Sheet]:
        """The same tables, cut into sheets of about `most` answers."""
        part = (self.first[:-1] + np.arange(len(self.items))) // max(most, 1)
        for k in np.unique(part):
            yield replace(self, items=[self.items[q] for q in np.flatnonzero(part == k).tolist()])
