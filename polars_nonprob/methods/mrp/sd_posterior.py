"""What the uncertainty of the SDs adds to that of a multilevel model's coefficients.

Treating an estimated SD as known gives intervals that are too short, and of no width at all for a
new level if the estimate is 0. So each SD in turn is integrated over its posterior, in the normal
approximation at the mode. There the eigenvectors of a factor's information make every quantity a
sum of scalar terms, so that no further pass or factorisation is needed for a value of the SD.

An SD is fitted as 0 when the levels' noise happens to hide their differences, and then its whole
posterior lies too low. So at 0 the SD's upper limit takes the posterior's place.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from polars_nonprob.kernels.jit import Floats
from polars_nonprob.methods.mrp.laplace import Mode

_POINTS = 120
# The posterior share below an SD's upper limit.
_UPPER = 0.95
# The limit's weight falls to nothing at this deviance from an SD of 0: half a standard error.
_NEAR_ZERO = 0.25


@dataclass(frozen=True)
class SdPosterior:
    """Mean squared errors around a mode.

    Attributes
    ----------
    given
        The covariance of θ if the SDs are known.
    added
        What their uncertainty adds to it.
    sd_errors
        The mean squared error of each SD.
    """

    given: Floats
    added: Floats
    sd_errors: Floats

    @classmethod
    def of(cls, mode: Mode, scale: float) -> SdPosterior:
        """Integrate under the prior density s exp(−s/`scale`) of each SD s.

        Near 0 that is flat in the variance. One that is flat in s gives intervals too short.
        """
        added, errors = np.zeros_like(mode.gram), []
        for k, span in enumerate(mode.spans):
            others = replace(mode, variances=mode.variances * (np.arange(len(mode.spans)) != k))
            # How all coefficients follow this factor's intercepts.
            follow = -others.inverse()[0] @ mode.gram[:, span]
            follow[span] = np.eye(follow.shape[1])
            information = mode.gram[span] @ follow
            roots, basis = np.linalg.eigh(information)
            pull = basis.T @ (information @ mode.theta[span] + mode.score[span])
            informed = roots > 1e-12 * roots[-1]
            change, error = _integrate(roots * informed, pull * informed, mode.variances[k], scale)
            follow = follow @ basis
            added += follow @ change @ follow.T
            errors.append(error)
        return cls(mode.inverse()[0], added, np.array(errors))

    def beyond_resampling(self, mode: Mode) -> Floats:
        """The part that refitting under other weights cannot show: the error of shrinking."""
        return self.given + self.added - self.given @ mode.gram @ self.given


def _integrate(roots: Floats, pull: Floats, variance: float, scale: float) -> tuple[Floats, float]:
    """The change in the intercepts' mean squared error, and the SD's own."""
    low, high = 1e-8 * scale, max(30 * scale, 10 * np.sqrt(variance))
    for _ in range(3):
        sds = np.geomspace(low, high, _POINTS)
        growth = 1 + np.outer(sds**2, roots)
        left = sds[:, None] ** 2 / growth
        density = (left @ pull**2 - np.log(growth).sum(axis=1)) / 2 - sds / scale + 2 * np.log(sds)
        inside = np.flatnonzero(density > density.max() - 18)
        low, high = sds[max(inside[0] - 1, 0)], sds[min(inside[-1] + 1, _POINTS - 1)]
    weight = np.exp(density - density.max())
    weight /= weight.sum()
    error = float(weight @ (sds - np.sqrt(variance)) ** 2)
    fitted = variance / (1 + variance * roots)
    deviance = fitted @ pull**2 - np.log1p(variance * roots).sum()
    doubt = np.clip(1 - deviance / _NEAR_ZERO, 0, 1)
    limit = np.exp(2 * np.interp(_UPPER, np.cumsum(weight) - weight / 2, np.log(sds)))
    weight = np.append((1 - doubt) * weight, doubt)
    more = np.vstack([left, limit / (1 + limit * roots)]) - fitted
    moved = more * pull
    return np.diag(weight @ more) + (moved.T * weight) @ moved, error
