"""The sample as cells of rows that have the same covariates, which is all that a fit needs."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from polars_nonprob.data.keys import RowKeys
from polars_nonprob.data.store import Store
from polars_nonprob.data.table import Chunk, Table
from polars_nonprob.data.threads import check_cancelled
from polars_nonprob.kernels.hashing import Interner
from polars_nonprob.kernels.jit import Floats, Hashes
from polars_nonprob.methods.mrp.design import Design, Rows

#: Gives the (rows, k) sums of one unit of each row, as `families` defines them.
Units = Callable[[Chunk], Floats]
# Cells are merged among about this many numbers, and stored in batches that fit in the cache.
_MERGED, _BATCH = 1 << 23, 1 << 17


class _Part(NamedTuple):
    keys: Hashes
    column: Any
    value: Floats
    sums: Floats


def adding(groups: Any, count: int, weights: Floats | None = None) -> Any:
    """The sparse (groups, rows) matrix that adds rows up."""
    data = np.ones(groups.size) if weights is None else weights
    return sparse.csc_array(
        (data, groups, np.arange(groups.size + 1)), (count, groups.size)
    ).tocsr()


def _merged(part: _Part) -> _Part:
    cell, firsts = Interner().add(part.keys)
    if firsts.size == cell.size:
        return part
    sums = adding(cell, firsts.size) @ part.sums.reshape(cell.size, -1)
    kept = (array.take(firsts, axis=0) for array in part[:3])
    return _Part(*kept, sums.reshape(-1, *part.sums.shape[1:]))  # type: ignore[call-arg]


def _of_chunk(design: Design, keys: RowKeys, units: Units, chunk: Chunk) -> _Part:
    sums = chunk.weight.T[:, :, None] * units(chunk)[:, None, :]
    return _merged(_Part(chunk[keys], *chunk[design], sums))


@dataclass(frozen=True, eq=False)
class Cells:
    """Batches of cells, on disk where they exceed the memory budget, under one set of weights."""

    store: Store
    batches: int
    count: int
    replicate: int = 0

    @classmethod
    def of(cls, table: Table, design: Design, keys: RowKeys, units: Units) -> Cells:
        """Collapse a table, under all the weights that it has."""
        store, batches, count = Store(), 0, 0
        slot = max(design.blocks, key=lambda block: block.term.grouping.count).slots.start
        step = max(_BATCH // design.feeds.size, 1024)
        for whole in _joined(table.map(partial(_of_chunk, design, keys, units))):
            # In the order of the largest factor, a pass moves steadily through its effects.
            order = np.argsort(whole.column[:, slot], kind="stable")
            for start in range(0, order.size, step):
                column, value, sums = (
                    a.take(order[start : start + step], axis=0) for a in whole[1:]
                )
                store.put(batches, (column, value, np.ascontiguousarray(sums.swapaxes(0, 1))))
                batches, count = batches + 1, count + len(column)
        return cls(store, batches, count)

    def __iter__(self) -> Iterator[tuple[Rows, Floats]]:
        for batch in range(self.batches):
            check_cancelled()
            column, value, sums = self.store.get(batch)
            yield Rows(column, value), sums[self.replicate]


def _joined(parts: Iterable[_Part]) -> Iterator[_Part]:
    def whole() -> _Part:
        if len(waiting) == 1:
            return waiting[0]
        return _merged(_Part(*map(np.concatenate, zip(*waiting, strict=True))))

    waiting: list[_Part] = []
    for part in parts:
        if sum(held.value.size + held.sums.size for held in waiting) > _MERGED:
            yield whole()
            waiting = []
        waiting.append(part)
    yield whole()


def summed(results: Iterable[list[Any]]) -> list[Any]:
    """Add up lists of sparse arrays in pairs of like size, so that large sums are seldom copied."""
    held: list[tuple[int, list[Any]]] = []
    for found in results:
        count = 1
        while held and held[-1][0] == count:
            count, found = 2 * count, [a + b for a, b in zip(held.pop()[1], found, strict=True)]
        held.append((count, found))
    return [sum(parts[-2::-1], parts[-1]) for parts in zip(*(own for _, own in held), strict=True)]
