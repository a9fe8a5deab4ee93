"""The posterior of one SD, in the normal approximation at the mode.

Treating an estimated SD as known gives intervals that are too short, and of no width at all for a
new level if the estimate is 0. In the eigenvectors of a term's information, with its `roots` and
the `pull` of the data along them, every quantity is a sum of scalar terms. So no further pass or
factorisation is needed for a value of the SD.

An SD is fitted as 0 when the levels' noise happens to hide their differences, and then its whole
posterior lies too low. So at 0 the SD's upper limit takes the posterior's place.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from polars_nonprob.kernels.jit import Floats

_POINTS = 120
# The limit's weight falls to nothing at this deviance from an SD of 0: half a standard error.
_NEAR_ZERO = 0.25
# More roots than this are pooled with their neighbours.
_MOST_ROOTS = 500


class Prior(NamedTuple):
    """The prior mode of an SD, and the posterior share below its `upper` limit."""

    scale: float
    upper: float


class SdPosterior(NamedTuple):
    """The `variances` to average over with their `weights`, and the SD's mean squared `error`."""

    variances: Floats
    weights: Floats
    error: float

    @classmethod
    def of(cls, roots: Floats, pull: Floats, variance: float, prior: Prior) -> SdPosterior:
        """Integrate under the prior density s exp(−s/scale) of the SD s.

        Near 0 that is flat in the variance. One that is flat in s gives intervals too short.
        """
        (counts, roots, squares), scale = _pooled(roots, pull**2), prior.scale

        def likelihood(variances: Floats) -> Floats:
            growth = 1 + np.outer(variances, roots)
            return (variances * ((1 / growth) @ squares) - np.log(growth) @ counts) / 2

        low, high = 1e-8 * scale, max(30 * scale, 10 * np.sqrt(variance))
        for _ in range(3):
            sds = np.geomspace(low, high, _POINTS)
            density = likelihood(sds**2) - sds / scale + 2 * np.log(sds)
            inside = np.flatnonzero(density > density.max() - 18)
            low, high = sds[max(inside[0] - 1, 0)], sds[min(inside[-1] + 1, _POINTS - 1)]
        weight = np.exp(density - density.max())
        weight /= weight.sum()
        error = float(weight @ (sds - np.sqrt(variance)) ** 2)
        doubt = np.clip(1 - 2 * likelihood(np.array([variance]))[0] / _NEAR_ZERO, 0, 1)
        limit = np.exp(2 * np.interp(prior.upper, np.cumsum(weight) - weight / 2, np.log(sds)))
        return cls(np.append(sds**2, limit), np.append((1 - doubt) * weight, doubt), error)


def _pooled(roots: Floats, squares: Floats) -> tuple[Floats, Floats, Floats]:
    """The number, the mean root and the summed squares of groups whose roots are within 1%."""
    if roots.size <= _MOST_ROOTS:
        return np.ones(roots.size), roots, squares
    group = np.unique(np.round(100 * np.log(np.maximum(roots, 1e-300))), return_inverse=True)[1]
    counts = np.bincount(group) * 1.0
    return counts, np.bincount(group, roots) / counts, np.bincount(group, squares)
