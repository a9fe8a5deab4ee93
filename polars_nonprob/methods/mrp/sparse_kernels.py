"""Kernels of a Cholesky factor whose first columns are sparse and whose last ones are dense.

A symmetric matrix is one flat array. It starts with the lower triangle of the *head* columns:
column j has the entries `pointers[j]` to `pointers[j + 1]`, in the sorted `rows`, diagonal first.
The square *tail* follows column by column, and only its lower triangle counts.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from polars_nonprob.kernels.jit import Floats, Integers, helper, kernel

# From this share of filled rows on, dense products are the faster way.
_DENSE = 0.15


@helper()
def _at(pointers: Integers, rows: Integers, size: int, a: int, b: int) -> int:
    head, i, j = pointers.size - 1, max(a, b), min(a, b)
    if j >= head:
        return rows.size + (j - head) * (size - head) + i - head
    low, count = pointers[j], pointers[j + 1] - pointers[j]
    while count > 1:
        half = count >> 1
        low += half * (rows[low + half] <= i)
        count -= half
    return low


@kernel("i1 i1 i i1 i1 I1")
def locate(
    pointers: Integers, rows: Integers, size: int, a: Integers, b: Integers, out: Integers
) -> None:
    """Where the entries (a, b) lie, which the pattern must have."""
    for k in range(a.size):
        out[k] = _at(pointers, rows, size, a[k], b[k])


@kernel("i1 i1 i i")
def fill(starts: Integers, given: Integers, least: int, most: int) -> Any:
    """The `pointers` and `rows` of the factor of a pattern. The head has `least` to `most` columns.

    A column has its own rows, and those of the columns whose first row below the diagonal it is.
    """
    size = starts.size - 1
    pointers, rows = np.zeros(size + 1, np.int64), np.empty(given.size + size, np.int64)
    child, sibling, mark = np.full(size, -1), np.full(size, -1), np.full(size, -1)
    head = most
    for j in range(most):
        start = pointers[j]
        if start + size - j > rows.size:
            rows = np.concatenate((rows, np.empty(rows.size, np.int64)))
        rows[start], mark[j], end = j, j, start + 1
        for k in range(starts[j], starts[j + 1]):
            if given[k] > j and mark[given[k]] != j:
                rows[end], mark[given[k]] = given[k], j
                end += 1
        other = child[j]
        while other >= 0:
            for k in range(pointers[other] + 1, pointers[other + 1]):
                if mark[rows[k]] != j:
                    rows[end], mark[rows[k]] = rows[k], j
                    end += 1
            other = sibling[other]
        if j >= least and end - start > _DENSE * (size - j):
            head = j
            break
        for k in range(start + 2, end):
            row, to = rows[k], k
            while rows[to - 1] > row:
                rows[to] = rows[to - 1]
                to -= 1
            rows[to] = row
        pointers[j + 1] = end
        if end > start + 1:
            sibling[j], child[rows[start + 1]] = child[rows[start + 1]], j
    return pointers[: head + 1].copy(), rows[: pointers[head]].copy()


@kernel("i1 i1 i F1")
def eliminate(pointers: Integers, rows: Integers, size: int, values: Floats) -> bool:
    """Factor the head in place, and leave its Schur complement in the tail. Says if it could."""
    head = pointers.size - 1
    for j in range(head):
        start, end = pointers[j], pointers[j + 1]
        if not values[start] > 0:
            return False
        values[start] = np.sqrt(values[start])
        inverse = 1 / values[start]
        for a in range(start + 1, end):
            values[a] *= inverse
        for b in range(start + 1, end):
            column, factor = rows[b], values[b]
            if column >= head:
                base = rows.size + (column - head) * (size - head) - head
                for a in range(b, end):
                    values[np.uint64(base + rows[a])] -= values[a] * factor
            else:
                at = pointers[column]
                for a in range(b, end):
                    while rows[at] < rows[a]:
                        at += 1
                    values[at] -= values[a] * factor
    return True


@kernel("i1 i1 i f1 F1")
def invert(pointers: Integers, rows: Integers, size: int, values: Floats, out: Floats) -> None:
    """The inverse's entries in the head's pattern, from those in the tail: Takahashi's rule."""
    head = pointers.size - 1
    for j in range(head - 1, -1, -1):
        start, end = pointers[j], pointers[j + 1]
        for b in range(start + 1, end):
            column, factor, total = rows[b], values[b], 0.0
            dense = column >= head
            base = rows.size + (column - head) * (size - head) - head
            at = base + column if dense else pointers[column]
            total += out[at] * factor
            for a in range(b + 1, end):
                if dense:
                    at = base + rows[a]
                else:
                    while rows[at] < rows[a]:
                        at += 1
                total += out[at] * values[a]
                out[a] += out[at] * factor
            out[b] += total
        inverse, total = 1 / values[start], 0.0
        for a in range(start + 1, end):
            out[a] *= -inverse
            total += out[a] * values[a]
        out[start] = inverse * (inverse - total)


