"""A few distinct values of a column, found in one pass and without sorting it."""

from __future__ import annotations

import numpy as np

from polars_nonprob.kernels.jit import Floats, kernel


@kernel("f1 F1")
def whole_values(values: Floats, out: Floats) -> int:
    """List the distinct values in `out`, and count them. −1 if one is not whole, or out is full."""
    count = 0
    for i in range(values.size):
        value, known = values[i], 0
        for k in range(count):
            known += out[k] == value
        if known == 0:
            if count == out.size or value != np.floor(value):
                return -1
            out[count] = value
            count += 1
    return count


@kernel("f1 f1 f F1 F1")
def largest(values: Floats, weight: Floats, sign: float, out: Floats, totals: Floats) -> None:
    """Keep the largest distinct sign × values in `out`, descending, and their weights in `totals`.

    `out` starts as −∞ and `totals` as 0.
    """
    last, size = out.size - 1, values.size
    # A sorted column is read from its large end, or each of its values would be inserted.
    backwards = size > 0 and sign * values[size - 1] > sign * values[0]
    least = out[last]
    for step in range(size):
        i = size - 1 - step if backwards else step
        value = sign * values[i]
        if value < least:
            continue
        place = 0
        for k in range(last):
            place += out[k] > value
        if out[place] != value:
            for k in range(last, place, -1):
                out[k], totals[k] = out[k - 1], totals[k - 1]
            out[place], totals[place] = value, 0.0
            least = out[last]
        totals[place] += weight[i]
