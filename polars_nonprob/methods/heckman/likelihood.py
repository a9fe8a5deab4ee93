"""The log likelihood of a target given that its unit was selected, with derivatives by row.

A unit is selected if a + v > 0, where v is standard normal and has the correlation ρ = tanh α
with the target's error. The parameters are the mean m, α and, for a Gaussian target, s = log σ.
Slopes are keyed by their positions in that order, and the position after them stands for a.
"""

from __future__ import annotations

import numpy as np
from scipy.special import log_ndtr, ndtr

from polars_nonprob.kernels.jit import Floats
from polars_nonprob.solve.equations import RowTerms

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_ROOT_TAU = np.sqrt(2 * np.pi)


def _both_ways(slopes: dict[tuple[int, int], Floats], own: int) -> dict[tuple[int, int], Floats]:
    return slopes | {(k, j): slope for (j, k), slope in slopes.items() if k < own}


def gaussian(y: Floats, m: Floats, alpha: Floats, s: Floats, a: Floats) -> tuple[Floats, RowTerms]:
    """log φ(e) − s + log Φ(a cosh α + e sinh α), with e = (y − m)/σ, less what depends on a only.

    `alpha` and `s` are (replicates, 1).
    """
    inverse, cosh, sinh = np.exp(-s), np.cosh(alpha), np.sinh(alpha)
    e = (y - m) * inverse
    t, turn = a * cosh + e * sinh, a * sinh + e * cosh
    chance = log_ndtr(t)
    mills = np.exp(-t * t / 2 - chance) / _ROOT_TAU
    bend = -mills * (t + mills)
    l_e, l_ee = mills * sinh - e, bend * sinh**2 - 1
    l_ealpha, l_ea = bend * sinh * turn + mills * cosh, bend * sinh * cosh
    slopes = {
        (0, 0): l_ee * inverse**2,
        (0, 1): -l_ealpha * inverse,
        (0, 2): (e * l_ee + l_e) * inverse,
        (0, 3): -l_ea * inverse,
        (1, 1): bend * turn**2 + mills * t,
        (1, 2): -e * l_ealpha,
        (1, 3): bend * cosh * turn + mills * sinh,
        (2, 2): e * (l_e + e * l_ee),
        (2, 3): -e * l_ea,
    }
    scores = {0: -l_e * inverse, 1: mills * turn, 2: -1 - e * l_e}
    return chance - s - e * e / 2, RowTerms(scores, _both_ways(slopes, 3))


def binary(y: Floats, m: Floats, alpha: Floats, a: Floats) -> tuple[Floats, RowTerms]:
    """log Φ₂(a, ±m; ±ρ), with the sign of y − ½, less what depends on a only.

    `alpha` is (replicates, 1).
    """
    sign, secant = 2 * y - 1, np.cosh(alpha)
    b, r, rest = sign * m, sign * np.tanh(alpha), 1 / secant**2
    chance = orthant(a, m, alpha, sign)
    b_rest, a_rest = (b - r * a) * secant, (a - r * b) * secant
    of_a, of_b = (np.exp(-x * x / 2) / _ROOT_TAU / chance for x in (a, b))
    l_a, l_b = of_a * ndtr(b_rest), of_b * ndtr(a_rest)
    l_r = of_a * np.exp(-(b_rest**2) / 2) * secant / _ROOT_TAU
    l_rr = l_r * ((r + a * b - r * (a * a + b_rest**2)) / rest - l_r)
    slopes = {
        (0, 0): -l_b * (b + l_b) - r * l_r,
        (0, 1): -rest * l_r * (b_rest * secant + l_b),
        (0, 2): sign * (l_r - l_a * l_b),
        (1, 1): rest * (rest * l_rr - 2 * r * l_r),
        (1, 2): -sign * rest * l_r * (a_rest * secant + l_a),
    }
    scores = {0: sign * l_b, 1: sign * rest * l_r}
    return np.log(chance), RowTerms(scores, _both_ways(slopes, 2))


def orthant(a: Floats, m: Floats, alpha: Floats, sign: Floats) -> Floats:
    """Φ₂(a, sign × m; sign × tanh α), or NaN where rounding would swamp it.

    The derivative of Φ₂ in ρ is its density, which is integrated from ρ = 0 on the scale of α. The
    error is then small relative to Φ(a), however rare selection is.
    """
    squares, product = (a * a + m * m) / 2, a * m
    total = np.zeros(np.broadcast_shapes(squares.shape, alpha.shape))
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        t = alpha * (node + 1) / 2
        cosh = np.cosh(t)
        total += weight / cosh * np.exp(product * (np.sinh(t) * cosh) - squares * cosh**2)
    independent = ndtr(a) * ndtr(sign * m)
    chance = independent + sign * total * alpha / (4 * np.pi)
    return np.where(chance > 1e-11 * independent, chance, np.nan)