@kernel("i1 i1 f1 F2 b")
def substitute(pointers: Integers, rows: Integers, values: Floats, x: Floats, back: bool) -> None:
    """The head's part of solving L x = b in place, or with `back` of Lᵀ x = b."""
    head = pointers.size - 1
    for step in range(head):
        j = head - 1 - step if back else step
        start, end = pointers[j], pointers[j + 1]
        for a in range(start + 1, end if back else 0):
            for r in range(x.shape[1]):
                x[j, r] -= values[a] * x[rows[a], r]
        for r in range(x.shape[1]):
            x[j, r] /= values[start]
        for a in range(start + 1, 0 if back else end):
            for r in range(x.shape[1]):
                x[rows[a], r] -= values[a] * x[j, r]


@kernel("i1 i1 f1 f2 i1 i1 f1 F1")
def forms(
    pointers: Integers,
    rows: Integers,
    values: Floats,
    tail: Floats,
    starts: Integers,
    columns: Integers,
    entries: Floats,
    out: Floats,
) -> None:
    """dᵀ A⁻¹ d for each row d of a sparse matrix, given the symmetric inverse of the `tail`.

    The forward substitution visits only the columns that the entries of d lead to.
    """
    head = pointers.size - 1
    size = head + len(tail)
    x, mark = np.zeros(size), np.full(size, -1)
    path, reached = np.empty(size, np.int64), np.empty(size, np.int64)
    for d in range(out.size):
        top, count, total = size, 0, 0.0
        for k in range(starts[d], starts[d + 1]):
            j, length = columns[k], 0
            x[j] += entries[k]
            if j >= head and mark[j] != d:
                reached[count], mark[j] = j, d
                count += 1
            while j < head and mark[j] != d:
                path[length], mark[j] = j, d
                length += 1
                j = rows[pointers[j] + 1] if pointers[j + 1] > pointers[j] + 1 else size
            for step in range(length):
                path[top - 1 - step] = path[length - 1 - step]
            top -= length
        for step in range(top, size):
            j = path[step]
            solved, x[j] = x[j] / values[pointers[j]], 0.0
            total += solved * solved
            for a in range(pointers[j] + 1, pointers[j + 1]):
                x[rows[a]] -= values[a] * solved
                if rows[a] >= head and mark[rows[a]] != d:
                    reached[count], mark[rows[a]] = rows[a], d
                    count += 1
        for a in range(count):
            part = 0.0
            for b in range(count):
                part += tail[reached[a] - head, reached[b] - head] * x[reached[b]]
            total += part * x[reached[a]]
        for a in range(count):
            x[reached[a]] = 0.0
        out[d] = total


@kernel("i2 f2 i1 f1 F2")
def predictors(index: Integers, value: Floats, feeds: Integers, theta: Floats, out: Floats) -> None:
    """Add each slot's value times its coefficient to the linear predictor that it `feeds`."""
    for i in range(len(index)):
        for s in range(feeds.size):
            out[i, feeds[s]] += value[i, s] * theta[np.uint64(index[i, s])]


@kernel("i2 f2 i1 f2 F1")
def scores(index: Integers, value: Floats, feeds: Integers, residual: Floats, out: Floats) -> None:
    """Add Xᵀ r for (rows, predictors) residuals r."""
    for i in range(len(index)):
        for s in range(feeds.size):
            out[np.uint64(index[i, s])] += value[i, s] * residual[i, feeds[s]]


@kernel("i1 i1 i1 i2 f2 i1 f3 F1")
def gram(
    pointers: Integers,
    rows: Integers,
    place: Integers,
    index: Integers,
    value: Floats,
    feeds: Integers,
    curvature: Floats,
    out: Floats,
) -> None:
    """Add Xᵀ W X for (rows, predictors, predictors) curvatures W. `place` orders the columns."""
    own = np.empty(feeds.size, np.int64)
    for i in range(len(index)):
        for s in range(feeds.size):
            own[s] = place[index[i, s]]
            for t in range(s + 1 if value[i, s] != 0 else 0):
                entry = value[i, s] * value[i, t] * curvature[i, feeds[s], feeds[t]]
                out[np.uint64(_at(pointers, rows, place.size, own[s], own[t]))] += entry


@kernel("i1 i1 i1 i2 f2 i1 f3 f1 i F3 F2")
def leverages(
    pointers: Integers,
    rows: Integers,
    place: Integers,
    index: Integers,
    value: Floats,
    feeds: Integers,
    curvature: Floats,
    inverse: Floats,
    first: int,
    covariance: Floats,
    pull: Floats,
) -> None:
    """Each row's `covariance` X C Xᵀ of its predictors, and each slot's entry of W X C.

    C is the `inverse`, which is 0 for the slots before `first`.
    """
    slots, count = feeds.size, curvature.shape[1]
    own, half = np.empty(slots, np.int64), np.empty((slots, count))
    for i in range(len(index)):
        for s in range(first, slots):
            own[s] = place[index[i, s]]
            for k in range(count):
                half[s, k] = 0.0
            for t in range(first, s + 1):
                entry = inverse[np.uint64(_at(pointers, rows, place.size, own[s], own[t]))]
                half[s, feeds[t]] += entry * value[i, t]
                if t < s:
                    half[t, feeds[s]] += entry * value[i, s]
        for s in range(first, slots):
            for k in range(count):
                covariance[i, feeds[s], k] += value[i, s] * half[s, k]
                pull[i, s] += curvature[i, feeds[s], k] * half[s, k]
