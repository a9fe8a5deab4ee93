"""The coefficients of a multilevel model, and the few of them that each row uses.

A row has one entry in each *slot*: the index of a coefficient, and the value that multiplies it.
Each slot feeds one linear predictor. The fixed effects come first, then one `Block` of varying
effects for each term and each predictor that varies.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from polars_nonprob.caching import cached_property
from polars_nonprob.data import recipes
from polars_nonprob.data.covariates import Factor
from polars_nonprob.data.layout import INTERCEPT, Columns, Layout
from polars_nonprob.data.recipes import Recipe
from polars_nonprob.data.table import Chunk, Encoder
from polars_nonprob.kernels.jit import Floats, Integers
from polars_nonprob.methods.mrp import sparse_kernels as kernels
from polars_nonprob.methods.mrp.families import Family


class Grouping(Encoder[Integers]):
    """The levels of crossed factors. A row in none of them has the spare level `count`.

    Attributes
    ----------
    keys
        The sorted combinations that are levels, as the numbers that `combined` gives.
    """

    def __init__(self, factors: Sequence[Factor], keys: Integers) -> None:
        super().__init__()
        self.factors, self.keys, self.count = tuple(factors), keys, keys.size
        self.name = ":".join(factor.name for factor in factors)

    def encode(self, chunk: Chunk) -> Integers:
        if len(self.factors) == 1:
            return chunk[self.factors[0]].astype(np.int64)
        return self.find(combined(self.factors, chunk))

    def find(self, keys: Integers) -> Integers:
        """The levels of some combinations."""
        at = np.minimum(self.keys.searchsorted(keys), self.count - 1)
        return np.where(self.keys[at] == keys, at, self.count)

    @property
    def codes(self) -> tuple[Any, ...]:
        """For each factor, its code in each level."""
        return np.unravel_index(self.keys, radix(self.factors))

    @property
    def labels(self) -> list[str]:
        """The name of each level."""
        parts = [
            [f"{factor.name}[{factor.labels[code]}]" for code in codes.tolist()]
            for factor, codes in zip(self.factors, self.codes, strict=True)
        ]
        return [":".join(names) for names in zip(*parts, strict=True)]

    def take(self, values: Floats) -> Recipe:
        """The recipe of a row's value, from those of the levels and the spare one."""
        codes = [factor.recipe() for factor in self.factors]
        place = (
            codes[0] if len(codes) == 1 else recipes.cell(codes, np.transpose(self.codes).tolist())
        )
        found = recipes.take(place, values[:-1] - values[-1])
        return found + values[-1] if values[-1] else found


def radix(factors: Sequence[Factor]) -> tuple[int, ...]:
    """The number of codes of each factor, with that of no level."""
    return tuple(len(factor.labels) + 1 for factor in factors)


def combined(factors: Sequence[Factor], chunk: Chunk) -> Any:
    """Each row's combination of levels as one number."""
    return np.ravel_multi_index([chunk[factor] for factor in factors], radix(factors))


@dataclass(frozen=True, eq=False)
class Term:
    """Effects that vary by the levels of a grouping, and may be correlated within a level.

    Attributes
    ----------
    layout, mix
        The values that they multiply are the layout's columns times `mix`, or without one 1.
    to_user
        Turns the effects into those of the user's `columns`.
    """

    grouping: Grouping
    columns: tuple[str, ...]
    layout: Layout | None
    mix: Floats
    to_user: Floats

    @property
    def name(self) -> str:
        """How messages call the term."""
        return self.named(" + ".join(self.columns))

    def named(self, column: str, level: str | None = None) -> str:
        """The name of a column's effects, or of that in one level."""
        return ("" if column == INTERCEPT else f"{column} | ") + (level or self.grouping.name)

    def values(self, chunk: Chunk) -> Floats:
        """The (rows, columns) values."""
        if self.layout is None:
            return np.ones((chunk.size, 1))
        return chunk[self.layout].to_dense() @ self.mix


class Block(NamedTuple):
    """A term's effects on one predictor. They lie level by level in their `span`."""

    term: Term
    predictor: int
    span: slice
    slots: slice

    @property
    def width(self) -> int:
        """The number of effects in a level."""
        return len(self.term.columns)

    def of(self, values: Floats) -> Floats:
        """The block's (levels, width) part of a vector, as a view."""
        return values[self.span].reshape(-1, self.width)


class Rows(NamedTuple):
    """The (rows, slots) entries of some rows."""

    column: Integers
    value: Floats


