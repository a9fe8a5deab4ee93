"""Inverse sampling: a subsample with chances in proportion to the weights.

The distinct rows are laid along a line in random order, each unit as long as its chance, and those
under a comb of unit spacing are drawn. That gives exact chances and a fixed size.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np
import polars as pl

from polars_nonprob.data.changes import changed
from polars_nonprob.data.keys import RowKeys
from polars_nonprob.data.store import require_memory
from polars_nonprob.data.table import Chunk
from polars_nonprob.data.variables import Frame, gathered, side_by_side
from polars_nonprob.errors import InputError
from polars_nonprob.inference.solution import Solution
from polars_nonprob.kernels.jit import Floats, Hashes, Integers
from polars_nonprob.models.curves import Curve
from polars_nonprob.models.overlap import curve_values, summarise
from polars_nonprob.options import checks
from polars_nonprob.results.analysis import Analysis
from polars_nonprob.results.rows.outputs import require_weights
from polars_nonprob.results.rows.reader import RowSource


def subsample(analysis: Analysis, size: int | None, seed: int) -> Frame:
    """The rows drawn."""
    require_weights(analysis, "subsample()")
    checks.unused(
        "to subsample(), which needs the rows here", engine=analysis.inputs.options.engine
    )
    return analysis.frame(analysis.inputs.schemas["sample"], partial(_build, size, seed))


class _Line:
    """The line, on which each distinct row's stretch is handed to its units as they arrive."""

    def __init__(self, solution: Solution, weight: Curve, size: int, seed: int) -> None:
        table = solution.solver.tables.sample
        require_memory(80 * table.rows, "subsample()", "filter weights() with random numbers")
        keys, counts, weights = table.gather(partial(_cells, solution.data.keys["sample"], weight))
        self.keys, firsts, cell = np.unique(keys, return_index=True, return_inverse=True)
        self.chance = weights[firsts] * (size / (counts @ weights))
        rng, lengths = np.random.default_rng(seed), np.bincount(cell, counts) * self.chance
        order, self.starts = rng.permutation(lengths.size), np.empty(lengths.size)
        self.starts[order] = np.cumsum(lengths[order]) - lengths[order] + rng.random()
        self.used = np.zeros(lengths.size)

    def draw(self, keys: Hashes, counts: Floats) -> Integers:
        """How many units are drawn from each of the next rows."""
        cell = np.minimum(self.keys.searchsorted(keys), self.keys.size - 1)
        if (self.keys[cell] != keys).any():
            raise changed("sample")
        order, before = np.argsort(cell, kind="stable"), np.empty(cell.size)
        running = np.cumsum(counts[order]) - counts[order]
        before[order] = running - running[np.searchsorted(cell[order], cell[order])]
        before += self.used[cell]
        np.add.at(self.used, cell, counts)
        ends = self.starts[cell] + self.chance[cell] * np.array([before, before + counts])
        return np.diff(np.floor(ends), axis=0)[0].astype(np.int64)


def _cells(keys: RowKeys, weight: Curve, chunk: Chunk) -> tuple[Hashes, Floats, Floats]:
    return chunk[keys], chunk.count[0], curve_values(weight, chunk)


def _size(solution: Solution, weight: Curve, size: int | None) -> int:
    spread, unit = summarise(solution.solver, weight), solution.weight_unit()
    if (low := spread.moments.low / unit) < 0:
        raise InputError(
            f"subsample() needs weights that are not negative, and one is {low:g}. "
            "Fit without what causes them: linear calibration, or bias_correction=True."
        )
    most = max(1, math.floor(spread.total / spread.moments.high * (1 + 1e-12)))
    if size is not None and size > most:
        raise InputError(
            f"size={size:,} would need a chance above 1 for the largest weight, "
            f"{spread.moments.high / unit:,.6g} of {spread.total / unit:,.6g} in all. "
            f"Draw at most {most:,} rows, or use a fit with more even weights."
        )
    return most if size is None else int(size)


def _build(size: int | None, seed: int, solution: Solution) -> pl.DataFrame:
    weight = solution.weight
    assert weight is not None
    line = _Line(solution, weight, _size(solution, weight, size), seed)
    parts, names = [], list(solution.data.inputs.schemas["sample"])
    for batch in RowSource.own(solution.data, "sample").batches(names):
        used, chunk = np.flatnonzero(batch.counted), batch.chunk
        drawn = line.draw(chunk[solution.data.keys["sample"]][used], chunk.count[0][used])
        rows = np.repeat(used, drawn)
        parts.append(side_by_side([gathered(series, rows) for series in batch.rows.get_columns()]))
    return pl.concat(parts)
