"""Sums by the cells of many cross-tabulations at once.

An *item* gives each row one code. With A answers, the codes 0 to A − 1 are the answers, A is any
other answer, and A + 1 is a skip. `first` holds each item's first answer among all answers, and
then their number. An item that is a number has one answer, and `number` gives its row of `values`,
or else −1. Each banner puts a row in one *column*, and columns are numbered across the banners.
"""

from __future__ import annotations

import numpy as np

from polars_nonprob.kernels.jit import Codes, Floats, Integers, helper, kernel

# The sums of this many items stay in the processor's cache while all rows go over them.
_ITEMS_AT_ONCE = 25


@helper()
def _add_rows(
    start: int,
    stop: int,
    item: int,
    answers: int,
    number: int,
    codes: Codes,
    values: Floats,
    at: Codes,
    x: Floats,
    width: int,
    out: Floats,
    offset: int,
) -> None:
    entries = np.uint64(x.shape[1])
    for i in range(np.uint64(start), np.uint64(stop)):
        code = codes[item, i]
        if code > answers:
            continue
        place = np.uint64(offset + code * width)
        if number < 0:
            for s in range(entries):
                out[place + at[i, s]] += x[i, s]
        else:
            y, rest = values[number, i], place + np.uint64(width)
            for s in range(entries):
                out[place + at[i, s]] += y * x[i, s]
                out[rest + at[i, s]] += x[i, s]