class Design(Encoder[Rows]):
    """All coefficients of one model.

    Attributes
    ----------
    fixed, size
        The number of fixed effects, and of all coefficients.
    feeds
        Each slot's predictor.
    """

    def __init__(self, columns: Columns, slots: int, terms: Sequence[Term], family: Family) -> None:
        """`slots` is the number that the fixed `columns` have."""
        super().__init__()
        self.columns, self.terms, self.family = columns, tuple(terms), family
        self._constants = range(family.regressed.stop, family.predictors)
        feeds = [k for k in family.regressed for _ in range(slots)] + list(self._constants)
        self.fixed = self.size = columns.width * len(family.regressed) + len(self._constants)
        self.fixed_slots, self.blocks = len(feeds), list[Block]()
        for term in terms:
            for predictor in family.varying:
                width, start = len(term.columns), self.size
                self.size += (term.grouping.count + 1) * width
                own = slice(len(feeds), len(feeds) + width)
                self.blocks.append(Block(term, predictor, slice(start, self.size), own))
                feeds += [predictor] * width
        self.feeds = np.array(feeds, np.int64)

    def encode(self, chunk: Chunk) -> Rows:
        x, width, shape = chunk[self.columns], self.columns.width, (chunk.size, self.feeds.size)
        index, value = np.empty(shape, np.int64), np.ones(shape)
        coded, slots = x.feature.size, x.feature.size + x.dense.size
        used = x.index < width
        index[:, :coded] = (x.index * used).take(x.pattern, axis=0)
        value[:, :coded] = used.take(x.pattern, axis=0)
        for slot in np.flatnonzero(x.feature):
            value[:, slot] *= x.values[x.feature[slot] - 1]
        index[:, coded:slots] = x.dense
        value[:, coded:slots] = x.values[len(x.values) - x.dense.size :].T
        for k in range(1, len(self.family.regressed)):
            own = slice(k * slots, (k + 1) * slots)
            index[:, own], value[:, own] = index[:, :slots] + k * width, value[:, :slots]
        count = len(self._constants)
        index[:, self.fixed_slots - count : self.fixed_slots] = np.arange(-count, 0) + self.fixed
        for block in self.blocks:
            first = block.span.start + block.width * chunk[block.term.grouping]
            index[:, block.slots] = first[:, None] + np.arange(block.width)
            if block.term.layout is not None:
                value[:, block.slots] = chunk.memo(block.term, partial(block.term.values, chunk))
        return Rows(index, value)

    def regression(self, predictor: int) -> slice:
        """Where the fixed effects of a predictor lie."""
        start = (predictor - self.family.regressed.start) * self.columns.width
        return slice(start, start + self.columns.width)

    @cached_property
    def plain(self) -> Design:
        """The same without varying effects."""
        slots = (self.fixed_slots - len(self._constants)) // len(self.family.regressed)
        return Design(self.columns, slots, (), self.family)

    @property
    def groups(self) -> list[Integers]:
        """For each grouping, the (levels, effects) coefficients of all its blocks."""
        every, found = np.arange(self.size), dict[Grouping, list[Floats]]()
        for block in self.blocks:
            found.setdefault(block.term.grouping, []).append(block.of(every))
        return [np.hstack(parts) for parts in found.values()]

    def eta(self, rows: Rows, theta: Floats) -> Floats:
        """The (rows, predictors) linear predictors."""
        out = np.zeros((len(rows.column), self.family.predictors))
        kernels.predictors(*rows, self.feeds, theta, out)
        return out

    def matrix(self, rows: Rows, factor: Floats) -> Any:
        """The sparse (rows, coefficients) values, times a (rows, predictors) `factor`."""
        data, count = (rows.value * factor[:, self.feeds]).ravel(), len(rows.column)
        starts = np.arange(count + 1) * self.feeds.size
        return sparse.csr_array((data, rows.column.flatten(), starts), (count, self.size))

    def mixed(self, matrices: Sequence[Floats], theta: Floats) -> Floats:
        """Coefficients with each level's effects multiplied by its block's matrix."""
        found = theta.copy()
        for block, matrix in zip(self.blocks, matrices, strict=True):
            block.of(found)[:] = block.of(theta) @ matrix.T
        return found

    def mixing(self, matrices: Sequence[Floats]) -> Any:
        """The sparse matrix that does the same."""
        parts = [sparse.eye_array(self.fixed)]
        for block, matrix in zip(self.blocks, matrices, strict=True):
            parts.append(sparse.kron(sparse.eye_array(block.term.grouping.count + 1), matrix))
        return sparse.csr_array(sparse.block_diag(parts))
