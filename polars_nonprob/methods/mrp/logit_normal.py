"""Shares whose log odds are normal, as those of a multilevel model's domains nearly are."""

from __future__ import annotations

import numpy as np
from scipy.special import expit, logit

from polars_nonprob.kernels.jit import Floats


def matched(mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
    """The centre and the width of log odds that give shares this (..., 1) mean and SD."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(16)
    rare, weights = np.clip(np.minimum(mean, 1 - mean), 1e-15, 1), weights / weights.sum()
    centre, width = logit(rare), np.minimum(sd / (rare * (1 - rare)), 1.0)
    for _ in range(12):
        shares = expit(centre + width * nodes)
        own = (shares @ weights)[..., None]
        scatter = np.sqrt((shares - own) ** 2 @ weights)[..., None]
        centre = centre + logit(rare) - logit(own)
        ratio = np.where(width > 1e-6, sd / rare / (scatter / own), 1.0)
        width = np.minimum(width * ratio ** (1 / (1 + width**2 / 2)), 3.0)
    return np.where(mean > 0.5, -centre, centre), width
