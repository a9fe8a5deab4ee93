"""The combinations of levels that occur in a cross of factors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from polars_nonprob.data.covariates import Factor
from polars_nonprob.data.expansion import MAX_COLUMNS
from polars_nonprob.data.table import Chunk, Tables
from polars_nonprob.errors import InputError
from polars_nonprob.kernels.hashing import Interner, hash_rows
from polars_nonprob.kernels.jit import Codes, Integers


class Listed(Protocol):
    """Totals, which list cells that no row of the reference shows."""

    def cells(self, factors: Sequence[Factor], names: Sequence[str]) -> set[tuple[int, ...]]:
        """The combinations of levels that have a total in the term of the variables `names`."""


Cell = tuple[int, ...]
# Combinations with a baseline level have no column, so a cross may have more cells than columns.
_MOST_CELLS = 2 * MAX_COLUMNS


class Cells:
    """Combinations of levels, in sorted order."""

    def __init__(self, listed: Sequence[Cell]) -> None:
        self.listed = sorted(listed)
        self._known = frozenset(listed)
        keys = hash_rows(np.array(self.listed, np.uint32).T.copy(), len(listed))
        self._order = np.argsort(keys)
        self._keys = keys[self._order]

    def __contains__(self, cell: Cell) -> bool:
        return cell in self._known

    def find(self, codes: Sequence[Codes]) -> Integers:
        """The place of each row's combination, or −1."""
        if not self.listed:
            return np.full(codes[0].size, -1)
        keys = hash_rows(codes, codes[0].size)
        at = np.minimum(self._keys.searchsorted(keys), self._keys.size - 1)
        return np.where(self._keys[at] == keys, self._order[at], -1)


@dataclass(frozen=True)
class Crosses:
    """Finds the cells that either source has.

    Attributes
    ----------
    units
        The sample's size.
    """

    tables: Tables
    totals: Listed | None
    units: float

    def cells(self, factors: Sequence[Factor], names: Sequence[str]) -> Cells:
        """The cells of `factors` in the term whose variables have these `names`."""
        found = set() if self.totals is None else self.totals.cells(factors, names)
        for table in (self.tables.sample, self.tables.reference):
            for rows in table.map(partial(_distinct, tuple(factors))):
                found.update(map(tuple, rows.tolist()))
                if len(found) > _MOST_CELLS:
                    raise InputError(
                        f"The term {':'.join(names)!r} has over {_MOST_CELLS:,} combinations of "
                        f"levels that occur, and a model may have {MAX_COLUMNS:,} columns. If it "
                        "has an id, leave that out. Otherwise merge levels or drop interactions."
                    )
        return Cells(list(found))


def _distinct(factors: Sequence[Factor], chunk: Chunk) -> Codes:
    """A chunk's (cells, factors) codes, cut off where they are too many anyway."""
    read = {field.source for field in chunk.segment.fields}
    if not all(factor.variable.source in read for factor in factors):
        return np.zeros((0, len(factors)), np.uint32)
    codes = [chunk[factor] for factor in factors]
    firsts = Interner().add(hash_rows(codes, chunk.size))[1][: _MOST_CELLS + 1]
    rows = np.column_stack([code[firsts] for code in codes])
    return rows[(rows < [len(factor.labels) for factor in factors]).all(axis=1)]
