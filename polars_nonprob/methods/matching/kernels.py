"""Finding nearest points, and sharing an imputation among them."""

from __future__ import annotations

import numpy as np

from polars_nonprob.kernels.jit import Floats, Integers, Mask, kernel


@kernel("f1 f1 i1 F2 I2")
def nearest_on_line(
    line: Floats, queries: Floats, after: Integers, distance: Floats, found: Integers
) -> None:
    """Walk outwards along sorted `line` from ``after[q]``, the first point not below query q."""
    for q in range(queries.size):
        left, right = after[q] - 1, after[q]
        for k in range(found.shape[1]):
            below = queries[q] - line[left] if left >= 0 else np.inf
            above = line[right] - queries[q] if right < line.size else np.inf
            if below <= above:
                distance[q, k], found[q, k] = below, left
                left -= 1
            else:
                distance[q, k], found[q, k] = above, right
                right += 1


@kernel("f2 f1 i F2 I2")
def keep_smallest(block: Floats, shift: Floats, start: int, best: Floats, found: Integers) -> None:
    """Merge ``block + shift``, whose columns are the points from `start`, into sorted `best`."""
    last = best.shape[1] - 1
    for q in range(block.shape[0]):
        worst = best[q, last]
        for j in range(block.shape[1]):
            value = block[q, j] + shift[j]
            if value < worst:
                k = last
                while k > 0 and best[q, k - 1] > value:
                    best[q, k], found[q, k] = best[q, k - 1], found[q, k - 1]
                    k -= 1
                best[q, k], found[q, k] = value, start + j
                worst = best[q, last]


@kernel("i1 f1 f1 f f b F1 B1 B1")
def share_among(
    starts: Integers,
    distance: Floats,
    weight: Floats,
    k: float,
    rounding: float,
    by_distance: bool,
    share: Floats,
    tied: Mask,
    complete: Mask,
) -> None:
    """Give the nearest `k` units of weight equal shares, with those tied at the last averaged.

    Query q has the candidates ``starts[q]:starts[q + 1]``, sorted by distance. It is `complete`
    if some candidate lies beyond its ties, so that no point outside can matter.
    """
    for q in range(starts.size - 1):
        low, high = starts[q], starts[q + 1]
        total, limit = 0.0, np.inf
        for i in range(low, high):
            total += weight[i]
            if total >= k * (1 - 1e-12):
                limit = distance[i]
                break
        slack = 1e-9 * limit + rounding
        closer, at_limit, at_zero = 0.0, 0.0, 0.0
        for i in range(low, high):
            tied[i] = limit < np.inf and abs(distance[i] - limit) <= slack
            at_limit += weight[i] if tied[i] else 0.0
            closer += weight[i] if distance[i] < limit and not tied[i] else 0.0
            at_zero += weight[i] if distance[i] <= rounding else 0.0
        complete[q] = high > low and distance[high - 1] > limit + slack
        total = 0.0
        for i in range(low, high):
            share[i] = weight[i] if distance[i] < limit else 0.0
            if tied[i]:
                share[i] = weight[i] * (k - closer) / at_limit
            if by_distance:
                share[i] *= (distance[i] <= rounding) if at_zero > 0 else 1 / distance[i]
            share[i] = share[i] if weight[i] > 0 else 0.0
            total += share[i]
        for i in range(low, high):
            share[i] = share[i] / total if total > 0 else 0.0
