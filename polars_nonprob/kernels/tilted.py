"""Integrals under a normal density that logistic selection has tilted.

The standardised residual e of a sample unit has the density π(A + B e) φ(e) / I. It is log-concave
and no wider than φ. The trapezoid rule converges geometrically on such a function, at a rate set
by the poles of π, so a step in proportion to 1/B keeps the error near 1e-10 for any slope.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from polars_nonprob.kernels.jit import Floats, helper, kernel

_REACH = 7.8
# Beyond this slope, selection is a step function and the recurrences below overflow.
_STEEPEST = 40.0


@helper()
def _centre(level: float, slope: float) -> float:
    """Near the mode: where π crosses 1/2, if that lies between 0 and B."""
    return min(max(-level / slope, min(slope, 0.0)), max(slope, 0.0)) if slope else 0.0


@kernel("f1 f1 F2")
def _integrals(levels: Floats, slopes: Floats, out: Floats) -> None:
    for i in range(levels.size):
        level, slope = levels[i], abs(slopes[i])
        if not (slope <= _STEEPEST and abs(level) < np.inf):
            out[:, i] = np.nan
            continue
        step = 0.65 / max(1.0, slope)
        centre, half = _centre(level, slope), int(_REACH / step)
        e = centre - half * step
        # φ(e) and the odds against selection advance by products, which saves two exp a node.
        bell, rise = math.exp(0.5 * (centre**2 - e**2)), math.exp(-step * (e + 0.5 * step))
        odds, fall = math.exp(-level - slope * e), math.exp(-slope * step)
        bend = math.exp(-step * step)
        m0 = m1 = m2 = q0 = q1 = q2 = q3 = 0.0
        for _ in range(2 * half + 1):
            chance = 1.0 / (1.0 + odds)
            mass = bell * chance
            rest = mass * (1.0 - chance)
            m0, m1, m2 = m0 + mass, m1 + mass * e, m2 + mass * e * e
            q0, q1, q2, q3 = q0 + rest, q1 + rest * e, q2 + rest * e * e, q3 + rest * e * e * e
            e, bell, rise, odds = e + step, bell * rise, rise * bend, odds * fall
        even = 1.0 / m0
        odd = -even if slopes[i] < 0 else even
        out[0, i] = m0 * step * math.exp(-0.5 * centre**2) / math.sqrt(2.0 * math.pi)
        out[1, i], out[2, i] = m1 * odd, m2 * even
        out[3, i], out[4, i], out[5, i], out[6, i] = q0 * even, q1 * odd, q2 * even, q3 * odd


class Moment(NamedTuple):
    """A moment of e in the sample, and its derivatives in A and in B."""

    value: Floats
    by_level: Floats
    by_slope: Floats


def tilted_moments(level: Floats, slope: Floats) -> tuple[Floats, Moment, Moment]:
    """I, E e and E e², each shaped like A = `level` and B = `slope`."""
    level, slope = np.broadcast_arrays(level, slope)
    out = np.empty((7, level.size))
    _integrals(level.flatten(), slope.flatten(), out)
    chance, m1, m2, q0, q1, q2, q3 = out.reshape(7, *level.shape)
    return chance, Moment(m1, q1 - m1 * q0, q2 - m1 * q1), Moment(m2, q2 - m2 * q0, q3 - m2 * q1)
