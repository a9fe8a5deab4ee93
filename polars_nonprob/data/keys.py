"""Keys that identify a row by its values, wherever and in whatever order it was read."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from polars_nonprob.data.covariates import Factor, Number
from polars_nonprob.data.table import Chunk, Encoder
from polars_nonprob.kernels.hashing import hash_rows
from polars_nonprob.kernels.jit import Hashes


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
