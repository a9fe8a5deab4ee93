"""Where many smooth functions of one number first change sign, on either side of 0."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from polars_nonprob.kernels.jit import Floats

_NODES = -np.cos(np.linspace(0, np.pi, 8))


def nearest_roots(function: Callable[[float], Floats], step: float, steps: int) -> Floats:
    """For each value of `function`, its root nearest 0, or NaN if none is within `steps` steps.

    One call gives all the functions, so a step in which any changes sign is interpolated for all
    at once: the cost does not grow with their number. A function's search ends where it is NaN.
    """
    start = function(0.0)
    roots = np.where(start == 0, 0.0, np.nan)
    last = dict.fromkeys((-1, 1), start)
    for count in range(steps):
        wanted = np.isnan(roots)
        for side, before in last.items():
            if not (wanted & np.isfinite(before)).any():
                continue
            points = side * step * (count + (_NODES + 1) / 2)
            after = np.where(np.isfinite(before), function(float(points[-1])), np.nan)
            crossed = wanted & (np.sign(start) * after <= 0)
            if crossed.any():
                values = np.array([before, *(function(float(x)) for x in points[1:-1]), after])
                found = side * step * (count + (_first_root(values[:, crossed]) + 1) / 2)
                earlier = roots[crossed]
                roots[crossed] = np.where(np.abs(earlier) <= np.abs(found), earlier, found)
            last[side] = after
    return roots


def _first_root(values: Floats) -> Floats:
    """Bisect the polynomials through (nodes, functions) values, between −1 and 1."""
    known = np.isfinite(values).all(axis=0)
    values = np.nan_to_num(values) * np.sign(values[0])
    series = np.linalg.solve(chebyshev.chebvander(_NODES, _NODES.size - 1), values)
    past = (values <= 0).argmax(axis=0)
    low, high = _NODES[past - 1], _NODES[past]
    for _ in range(45):
        middle = (low + high) / 2
        short = chebyshev.chebval(middle, series, tensor=False) > 0
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return np.where(known, high, np.nan)
