"""Exact weighted quantiles of a table that need not fit in memory."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, reduce

import numpy as np

from polars_nonprob.data.table import Chunk, Table
from polars_nonprob.kernels.jit import Floats

# The points at which one pass cuts, over all its brackets.
_CUTS = 8192
_Values = Callable[[Chunk], Floats]


def table_quantiles(
    table: Table, values: _Values, shares: Floats, low: float, high: float
) -> Floats:
    """The smallest values at or below which `shares` of the weight lie. NaN is passed over.

    Each pass narrows a bracket around each quantile, until it holds a single value.
    """
    lows, highs = np.full(shares.size, low), np.full(shares.size, high)
    while (lows < highs).any():
        edges = np.linspace(lows, highs, max(_CUTS // shares.size, 32), axis=1)
        below, total, under, over = reduce(_merge, table.map(partial(_cut, values, edges)))
        first = np.argmax(below >= shares[:, None] * total * (1 - 1e-12), axis=1)
        rows = np.arange(shares.size)
        highs = under[rows, first]
        lows = np.where(first == 0, highs, over[rows, first - 1])
    return highs


_Cut = tuple[Floats, float, Floats, Floats]


def _cut(values: _Values, edges: Floats, chunk: Chunk) -> _Cut:
    """The weight up to each edge, the total, and the nearest values on either side of it."""
    x = values(chunk)
    order = np.argsort(x)[: np.count_nonzero(~np.isnan(x))]
    padded = np.concatenate([[-np.inf], x[order], [np.inf]])
    weight = np.concatenate([[0.0], np.cumsum(chunk.count[0][order])])
    position = np.searchsorted(padded[1:-1], edges, side="right")
    return weight[position], weight[-1], padded[position], padded[position + 1]


def _merge(a: _Cut, b: _Cut) -> _Cut:
    return a[0] + b[0], a[1] + b[1], np.maximum(a[2], b[2]), np.minimum(a[3], b[3])
