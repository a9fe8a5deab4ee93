"""Weighted sums and summaries of single columns."""

from __future__ import annotations

import numpy as np

from polars_nonprob.kernels.jit import Codes, Floats, kernel


@kernel("c1 f1 F1")
def add_by_code(codes: Codes, values: Floats, out: Floats) -> None:
    """``out[codes[i]] += values[i]``."""
    for i in range(codes.size):
        out[codes[i]] += values[i]


@kernel("f2 f2 c1 F2", reorder=True)
def _weighted_sums(weight: Floats, values: Floats, group: Codes, out: Floats) -> None:
    for r in range(out.shape[0]):
        w, v, sums = weight[r % weight.shape[0]], values[r % values.shape[0]], out[r]
        if sums.size == 1:
            total = 0.0
            for i in range(w.size):
                total += w[i] * v[i]
            sums[0] = total
        else:
            for i in range(w.size):
                sums[group[i]] += w[i] * v[i]


def weighted_sums(
    weight: Floats, values: Floats, group: Codes | None = None, groups: int = 1
) -> Floats:
    """Σ weight × values in each group: (R or 1, n) twice gives (R, groups)."""
    out = np.zeros((max(len(weight), len(values)), groups))
    _weighted_sums(weight, values, np.empty(0, np.uint32) if group is None else group, out)
    return out


@kernel("f1 f1", reorder=True)
def describe(values: Floats, weight: Floats) -> tuple[float, float, float, float, float]:
    """Total weight, mean, sum of squared deviations, minimum and maximum of finite values."""
    total, first, low, high = 0.0, 0.0, np.inf, -np.inf
    for i in range(values.size):
        total += weight[i]
        first += weight[i] * values[i]
    mean = first / total if total > 0 else 0.0
    squares = 0.0
    for i in range(values.size):
        value = values[i]
        squares += weight[i] * (value - mean) * (value - mean)
        low = value if value < low else low
        high = value if value > high else high
    return total, mean, squares, low, high
