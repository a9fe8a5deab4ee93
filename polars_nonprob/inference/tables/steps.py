"""Room in a coefficient's interval for the values that a few rows happen to lack.

A coefficient is about Σ c y, so it compares the rows with c above 0 to those below. As a domain
does in `skewness.steps`, either side may be few rows that are alike, or have few that lie beyond
the short end of the range. Their residuals then show too little of their noise.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from polars_nonprob.data.covariates import Number
from polars_nonprob.data.table import Chunk, Table
from polars_nonprob.inference.skewness import FEW_ROWS, _tail
from polars_nonprob.kernels.jit import Floats

# Rows with less than this share of the residuals' variance are alike.
_ALIKE = 0.02
#: For a chunk: the (coefficients, rows) c, and the (1, rows) residuals. Both are 0 outside the fit.
Pulls = Callable[[Chunk], tuple[Floats, Floats]]


def _sums(pulls: Pulls, y: Number, chunk: Chunk) -> tuple[Floats, float]:
    (c, residual), count = pulls(chunk), chunk.count[0]
    d = np.nan_to_num(y.read(chunk) - _tail(y)[1])
    values = (count * np.array([np.ones(chunk.size), d != 0, d, d * d])).T
    found = []
    for side in (np.maximum(c, 0), np.maximum(-c, 0)):
        squares = side * side
        found.append([*(squares @ values).T, (squares * side) @ count, (squares * squares) @ count])
    return np.array(found).swapaxes(0, 1), float(count @ residual[0] ** 2)


def steps(table: Table, pulls: Pulls, y: Number, rare: bool) -> Floats:
    """The (2, coefficients) steps of `limits.Student`. `rare` makes room for rare amounts."""
    (second, beyond, total, squares, third, fourth), left = table.sum(partial(_sums, pulls, y))
    seen, (sign, end) = y.moments["sample"], _tail(y)
    n, mean, noise = second**2 / fourth, total / second, left / seen.weight
    share = beyond / second
    doubt = np.clip(1 - share * n / FEW_ROWS, 0, 1) * np.clip(2 - 4 * share, 0, 1) * rare
    gap, variance = np.abs(seen.mean - end), np.square(seen.sd)
    # What the model explains of the target is not lacking by chance.
    usual = sign * doubt * (gap + variance / gap) * np.minimum(2 * noise / variance, 1.0)
    alike = (n < FEW_ROWS) & (squares / second - mean**2 < _ALIKE * noise)
    room = np.minimum([end + mean - seen.low, seen.high - end - mean], np.sqrt(noise))
    down, up = np.nan_to_num(np.maximum([-usual, usual], alike * room) * third / second)
    return np.array([np.maximum(down[0], up[1]), np.maximum(up[0], down[1])]).clip(0)
