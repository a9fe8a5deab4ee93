"""Finding the donors in a sample that is too large to hold, or is spread over workers.

Each part of the sample keeps only the rows that are among some query's nearest there. Merging
parts and thinning them again gives a small pool with the same matches as the whole.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from polars_nonprob.data.groups import Members
from polars_nonprob.data.store import require_memory
from polars_nonprob.data.table import CHUNK_ROWS, Chunk, Table
from polars_nonprob.kernels.hashing import Interner
from polars_nonprob.methods.matching.search import Points, Searcher
from polars_nonprob.methods.matching.spaces import Space
from polars_nonprob.options.config import settings


def _row_bytes(space: Space) -> int:
    return 8 * (3 * space.dimensions + 16)


def most_rows(space: Space) -> int:
    """How many rows may be searched at once."""
    return max(2 * CHUNK_ROWS, settings().memory_budget // (2 * _row_bytes(space)))


@dataclass(frozen=True)
class _Pool:
    """Rows as parts of (place, key, stratum, coordinates, weight), each with rows last."""

    space: Space
    queries: list[Points]
    k: int
    limit: int
    parts: list[tuple[Any, ...]]

    def __add__(self, other: _Pool) -> _Pool:
        merged = replace(self, parts=self.parts + other.parts)
        fresh = sum(part[1].size for part in merged.parts[1:])
        return merged.compact() if fresh > self.limit else merged

    def compact(self) -> _Pool:
        arrays = [np.concatenate(parts, axis=-1) for parts in zip(*self.parts, strict=True)]
        _, keys, stratum, coordinates, weight = arrays
        group, firsts = Interner().add(keys)
        needed = np.zeros(firsts.size, bool)
        for r, units in enumerate(weight):
            at = coordinates[r % len(coordinates)][:, firsts].T
            queries = self.queries[r % len(self.queries)]
            if np.isfinite(at).all() and np.isfinite(queries.at).all():
                strata = None if queries.stratum is None else stratum[firsts]
                searcher = Searcher(Points(at, strata), self.space.metric)
                needed[searcher.search(queries, np.bincount(group, units), self.k).point] = True
        needed[0] = True
        kept = needed[group]
        size = kept.sum() * _row_bytes(self.space)
        require_memory(size, "Matching with so many tied donors", "leave out model=")
        return replace(self, parts=[tuple(array[..., kept] for array in arrays)])


def _whole(empty: _Pool, chunk: Chunk) -> _Pool:
    donors = empty.space.donors
    place = np.array(np.broadcast_arrays(*chunk.segment.index, np.arange(chunk.size)), np.int32)
    keys = chunk[donors.keys]
    stratum = keys if donors.strata is None else chunk[donors.strata]
    return replace(empty, parts=[(place, keys, stratum, donors.coordinates(chunk), chunk.weight)])


def screen(table: Table, space: Space, queries: list[Points], k: int) -> Members:
    """The rows that are among the `k` nearest of some query, in some replicate."""
    empty = _Pool(space, queries, k, min(most_rows(space), 1 << 20), [])
    place = table.sum(partial(_whole, empty)).compact().parts[0][0]
    cuts = np.flatnonzero(np.diff(place[:2], axis=1).any(axis=0)) + 1
    return {
        (int(p[0, 0]), int(p[1, 0])): p[2].astype(np.int64) for p in np.split(place, cuts, axis=1)
    }
