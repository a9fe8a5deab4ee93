"""Keys that identify a row by its values, wherever and in whatever order it was read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from polars_nonprob.data.covariates import Factor, Number
from polars_nonprob.data.table import Chunk, Encoder, Table
from polars_nonprob.kernels.hashing import hash_rows
from polars_nonprob.kernels.jit import Hashes, Mask


class RowKeys(Encoder[Hashes]):
    """A hash of each row's levels and numbers."""

    def __init__(self, parts: Sequence[Encoder[Any]]) -> None:
        self.parts = tuple(parts)
        self.token = ("keys", *(part.token for part in self.parts))

    def found_in(self, chunk: Chunk) -> bool:
        """Whether a chunk was read with all the variables. A frame of new rows may lack some."""
        read = {field.source for field in chunk.segment.fields}
        return all(p.variable.source in read for p in self.parts if isinstance(p, Factor | Number))

    def encode(self, chunk: Chunk) -> Hashes:
        columns = (chunk[part].ravel() for part in self.parts)
        # Adding 0 turns −0.0 into 0.0, and NaN has many encodings.
        plain = (np.where(x == x, x + 0.0, np.inf) if x.dtype.kind == "f" else x for x in columns)
        return hash_rows(plain, chunk.size)


def fingerprint(keys: RowKeys, chunk: Chunk) -> float:
    """A weighted sum of row hashes scaled to ±1. It ignores order and collapsing."""
    return float((chunk.count[0] * (chunk[keys].view(np.int64) / 2.0**63)).sum())


@dataclass(frozen=True)
class Sketch:
    """All keys of a table up to a limit: a uniform sample of its rows, to recognise them by."""

    encoder: RowKeys
    limit: np.uint64
    keys: Hashes

    @classmethod
    def of(cls, table: Table, encoder: RowKeys) -> Sketch:
        """Sketch a table with about 20,000 of its rows."""
        limit = np.uint64(min(2**64 - 1, 2**64 * 20_000 // table.rows))
        (keys,) = table.gather(partial(_up_to, encoder, limit))
        return cls(encoder, limit, np.append(np.sort(keys), np.uint64(2**64 - 1)))

    def has_strangers(self, chunk: Chunk, rows: Mask) -> bool:
        """Whether some of the chosen rows are surely not in the table."""
        keys = chunk[self.encoder]
        keys = keys[rows & (keys <= self.limit)]
        return bool((self.keys[self.keys.searchsorted(keys)] != keys).any())


def _up_to(encoder: RowKeys, limit: np.uint64, chunk: Chunk) -> tuple[Hashes]:
    return (chunk[encoder][chunk[encoder] <= limit],)
