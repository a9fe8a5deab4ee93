"""The probability integral transform under a tilted normal density, for the UNIF test."""

from __future__ import annotations

import math

import numpy as np

from polars_nonprob.kernels.jit import Floats, helper, kernel

#: The number of moments of the transform that are tested.
MOMENTS = 5
#: The number of scores: of the mean, the spread, and the level and slope of selection.
SCORES = 4
_REACH = 7.5


@helper()
def _functions(e: float, rest: float, share: float, out: Floats) -> None:
    """The scores, then the Legendre polynomials of the transform that have variance 1."""
    out[0], out[1], out[2], out[3] = e, e * e, rest, e * rest
    x = 2.0 * share - 1.0
    before, now = 1.0, x
    for m in range(1, MOMENTS + 1):
        out[SCORES + m - 1] = math.sqrt(2.0 * m + 1.0) * now
        before, now = now, ((2 * m + 1) * x * now - m * before) / (m + 1)


@kernel("f1 f1 f1 F2 F3")
def _transform(levels: Floats, slopes: Floats, seen: Floats, found: Floats, cov: Floats) -> None:
    size = SCORES + MOMENTS
    values, means, products = np.empty(size), np.empty(size), np.empty((SCORES, size))
    for i in range(levels.size):
        level, slope = levels[i], slopes[i]
        centre = min(max(-level / slope, min(slope, 0.0)), max(slope, 0.0)) if slope else 0.0
        step = 0.25 / max(1.0, abs(slope))
        count = int(2 * _REACH / step) + 2
        # The observed residual is a node, so that its transform needs no interpolation.
        own = math.ceil((seen[i] - centre + _REACH) / step)
        first, mass, rest, total = seen[i] - own * step, np.empty(count), np.empty(count), 0.0
        for j in range(count):
            e = first + j * step
            chance = 1.0 / (1.0 + math.exp(-level - slope * e))
            mass[j], rest[j] = chance * math.exp(0.5 * (centre**2 - e**2)), 1.0 - chance
            total += mass[j]
        below, observed = 0.0, 0.0 if own < 0 else 1.0
        means[:], products[:] = 0.0, 0.0
        for j in range(count):
            e, p = first + j * step, mass[j] / total
            # The trapezoid rule up to this node, with the Euler-Maclaurin term of its end.
            share = below + p * (0.5 - step * (slope * rest[j] - e) / 12.0)
            below += p
            observed = share if j == own else observed
            _functions(e, rest[j], share, values)
            for k in range(size):
                means[k] += p * values[k]
                for s in range(SCORES):
                    products[s, k] += p * values[s] * values[k]
        _functions(seen[i], 1.0 / (1.0 + math.exp(level + slope * seen[i])), observed, values)
        for k in range(size):
            found[k, i] = values[k] - (means[k] if k < SCORES else 0.0)
            for s in range(SCORES):
                cov[s, k, i] = products[s, k] - means[s] * means[k]


def transform(level: Floats, slope: Floats, residual: Floats) -> tuple[Floats, Floats]:
    """Functions of each row's residual e, whose density is in proportion to π(A + B e) φ(e).

    They are e, e², 1 − π and e (1 − π), and then the polynomials of the transform F(e).

    Returns
    -------
    observed : (SCORES + MOMENTS, rows)
        Their observed values less their means.
    covariances : (SCORES, SCORES + MOMENTS, rows)
    """
    observed = np.empty((SCORES + MOMENTS, level.size))
    covariances = np.empty((SCORES, *observed.shape))
    _transform(level, slope, residual, observed, covariances)
    return observed, covariances
