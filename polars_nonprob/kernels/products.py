"""Products with a design matrix stored as patterns, slots and values. See `matrix.Matrix`.

Leading axes run over replicates. An input with a single row there serves all replicates.
"""

from __future__ import annotations

import numpy as np

from polars_nonprob.kernels.jit import Codes, Floats, helper, kernel


@helper(reorder=True)
def _dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for i in range(left.size):
        total += left[i] * right[i]
    return total


@helper()
def _multiply(left: Floats, right: Floats, out: Floats) -> None:
    for i in range(out.size):
        out[i] = left[i] * right[i]


@helper()
def _by_pattern(pattern: Codes, left: Floats, right: Floats, out: Floats) -> None:
    if out.size == 1:
        out[0] = _dot(left, right)
        return
    for c in range(out.size):
        out[c] = 0.0
    for i in range(pattern.size):
        out[pattern[i]] += left[i] * right[i]


@kernel("c1 c2 c1 f2 c1 f2 F2")
def times(
    pattern: Codes,
    index: Codes,
    feature: Codes,
    values: Floats,
    dense: Codes,
    theta: Floats,
    out: Floats,
) -> None:
    """``out[r] = X @ theta[r]``."""
    varying = values.shape[0] - dense.size
    table = np.empty((varying + 1, index.shape[0]))
    for r in range(theta.shape[0]):
        coefficient, eta = theta[r], out[r]
        for c in range(index.shape[0]):
            for a in range(varying + 1):
                table[a, c] = 0.0
            for s in range(feature.size):
                table[feature[s], c] += coefficient[index[c, s]]
        for i in range(eta.size):
            eta[i] = table[0, pattern[i]]
        for a in range(varying):
            for i in range(eta.size):
                eta[i] += table[a + 1, pattern[i]] * values[a, i]
        for d in range(dense.size):
            slope, column = coefficient[dense[d]], values[varying + d]
            for i in range(eta.size):
                eta[i] += slope * column[i]


@kernel("c1 c2 c1 f2 c1 f2 f2 F2")
def gradient(
    pattern: Codes,
    index: Codes,
    feature: Codes,
    values: Floats,
    dense: Codes,
    weight: Floats,
    score: Floats,
    out: Floats,
) -> None:
    """``out[r] += X.T @ (weight[r] * score[r])``."""
    varying = values.shape[0] - dense.size
    sums, scaled = np.empty((varying + 1, index.shape[0])), np.empty(pattern.size)
    for r in range(out.shape[0]):
        w, v, total = weight[r % weight.shape[0]], score[r % score.shape[0]], out[r]
        _by_pattern(pattern, w, v, sums[0])
        if values.shape[0]:
            _multiply(w, v, scaled)
        for a in range(varying):
            _by_pattern(pattern, scaled, values[a], sums[a + 1])
        for c in range(index.shape[0]):
            for s in range(feature.size):
                total[index[c, s]] += sums[feature[s], c]
        for d in range(dense.size):
            total[dense[d]] += _dot(scaled, values[varying + d])


@kernel("c1 c2 c1 f2 c1 f2 f2 b F3")
def gram(
    pattern: Codes,
    index: Codes,
    feature: Codes,
    values: Floats,
    dense: Codes,
    weight: Floats,
    curvature: Floats,
    with_dense: bool,
    out: Floats,
) -> None:
    """``out[r] = X.T @ diag(weight[r] * curvature[r]) @ X``, into zeros.

    Moments are summed within each pattern first, so the cost of a row does not depend on the
    number of factors. Without `with_dense`, the dense-by-dense block is left to the caller.
    """
    count = values.shape[0]
    varying = count - dense.size
    sums = np.empty((varying + 1, count + 1, index.shape[0]))
    scaled, twice = np.empty(pattern.size), np.empty(pattern.size)
    for r in range(out.shape[0]):
        w, v, total = weight[r % weight.shape[0]], curvature[r % curvature.shape[0]], out[r]
        _by_pattern(pattern, w, v, sums[0, 0])
        if count:
            _multiply(w, v, scaled)
        for b in range(count):
            _by_pattern(pattern, scaled, values[b], sums[0, b + 1])
        for a in range(varying):
            _multiply(scaled, values[a], twice)
            for b in range(a, count):
                _by_pattern(pattern, twice, values[b], sums[a + 1, b + 1])
        # Each pair of slots is added once, on either side of the diagonal.
        for c in range(index.shape[0]):
            for s in range(feature.size):
                j, f = index[c, s], feature[s]
                total[j, j] += 0.5 * sums[f, f, c]
                for t in range(s):
                    total[j, index[c, t]] += sums[min(f, feature[t]), max(f, feature[t]), c]
                for d in range(dense.size):
                    total[j, dense[d]] += sums[f, varying + 1 + d, c]
        for d in range(dense.size if with_dense else 0):
            _multiply(scaled, values[varying + d], twice)
            total[dense[d], dense[d]] += 0.5 * _dot(twice, values[varying + d])
            for e in range(d):
                total[dense[d], dense[e]] += _dot(twice, values[varying + e])
        for j in range(total.shape[0]):
            for k in range(j + 1):
                total[j, k] = total[k, j] = total[j, k] + total[k, j]


@kernel("c1 c2 c1 f2 c1 f1 c1 F2")
def grouped_gradient(
    pattern: Codes,
    index: Codes,
    feature: Codes,
    values: Floats,
    dense: Codes,
    score: Floats,
    group: Codes,
    out: Floats,
) -> None:
    """``out[g] += X.T @ (score * (group == g))`` for all groups in one sweep."""
    varying = values.shape[0] - dense.size
    for i in range(pattern.size):
        g, c = group[i], pattern[i]
        for s in range(feature.size):
            value = 1.0 if feature[s] == 0 else values[feature[s] - 1, i]
            out[g, index[c, s]] += score[i] * value
        for d in range(dense.size):
            out[g, dense[d]] += score[i] * values[varying + d, i]