@kernel("i1 c2 c2 i1 i1 f2 c2 f2 F3")
def add_by_cell(
    runs: Integers,
    columns: Codes,
    codes: Codes,
    first: Integers,
    number: Integers,
    values: Floats,
    at: Codes,
    x: Floats,
    out: Floats,
) -> None:
    """Add each row's sparse vector, which is `x` in the places `at`, to its cell in every table.

    `out` is (columns, slots, width), with A + 1 slots for each item. A number has the sum of its
    value times the vector in the first, and of the vector in the second.

    The rows between two `runs` share all their columns. So they are summed once for each item,
    and that sum is added to each banner.
    """
    banners, (_, slots, width) = columns.shape[0], out.shape
    flat, pool = out.reshape(-1), np.zeros((np.diff(first).max() + 1) * width)
    items, count = codes.shape[0], runs.size - 1
    for step in range(-(-items // _ITEMS_AT_ONCE) * count):
        lot, run = divmod(step, count)
        start, stop = runs[run], runs[run + 1]
        for q in range(lot * _ITEMS_AT_ONCE, min((lot + 1) * _ITEMS_AT_ONCE, items)):
            answers = first[q + 1] - first[q]
            size = (answers + 1) * width
            pooled = 4 * (stop - start) * x.shape[1] * (banners - 1) > size * banners
            if pooled:
                _add_rows(start, stop, q, answers, number[q], codes, values, at, x, width, pool, 0)
            for b in range(banners):
                to = (columns[b, start] * slots + first[q] + q) * width
                if not pooled:
                    _add_rows(
                        start, stop, q, answers, number[q], codes, values, at, x, width, flat, to
                    )
                    continue
                for k in range(np.uint64(size)):
                    flat[np.uint64(to) + k] += pool[k]
            if pooled:
                pool[:size] = 0.0


@kernel("c2 f2 f2 f1 f1 f1 f1 F3")
def add_deviations(
    columns: Codes,
    values: Floats,
    centres: Floats,
    ends: Floats,
    count: Floats,
    weight: Floats,
    factor: Floats,
    out: Floats,
) -> None:
    """Sum the deviations e of numbers from their columns' `centres`, into (numbers, columns, 8).

    First comes Σ factor (w e)². If a number's end is not NaN, then follow Σ (w e)², Σ (w e)³,
    Σ e², Σ e³, and of the distance d from that end Σ [d ≠ 0], Σ d and Σ d².
    """
    for k in range(values.shape[0]):
        for b in range(columns.shape[0]):
            for i in range(values.shape[1]):
                y, g, n = values[k, i], columns[b, i], count[i]
                if np.isnan(y):
                    continue
                e = y - centres[k, g]
                u = weight[i] * e
                out[k, g, 0] += n * factor[i] * u * u
                if not np.isnan(ends[k]):
                    d = y - ends[k]
                    out[k, g, 1] += n * u * u
                    out[k, g, 2] += n * u * u * u
                    out[k, g, 3] += n * e * e
                    out[k, g, 4] += n * e * e * e
                    out[k, g, 5] += n * (d != 0)
                    out[k, g, 6] += n * d
                    out[k, g, 7] += n * d * d


@helper()
def _of_unit(
    start: int,
    stop: int,
    item: int,
    banner: int,
    first: Integers,
    number: Integers,
    columns: Codes,
    codes: Codes,
    values: Floats,
    weights: Floats,
    centre: Floats,
    size: Floats,
    touched: Integers,
    own: Floats,
    sums: Floats,
) -> int:
    """Find the columns of a banner in which a unit answered, and return how many they are.

    For each, `own` gets its direct effects on the answers, and `sums` its totals of `weights`.
    """
    answers, count = first[item + 1] - first[item], 0
    for i in range(start, stop):
        code, g = codes[item, i], columns[banner, i]
        if code > answers:
            continue
        t = 0
        while t < count and touched[t] != g:
            t += 1
        if t == count:
            touched[t], count = g, count + 1
            for a in range(answers + 1):
                own[t, a] = 0.0
            for k in range(3):
                sums[t, k] = 0.0
        own[t, code] += weights[0, i] * (1.0 if number[item] < 0 else values[number[item], i])
        for k in range(3):
            sums[t, k] += weights[k, i]
    for t in range(count):
        g = touched[t]
        for a in range(answers):
            own[t, a] = (own[t, a] - centre[g, first[item] + a] * sums[t, 0]) / size[g, item]
    return count


@kernel("i1 c2 c2 i1 i1 f2 f2 f2 f2 i1 i1 f1 i1 i2 F2 F3 F4")
def add_clusters(
    units: Integers,
    columns: Codes,
    codes: Codes,
    first: Integers,
    number: Integers,
    values: Floats,
    weights: Floats,
    centre: Floats,
    size: Floats,
    starts: Integers,
    at: Integers,
    scores: Floats,
    stratum: Integers,
    place: Integers,
    products: Floats,
    cross: Floats,
    powers: Floats,
) -> None:
    """Sum over clusters, whose rows lie between two `units`, what needs their totals.

    Parameters
    ----------
    weights : (3, rows)
        √(1 − π) w, w, and the number of units.
    centre, size : (columns, answers), (columns, items)
        A row's direct effect is its first weight times (y − centre) / size.
    starts, at, scores
        The clusters' scores, as compressed rows.
    place : (columns, columns)
        The row of `products` that has the product of two columns' direct effects.
    cross : (columns, answers, parameters)
        Gets the direct effects times the scores.
    powers : (columns, items, strata, 6)
        Gets whether a cluster has weight, four powers of that, and whether it has units.
    """
    touched, sums = np.empty(centre.shape[0], np.int64), np.empty((centre.shape[0], 3))
    own = np.empty((centre.shape[0], np.diff(first).max() + 1))
    rows = (first, number, columns, codes, values, weights, centre, size, touched, own, sums)
    for q in range(codes.shape[0]):
        for c in range(units.size - 1):
            for b in range(columns.shape[0]):
                for t in range(_of_unit(units[c], units[c + 1], q, b, *rows)):
                    g, w, h = touched[t], sums[t, 1], stratum[c]
                    powers[g, q, h, 0] += w != 0
                    powers[g, q, h, 1] += w
                    powers[g, q, h, 2] += w * w
                    powers[g, q, h, 3] += w * w * abs(w)
                    powers[g, q, h, 4] += w * w * w * w
                    powers[g, q, h, 5] += sums[t, 2] > 0
                    for answer in range(first[q], first[q + 1]):
                        effect = own[t, answer - first[q]]
                        for other in range(t + 1):
                            both = effect * own[other, answer - first[q]]
                            products[place[g, touched[other]], answer] += both
                        for s in range(np.uint64(starts[c]), np.uint64(starts[c + 1])):
                            cross[g, answer, np.uint64(at[s])] += effect * scores[s]


@kernel("i1 c2 c2 i1 i1 f2 f2 f2 f2 i1 i1 f1 f1 f1 b2 f3 f3 f F3")
def add_tallies(
    units: Integers,
    columns: Codes,
    codes: Codes,
    first: Integers,
    number: Integers,
    values: Floats,
    weights: Floats,
    centre: Floats,
    size: Floats,
    starts: Integers,
    at: Integers,
    scores: Floats,
    alike: Floats,
    kept: Floats,
    wanted: Integers,
    slopes: Floats,
    centring: Floats,
    least: float,
    out: Floats,
) -> None:
    """Sum over units u², u²/m, its square, ω² where m is above `least`, ω², and m.

    Each unit stands for `alike` ones, and its residual keeps the share m = `kept` of its noise,
    or if that is less, 1 − ω c₀ + c₁ for the (columns, items, 2) `centring` c. `wanted` is
    (banners, items), `slopes` (columns, answers, parameters) and `out` (columns, answers, 6).
    The rest is as in `add_clusters`.
    """
    touched, sums = np.empty(centre.shape[0], np.int64), np.empty((centre.shape[0], 3))
    own = np.empty((centre.shape[0], np.diff(first).max() + 1))
    rows = (first, number, columns, codes, values, weights, centre, size, touched, own, sums)
    for q in range(codes.shape[0]):
        for b in range(columns.shape[0]):
            for c in range(units.size - 1 if wanted[b, q] else 0):
                for t in range(_of_unit(units[c], units[c + 1], q, b, *rows)):
                    g, w, n = touched[t], sums[t, 1], alike[c]
                    if w == 0:
                        continue
                    m = min(kept[c], 1 - w * centring[g, q, 0] + centring[g, q, 1])
                    for answer in range(first[q], first[q + 1]):
                        u = own[t, answer - first[q]]
                        for s in range(np.uint64(starts[c]), np.uint64(starts[c + 1])):
                            u += scores[s] * slopes[g, answer, np.uint64(at[s])]
                        out[g, answer, 0] += n * u * u
                        if m > least:
                            out[g, answer, 1] += n * u * u / m
                            out[g, answer, 2] += n * (u * u / m) ** 2
                            out[g, answer, 3] += n * w * w
                        out[g, answer, 4] += n * w * w
                        out[g, answer, 5] += n * m
