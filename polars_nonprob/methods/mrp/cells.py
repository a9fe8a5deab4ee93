"""The sample as cells of rows that have the same covariates, which is all that a fit needs."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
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
# Cells are merged and stored in batches of about this many numbers.
_BATCH = 1 << 21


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
    replicate: int = 0

    @classmethod
    def of(cls, table: Table, design: Design, keys: RowKeys, units: Units) -> Cells:
        """Collapse a table, under all the weights that it has."""
        store, count, waiting = Store(), 0, list[_Part]()
        for part in table.map(partial(_of_chunk, design, keys, units)):
            if sum(held.value.size + held.sums.size for held in waiting) > _BATCH:
                store.put(count, _joined(waiting))
                count, waiting = count + 1, []
            waiting.append(part)
        store.put(count, _joined(waiting))
        return cls(store, count + 1)

    def __iter__(self) -> Iterator[tuple[Rows, Floats]]:
        for batch in range(self.batches):
            check_cancelled()
            column, value, sums = self.store.get(batch)
            yield Rows(column, value), sums[self.replicate]


def _joined(parts: Sequence[_Part]) -> tuple[Any, Floats, Floats]:
    whole = parts[0]
    if len(parts) > 1:
        whole = _merged(_Part(*map(np.concatenate, zip(*parts, strict=True))))
    return whole.column, whole.value, np.ascontiguousarray(whole.sums.swapaxes(0, 1))
