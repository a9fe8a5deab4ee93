"""Products with a `Matrix` that give each row a number of its own."""

from __future__ import annotations

import numpy as np

from polars_nonprob.kernels.jit import Codes, Floats, helper, kernel
from polars_nonprob.kernels.matrix import Matrix

# From this many dense columns on, BLAS is faster. It takes so many numbers at a time.
_WIDE, _BLOCK = 24, 1 << 21


@helper()
def _entries(
    used: Codes, feature: Codes, values: Floats, dense: Codes, i: int, at: Codes, x: Floats
) -> None:
    """The columns that row i uses, and its values there."""
    varying = values.shape[0] - dense.size
    for s in range(feature.size):
        at[s], x[s] = used[s], 1.0 if feature[s] == 0 else values[feature[s] - 1, i]
    for d in range(dense.size):
        at[feature.size + d], x[feature.size + d] = dense[d], values[varying + d, i]


@kernel("c1 c2 c1 f2 c1 f2 F1")
def _quadratic(
    pattern: Codes,
    index: Codes,
    feature: Codes,
    values: Floats,
    dense: Codes,
    form: Floats,
    out: Floats,
) -> None:
    at, x = np.empty(feature.size + dense.size, np.uint32), np.empty(feature.size + dense.size)
    for i in range(pattern.size):
        _entries(index[pattern[i]], feature, values, dense, i, at, x)
        total = 0.0
        for s in range(x.size):
            for t in range(x.size):
                total += x[s] * x[t] * form[at[s], at[t]]
        out[i] = total


@kernel("c1 c2 c1 f2 c1 f2 c1 F1")
def _by_group(
    pattern: Codes,
    index: Codes,
    feature: Codes,
    values: Floats,
    dense: Codes,
    theta: Floats,
    group: Codes,
    out: Floats,
) -> None:
    at, x = np.empty(feature.size + dense.size, np.uint32), np.empty(feature.size + dense.size)
    for i in range(pattern.size):
        _entries(index[pattern[i]], feature, values, dense, i, at, x)
        total = 0.0
        for s in range(x.size):
            total += x[s] * theta[group[i], at[s]]
        out[i] = total


def quadratic(x: Matrix, form: Floats) -> Floats:
    """xᵀ form x for each row."""
    out = np.empty(x.pattern.size)
    if x.dense.size < _WIDE:
        padded = np.zeros((x.width + 1, x.width + 1))
        padded[:-1, :-1] = form
        _quadratic(x.pattern, x.index, x.feature, x.values, x.dense, padded, out)
        return out
    for rows in np.array_split(np.arange(out.size), 1 + out.size * x.width // _BLOCK):
        block = x.rows(rows).to_dense()
        out[rows] = ((block @ form) * block).sum(axis=1)
    return out


def bilinear(x: Matrix, form: Floats, z: Matrix) -> Floats:
    """xᵀ form z for each row."""
    out = np.empty(x.pattern.size)
    for rows in np.array_split(np.arange(out.size), 1 + out.size * max(form.shape) // _BLOCK):
        out[rows] = ((x.rows(rows).to_dense() @ form) * z.rows(rows).to_dense()).sum(axis=1)
    return out


def times_by_group(x: Matrix, theta: Floats, group: Codes) -> Floats:
    """xᵀ θ for each row, with the row of the (groups, width) `theta` that its group has."""
    out, padded = np.empty(x.pattern.size), np.zeros((len(theta), x.width + 1))
    padded[:, :-1] = theta
    _by_group(x.pattern, x.index, x.feature, x.values, x.dense, padded, group, out)
    return out
