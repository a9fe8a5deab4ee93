"""Per-row values and derivatives of link functions and GLM families.

A link is given by π and three ratios that stay finite in both tails, where π, 1 − π and their
derivatives underflow: ``up`` = π′/π, ``down`` = π′/(1 − π) and ``bend`` = π″/π′.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from polars_nonprob.kernels.jit import Floats, helper, kernel

_LINKS = {"logit": 0, "probit": 1, "cloglog": 2}
_FAMILIES = {"gaussian": 0, "binomial": 1, "poisson": 2}


@helper()
def _logistic(eta: float) -> tuple[float, float]:
    """π and 1 − π, each to full relative precision."""
    small = math.exp(-abs(eta))
    large = 1.0 / (1.0 + small)
    return (large, small * large) if eta >= 0 else (small * large, large)


@helper()
def _normal_hazard(x: float) -> float:
    """φ(x) / (1 − Φ(x)). Laplace's continued fraction takes over before both underflow."""
    if x < 25.0:
        return math.sqrt(2.0 / math.pi) * math.exp(-0.5 * x * x) / math.erfc(x / math.sqrt(2.0))
    hazard = x
    for k in range(8, 0, -1):
        hazard = x + k / hazard
    return hazard


@kernel("i f1 F2")
def _link_terms(link: int, eta: Floats, out: Floats) -> None:
    for i in range(eta.size):
        x = eta[i]
        if link == 0:
            p, up = _logistic(x)
            down, bend = p, up - p
        elif link == 1:
            p = 0.5 * math.erfc(-x / math.sqrt(2.0))
            up, down, bend = _normal_hazard(-x), _normal_hazard(x), -x
        else:
            down = math.exp(700.0 if x > 700.0 else x)
            p, bend = -math.expm1(-down), 1.0 - down
            up = 1.0 if down == 0.0 else down / math.expm1(down)
        out[0, i], out[1, i], out[2, i], out[3, i] = p, up, down, bend


class LinkTerms(NamedTuple):
    """π and its ratios, each shaped like the linear predictor."""

    p: Floats
    up: Floats
    down: Floats
    bend: Floats


def link_terms(link: str, eta: Floats) -> LinkTerms:
    """Evaluate a link at `eta`."""
    out = np.empty((4, eta.size))
    _link_terms(_LINKS[link], eta.ravel(), out)
    return LinkTerms(*out.reshape(4, *eta.shape))


@kernel("i f1 F2")
def _weight_terms(link: int, eta: Floats, out: Floats) -> None:
    for i in range(eta.size):
        if link == 0:
            odds = math.exp(-eta[i])
            out[0, i], out[1, i] = 1.0 + odds, -odds
        elif link == 1:
            weight = 2.0 / math.erfc(-eta[i] / math.sqrt(2.0))
            out[0, i], out[1, i] = weight, -weight * _normal_hazard(-eta[i])
        else:
            rate = math.exp(700.0 if eta[i] > 700.0 else eta[i])
            weight = -1.0 / math.expm1(-rate)
            out[0, i], out[1, i] = weight, -weight * rate / math.expm1(rate)


def weight_terms(link: str, eta: Floats) -> tuple[Floats, Floats]:
    """1/π and its derivative."""
    out = np.empty((2, *eta.shape))
    _weight_terms(_LINKS[link], eta.ravel(), out.reshape(2, -1))
    return out[0], out[1]


@kernel("i f2 f2 F3")
def _glm_terms(family: int, eta: Floats, y: Floats, out: Floats) -> None:
    for r in range(eta.shape[0]):
        x, observed, score, slope = eta[r], y[r % y.shape[0]], out[0, r], out[1, r]
        if family == 0:
            for i in range(x.size):
                score[i], slope[i] = observed[i] - x[i], -1.0
        elif family == 1:
            for i in range(x.size):
                p, q = _logistic(x[i])
                score[i], slope[i] = observed[i] * q - (1.0 - observed[i]) * p, -p * q
        else:
            for i in range(x.size):
                mean = math.exp(x[i])
                score[i], slope[i] = observed[i] - mean, -mean


def residual_terms(family: str, eta: Floats, y: Floats) -> tuple[Floats, Floats]:
    """y − m and its derivative, for the family's canonical link."""
    out = np.empty((2, *eta.shape))
    _glm_terms(_FAMILIES[family], eta, y, out)
    return out[0], out[1]


def mean_terms(family: str, eta: Floats) -> tuple[Floats, Floats]:
    """The mean m and its derivative."""
    residual, slope = residual_terms(family, eta, np.zeros((1, eta.shape[1])))
    return 0.0 - residual, -slope
