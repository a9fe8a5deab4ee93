"""A few sums that tell whether two readings of a source had the same rows, in any order."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_nonprob.data.covariates import Covariate, Number
from polars_nonprob.data.design import Design
from polars_nonprob.data.keys import RowKeys
from polars_nonprob.data.query import Query
from polars_nonprob.data.table import Chunk, Table
from polars_nonprob.kernels.jit import Floats, Mask

_WAVES = 3
# The share of a number's SD, and of its largest value, that is put down to rounding.
_NOISE, _DIGITS, _NARROW_DIGITS = 1e-9, 1e-13, 1e-6


@dataclass(frozen=True)
class Digest:
    """Gives each row a hash scaled to ±1, and some waves of its values, and sums them by weight.

    The hash changes with any bit. A wave rises and falls along a mix of all the row's values, so
    it moves as little as they do. Pickles store the waves' sums, so their formula must stay.

    Attributes
    ----------
    scales
        What each part is divided by.
    noise
        How far rounding may move a row's wave.
    """

    keys: RowKeys
    scales: Sequence[float]
    noise: float

    @classmethod
    def of(cls, parts: Sequence[Covariate], query: Query) -> Digest:
        """The digest of what a query reads."""
        scales, noise = [], _NOISE
        for part in parts:
            scale = 1.0
            if isinstance(part, Number) and (seen := part.moments[query.side]).weight:
                largest = max(-seen.low, seen.high)
                scale = max(seen.sd, 1e-6 * largest) or 1.0
                narrow = part.variable.dtype(query.schema, query.side) == pl.Float32
                noise += _NOISE + (_NARROW_DIGITS if narrow else _DIGITS) * largest / scale
            scales.append(scale)
        return cls(RowKeys(parts), scales, noise)

    def waves(self, chunk: Chunk) -> Floats:
        """The (waves, rows) values, from 0 to 1/2."""
        phase = np.zeros((_WAVES, chunk.size))
        for j, (part, scale) in enumerate(zip(self.keys.parts, self.scales, strict=True)):
            values = np.nan_to_num(chunk[part].ravel() / scale, nan=math.e)
            phase += np.sin(np.arange(1, _WAVES + 1) * (j + math.sqrt(2)))[:, None] * values
        return np.abs(phase - np.round(phase))

    def sums(self, chunk: Chunk, rows: Mask | None = None, *, waves: bool = True) -> Floats:
        """The weight of some rows, then the sums of their hashes and their waves."""
        weight = chunk.count[0] if rows is None else np.where(rows, chunk.count[0], 0.0)
        values = [1.0, chunk[self.keys].view(np.int64) / 2.0**63]
        return np.array(
            [(weight * v).sum() for v in values + list(self.waves(chunk) if waves else ())]
        )

    def agree(self, first: Floats, later: Floats, *, exactly: bool) -> bool:
        """Whether two sums are of the same rows: to the bit, or but for rounding."""
        gaps = np.abs(first[: later.size] - later) / first[0]
        if gaps[0] > 1e-12:
            return False
        return bool(gaps[1] <= 1e-12 or (not exactly and (gaps[2:] <= self.noise).all()))

    def of_design(self, design: Design, table: Table) -> Floats:
        """Sums of squares that change if rows move to other strata, clusters or replicates."""
        (waves,) = table.gather(lambda chunk: (self.waves(chunk),))
        rows = np.where(design.cell >= 0, 1 + waves[:, design.cell], 0.0)
        if design.replicates is not None:
            return np.einsum("wi,ri->wr", rows, design.replicates).ravel()
        found = []
        for stage in design.stages:
            for row in rows * design.weight:
                units = np.bincount(stage.unit, row)
                scale = (1 + stage.factor) * stage.size
                found += [(units**2).sum(), (scale * np.bincount(stage.group, units) ** 2).sum()]
        return np.array(found)
